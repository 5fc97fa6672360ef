"""The models of `neural.py` in Diffrax, with their coefficients projected onto the unit sphere.

The Euler rule gets the Itô form of the projected process, and the midpoint rule its Stratonovich
form. Both solve the same equation as we do.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

Array = Any
Weights = dict[str, Array]


def diffrax_training(
    model: nn.Module, y0: Tensor, steps: int, dt: float, euler: bool
) -> Callable[[], Any]:
    """A function that returns the loss of `neural.training_step`, and its gradient."""
    import diffrax
    import jax
    import lineax
    from jax import numpy as jnp

    def path(weights: Weights, y: Array, context: Array, key: Array) -> Array:
        f, g, h = _coefficients(model, weights, context, dt)

        def tangent(y: Array, v: Array) -> Array:
            return v - y * (y @ v) / (y @ y)

        def drift(t: Array, state: Array, _: None) -> Array:
            y = state[:-1]
            a, noise = f(t, y), g(y)
            if euler:
                normal = y / (y @ y)
                excess = (jax.jvp(g, (y,), (y,))[1] + noise) * noise * normal
                spread = (noise * noise) @ (1 - y * normal)
                move = tangent(y, a - excess / 2) - normal * spread / 2
            else:
                slopes = jax.grad(lambda x: g(x).sum())(y) if h else jax.jacfwd(g)(y).diagonal()
                move = tangent(y, a - noise * slopes / 2)
            control = tangent(y / noise, (a - h(y)) / noise) if h else 0 * y
            return jnp.append(move, control @ control / 2)

        def diffusion(t: Array, state: Array, _: None) -> Any:
            y = state[:-1]
            noise = g(y)
            return lineax.FunctionLinearOperator(
                lambda dw: jnp.pad(tangent(y, noise * dw), (0, 1)), shape
            )

        shape, times = jax.ShapeDtypeStruct(y.shape, y.dtype), jnp.arange(steps + 1, dtype=y.dtype)
        # Drawn ahead: Diffrax's quick Brownian path has no reverse mode, and its tree is slow.
        walk = (dt**0.5 * jax.random.normal(key, (steps + 1, len(y)), y.dtype)).cumsum(0)
        noise = diffrax.ControlTerm(diffusion, diffrax.LinearInterpolation(times * dt, walk))
        states = diffrax.diffeqsolve(
            diffrax.MultiTerm(diffrax.ODETerm(drift), noise),
            diffrax.Euler() if euler else diffrax.Midpoint(),
            *(times[0], times[-1] * dt, times[1] * dt),
            jnp.pad(y, (0, 1)),
            saveat=diffrax.SaveAt(t0=True, steps=True),
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=steps),
            max_steps=steps,
        ).ys
        return states[:, 0].mean() + states[-1, -1] / steps

    def loss(weights: Weights, start: Array, key: Array) -> Array:
        contexts = weights.get("features", start[None])
        keys = jax.random.split(key, len(start))
        return jax.vmap(path, (None, 0, 1, 0))(weights, start, contexts, keys).mean()

    weights = {name: jnp.asarray(x.detach().cpu().numpy()) for name, x in model.named_parameters()}
    gradient, start = jax.jit(jax.value_and_grad(loss)), jnp.asarray(y0.cpu().numpy())
    return lambda: jax.block_until_ready(gradient(weights, start, jax.random.key(0)))


def _coefficients(model: Any, weights: Weights, context: Array, dt: float) -> tuple[Any, Any, Any]:
    """f(t, y), g(y) and h(y) for one path. Only the latent model has a prior drift h."""
    import jax
    from jax import numpy as jnp

    def net(name: str, x: Array) -> Array:
        for index, layer in enumerate(model.get_submodule(name)):
            if isinstance(layer, nn.Softplus):
                x = jax.nn.softplus(x)
                continue
            weight, bias = weights[f"{name}.{index}.weight"], weights[f"{name}.{index}.bias"]
            if isinstance(layer, nn.Linear):
                x = weight @ x + bias
            else:
                x = jax.lax.conv(x.reshape(1, -1, 16, 16), weight, (1, 1), "SAME")
                x = (x + bias[:, None, None]).ravel()
        return x

    def posterior(t: Array, y: Array) -> Array:
        index = jnp.minimum((t / dt).astype(int) + 1, len(context) - 1)
        return net("posterior", jnp.concatenate([y, context[index]]))

    def noise(y: Array) -> Array:
        if hasattr(model, "scales"):
            parts = [net(f"scales.{i}", y[i : i + 1]) for i in range(len(y))]
            return jax.nn.sigmoid(jnp.concatenate(parts))
        if hasattr(model, "noise"):
            return jax.nn.sigmoid(net("noise", y)) / len(y) ** 0.5
        return jnp.full_like(y, 0.05)

    if hasattr(model, "posterior"):
        return posterior, noise, lambda y: net("prior", y)
    return lambda t, y: net("drift", y), noise, None
