"""Constraints that misbehave, and steps that cannot be taken: a right result or the true cause."""

import itertools

import pytest
import torch
import torchsde
from metric_cases import manifold_of
from support import assert_close, both_ways_in_ci, on_sphere, solve, unit_sphere

import torchsde_manifold as tm


def two_sheets(y):
    return y[..., 2] ** 2 - y[..., 0] ** 2 - y[..., 1] ** 2 - 0.01


SHEETS = {
    "plain": (lambda: two_sheets, [0, 0, 0.1]),
    "quadric": (lambda: tm.Quadric(torch.diag(torch.tensor([-1.0, -1, 1])), f0=-0.01), [0, 0, 0.1]),
    "hyperbola": (lambda: tm.Constraint(two_sheets) & (lambda y: 1e6 * y[:, 0]), [0, 0, 0.1]),
    "copies": (lambda: two_sheets, [[0, 0, 0.1]] * 2),
    "root": (
        lambda: lambda y: y[:, 2].abs() - (y[:, :2].square().sum(1) + 0.01).sqrt(),
        [0, 0, 0.1],
    ),
}


@pytest.mark.parametrize("name", SHEETS)
def test_a_jump_to_another_sheet_is_an_error(name):
    make, point = SHEETS[name]
    y0 = torch.tensor([point] * 200)
    with pytest.raises(tm.ProjectionError, match=r"another sheet.*smaller `dt`"):
        solve(tm.Diffusion(make()), y0, [0, 1], 0.1, "cep")


@pytest.mark.filterwarnings("ignore:.*(failed|diverged)")
@pytest.mark.parametrize("method", ["cep", "cmp"])
@pytest.mark.slow
def test_paths_that_would_change_sheets_fail_on_every_route(method):
    y0, ts = torch.tensor([[0, 0, 0.1]] * 300), torch.linspace(0, 1, 11)
    eager, fused = (
        solve(tm.Diffusion(two_sheets), y0, ts, 0.1, method, compiled=compiled, on_failure="nan")
        for compiled in (False, True)
    )
    assert torch.equal(eager.isnan(), fused.isnan())
    assert not (eager[..., 2] < 0).any() and 0.05 < eager[-1].isnan().double().mean() < 0.9


@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.parametrize("method", ["cep", "cmp"])
@pytest.mark.parametrize("name", ["spheroid", "hyperboloid", "quartic"])
@pytest.mark.slow
def test_sharp_rims_are_not_taken_for_gaps(name, method):
    """The built-in is known to be connected, so it is not checked. The plain function is."""
    problem = tm.problems.ALL[name]()
    surface, y0, dt = problem.sde.constraint, problem.y0.expand(2000, 3), problem.steps[0]
    ys = solve(tm.Diffusion(lambda y: surface(y)), y0, [0, 15 * dt], dt, method)
    assert_close(surface(ys), 0)


BODIES = {
    "straight": [[-1.0, 0, 0], [0, 0, 0], [1, 0, 0]],
    "far and askew": [[99.0, 49, 0], [100, 50, 0], [102, 52, 0]],
    "flat": [[0.0, 0, 0], [1.1, 0, 0], [-0.6, 1.1, 0], [-0.6, -1.1, 0]],
}


def rigid(points):
    pairs = list(itertools.combinations(range(len(points)), 2))
    return tm.FixedDistances(pairs, torch.pdist(points))


@pytest.mark.slow
@pytest.mark.parametrize("dt", [1e-6, 1e-2])
@pytest.mark.parametrize("name", BODIES)
def test_a_straight_or_flat_rigid_body_is_named(name, dt):
    points = torch.tensor(BODIES[name])
    with pytest.raises(tm.ProjectionError, match=r"singular.*collinear") as caught:
        solve(tm.Diffusion(rigid(points), sigma=0.5), points.expand(8, -1, 3), [0, 10 * dt], dt)
    assert "`dt`" not in str(caught.value)


def test_a_flat_body_may_move_in_its_plane():
    points = torch.tensor(BODIES["flat"])
    ys = solve(tm.Diffusion(rigid(points), sigma=[0.3, 0.3, 0]), points[None])
    assert_close(torch.pdist(ys[-1, 0]), torch.pdist(points))


@pytest.mark.filterwarnings("ignore:.*diverged")
def test_a_long_step_on_redundant_rows_is_still_blamed_on_dt():
    def twice(y):
        return torch.stack([(y**8).sum(-1) - 1, ((y**8).sum(-1) - 1) * (2 + y[:, 0].sin())], 1)

    with pytest.raises(tm.ProjectionError, match="smaller `dt`"):
        solve(tm.Diffusion(twice, sigma=1e9), torch.eye(3))


def shifted_in_place(y):
    y -= 1
    return unit_sphere(y.mul_(2))


@both_ways_in_ci
@pytest.mark.parametrize("learns", [False, True])
def test_a_constraint_may_change_its_argument(learns, compiled):
    y0 = (1 + on_sphere(9) / 2).requires_grad_(learns)
    before, expected = y0.detach().clone(), solve(tm.Diffusion(tm.Sphere(0.5, 1.0), sigma=0.3), y0)
    ys = solve(tm.Diffusion(shifted_in_place, sigma=0.3), y0, compiled=compiled)
    assert_close(ys, expected.detach())
    assert_close(tm.Constraint(shifted_in_place).project(y0), before)
    assert torch.equal(y0, before)
    if learns:
        assert_close(*(torch.autograd.grad(x.sum(), y0)[0] for x in (ys, expected)), 1e-10)


def call_badly(y):
    return (lambda a, b: a)(y)


MESSAGES = {
    "NaN": (lambda: lambda y: (y[:, 0] - 2).sqrt(), ValueError, "constraint is NaN"),
    "dropout": (
        lambda: lambda y: unit_sphere(torch.nn.functional.dropout(y)),
        ValueError,
        "random",
    ),
    "column": (lambda: lambda y: (y * y).sum(-1) - torch.ones(3, 1), ValueError, "keepdim"),
    "its own TypeError": (lambda: call_badly, TypeError, "missing 1"),
    "centre": (lambda: tm.Sphere(1, [0.0, 0]), ValueError, "`center`"),
    "weights": (lambda: tm.PowerSurface(2, [1.0, 1]), ValueError, "`weights`"),
    "indices": (lambda: tm.Sphere().on(slice(5, 7)), ValueError, "`on"),
}


@pytest.mark.parametrize("name", MESSAGES)
def test_the_message_names_the_true_cause(name):
    make, error, message = MESSAGES[name]
    with pytest.raises(error, match=message):
        torchsde.sdeint(tm.Diffusion(make()), torch.eye(3), [0, 0.1], dt=0.05)


def test_messages_of_the_methods():
    with pytest.raises(ValueError, match="Spheroid is a manifold of real states"):
        tm.Spheroid(2).project(torch.ones(3, dtype=torch.complex128))
    with pytest.raises(tm.ProjectionError, match="constraint that is NaN"):
        tm.Constraint(lambda y: y[:, 0].log()).project(-torch.ones(3))


@pytest.mark.parametrize(("size", "curved"), [(1, 1), (2, 1), (2, 2)])
def test_exactly_opposite_normals_mark_a_gap_unless_the_manifold_goes_round(size, curved):
    """Two points and two parallel lines are sheets, and a circle is not."""
    y = torch.eye(size)[:1]
    manifold, t = manifold_of(tm.Constraint(lambda y: y[:, :curved].square().sum(-1) - 1), y)
    assert bool(manifold.normal(t, -1.1 * y, y).isnan().all()) == (curved == 1)
