import functools
import math

import pytest
import torch
from ensembles import (
    OBSERVABLES,
    assert_same,
    drifting,
    on_a_line,
    paths_with_seed,
    position,
    simulate,
)
from support import assert_close, both_ways_in_ci, on_sphere, unit_sphere

import torchsde_manifold as tm


@both_ways_in_ci
@pytest.mark.parametrize("names", [["x", "outer"], list(OBSERVABLES)], ids=["fused", "unfused"])
def test_statistics_are_those_of_the_paths(names, compiled):
    y0 = on_sphere(300)
    run = simulate(
        compiled, y0=y0, chunk_size=77, seed=4, observables={n: OBSERVABLES[n] for n in names}
    )
    ys = paths_with_seed(tm.Diffusion(unit_sphere), y0, run.ts, 0.05, 4)
    for name in names:
        values = torch.stack(
            [OBSERVABLES[name](t, y) for t, y in zip(run.ts, ys, strict=True)]
        ).double()
        assert_close(run.mean[name], values.mean(1))
        assert_close(run.sampling_error[name], values.std(1) / math.sqrt(300))
    assert (run.paths, run.failed, run.step_error) == (300, 0, {})


@pytest.mark.slow
@pytest.mark.parametrize(
    "y0", [lambda: torch.eye(3)[0], lambda: on_sphere], ids=["point", "sampler"]
)
def test_chunks_and_compilation_change_nothing(y0):
    state = torch.get_rng_state()
    expected = simulate(y0=y0(), paths=5000, extrapolate=True)
    for compiled, size in [(False, 4097), (True, 333), (True, 4999), (True, 10**6)]:
        assert_same(
            simulate(compiled, y0=y0(), paths=5e3, extrapolate=True, chunk_size=size), expected
        )
    assert torch.equal(state, torch.get_rng_state())


def test_merge_is_stable_for_a_large_mean_and_in_float32():
    observe = {"x": lambda t, y: y[:, 0], "shifted": lambda t, y: 1e9 + y[:, 0].double()}
    for dtype in (torch.float64, torch.float32):
        run = simulate(
            True, y0=torch.eye(3, dtype=dtype)[0], observables=observe, paths=3000, chunk_size=100
        )
        assert_close(run.sampling_error["shifted"], run.sampling_error["x"], 1e-9)
        assert run.mean["x"].dtype == torch.float64


def test_step_error_and_extrapolation_come_from_coupled_pairs():
    arguments = {
        "ts": [0, 0.5],
        "dt": 0.1,
        "paths": 20_000,
        "observables": {"x": OBSERVABLES["x"]},
        "compiled": True,
    }
    paired, extrapolated = (
        simulate(step_error=True, **arguments),
        simulate(extrapolate=True, **arguments),
    )
    fine = simulate(**arguments | {"dt": 0.05})
    assert_close(paired.mean["x"], fine.mean["x"])
    assert_close((extrapolated.mean["x"] - fine.mean["x"]).abs(), paired.step_error["x"])
    # Independent runs would give √5 times the error.
    assert 0.9 < extrapolated.sampling_error["x"][-1] / fine.sampling_error["x"][-1] < 1.2


@pytest.mark.slow
def test_error_bars_cover_the_exact_value_at_the_nominal_rate():
    scores = []
    for seed in range(200):
        run = simulate(
            True, ts=[0, 0.5], observables={"x": lambda t, y: y[:, 0]}, seed=seed, extrapolate=True
        )
        scores.append(abs(run.mean["x"][-1] - math.exp(-0.5)) / run.sampling_error["x"][-1])
    for width, rate in [(1, 0.6827), (2, 0.9545)]:
        covered = sum(score < width for score in scores) / 200
        assert abs(covered - rate) < 3 * math.sqrt(rate * (1 - rate) / 200)


@both_ways_in_ci
def test_failed_paths_are_counted_and_left_out(compiled):
    sde = tm.Diffusion(unit_sphere, lambda t, y: (y[:, :1] - 0.7).sqrt() * y.flip(1))
    observe = {"x": lambda t, y: y[:, 0], "up": lambda t, y: y[:, 2] > 0}
    with pytest.warns(RuntimeWarning, match="paths failed"):
        run = simulate(compiled, sde=sde, observables=observe, chunk_size=64)
        ys = paths_with_seed(sde, torch.eye(3)[[0] * 300], run.ts, 0.05, on_failure="nan")
    alive = ys[-1, :, 0].isfinite()
    assert 0 < run.failed == (~alive).sum()
    assert_close(run.mean["x"], ys[:, :, 0].nanmean(1))
    assert_close(run.mean["up"][-1], (ys[-1, alive, 2] > 0).double().mean())
    with pytest.raises(tm.ProjectionError):
        simulate(sde=sde, options={"on_failure": "raise", "compile": compiled})


