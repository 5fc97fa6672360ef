"""Times that are far from zero, nearly equal, decreasing or each path's own; limits on steps."""

import math
import sys

import numpy as np
import pytest
import torch
import torchsde
from support import SDE, Increments, assert_close, both_ways, on_sphere, solve, unit_sphere
from torch import nn

import torchsde_manifold as tm

FREE = tm.Unconstrained()


def turn(y):
    return torch.stack([-y[:, 1], y[:, 0]], 1)


@both_ways
@pytest.mark.parametrize("form", [np.array, list])
def test_distant_times_keep_their_resolution_with_a_float32_state(form, compiled):
    sde = tm.Diffusion(FREE, lambda t, y: torch.cos(2 * math.pi * t).to(y.dtype).expand_as(y), 0.0)
    ys = solve(sde, torch.zeros(2, 1).float(), form([1e7, 1e7 + 0.25]), 0.01, compiled=compiled)
    assert_close(ys[-1], 1 / (2 * math.pi), 1e-4)


def test_a_float32_network_still_takes_distant_times():
    net = nn.Linear(2, 1).float()
    sde = tm.Diffusion(FREE, lambda t, y: net(torch.cat([t.expand_as(y), y], 1)))
    y0, ts = torch.zeros(2, 1).float(), np.array([100, 100.25])
    assert_close(solve(sde, y0, ts), solve(sde, y0, torch.from_numpy(ts).float()).detach(), 0)


@pytest.mark.parametrize("adaptive", [False, True])
def test_nearly_equal_output_times(adaptive):
    """The short query is the one by which a `BrownianInterval` would size its tree."""
    ts = [0.005 * k for k in range(104)]
    place = 33 if adaptive else 100
    ts.insert(place + 1, ts[place] + 1e-12)
    bm = torchsde.BrownianInterval(0, ts[-1], (2, 1), torch.float64, torch.get_default_device())
    ys = torchsde.sdeint(tm.Diffusion(FREE), torch.zeros(2, 1), ts, bm, dt=0.01, adaptive=adaptive)
    assert_close(ys[place + 1], ys[place], 1e-5)
    assert_close(ys[-1], bm(0, ts[-1]))


@pytest.mark.slow
def test_a_long_solve_on_a_given_interval():
    bm = torchsde.BrownianInterval(0, 20, (4, 1), torch.float64, torch.get_default_device(), 1)
    limit = sys.getrecursionlimit()
    ys = solve(tm.Diffusion(FREE), torch.zeros(4, 1), [0, 20], 1e-3, bm=bm, compiled="auto")
    assert_close(ys[-1], bm(0, 20), 1e-10)
    assert sys.getrecursionlimit() == limit and bm.dt is None


@pytest.mark.parametrize("adaptive", [False, True])
def test_dt_max_keeps_a_step_from_jumping_over_a_pulse(adaptive):
    def half_turn(t, y):
        return math.sqrt(2 * math.pi) * torch.exp(-2 * (t - 12) ** 2) * turn(y)

    sde, options = tm.Diffusion(tm.Sphere(), half_turn, 0.0), {"dt_max": 0.1}
    ys = torchsde.sdeint(sde, torch.eye(2)[:1], [0, 20], dt=10, adaptive=adaptive, options=options)
    assert_close(ys[-1, 0], [-1, 0], 0.01)


@pytest.mark.parametrize("dt", [1e-3, 1e-8])
def test_adaptive_steps_on_a_short_time_scale(dt):
    sde = tm.Diffusion(tm.Sphere(), lambda t, y: 1e6 * math.pi * turn(y), 0.0)
    ys = torchsde.sdeint(sde, torch.eye(2)[:1], [0, 1e-6], dt=dt, adaptive=True)
    assert_close(ys[-1, 0], [-1, 0], 0.01)


@pytest.mark.parametrize(
    ("dt_max", "cause"), [(0.01, "exceeds"), (-1, "positive"), ("a", "number")]
)
def test_contradicting_limits_are_refused(dt_max, cause):
    arguments = {"adaptive": True, "dt_min": 0.1, "options": {"dt_max": dt_max}}
    with pytest.raises(ValueError, match=cause):
        torchsde.sdeint(tm.Diffusion(FREE), torch.zeros(1, 1), [0, 1], **arguments)


def swirling(gain, sde_type, warp=lambda t: t, speed=1.0):
    """An equation on a growing sphere, as a function of the time `warp(t)`."""
    root = abs(speed) ** 0.5
    return SDE(
        lambda t, y: speed * gain * warp(t).cos() * y.roll(1, 1),
        lambda t, y: root * (0.3 + 0.2 * warp(t)) * y.cos(),
        sde_type=sde_type,
        h=lambda t, y: speed * y.flip(1),
        constraint=tm.Constraint(lambda t, y: growing(warp(t), y), time_dependent=True),
        gain=gain,
    )


def growing(t, y):
    return y.square().sum(1, keepdim=True) - (1 + t * (1 - t)) ** 2


def results_of(sde, y0, ts, dt, method, compiled=False, integrate=torchsde.sdeint):
    torch.manual_seed(1)
    options = {"compile": compiled}
    ys, kl = integrate(sde, y0, ts, method=method, dt=dt, logqp=True, options=options)
    return ys.detach(), kl.detach(), torch.autograd.grad(ys.sum() + kl.sum(), sde.gain)[0]


