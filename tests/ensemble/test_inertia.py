"""`simulate` with `InertialLangevin`, whose noise acts on the velocities alone."""

import math

import pytest
import torch
from ensembles import assert_same, simulate
from support import assert_close, both_ways

import torchsde_manifold as tm


def flat(q):
    return 0 * q.sum(1)


def on_a_circle(sde, **changes):
    """It starts at the angle 0, with the speed 1."""
    arguments = {"y0": torch.eye(2)[None], "observables": {"y": lambda t, y: y}, "paths": 20}
    return simulate(sde=sde, **arguments | changes)


@both_ways
def test_a_position_stops_at_its_boundary_and_no_sooner(compiled):
    run = on_a_circle(
        tm.InertialLangevin(tm.Sphere(), flat, friction=0.0),
        compiled=compiled,
        ts=[0, 2],
        dt=0.02,
        observables={"y": lambda t, y: y, "time": lambda t, y, stopped_at: stopped_at.minimum(t)},
        until=lambda t, y: y[:, 0, 0],
    )
    assert run.settings["method"] == "baoab"
    assert_close(run.mean["time"][-1], math.pi / 2, 1e-4)
    assert_close(run.mean["y"][-1], [[0, 1], [-1, 0]], 1e-4)


def test_a_velocity_stops_with_a_bias_of_first_order():
    """From 1, the process dv = −v dt + √2 dW stays positive with the probability below."""
    run = simulate(
        sde=tm.InertialLangevin(tm.Unconstrained(), flat),
        y0=torch.ones(1, 2, 1),
        ts=[0, 0.5],
        dt=0.025,
        paths=20_000,
        observables={"running": lambda t, y, stopped_at: stopped_at > t},
        until=lambda t, y: y[:, 1, 0],
    )
    exact = math.erf((2 * math.expm1(1)) ** -0.5)
    # Looking only at the ends of steps gives about 0.05 more.
    allowed = 4 * run.sampling_error["running"][-1] + 0.005
    assert abs(run.mean["running"][-1] - exact) < allowed < 0.02


def test_extrapolation_removes_the_error_of_second_order():
    sde = tm.InertialLangevin(tm.Sphere(), flat, friction=0.0)
    plain, better = (
        on_a_circle(sde, ts=[0, 1], dt=0.25, **{name: True})
        for name in ("step_error", "extrapolate")
    )
    bias, rest = (abs(run.mean["y"][-1, 0, 0] - math.cos(1)) for run in (plain, better))
    assert_close(plain.step_error["y"][-1, 0, 0], bias, 0, 0.05)
    assert rest < bias / 20


def test_a_checkpoint_notices_friction_temperature_and_masses(tmp_path):
    def run(paths=20, checkpoint=tmp_path / "run.npz", **changes):
        settings = {"mass": torch.tensor([1.0, 2]), "temperature": torch.ones(2)} | changes
        sde = tm.InertialLangevin(tm.Sphere(), flat, **settings)
        return on_a_circle(sde, paths=paths, checkpoint=checkpoint)

    run()
    assert_same(run(30), run(30, None))
    same_noise = {"mass": torch.tensor([1.0, 4]), "temperature": torch.tensor([1.0, 2])}
    for changes, what in [
        ({"friction": 1.01}, "equation"),
        ({"temperature": 1.01}, "equation"),
        (same_noise, "metric"),
    ]:
        with pytest.raises(ValueError, match=f"the {what} differs"):
            run(30, **changes)
