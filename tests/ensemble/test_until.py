import math

import pytest
import torch
from ensembles import assert_same, on_a_line, position, simulate
from support import SDE, assert_close, both_ways, on_sphere

import torchsde_manifold as tm
from torchsde_manifold.engine.running.loop import Integrator


def elapsed(t, y, stopped_at):
    return torch.minimum(stopped_at, t)


def running(t, y, stopped_at):
    return stopped_at.isinf()


def northern(t, y):
    return y[:, 0]


def from_the_pole(compiled=False, **changes):
    observables = {"time": elapsed, "running": running, "y": lambda t, y: y}
    arguments = {"ts": [0, 0.5, 1, 30], "observables": observables, "until": northern, "dt": 0.1}
    return simulate(compiled, **arguments | changes)


def assert_within(run, name, exact, bias, loosest):
    """`loosest` is well below the error of looking only at the ends of the steps."""
    allowed = 4 * run.sampling_error[name][-1] + bias
    assert abs(run.mean[name][-1] - exact) <= allowed <= loosest


def test_the_mean_time_from_the_pole_to_the_equator(routes):
    run = from_the_pole(True, paths=150_000, dt=0.01)
    assert_within(run, "time", 2 * math.log(2), 0.008, 0.02)
    assert routes() == ["fused"] and run.mean["running"][-1] == 0


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cmp", "cep", "tmp", "crk"])
def test_the_bias_is_of_first_order(method):
    """Looking only at the ends of steps gives 1.17·√dt: 0.23 and 0.12.

    A move r of cEP turns by atan(r), so its clock runs slow by 8·dt/3, with or without a boundary.
    """
    for dt in (0.04, 0.01):
        run = from_the_pole(True, paths=400_000, dt=dt, method=method)
        exact = 2 * math.log(2) * (1 + 8 * dt / 3 * (method == "cep"))
        assert_within(run, "time", exact, 1.5 * dt, 0.7 * dt**0.5 / 2)


def test_a_survival_curve_and_the_side_of_the_exit():
    observables = {"running": running, "right": lambda t, y: y[:, 0] >= 1, "time": elapsed}
    run = on_a_line(
        None,
        compiled=True,
        observables=observables,
        ts=[0, 0.25, 0.5, 20],
        dt=0.01,
        paths=100_000,
        until=lambda t, y: torch.minimum(1 - y[:, 0], 1e3 * (y[:, 0] + 0.5)),
    )
    k = torch.arange(1, 40, 2, device="cpu")[:, None] * math.pi
    exact = (4 / k * (k / 3).sin() * (-((k / 1.5) ** 2) * run.ts[1:] / 2).exp()).sum(0)
    assert (
        (run.mean["running"][1:] - exact).abs() <= 4 * run.sampling_error["running"][1:] + 0.003
    ).all()
    assert_within(run, "right", 1 / 3, 0.002, 0.01)
    assert_within(run, "time", 0.5, 0.004, 0.01)


def test_each_of_several_boundaries_has_its_own_scale():
    """Each coordinate stays above −½ until t = ½ with the probability erf(½)."""
    run = on_a_line(
        running,
        y0=torch.zeros(2),
        ts=[0, 0.5],
        dt=0.025,
        paths=30_000,
        until=lambda t, y: (y + 0.5) * y.new_tensor([1e-6, 1e6]),
    )
    assert_within(run, "x", math.erf(0.5) ** 2, 0.004, 0.015)


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_nearest_of_many_boundaries_is_found_in_a_few_calls(compiled):
    """Each coordinate stays above −1 until t = ½ with the probability erf(1)."""
    scales, calls = torch.logspace(-6, 6, 8), []

    def until(t, y):
        calls.append(1)
        return (y + 1) * scales

    arguments = {"y0": torch.zeros(8), "ts": [0, 0.5], "dt": 0.0125, "paths": 10_000}
    if compiled:  # A function that counts its calls cannot be fused.
        arguments["until"] = lambda t, y: (y + 1) * scales
    run = on_a_line(running, compiled=compiled, **{"until": until} | arguments)
    assert_within(run, "x", math.erf(1) ** 8, 0.004, 0.025)
    assert len(calls) < 8 * 40