@pytest.mark.parametrize("integrate", [torchsde.sdeint, torchsde.sdeint_adjoint])
@pytest.mark.parametrize("method", ["cmp", "cep", "tmp", "crk"])
def test_decreasing_times_solve_the_reversed_equation(method, integrate):
    gain, y0 = nn.Parameter(torch.tensor(0.7)), on_sphere(4)
    down = results_of(swirling(gain, "ito"), y0, [1, 0.96, 0.9], 0.03, method, False, integrate)
    up = results_of(swirling(gain, "ito", lambda t: 1 - t, -1), y0, [0, 0.04, 0.1], 0.03, method)
    for a, b in zip(down, up, strict=True):
        assert_close(a, b, 1e-11)


def test_decreasing_times_retrace_a_given_brownian_path():
    sde, bm = tm.Diffusion(FREE), Increments.random(4, 3, 2, 0.05)
    there = solve(sde, torch.ones(3, 2), [0, 0.1, 0.2], bm=bm)
    assert_close(solve(sde, there[-1], [0.2, 0.1, 0], bm=bm), there.flip(0))


def test_adaptive_steps_backwards():
    sde = tm.Diffusion(tm.Sphere(), lambda t, y: 2 * t * turn(y), 0.0)
    ys = torchsde.sdeint(sde, torch.eye(2)[:1], [1, 0.5, 0], dt=0.1, adaptive=True)
    assert_close(ys[:, 0, 1], -torch.tensor([0, 0.75, 1]).sin(), 2e-3)


@pytest.mark.parametrize("integrate", [torchsde.sdeint, torchsde.sdeint_adjoint])
@pytest.mark.parametrize("method", ["cmp", "cep", "tmp", "crk"])
def test_each_path_follows_its_own_times(method, integrate):
    gain, y0 = nn.Parameter(torch.tensor(0.7)), on_sphere(3)
    sde, ends = swirling(gain, "ito"), torch.tensor([0.1, 0.04, 0.0])
    ts = torch.stack([0 * ends, ends / 2, ends])
    ys, kl, gradient = results_of(sde, y0, ts, 0.025, method, False, integrate)
    assert_close(ys[:, 2], y0[2], 1e-15)
    total = 0
    for path, end in enumerate(ends[:2].tolist()):
        torch.manual_seed(1)
        arguments = {"method": method, "logqp": True, "options": {"compile": False}}
        alone, alone_kl = torchsde.sdeint(sde, y0, ts[:, path], dt=end / 4, **arguments)
        assert_close(ys[:, path], alone[:, path].detach())
        assert_close(kl[:, path], alone_kl[:, path].detach())
        total = total + alone[:, path].sum() + alone_kl[:, path].sum()
    assert_close(gradient, torch.autograd.grad(total, gain)[0], 1e-11)


@pytest.mark.parametrize("own_times", [False, True])
@pytest.mark.parametrize("method", ["cmp", "cep", "crk"])
def test_kernels_take_decreasing_times(method, own_times, auto_interprets, routes):
    sde, y0 = swirling(nn.Parameter(torch.tensor(0.7)), "stratonovich"), on_sphere(20)
    ts = 1 - torch.tensor([0, 0.04, 0.1])[:, None] * torch.rand(20) if own_times else [1, 0.95, 0.9]
    fused, eager = (results_of(sde, y0, ts, 0.03, method, mode) for mode in ("auto", False))
    for a, b in zip(fused, eager, strict=True):
        assert_close(a, b, 1e-10)
    with torch.no_grad():
        assert_close(solve(sde, y0, ts, 0.03, method, compiled="auto"), eager[0])
    assert routes() == ["interpreted", "eager", "interpreted"]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_compiled_kernel_takes_each_paths_times(dtype, routes):
    shapes = set()

    def drift(t, y):
        shapes.add((*t.shape, t.dtype))
        return t * y.roll(1, 1)

    sde, y0, ts = tm.Diffusion(unit_sphere, drift), on_sphere(21).to(dtype), torch.rand(3, 21)
    eager, fused = (solve(sde, y0, ts.cumsum(0), compiled=c) for c in (False, True))
    assert_close(fused, eager, 1000 * torch.finfo(dtype).eps)
    assert shapes == {(21, 1, dtype)} and routes() == ["eager", "fused"]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"ts": [[0, 0, 0], [1, -1, 1]]}, "all be increasing"),
        ({"ts": [[0, 0], [1, 1]]}, "each of the 3 paths"),
        ({"adaptive": True}, "share their steps"),
        ({"bm": Increments(torch.zeros(1, 3, 3), 1)}, "share their steps"),
    ],
)
def test_what_own_times_cannot_do(changes, cause):
    arguments = {"ts": [[0, 0, 0], [1, 2, 3]], "dt": 0.5} | changes
    with pytest.raises(ValueError, match=cause):
        torchsde.sdeint(tm.Diffusion(unit_sphere), torch.eye(3), **arguments)


def test_code_that_needs_one_time_is_told_of_the_times_for_each_path():
    sde = tm.Diffusion(tm.Sphere(), sigma=lambda t: float(t))
    with pytest.raises((ValueError, RuntimeError), match="times for each path"):
        solve(sde, torch.eye(3), torch.tensor([[0, 0, 0], [0.1, 0.2, 0.3]]))
