"""Other ways to solve the same equations. Each takes (work, y0, steps, dt) and gives a callable.

The hand-written ones are cMP with four evaluations, three Newton steps and an analytic gradient.
"""

import ctypes
import math
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torchsde
from torch import Tensor, nn
from work import PAPER, Array, Work, columns

Solve = Callable[[], Any]


def eliminate(matrix: list[list[Array]], right: list[Array]) -> list[Array]:
    """Solve a small positive definite system, with an array of paths for each entry."""
    (pivot, *top), first = matrix[0], right[0] / matrix[0][0]
    if not top:
        return [first]
    rest = eliminate(
        [[x - row[0] * a / pivot for x, a in zip(row[1:], top, strict=True)] for row in matrix[1:]],
        [r - row[0] * first for r, row in zip(right[1:], matrix[1:], strict=True)],
    )
    return [first - dot(top, rest) / pivot, *rest]


def dot(a: Sequence[Array], b: Sequence[Array]) -> Array:
    return sum(x * y for x, y in zip(a, b, strict=True))


def remove(xp: Any, gradient: Array, y: Array, amount: Callable[[Array], Array]) -> Array:
    """J⁺·amount(J), for one gradient or several."""
    if gradient.ndim == y.ndim:
        return gradient * (amount(gradient) / (gradient * gradient).sum(-1))[..., None]
    gram, right = gradient @ gradient.mT, amount(gradient)
    if xp is torch:
        weights = torch.linalg.solve(gram, right)
    else:  # JAX's batched LAPACK calls can deadlock on two cores.
        weights = xp.stack(eliminate([*map(columns, columns(gram))], columns(right)), -1)
    return (gradient.mT @ weights[..., None])[..., 0]


def tangent(xp: Any, work: Work, y: Array, v: Array) -> Array:
    return v - remove(
        xp,
        work.gradient(xp, y),
        y,
        lambda g: (g * (v if g.ndim == v.ndim else v[..., None, :])).sum(-1),
    )


def step(xp: Any, work: Work, y: Array, t: Array, dt: float, dw: Array, drift: Any = None) -> Array:
    drift = drift or (work.drift and partial(work.drift_of, xp))
    middle = y
    for _ in range(4):
        delta = tangent(xp, work, middle, dw + drift(t + dt / 2, middle) * dt if drift else dw)
        middle = y + delta / 2
    y = y + delta
    for _ in range(3):
        y = y - remove(xp, work.gradient(xp, y), y, lambda _, y=y: work.constraint(xp, y))
    return y


def eager_loop(
    work: Work, y0: Tensor, steps: int, dt: float, drift: Any = None, wrap: Any = None
) -> Solve:
    def advance(y: Tensor, t: Tensor) -> Tensor:
        return step(torch, work, y, t, dt, torch.randn_like(y) * dt**0.5, drift)

    advance = wrap(advance) if wrap else advance

    def solve() -> Tensor:
        y = y0
        for t in torch.arange(steps, dtype=y0.dtype, device=y0.device) * dt:
            y = advance(y, t)
        return y

    return solve


def compiled_loop(work: Work, y0: Tensor, steps: int, dt: float, drift: Any = None) -> Solve:
    torch.compiler.reset()
    return eager_loop(work, y0, steps, dt, drift, partial(torch.compile, dynamic=False))