@pytest.mark.parametrize("case", ["constant", pytest.param("hyperbolic", marks=pytest.mark.slow)])
def test_the_noise_across_the_boundary_is_that_of_the_metric(case):
    if case == "constant":  # The circle is twice as long, so x = 0 is π away on either side.
        manifold, y0, exact = tm.Sphere().with_metric(torch.full((2,), 4.0)), [1.0, 0], math.pi**2
        until, dt, loosest = northern, 0.1, 0.5
    else:  # From the centre of a disc of radius 1.
        manifold, y0, exact = tm.Hyperbolic(), [1.0, 0, 0], 4 * math.log(math.cosh(0.5))
        until, dt, loosest = (lambda t, y: math.cosh(1) - y[:, 0]), 0.01, 0.025
    run = on_a_line(
        elapsed,
        compiled=True,
        sde=tm.Diffusion(manifold),
        y0=torch.tensor(y0),
        ts=[0, 300],
        dt=dt,
        paths=20_000,
        until=until,
    )
    assert_within(run, "x", exact, dt, loosest)


@pytest.mark.slow
@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
def test_general_noise_that_depends_on_the_state(sde_type):
    """The logarithm of x is a Brownian motion of strength 2, and leaves (−1, 1) in a time of ¼."""
    mix = torch.tensor([[1.2, 1.6], [3.0, 0.0]])
    drift = (lambda t, y: y * mix.square().sum(1) / 2) if sde_type == "ito" else None
    sde = SDE(
        drift, lambda t, y: y[:, :, None] * mix, "general", sde_type, constraint=tm.Unconstrained()
    )
    run = on_a_line(
        elapsed,
        sde=sde,
        y0=torch.ones(2),
        ts=[0, 5],
        dt=0.004,
        paths=8000,
        until=lambda t, y: 1 - y[:, 0].log().abs(),
    )
    assert_within(run, "x", 0.25, 0.004, 0.015)


@pytest.mark.slow
@pytest.mark.parametrize(
    "until",
    [lambda t, y: 1 - t - y[:, 0], lambda t, y: 1 - float(t) - y[:, 0]],
    ids=["mapped", "grouped"],
)
def test_a_moving_boundary(until):
    """W(t) reaches 1 − t in a mean time of 1, so it stops at 0 on average."""
    observables = {
        "time": elapsed,
        "gap": lambda t, y, stopped_at: 1 - elapsed(t, y, stopped_at) - y[:, 0],
    }
    run = on_a_line(None, observables=observables, ts=[0, 30], dt=0.05, paths=20_000, until=until)
    assert_within(run, "time", 1, 0.03, 0.06)
    assert abs(run.mean["gap"][-1]) < 0.05


@pytest.mark.slow
def test_a_path_stays_where_it_met_a_moving_sphere():
    def growing(t, y):
        return (y * y).sum(1) - (1 + t) ** 2

    def radius(t, y, stopped_at):
        return y.norm(dim=1) - 1 - elapsed(t, y, stopped_at)

    sde = tm.Diffusion(tm.Constraint(growing, time_dependent=True))
    run = from_the_pole(
        sde=sde, ts=[0, 2], observables={"radius": radius}, until=lambda t, y: y[:, 0] - 0.5
    )
    assert 0 <= run.mean["radius"][-1] < 0.1


@pytest.mark.slow
@both_ways
def test_a_stopped_path_lies_on_the_manifold_just_past_the_boundary(compiled):
    def cap(t, y):
        return y[:, 0] + y[:, 1] ** 2 / 2 - 0.3

    observables = {
        "level": lambda t, y: cap(t, y).abs(),
        "past": lambda t, y: cap(t, y) <= 0,
        "stopped": lambda t, y, stopped_at: stopped_at <= t,
        "off": lambda t, y: (y.norm(dim=1) - 1).abs(),
        "y": lambda t, y: y,
    }
    run = from_the_pole(compiled, observables=observables, until=cap, ts=[0, 0.5, 30, 31], dt=0.02)
    assert run.mean["level"][-1] < 1e-3 and run.mean["off"].max() < 1e-12
    assert_close(run.mean["past"], run.mean["stopped"])
    assert run.mean["past"][-1] == 1 and torch.equal(run.mean["y"][-1], run.mean["y"][-2])


