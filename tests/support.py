"""Small equations and checks that several test files use."""

import os
import subprocess
import sys
import textwrap
from itertools import islice

import pytest
import torch
import torchsde

import torchsde_manifold as tm
from torchsde_manifold.compiler import kernels

METHODS = ["cmp", "cep", "tmp"]
NOISE_TYPES = ["diagonal", "scalar", "additive", "general"]

both_ways = pytest.mark.parametrize("compiled", [False, True], ids=["eager", "compiled"])
# For tests whose kernels take long to build.
both_ways_in_ci = pytest.mark.parametrize(
    "compiled", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["eager", "compiled"]
)
cpu_kernels = pytest.mark.skipif(
    "config.getoption('--device') != 'cpu'", reason="about the C++ kernels"
)


class SDE(torch.nn.Module):
    """An SDE from functions. By default it has no drift and unit diagonal noise."""

    def __init__(self, f=None, g=None, noise_type="diagonal", sde_type="stratonovich", **more):
        super().__init__()
        self.noise_type, self.sde_type = noise_type, sde_type
        self.f = f or (lambda t, y: torch.zeros_like(y))
        self.g = g or (lambda t, y: torch.ones_like(y))
        for name, value in more.items():
            setattr(self, name, value)


class Increments:
    """A Brownian motion with the given increments on a grid of step `dt`."""

    levy_area_approximation = "none"

    def __init__(self, increments, dt):
        self.increments, self.dt, self.shape = increments, dt, increments.shape[1:]

    @classmethod
    def random(cls, steps, batch, channels, dt):
        return cls(torch.randn(steps, batch, channels) * dt**0.5, dt)

    def __call__(self, start, end):
        return self.increments[round(float(start) / self.dt) : round(float(end) / self.dt)].sum(0)


def unit_sphere(y):
    return (y * y).sum(-1) - 1


def on_sphere(batch, size=3):
    return torch.nn.functional.normalize(torch.randn(batch, size), dim=1)


def diffusion_of(noise_type, scale):
    """A diffusion in three dimensions, with 3, 1, 2 or 2 channels; state-dependent if it may be."""
    return {
        "diagonal": lambda t, y: scale * (1 + 0.5 * y.sin()),
        "scalar": lambda t, y: (scale * y.roll(1, 1).cos())[:, :, None],
        "additive": lambda t, y: (scale[:, None] * y.new_tensor([1.0, -0.5])).expand(len(y), 3, 2),
        "general": lambda t, y: torch.stack(
            [scale * y.roll(1, 1), scale.flip(0) + y.sin() ** 2], 2
        ),
    }[noise_type]


CHANNELS = {"diagonal": 3, "scalar": 1, "additive": 2, "general": 2}


def solve(
    sde,
    y0,
    ts=(0, 0.2),
    dt=0.05,
    method="cmp",
    seed=1,
    compiled=False,
    adjoint=False,
    bm=None,
    **options,
):
    torch.manual_seed(seed)
    integrate = torchsde.sdeint_adjoint if adjoint else torchsde.sdeint
    return integrate(
        sde, y0, ts, bm=bm, dt=dt, method=method, options={"compile": compiled, **options}
    )


def interpreted_then_compiled(function, examples):
    kernels._cache.clear()
    fused = kernels.Fused(function, examples)
    assert not fused.kernel.is_built
    yield fused
    fused.kernel.build()
    yield fused


def assert_same_with_gradients(function, examples, learnables, compiles=True):
    """Both forms of the kernel give the values of `function`, and their gradients."""
    inputs, values = [*examples, *learnables], function(*examples)
    seeds = [torch.randn_like(value) for value in values]

    def results(outputs):
        return *outputs, *torch.autograd.grad(outputs, inputs, seeds, materialize_grads=True)

    expected = results(values)
    for fused in islice(interpreted_then_compiled(function, examples), 1 + compiles):
        for a, b in zip(results(fused(*examples)), expected, strict=True):
            assert_close(a, b.detach(), 1e-11, 1e-11)
    return fused.kernel.program


def assert_close(actual, expected, atol=1e-12, rtol=0.0):
    expected = torch.as_tensor(expected, dtype=actual.dtype, device=actual.device)
    torch.testing.assert_close(
        actual, expected.expand_as(actual), atol=atol, rtol=rtol, equal_nan=False
    )


def assert_mean(
    sde, y0, duration, observable, exact, dt, paths=100_000, compiled=True, method="cmp"
):
    """The extrapolated mean is within four standard errors, plus its bias, of `exact`.

    The bias is of second order: a small part, here a quarter, of the first-order step error.
    """
    run = tm.simulate(
        sde,
        y0,
        [0, duration],
        {"x": observable},
        paths,
        dt,
        method,
        {"compile": compiled},
        extrapolate=True,
    )
    mean, allowed = run.mean["x"][-1], 4 * run.sampling_error["x"][-1] + run.step_error["x"][-1] / 4
    assert run.failed == 0
    assert (mean - exact).abs() <= allowed
    assert allowed <= 0.06 * abs(exact), "too loose to tell a wrong method"


def run_python(code, **environment):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    result = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | environment, timeout=240
    )
    assert result.returncode == 0, result.stderr
    return result
