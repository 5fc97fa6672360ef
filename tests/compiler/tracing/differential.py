"""Programs drawn from the catalogue, and their comparison with eager torch.

A kernel must give torch's values and gradients, with three allowances:
- Where torch's gradient is not finite, the kernel's may be anything: it keeps 0 × NaN at zero.
- Zeros have no sign.
- Rounding differs. What it can do to a result is measured by shaking the eager program.
"""

import os
from contextlib import contextmanager
from dataclasses import dataclass
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import strategies as st
from support import solve

import torchsde_manifold as tm
from torchsde_manifold.compiler import kernels

from .catalogue import ONLY_FLOAT32, OPERATIONS, WITHOUT_INNER_GRADIENT

# The kinks and singular points of the catalogue's operators.
AWKWARD = [0, 0, 0, 1, -1, 0.5, -0.5, 0.25, 0.75, 2, -2, 3, -3, 6, 1.5, 20, -30]
NARROW, WIDE = 3, 17


@dataclass
class Case:
    """
    Attributes:
        steps: An operation's name, and which earlier value is its second argument.
        storage: How the second input lies in memory.
        layer: Whether the first input passes through a linear layer, which gives a wide node.
    """

    steps: tuple[tuple[str, int], ...]
    seed: int = 0
    batch: int = 64
    dtype: torch.dtype = torch.float64
    storage: str = "argument"
    layer: bool = False
    awkward: float = 0.8
    inner_gradient: bool = False

    def __post_init__(self):
        names = {name for name, _ in self.steps}
        self.inner_gradient &= names.isdisjoint(WITHOUT_INNER_GRADIENT)
        self.dtype = self.dtype if names.isdisjoint(ONLY_FLOAT32) else torch.float32

    def inputs(self):
        generator = torch.Generator().manual_seed(self.seed)
        size = WIDE if self.layer else NARROW

        def draw(*shape):
            options = {"generator": generator, "device": "cpu"}
            special = torch.tensor(AWKWARD, device="cpu")[
                torch.randint(len(AWKWARD), shape, **options)
            ]
            plain = torch.randn(shape, **options)
            x = torch.where(torch.rand(shape, **options) < self.awkward, special, plain)
            return x.to(torch.get_default_device(), self.dtype)

        a, b, w = draw(self.batch, size), draw(self.batch, size), draw(size)
        a[1::7], b[2::7], b[3::7] = a[1::7, :1], a[2::7], w  # Ties.
        a[4::21] = 0
        b = {"expanded": b[:1].expand_as(b), "transposed": b.T.contiguous().T}.get(self.storage, b)
        return [x.requires_grad_() for x in (a, b, w)]

    def value(self, a, b, w, shake=lambda x: x):
        a, b, w = shake(a), shake(b), shake(w)
        b = a if self.storage == "shared" else b
        if self.layer:  # A permutation, which keeps the values exact.
            a = a @ torch.tensor(np.roll(np.eye(WIDE), 1, 0), dtype=a.dtype)
        values = [b, a]
        for position, (name, other) in enumerate(self.steps):
            first = values[-1] if position == 0 else tamed(values[-1], a)
            second = values[other % len(values)]
            second = second if second is a or second is b else tamed(second, a)
            values.append(shake(OPERATIONS[name](first, second, w).to(a.dtype)))
        return values[-1].reshape(len(a), -1)