@pytest.mark.slow
def test_scale_chunks_outputs_and_compilation_change_nothing():
    arguments = {"y0": on_sphere, "extrapolate": True, "ts": [0, 1, 3], "paths": 200}
    expected = from_the_pole(**arguments)
    assert 0.3 < expected.mean["running"][0] < 0.7  # The southern half stops at once.
    for scale in (1e-200, 1e200):
        assert_same(
            from_the_pole(until=lambda t, y, s=scale: s * y[:, :1], **arguments), expected, 1e-11
        )
    assert_same(from_the_pole(True, chunk_size=70, **arguments), expected, 1e-11)
    assert_same(from_the_pole(chunk_size=200, **arguments), expected, 1e-11)
    finer = from_the_pole(**arguments | {"ts": [0, 0.3, 1, 1.1, 3]})
    assert_close(finer.mean["time"][[0, 2, 4]], expected.mean["time"], 1e-11)
    steep = from_the_pole(until=lambda t, y: (9 * y[:, 0]).expm1(), **arguments)
    assert_close(steep.mean["running"], expected.mean["running"])


@pytest.mark.slow
def test_a_tiny_function_in_compiled_chunks_stops_the_same_paths():
    tiny = from_the_pole(True, ts=[0, 1], chunk_size=70, until=lambda t, y: 1e-200 * y[:, 0])
    assert_same(tiny, from_the_pole(ts=[0, 1]), 1e-11)


def test_a_boundary_out_of_reach_changes_nothing():
    assert_same(simulate(until=lambda t, y: y[:, 0] + 9), simulate())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("sign", [1, -1], ids=["forward", "backward"])
def test_without_noise_the_time_is_interpolated(sign, dtype):
    sde = tm.Diffusion(tm.Unconstrained(), lambda t, y: torch.ones_like(y), sigma=0.0)
    observables = {"time": lambda t, y, stopped_at: stopped_at.clamp(-9, 9), "x": position}
    run = on_a_line(
        None,
        sde=sde,
        y0=torch.zeros(1, dtype=dtype),
        observables=observables,
        ts=[0, sign * 0.5, sign],
        dt=0.1,
        until=lambda t, y: 0.73 - y[:, 0].abs(),
    )
    assert_close(sign * run.mean["time"], [9, 9, 0.73], 1e-6)
    assert_close(sign * run.mean["x"], [0, 0.5, 0.73], 2e-4)


def test_complex_and_shaped_states_stop_as_their_flat_form_does():
    observables = {"time": elapsed}
    flat = from_the_pole(y0=torch.eye(4)[0], observables=observables)
    sde = tm.Diffusion(lambda y: y.abs().square().flatten(1).sum(1) - 1)
    for y0 in (torch.eye(4)[0].view(1, 2, 2), torch.eye(2)[0] + 0j):
        run = from_the_pole(
            sde=sde, y0=y0, observables=observables, until=lambda t, y: y.flatten(1)[:, 0].real
        )
        assert_same(run, flat, 1e-11)


def test_stopped_paths_take_few_steps(monkeypatch):
    work, advance = [], Integrator.advance

    def counting(self, state, first, last, out):
        work.append(len(state) * (last - first))
        return advance(self, state, first, last, out)

    monkeypatch.setattr(Integrator, "advance", counting)
    run = from_the_pole(True, ts=[0, 1e6], paths=5000, dt=0.01)
    assert sum(work) < 1.25 * 5000 * run.mean["time"][-1] / 0.01 and len(work) < 100


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_failed_paths_are_left_out_and_stopped_ones_never_fail(compiled):
    def drift(t, y):
        return 0 * (1 - y).sqrt() + 0 * (y + 0.4 + 9 * (t < 1)).sqrt()

    arguments = {
        "ts": [0, 40],
        "dt": 0.01,
        "compiled": compiled,
        "until": lambda t, y: y[:, 0] + 0.2,
    }
    with pytest.warns(RuntimeWarning, match="paths failed"):
        run = on_a_line(position, drift, chunk_size=150, **arguments)
    assert abs(run.failed - 50) < 4 * math.sqrt(300 * 5 / 36)
    assert_close(run.mean["x"][-1], -0.2, 1e-3)
    with pytest.raises(tm.ProjectionError):
        on_a_line(
            position, drift, options={"on_failure": "raise", "compile": compiled}, **arguments
        )


