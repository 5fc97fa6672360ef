"""Hard manifolds end on the manifold or with a clear error, and failed paths harm no others."""

import math
import pickle
import re
import warnings

import pytest
import torch
import torchsde
from support import (
    METHODS,
    SDE,
    Increments,
    assert_close,
    both_ways,
    both_ways_in_ci,
    on_sphere,
    solve,
    unit_sphere,
)

import torchsde_manifold as tm
from torchsde_manifold.geometry.jacobian import linearize_function
from torchsde_manifold.geometry.linearization import RowPlan
from torchsde_manifold.geometry.projection import project_after_step


def cone(y):
    return y[:, 0] ** 2 + y[:, 1] ** 2 - y[:, 2] ** 2


def gyroid(y):
    return (y.sin() * y.roll(1, 1).cos()).sum(1)


def shrinking(t, y):
    return (y * y).sum(-1) - (1 - 10 * t)


HARD = {
    "cone": (lambda: tm.Constraint(cone), [0.01, 0, 0.01], 0.05),
    "apex": (lambda: tm.Constraint(cone), [0.0, 0, 0], 0.05),
    "touching spheres": (lambda: tm.Sphere() & tm.Sphere(1, [2.0, 0, 0]), [1.0, 0, 0], 0.05),
    "crossing cylinders": (
        lambda: tm.Sphere().on([0, 1]) & tm.Sphere().on([0, 2]),
        [0.0, 1, 1],
        0.3,
    ),
    "empty": (lambda: tm.Constraint(lambda y: (y * y).sum(-1) + 1), [1.0, 0, 0], 0.05),
    "parallel planes": (
        lambda: tm.Constraint(lambda y: torch.stack([y[:, 0], y[:, 0] - 1], 1)),
        [0.5, 0, 0],
        0.05,
    ),
    "vanishing": (lambda: tm.Constraint(shrinking, time_dependent=True), [1.0, 0, 0], 0.03),
    "huge steps, spheroid": (lambda: tm.Spheroid(0.25), [1.0, 0, 0], 1.0),
    "huge steps, hyperboloid": (lambda: tm.Hyperboloid(0.25), [1.0, 0, 0], 1.0),
    "huge steps, catenoid": (tm.Catenoid, [1.0, 0, 0], 10.0),
    "huge steps, gyroid": (lambda: tm.Constraint(gyroid), [0.0, 0, 0], 5.0),
    "huge steps, rotations": (lambda: tm.SpecialOrthogonal(2), [1.0, 0, 0, 1], 5.0),
}
IMPOSSIBLE = {"apex", "empty", "parallel planes", "vanishing"}


@both_ways_in_ci
@pytest.mark.parametrize("name", HARD)
def test_ends_on_the_manifold_or_with_a_clear_error(name, compiled):
    make, y0, dt = HARD[name]
    constraint = make()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The midpoint iteration diverged")
        try:
            ys = solve(
                tm.Diffusion(constraint),
                torch.tensor(y0).expand(200, -1),
                [0, 5 * dt],
                dt,
                compiled=compiled,
            )
        except (tm.ProjectionError, ValueError) as error:
            assert any(
                cause in str(error) for cause in ("singular", "too large", "not on the manifold")
            )
            return
    assert name not in IMPOSSIBLE
    assert (
        constraint(ys[-1]).abs().reshape(200, -1) <= 1e-12 * (1 + ys[-1].square().sum(1, True))
    ).all()


def arctangent(y):
    """Plain Newton diverges on this from further than 1.39/50 off the parabola."""
    return torch.atan(50 * (y[:, 1] - y[:, 0] ** 2))


@both_ways_in_ci
def test_damping_rescues_only_the_paths_that_need_it(compiled):
    sde, y0 = tm.Diffusion(arctangent), torch.zeros(100, 2)
    with pytest.warns(RuntimeWarning, match="paths failed"):
        plain = solve(sde, y0, [0, 0.04], method="cep", projection_iterations=40, on_failure="nan")[
            -1
        ]
    damped = solve(sde, y0, [0, 0.04], method="cep", compiled=compiled)[-1]
    easy = plain.isfinite().all(1)
    assert 10 < easy.sum() < 90
    assert_close(arctangent(damped), 0, 1e-14)
    assert_close(damped[easy], plain[easy])
    assert torch.autograd.gradcheck(
        lambda x: solve(
            sde, torch.stack([x, x * x], 1), [0, 0.04], method="cep", compiled=compiled
        ),
        torch.linspace(-0.1, 0.1, 20, requires_grad=True),
    )