def tamed(x, like):
    """Any result in the shape of `like`, finite and of moderate size."""
    x = x.reshape(len(x), -1)
    x = torch.where(x.abs() < 50, x, 0.5)
    size = like.shape[1]
    if x.shape[1] == size:
        return x
    return x[:, [(i * x.shape[1] // size + i) % x.shape[1] for i in range(size)]]


def cases(longest=4):
    step = st.tuples(st.sampled_from(sorted(OPERATIONS)), st.integers(0, longest))
    return st.builds(
        Case,
        steps=st.lists(step, min_size=1, max_size=longest).map(tuple),
        seed=st.integers(0, 2**20),
        batch=st.sampled_from([37, 1, 2, NARROW, 9, WIDE]),
        dtype=st.sampled_from([torch.float64, torch.float64, torch.float32]),
        storage=st.sampled_from(["argument", "captured", "expanded", "transposed", "shared"]),
        layer=st.sampled_from([False, False, False, True]),
        inner_gradient=st.booleans(),
        awkward=st.sampled_from([0.8, 1.0, 0.0]),
    )


def shaker(seed):
    """Moves by a few roundings each value that is not a short binary fraction."""
    generator = torch.Generator().manual_seed(seed)

    def shake(x):
        noise = torch.randint(-8, 9, x.shape, generator=generator, device="cpu").to(x)
        is_rounded = (x.detach() * 4096).frac().abs() > 0
        step = torch.finfo(x.dtype).eps * noise * (x.detach().abs() + 1)
        return x + torch.where(is_rounded, step, 0)

    return shake


@contextmanager
def on_route(route):
    if route == "triton":
        pytest.importorskip("triton")
    kernels._cache.clear()
    with mock.patch.dict(
        os.environ, {"TORCHSDE_MANIFOLD_BACKEND": route} if route == "triton" else {}
    ):
        yield
    kernels._cache.clear()


def pulled_back(outputs, inputs, **options):
    """The gradient of a fixed weighted sum of `outputs`."""
    terms = [(x * waves(x)).sum() for x in outputs if x.requires_grad]
    if not terms:
        return [torch.zeros_like(x) for x in inputs]
    return torch.autograd.grad(terms, inputs, materialize_grads=True, retain_graph=True, **options)


def waves(x):
    return torch.arange(1, x.numel() + 1).sin().reshape(x.shape).to(x)


def force(value, a):
    """A gradient that the program itself takes, as the geometry does of a constraint."""
    if not value.requires_grad:
        return torch.zeros_like(a)
    seed = torch.arange(1, value.shape[1] + 1).cos().to(value.dtype) * torch.ones_like(value)
    return torch.autograd.grad(value, a, seed, create_graph=True, materialize_grads=True)[0]


def assert_agree(actual, expected, shaken, label, finite_only=True):
    """Returns the number of finite values that were held to a tight tolerance."""
    actual, expected, eps = actual.detach(), expected.detach(), torch.finfo(expected.dtype).eps
    spread = torch.stack([(x.detach() - expected).abs() for x in shaken]).amax(0)
    # A sum of large terms may cancel, so the largest of a row sets the scale.
    scale = 1 + expected.nan_to_num(0, 0, 0).abs().amax(-1, keepdim=True)
    tight = eps**0.6 * scale
    is_steady = expected.isfinite() & (spread < 100 * tight)
    wrong = is_steady & ~((actual - expected).abs() <= tight + 10 * spread)
    if not finite_only:
        always = torch.stack([~x.isfinite() for x in (expected, *shaken)]).all(0)
        wrong |= always & actual.isfinite()
    where = wrong.nonzero()[:3].tolist()
    assert not where, f"{label} at {where}: {actual[wrong][:3]} for {expected[wrong][:3]}"
    return int(is_steady.sum())


def assert_same(label, actual, expected, shaken, exact_values=False):
    """Each argument lists a value, then its gradients. Returns how many numbers were compared."""
    parts = zip(("value", "d/da", "d/db", "d/dw"), actual, expected, *shaken, strict=True)
    return sum(
        assert_agree(a, b, others, f"{label}: {part}", not (exact_values and part == "value"))
        for part, a, b, *others in parts
    )


def compare(cases, route):
    """Check `cases`, which have one batch size and dtype, side by side in one kernel.

    Returns:
        For each, how many numbers were compared.
    """
    inputs = [case.inputs() for case in cases]
    passed = [x[: 1 + (case.storage == "argument")] for case, x in zip(cases, inputs, strict=True)]
    arguments = [x for group in passed for x in group]

    def program(*arguments, **options):
        given, outputs = iter(arguments), []
        for case, (_, b, w) in zip(cases, inputs, strict=True):
            a = next(given)
            value = case.value(a, next(given) if case.storage == "argument" else b, w, **options)
            outputs.append(force(value, a) if case.inner_gradient else value)
        return outputs

    def results(outputs, **options):
        gradients = pulled_back(outputs, [x for group in inputs for x in group], **options)
        return [[value, *gradients[3 * i : 3 * i + 3]] for i, value in enumerate(outputs)]

    expected = results(program(*arguments))
    shaken = [results(program(*arguments, shake=shaker(seed))) for seed in range(3)]
    with on_route(route):
        fused = kernels.Fused(program, arguments)
        if route in ("c++", "triton"):
            fused.kernel.build()
        actual = results(fused(*arguments), create_graph=route == "torch")
    return [
        assert_same(f"{route}, {case}", a, b, others, len(case.steps) + case.inner_gradient == 1)
        for case, a, b, *others in zip(cases, actual, expected, *shaken, strict=True)
    ]


def compare_solves(case, method, compiled, looks_up=False):
    """Check two steps on a sphere through the first input, with the program as the drift.

    If it `looks_up`, the other inputs change with the time, by way of Python numbers.
    """
    a, b, w = inputs = case.inputs()
    radii = (a.detach().square().sum(1) + 1).sqrt()

    def results(compiled, **options):
        table = torch.stack([b, -b, b.flip(1), 2 * b, b.roll(1, 1)])

        def drift(t, y):
            now = (table[int(t * 128)], w * (1 + 64 * t.item())) if looks_up else (b, w)
            value = tamed(case.value(y[:, :-1], *now, **options), a).tanh()
            return torch.cat([value, t.to(y.dtype).expand(len(y), 1)], 1)

        sde = tm.Diffusion(lambda y: (y * y).sum(1) - radii**2, drift, sigma=0.1)
        y0 = torch.cat([a, torch.ones_like(a[:, :1])], 1)
        ys = solve(sde, y0, [0, 1 / 32], 1 / 64, method, compiled=compiled)
        return [ys[-1], *pulled_back([ys[-1]], inputs)]

    shaken = [results(False, shake=shaker(seed)) for seed in range(3)]
    return assert_same(f"{method}, {case}", results(compiled), results(False), shaken)