def stock_torchsde(work: Work, y0: Tensor, steps: int, dt: float) -> Solve:
    class Projected:
        noise_type, sde_type = "general", "stratonovich"

        def f_and_g_prod(self, t: Tensor, y: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
            drift = tangent(torch, work, y, work.drift_of(torch, t, y)) if work.drift else 0 * y
            return drift, tangent(torch, work, y, v)

    def solve() -> Tensor:
        bm = torchsde.BrownianInterval(0, steps * dt, y0.shape, y0.dtype, y0.device, dt=dt)
        return torchsde.sdeint(Projected(), y0, [0, steps * dt], bm, "midpoint", dt)[-1]

    return solve


@cache
def _jax() -> Any:
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def _jitted(function: Callable[..., Any], y0: Tensor) -> Solve:
    jax = _jax()
    compiled, start = jax.jit(function), jax.numpy.asarray(y0.cpu().numpy())
    return lambda: jax.block_until_ready(compiled(start, jax.random.key(0)))


def _each_path(path: Callable[..., Any]) -> Callable[..., Any]:
    return lambda y0, key: _jax().vmap(path)(y0, _jax().random.split(key, len(y0)))


def jax_usual(work: Work, y0: Tensor, steps: int, dt: float) -> Solve:
    jax = _jax()

    def path(y: Array, key: Array) -> Array:
        def advance(y: Array, k: Array) -> tuple[Array, None]:
            dw = jax.random.normal(jax.random.fold_in(key, k), y.shape, y.dtype) * dt**0.5
            return step(jax.numpy, work, y, k.astype(y.dtype) * dt, dt, dw), None

        return jax.lax.scan(advance, y, jax.numpy.arange(steps))[0]

    return _jitted(_each_path(path), y0)


def jax_by_coordinate(work: Work, y0: Tensor, steps: int, dt: float) -> Solve | None:
    """One array per coordinate, with float32 noise."""
    jax, surface = _jax(), work.by_coordinate
    if surface is None:
        return None

    def solve(start: Array, key: Array) -> Array:
        def advance(y: list[Array], k: Array) -> tuple[list[Array], None]:
            noise = jax.random.normal(jax.random.fold_in(key, k), start.shape[::-1], "float32")
            dw, middle = [z.astype(start.dtype) * dt**0.5 for z in noise], y
            for _ in range(4):
                v, g = dw, surface(jax.numpy, *middle)[1]
                if work.drift:
                    drift = work.drift((k.astype(start.dtype) + 0.5) * dt, *middle)
                    v = [w + a * dt for w, a in zip(dw, drift, strict=True)]
                along = dot(g, v) / dot(g, g)
                middle = [x + (b - along * a) / 2 for x, a, b in zip(y, g, v, strict=True)]
            y = [2 * m - x for m, x in zip(middle, y, strict=True)]
            for _ in range(3):
                f, g = surface(jax.numpy, *y)
                back = f / dot(g, g)
                y = [x - back * a for x, a in zip(y, g, strict=True)]
            return y, None

        return jax.numpy.stack(jax.lax.scan(advance, columns(start), jax.numpy.arange(steps))[0], 1)

    return _jitted(solve, y0)


def jax_training(work: Work, y0: Tensor, steps: int, dt: float, net: nn.Sequential) -> Solve:
    """The last states, after the gradient of their mean z. `net` has linear and tanh layers."""
    jax, jnp = _jax(), _jax().numpy
    weights = [[jnp.asarray(p.detach().cpu().numpy()) for p in x.parameters()] for x in net[::2]]

    def loss(layers: list[list[Array]], start: Array, key: Array) -> tuple[Array, Array]:
        def drift(t: Array, x: Array) -> Array:
            for matrix, bias in layers[:-1]:
                x = jnp.tanh(x @ matrix.T + bias)
            return x @ layers[-1][0].T + layers[-1][1]

        def advance(y: Array, k: Array) -> tuple[Array, None]:
            dw = jax.random.normal(jax.random.fold_in(key, k), y.shape, y.dtype) * dt**0.5
            return step(jnp, work, y, k.astype(y.dtype) * dt, dt, dw, drift), None

        ends = jax.lax.scan(advance, start, jnp.arange(steps))[0]
        return ends[:, 2].mean(), ends

    gradient, start = jax.jit(jax.grad(loss, has_aux=True)), jnp.asarray(y0.cpu().numpy())
    return lambda: jax.block_until_ready(gradient(weights, start, jax.random.key(0)))[1]


def diffrax_midpoint(work: Work, y0: Tensor, steps: int, dt: float) -> Solve:
    jnp = _jax().numpy
    import diffrax
    import lineax

    def noise(t: Array, y: Array, _: None) -> Any:
        return lineax.FunctionLinearOperator(
            partial(tangent, jnp, work, y), _jax().eval_shape(lambda: y)
        )

    def path(y: Array, key: Array) -> Array:
        brownian = diffrax.UnsafeBrownianPath(_jax().eval_shape(lambda: y), key)
        drift = diffrax.ODETerm(lambda t, y, _: tangent(jnp, work, y, work.drift_of(jnp, t, y)))
        terms = diffrax.MultiTerm(drift, diffrax.ControlTerm(noise, brownian))
        adjoint = diffrax.ForwardMode()
        return diffrax.diffeqsolve(
            terms, diffrax.Midpoint(), 0.0, steps * dt, dt, y, adjoint=adjoint
        ).ys[0]

    return _jitted(_each_path(path), y0)


def c_spheroid(work: Work, y0: Tensor, steps: int, dt: float) -> Solve | None:
    if work is not PAPER["spheroid"]:
        return None
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_name("spheroid.c")
        flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-fPIC"]
        subprocess.run(["gcc", *flags, "-c", source, "-o", f"{folder}/c.o"], check=True)
        # Linking with -ffast-math would switch subnormal numbers off for the whole process.
        subprocess.run(
            [
                "gcc",
                "-shared",
                "-fopenmp",
                f"{folder}/c.o",
                "-o",
                f"{folder}/c.so",
                "-lmvec",
                "-lm",
            ],
            check=True,
        )
        kernel = ctypes.CDLL(f"{folder}/c.so").solve
    kernel.argtypes = [
        ctypes.c_void_p,
        ctypes.c_int64,
        ctypes.c_int,
        *[ctypes.c_double] * 2,
        ctypes.c_uint32,
    ]

    def solve() -> Any:
        state = np.array(y0.cpu().numpy(), dtype=np.float64)
        kernel(state.ctypes.data, len(state), steps, dt, 16, 1)
        return state

    return solve


# Each peer, its steps (few for the slow ones), and by what its step shrinks: explicit midpoint
# without projection is another method, which agrees with ours only at a small step.
ALL = {
    "eager": (eager_loop, 5, 1),
    "torch.compile": (compiled_loop, 5, 1),
    "torchsde": (stock_torchsde, 5, 100),
    "Diffrax": (diffrax_midpoint, 5, 100),
    "JAX": (jax_usual, 10, 1),
    "JAX split": (jax_by_coordinate, 50, 1),
    "C": (c_spheroid, 100, 1),
}


def require_same_statistics(name: str, theirs: Any, our_ends: Tensor, y0: Tensor) -> None:
    ends = theirs if isinstance(theirs, Tensor) else torch.from_numpy(np.array(theirs))
    a, b = ((x.detach().to(y0) - y0).square().sum(1) for x in (ends, our_ends))
    if not abs(a.mean() - b.mean()) < 4.5 * math.sqrt((a.var() + b.var()) / len(a)):
        raise RuntimeError(
            f"{name} gives ⟨|y − y0|²⟩ = {a.mean():.6g}, but we give {b.mean():.6g}."
        )