CASES = {
    "coupled": (lambda: drifting(lambda t, y: y.mean(0) - y), "couples paths"),
    "coupled later": (lambda: drifting(lambda t, y: t * (y.mean(0) - y)), "couples paths"),
    "per-path": (lambda: drifting(lambda t, y: torch.ones(300, 1) * y), "per-path"),
    "sliced per-path": (
        lambda: drifting(lambda t, y: torch.arange(300)[: len(y), None] * y),
        "couples paths",
    ),
    "random": (lambda: drifting(lambda t, y: torch.randn_like(y)), "random numbers"),
    "coupled observable": (
        lambda: {"observables": {"x": lambda t, y: y - y.mean(0)}},
        "couples paths",
    ),
    "averaged observable": (
        lambda: {"observables": {"x": lambda t, y: y.mean()}},
        r"'x'.*\(batch, \.\.\.\)",
    ),
    "transposed observable": (
        lambda: {"observables": {"x": lambda t, y: y.T}},
        r"'x'.*\(batch, \.\.\.\)",
    ),
    "NaN observable": (
        lambda: {"observables": {"root": lambda t, y: y[:, 1].sqrt()}},
        "'root' gave NaN",
    ),
    "no observables": (lambda: {"observables": {}}, "dict of functions"),
    "one path": (lambda: {"paths": 1}, "2 or more"),
    "one starting point": (lambda: {"y0": torch.eye(3)[:1], "paths": None}, "`paths` is needed"),
    "half a path": (lambda: {"paths": 2.5}, "whole number"),
    "y0 for other paths": (lambda: {"y0": torch.eye(3)}, "does not match"),
    "bad sampler": (lambda: {"y0": lambda count: torch.eye(3)}, "sampler"),
    "distant start": (lambda: {"y0": torch.ones(3)}, "constraint.project"),
    "shaped point without its batch axis": (lambda: {"y0": torch.eye(3)}, r"\(1, \*shape\)"),
    "times of each path's own": (lambda: {"ts": torch.tensor([[0.0] * 300, [1.0] * 300])}, "1-D"),
    "stock method": (lambda: {"method": "euler"}, "ignore the constraint"),
}


@pytest.mark.parametrize("case", CASES)
def test_error_names_the_cause(case):
    changes, message = CASES[case]
    with pytest.raises(ValueError, match=message):
        simulate(**changes())


def test_coupled_paths_run_in_one_chunk():
    sde, y0 = drifting(lambda t, y: y.mean(0) - y)["sde"], on_sphere(300)
    run = simulate(sde=sde, y0=y0, chunk_size=300, observables={"y": lambda t, y: y})
    assert_close(run.mean["y"], paths_with_seed(sde, y0, run.ts, 0.05).mean(1))


def test_interrupt_keeps_the_finished_chunks():
    def sampler(count, calls=iter(range(9))):  # noqa: B008
        if next(calls) == 2:
            raise KeyboardInterrupt
        return on_sphere(count)

    with pytest.raises(KeyboardInterrupt) as caught:
        simulate(y0=sampler, paths=20_000, chunk_size=4096)
    assert caught.value.run.paths == 8192
    assert_same(caught.value.run, simulate(y0=on_sphere, paths=8192))


def test_progress_repr_and_plot(capsys):
    run = simulate(step_error=True, observables=OBSERVABLES | {"wide": lambda t, y: y.repeat(1, 4)})
    assert capsys.readouterr().err == ""
    simulate(progress=True)
    assert "300/300" in capsys.readouterr().err
    assert f"x = {run.mean['x'][-1]:.6g} ±" in repr(run) and "300 paths" in repr(run)
    panel = run.plot("x", exact=lambda t: t + (-t).exp()).axes[0]
    assert [line.get_label() for line in panel.lines] == ["mean", "exact"] and len(
        panel.collections
    ) == 2
    assert len(run.plot().axes) == 5