CASES = {
    "a condition": ({"until": lambda t, y: y[:, 0] < 0}, "real number"),
    "transposed": ({"until": lambda t, y: y.T}, r"\(batch, k\)"),
    "a number": ({"until": lambda t, y: 1.0}, r"shape \(batch,\)"),
    "NaN beyond": ({"until": lambda t, y: y[:, 0].sqrt()}, "`until` gave NaN"),
    "NaN at once": ({"until": lambda t, y: (-y[:, 0]).sqrt()}, "NaN at t=0,"),
    "coupled": ({"until": lambda t, y: y[:, 0] - y.mean()}, "`until` couples"),
    "coupled in one chunk": (
        {"until": lambda t, y: y[:, 0] - y.mean(), "chunk_size": 300},
        "couples",
    ),
    "infinite": ({"observables": {"t": lambda t, y, stopped_at: stopped_at}}, "torch.minimum"),
}


@pytest.mark.parametrize("case", CASES)
def test_error_names_the_cause(case):
    changes, message = CASES[case]
    with pytest.raises(ValueError, match=message):
        from_the_pole(**{"ts": [0, 1]} | changes)


@pytest.mark.parametrize("until", [lambda t, y: y[:, 0].detach(), lambda t, y: y[:, 0].sign()])
def test_a_function_without_a_slope_gets_a_warning(until):
    with pytest.warns(RuntimeWarning, match="too late"):
        from_the_pole(until=until, ts=[0, 1])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "until",
    [
        lambda t, y: y[:, 0].abs(),
        lambda t, y: 1e-20 * (y[:, 0] - 0.5) ** 2,
        lambda t, y: (y + y.new_tensor([1, 0, 0])).norm(dim=1),
        lambda t, y: torch.stack([y[:, 1] + 0.5, y[:, 0] ** 4], 1),
    ],
    ids=["abs", "square", "distance", "one of two"],
)
def test_a_function_that_only_touches_zero_gets_a_warning(until, dtype):
    with pytest.warns(RuntimeWarning, match="touches 0"):
        from_the_pole(y0=torch.eye(3, dtype=dtype)[0], until=until, ts=[0, 0.1], paths=2)


@pytest.mark.parametrize(
    "until",
    [
        lambda t, y: y[:, 0] ** 3,
        lambda t, y: y[:, 0].relu() ** 2,
        lambda t, y: y[:, 0].abs() - 1e-3,
        lambda t, y: y[:, 0].exp(),
        lambda t, y: y[:, 1].tanh() + 2,
        lambda t, y: y[:, 0].abs() - t,
    ],
    ids=["cube", "flat beyond", "small target", "never", "saturating", "growing target"],
)
def test_other_functions_get_no_such_warning(until, recwarn):
    from_the_pole(until=until, ts=[0, 0.1], paths=2)
    assert not recwarn


def test_a_time_limit_gets_no_warning():
    run = from_the_pole(until=lambda t, y: (0.75 - t).expand(len(y)))
    assert_close(run.mean["time"][-1], 0.75)


def test_opposite_walls_are_not_taken_for_a_function_without_a_gradient(recwarn):
    def walls(t, y):
        return torch.cat([0.2 - y, 0.2 + y], 1)

    run = on_a_line(lambda t, y: y[:, 0].abs(), until=walls, ts=[0, 2], paths=50)
    assert 0.2 <= run.mean["x"][-1] <= 0.2 + 2**-10  # Paths land this part of a step beyond.
    assert not recwarn.list