@pytest.mark.filterwarnings("ignore:The midpoint iteration")  # The waist is meant to be hard.
@both_ways
def test_a_path_does_not_depend_on_its_neighbours(compiled):
    sde, y0 = tm.Diffusion(tm.Hyperboloid(0.25)), torch.eye(3)[:1]
    few, many = (solve(sde, y0.expand(n, 3), [0, 0.4], 0.02, compiled=compiled) for n in (19, 500))
    assert torch.equal(few, many[:, :19])


@pytest.mark.filterwarnings("ignore:The midpoint iteration")
@both_ways
def test_a_path_does_not_depend_on_the_stragglers_beside_it(compiled):
    sde, y0 = tm.Diffusion(tm.Spheroid(0.25)), torch.eye(3)[[0] * 2000]
    noise, order = Increments.random(10, 2000, 3, 0.02), torch.randperm(2000)
    shuffled = Increments(noise.increments[:, order], 0.02)
    a, b = (solve(sde, y0, [0, 0.2], 0.02, compiled=compiled, bm=bm) for bm in (noise, shuffled))
    assert torch.equal(a[:, order], b)


def test_an_overflowing_sensitivity_passes_no_point_early():
    steep = tm.Constraint(lambda y: 1e19 * ((y - 1e10) * (y + 1e10)))  # |J||y| is 2e39.
    origin = torch.full((1, 1), 1e10, dtype=torch.float32)
    after_step = project_after_step(
        lambda y: linearize_function(lambda x: steep(x).view(1, 1), y, RowPlan()),
        lambda y: y,
        1.05 * origin,
        origin,
        1e-6,
    )
    for landed in (after_step, steep.project(1.05 * origin)):
        assert_close(landed, origin, 0, 1e-6)


def poisoned(kick):
    """Paths 2 and 5 get a non-finite drift from t = 0.1 on."""
    return lambda t, y: torch.where(t > 0.1, kick, 0.0) + y.roll(1, 1)


def kicks(value):
    return torch.zeros(8, 1).index_fill(0, torch.tensor([2, 5]), value)


@both_ways_in_ci
@pytest.mark.parametrize("options", [{}, {"projection_iterations": 3}, {"method": "tmp"}], ids=str)
def test_error_gives_time_paths_and_cause(options, compiled):
    with pytest.raises(
        tm.ProjectionError, match=r"2 of 8 paths.*t=0\.15.*\[2, 5\].*non-finite"
    ) as caught:
        solve(
            tm.Diffusion(unit_sphere, poisoned(kicks(math.inf))),
            on_sphere(8),
            [0, 1],
            compiled=compiled,
            **options,
        )
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.time, error.indices) == (pytest.approx(0.15), [2, 5])


@both_ways
def test_error_gives_the_distance_of_a_failed_projection(compiled):
    sde = tm.Diffusion(tm.Constraint(shrinking, time_dependent=True), sigma=0.0)
    with pytest.raises(tm.ProjectionError, match="ceased to exist") as caught:
        solve(sde, torch.eye(3), [0, 0.12], 0.04, compiled=compiled)
    assert caught.value.time == pytest.approx(0.12) and 0.1 < caught.value.distance < math.inf


@both_ways_in_ci
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_masking_leaves_the_other_paths_alone(value, method, compiled):
    y0, ts, healthy = on_sphere(8), [0, 0.1, 0.2, 0.3], [0, 1, 3, 4, 6, 7]
    expected = solve(tm.Diffusion(unit_sphere, poisoned(kicks(0.0))), y0, ts, method=method)
    with pytest.warns(RuntimeWarning, match="2 of 8 paths failed") as caught:
        ys = solve(
            tm.Diffusion(unit_sphere, poisoned(kicks(value))),
            y0,
            ts,
            method=method,
            compiled=compiled,
            on_failure="nan",
        )
    assert len(caught) == 1
    assert ys[2:, [2, 5]].isnan().all()
    assert_close(ys[:2], expected[:2])
    assert_close(ys[:, healthy], expected[:, healthy])