def test_any_name_can_be_plotted():
    labels = {r"$\alpha$": r"$\alpha$", r"$\frac$": r"\$\frac\$", "\ud800": r"'\ud800'"}
    figure = simulate(observables=dict.fromkeys(labels, lambda t, y: y)).plot()
    figure.canvas.draw()
    assert [panel.get_ylabel() for panel in figure.axes] == list(labels.values())


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_shaped_state_gives_what_its_flat_form_gives(compiled):
    def two_spheres(y):
        return unit_sphere(y.reshape(len(y), 2, 3))

    def overlap(t, y, y0):
        return (y * y0).reshape(len(y), 2, 3).sum(2)

    point = torch.eye(3)[None, :2]
    arguments = {"sde": tm.Diffusion(two_spheres), "observables": {"overlap": overlap}}
    flat = simulate(y0=point.flatten(), **arguments)
    for y0 in (point, point.expand(300, 2, 3), lambda count: point.expand(count, 2, 3)):
        assert_same(simulate(compiled, y0=y0, **arguments), flat)
    shaped = simulate(compiled, sde=arguments["sde"], y0=point, observables={"y": lambda t, y: y})
    assert_close((shaped.mean["y"] * point).sum(2), flat.mean["overlap"])


def test_decreasing_times():
    run = on_a_line(position, lambda t, y: t.expand_as(y), ts=[2, 1.5, 0], paths=4000)
    assert run.ts.tolist() == [2, 1.5, 0]
    assert ((run.mean["x"] - (run.ts**2 - 4) / 2).abs() <= 4 * run.sampling_error["x"]).all()
    assert_close(run.sampling_error["x"], ((2 - run.ts) / 4000).sqrt(), 0, 0.05)


@pytest.mark.parametrize("method", ["cep", "crk"])
def test_the_step_error_follows_the_order_of_the_method(method):
    sde = tm.Diffusion(tm.Unconstrained(), lambda t, y: y * t, sigma=0.0)
    order = {"cep": 1, "crk": 2}[method]

    def mean(dt, **more):
        return on_a_line(
            position, sde=sde, y0=torch.ones(1), ts=[0, 1], dt=dt, method=method, **more
        )

    fine, coarse = (mean(dt).mean["x"][-1] for dt in (0.25, 0.5))
    assert (fine - coarse).abs() > 1e-7
    correction = (fine - coarse) / (2**order - 1)
    assert_close(mean(0.5, step_error=True).step_error["x"][-1], correction.abs())
    assert_close(mean(0.5, extrapolate=True).mean["x"][-1], fine + correction)


def test_the_autocorrelation_of_brownian_motion_on_the_sphere():
    observables = {"c": lambda t, y, y0: (y * y0).sum(1), "start": lambda t, y, *, y0: y0}
    run = simulate(
        y0=on_sphere, observables=observables, paths=6000, extrapolate=True, chunk_size=2500
    )
    allowed = 4 * run.sampling_error["c"] + run.step_error["c"] / 4 + 1e-12
    assert ((run.mean["c"] - (-run.ts).exp()).abs() <= allowed).all() and allowed.max() < 0.015
    assert_close(run.mean["start"], run.mean["start"][0])


def test_only_a_parameter_without_a_default_is_given_the_start():
    class Shifted(torch.nn.Module):
        def forward(self, t, y, y0):
            return y[:, 0] - y0[:, 0]

    observables = {
        "default": lambda t, y, y0=5.0, stopped_at=2.0: y[:, 0] + y0 + stopped_at,
        "partial": functools.partial(lambda t, y, y0: y[:, 0] + y0, y0=7.0),
        "the state's name": lambda t, y0: y0[:, 0] + 7,
        "any keyword": lambda t, y, **more: y[:, 0] + 7 + len(more),
        "module": Shifted(),
    }
    *means, shifted = simulate(observables=observables).mean.values()
    for mean in means:
        assert_close(mean, shifted + 8)


@both_ways_in_ci
@pytest.mark.parametrize("role", ["y", "y0", "t", "until"])
def test_a_function_that_works_in_place_leaves_the_paths_alone(role, compiled):
    def run(double):
        first = {
            "y0": lambda t, y, y0: double(y0),
            "t": lambda t, y: y + double(t),
        }.get(role, lambda t, y: double(y))
        return simulate(
            compiled,
            observables={"first": first, "second": lambda t, y: y + t},
            until=(lambda t, y: double(y)[:, 0] - 1.6) if role == "until" else None,
            paths=20,
        )

    assert_same(run(lambda x: x.mul_(2)), run(lambda x: 2 * x))