@both_ways_in_ci
@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.filterwarnings("ignore:.*paths failed")
def test_masked_paths_put_no_nan_into_gradients(adjoint, compiled):
    def gradients(guarded):
        def drift(t, y):
            room = y[:, :1] + 0.5  # Its root is NaN for the paths that pass x = −0.5.
            return sde.gain * (room.clamp_min(1e-3) if guarded else room).sqrt() * y.roll(1, 1)

        gain, radius = (torch.nn.Parameter(torch.tensor(1.0)) for _ in range(2))
        sde = tm.ConstrainedSDE(SDE(drift, gain=gain), tm.Sphere(radius))
        y0 = torch.eye(3)[[1] * 30].requires_grad_()
        end = solve(sde, y0, [0, 0.5], compiled=compiled, adjoint=adjoint, on_failure="nan")[-1]
        return end, lambda rows: torch.autograd.grad(end[rows, 2].sum(), (gain, radius, y0))

    end, masked = gradients(guarded=False)
    alive = end.isfinite().all(1)
    assert 3 < alive.sum() < 27
    for actual, expected in zip(masked(alive), gradients(guarded=True)[1](alive), strict=True):
        assert_close(actual, expected, 1e-10)


def test_failure_is_explained_with_logqp():
    sde = tm.ConstrainedSDE(SDE(poisoned(kicks(math.nan)), h=lambda t, y: y), unit_sphere)
    with pytest.raises(tm.ProjectionError, match="2 of 8 paths"):
        torchsde.sdeint(sde, on_sphere(8), [0, 0.3], dt=0.04, logqp=True)


@both_ways
def test_diverging_midpoint_iteration_warns_once(compiled):
    stiff = tm.Diffusion(unit_sphere, lambda t, y: -60 * y * y.new_tensor([1.0, 1.0, 0.0]), 0.1)
    y0 = torch.eye(3)[[2] * 20]
    with pytest.warns(RuntimeWarning, match="smaller `dt`") as caught:
        solve(stiff, y0, [0, 1], 0.05, compiled=compiled)
    assert len(caught) == 1 and caught[0].filename.endswith("support.py")
    assert solve(stiff, y0, [0, 0.1], 0.005, compiled=compiled)[-1, :, 2].min() > 0.99


# The number of steps, and those at which the drift is too stiff for the iteration.
# The paths stay near a pole, where the iteration is linear and so diverges for all or none.
STIFF_STEPS = {
    "all but the first": (8, range(1, 8)),
    "all but the last": (8, range(7)),
    **{f"every fourth from {k}": (256, range(k, 256, 4)) for k in range(4)},
}


@pytest.mark.slow
@pytest.mark.parametrize("case", STIFF_STEPS)
def test_every_path_reports_the_share_of_diverging_steps(case, auto_interprets, routes):
    (steps, stiff), dt, shares = STIFF_STEPS[case], 2**-4, []

    def drift(t, y):
        since = (t / dt).floor() - stiff.start
        on = (since >= 0) & (t < stiff.stop * dt) & (since % stiff.step == 0)
        return torch.where(on, -36.0, -8.0) * y * y.new_tensor([1.0, 1.0, 0.0])

    sde, y0 = tm.Diffusion(unit_sphere, drift, 1e-6), torch.eye(3)[[2] * 1000]
    for mode in ("auto", True, False):
        with pytest.warns(RuntimeWarning, match="diverged in") as caught:
            solve(sde, y0, [0, steps * dt], dt, compiled=mode)
        shares.append(int(re.search(r"(\d+)%", str(caught[0].message))[1]))
    assert routes()[1:] == ["fused", "eager"]
    assert shares[0] == shares[1] == shares[2]
    # A long solve has 32 evenly spread samples, of which two may fall amiss.
    assert abs(shares[0] - 100 * len(stiff) / steps) <= (0.5 if steps == 8 else 200 / 32 + 0.5)
