"""`InertialLangevin` and its method, against conservation laws and exact stationary laws."""

import math
import pickle

import pytest
import torch
import torchsde
from hypothesis import given
from hypothesis import strategies as st
from support import Increments, assert_close, on_sphere, solve, unit_sphere
from torch import nn

import torchsde_manifold as tm

MASSES = [[1.0], [2.5]]


def height(q):
    return q[..., -1].reshape(len(q), -1).sum(1)


def free(q):
    return 0 * height(q)


def rods(q):
    """A double pendulum that hangs from the origin."""
    return torch.stack([unit_sphere(q[:, 0]), unit_sphere(q[:, 1] - q[:, 0])], 1)


def weight(q):
    return (q[..., 1:] * q.new_tensor(MASSES)).sum((1, 2))


def double_pendulum(temperature=0.0, friction=0.0):
    q = torch.tensor([[[1.0, 0.0], [1.6, 0.8]]])
    sde = tm.InertialLangevin(rods, weight, temperature, friction, MASSES)
    return sde, torch.stack([q, 0 * q], 1)


def moving_on_sphere(batch, size=3):
    q = on_sphere(batch, size)
    return torch.stack([q, tm.Sphere().tangent(q, torch.randn_like(q))], 1)


def step(sde, y0, *args, **named):
    return solve(sde, y0, *args, method=None, **named)


def test_a_double_pendulum_keeps_its_energy_and_its_constraints():
    (sde, y0), errors = double_pendulum(), []
    for dt in (0.01, 0.005):
        q, v = step(sde, y0, torch.linspace(0, 200, 2001), dt, compiled=True)[:, 0].unbind(1)
        energy = weight(q) + (v * v * torch.tensor(MASSES)).sum((1, 2)) / 2
        error = (energy - energy[0]).abs()
        assert error[1000:].max() < 2 * error[:1000].max() and error.max() < 200 * dt**2
        assert_close(rods(q), 0, 1e-14)
        assert_close(torch.func.jvp(rods, (q,), (v,))[1], 0, 1e-13)
        errors.append(error.mean())
    assert 3 < errors[0] / errors[1] < 5


def test_a_pendulum_has_its_exact_period_to_second_order():
    from scipy.special import ellipk

    sde = tm.InertialLangevin(tm.Sphere(), height, 0.0, 0.0, mass=4.0)
    y0, quarter = torch.tensor([[[1.0, 0.0], [0.0, 0.0]]]), 2 * ellipk(0.5)
    exact = torch.tensor([[0.0, -1.0], [-(0.5**0.5), 0.0]])
    coarse, fine = ((step(sde, y0, [0, quarter], quarter / n)[-1] - exact).norm() for n in (20, 40))
    assert coarse / fine == pytest.approx(4, abs=0.05) and fine < 1e-3


@given(st.lists(st.floats(0.1, 10), min_size=3, max_size=3), st.floats(0.001, 0.05))
def test_without_friction_a_solve_backwards_undoes_it(masses, dt):
    sde = tm.InertialLangevin(tm.Sphere(), height, friction=0.0, mass=masses)
    y0 = moving_on_sphere(3) * torch.tensor([[1.0], [0.3]])
    there = step(sde, y0, [0, 3 * dt], dt)[-1]
    assert (there - y0).abs().max() > dt / 100
    assert_close(step(sde, there, [3 * dt, 0], dt)[-1], y0, 1e-11)


def test_without_a_constraint_velocities_are_an_exact_ornstein_uhlenbeck_process():
    sde, bm = (
        tm.InertialLangevin(tm.Unconstrained(), free, 3.0, 2.0, 4.0),
        Increments.random(1, 5, 2, 0.5),
    )
    y0 = torch.randn(5, 2, 2)
    spread = math.sqrt(3 / 4 * (1 - math.exp(-2)) / 0.5)
    exact = math.exp(-1) * y0[:, 1] + spread * bm.increments[0]
    assert_close(step(sde, y0, [0, 0.5], 0.5, bm=bm)[-1, :, 1], exact)


def test_equipartition_and_the_stationary_law_hold_with_unequal_masses():
    masses, temperature = torch.tensor([1.0, 9.0]), 0.7
    sde = tm.InertialLangevin(unit_sphere, height, temperature, 1.5, masses)
    observables = {
        "kinetic": lambda t, y: (masses * y[:, 1] ** 2).sum(1) / 2,
        "square": lambda t, y: y[:, 0, 0] ** 2,
    }
    y0 = torch.tensor([[[0.0, -1.0], [0.0, 0.0]]])
    run = tm.simulate(sde, y0, [0, 60], observables, 20_000, 0.1, options={"compile": True})
    angle = torch.arange(1000) * 2 * math.pi / 1000
    boltzmann = (-angle.sin() / temperature).exp()
    density = boltzmann * (masses[0] * angle.sin() ** 2 + masses[1] * angle.cos() ** 2).sqrt()
    square, wrong = ((angle.cos() ** 2 * x).sum() / x.sum() for x in (density, boltzmann))
    for name, exact in (("kinetic", temperature / 2), ("square", square)):
        # The bias is a fraction of dt².
        allowed = 4 * run.sampling_error[name][-1] + 0.1**2 / 4
        assert abs(run.mean[name][-1] - exact) < allowed < abs(square - wrong) / 4


class Learnt(nn.Module):
    def __init__(self):
        super().__init__()
        self.field = nn.Parameter(torch.tensor([0.3, -1.0, 0.5]))

    def forward(self, q):
        return (q * self.field).sum(1).sin()


def learnable():
    values = (0.5, 0.8, [1.0, 2.0, 0.7])
    return tm.InertialLangevin(
        unit_sphere, Learnt(), *(nn.Parameter(torch.tensor(x)) for x in values)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("compiled", "adjoint"),
    [
        (False, False),
        (False, True),
        pytest.param(True, True, marks=pytest.mark.slow),
        (True, False),
    ],
)
def test_gradients_match_finite_differences(compiled, adjoint):
    sde, raw = learnable(), torch.randn(3, 2, 3, requires_grad=True)

    def loss(**named):
        q = nn.functional.normalize(raw[:, 0])
        y0 = torch.stack([q, tm.Sphere().tangent(q, raw[:, 1])], 1)
        return step(sde, y0, [0, 0.1, 0.2], **named).sin().sum()

    leaves = [raw, *sde.parameters()]
    slopes = torch.autograd.grad(loss(compiled=compiled, adjoint=adjoint), leaves)
    for leaf, slope in zip(leaves, slopes, strict=True):
        move, ends = 1e-5 * torch.randn_like(leaf), []
        with torch.no_grad():
            for sign in (1, -2, 1):
                leaf += sign * move
                ends.append(loss())
        assert_close((slope * move).sum(), (ends[0] - ends[1]) / 2, 1e-12)


def test_a_friction_of_zero_leaves_the_other_gradients_finite():
    sde = tm.InertialLangevin(unit_sphere, height, *(nn.Parameter(torch.tensor(1.0)), 0.0))
    sde.mass = nn.Parameter(torch.tensor(2.0))
    step(sde, moving_on_sphere(2)).sum().backward()
    assert sde.temperature.grad == 0 and sde.mass.grad.isfinite() and sde.mass.grad != 0


def unfusable(q):
    return height(q) + 0 * torch.special.i0e(q).sum(1)


ROUTES = {
    "fused": (lambda: (learnable().requires_grad_(False), moving_on_sphere(5))),
    "fused geometry": lambda: (tm.InertialLangevin(unit_sphere, unfusable), moving_on_sphere(5)),
}


@pytest.mark.parametrize("route", ROUTES)
def test_routes_agree(route, routes):
    sde, y0 = ROUTES[route]()
    assert_close(step(sde, y0, compiled=True), step(sde, y0))
    assert routes() == [route, "eager"]


@pytest.mark.slow
@pytest.mark.parametrize("chain", [False, True])
def test_many_bodies_fuse(chain, routes):
    q = on_sphere(120).view(2, 60, 3)
    bonds = tm.FixedDistances([(i, i + 1) for i in range(59)], 1.0)
    sde = tm.InertialLangevin(bonds if chain else tm.Sphere(), height, mass=1 + torch.rand(60, 1))
    y0 = torch.stack([q.cumsum(1) if chain else q, 0 * q], 1)
    assert_close(step(sde, y0, dt=0.02, compiled=True), step(sde, y0, dt=0.02), 1e-11)
    assert routes() == ["fused", "eager"]


def test_a_solve_is_continued_and_each_path_may_have_its_own_times():
    sde, y0 = tm.InertialLangevin(tm.Sphere(), height, mass=[1.0, 2, 3]), moving_on_sphere(4)
    whole = step(sde, y0, [0, 0.1, 0.2])
    torch.manual_seed(1)
    first, extra = torchsde.sdeint(sde, y0, [0, 0.1], dt=0.05, extra=True)
    second = torchsde.sdeint(sde, first[-1], [0.1, 0.2], dt=0.05, extra_solver_state=extra)
    assert_close(second[-1], whole[-1])
    ends = step(sde, y0, torch.tensor([[0.0] * 4, [0.2, 0.2, 0.2, 0.1]]))[-1]
    assert_close(ends[:3], whole[-1, :3])
    assert_close(ends[3], step(sde, y0, [0, 0.1], 0.025)[-1, 3])


def test_a_step_below_rounding_leaves_the_velocities_alone():
    sde, y0 = tm.InertialLangevin(unit_sphere, height, 0.0), moving_on_sphere(50).float()
    assert_close(step(sde, y0, [0, 1e-20])[-1], y0, 1e-6)


@pytest.mark.parametrize("speed", [1e-14, 1e-7, 1.0])
def test_a_constraint_that_rounds_coarsely_is_met_as_well_as_it_can_be(speed):
    centre = torch.tensor([1.0, 0.0])
    sde = tm.InertialLangevin(lambda q: unit_sphere(q - centre), free, 0.0, 0.0)
    end = step(sde, torch.tensor([[[0.0, 0.0], [0.0, speed]]]), dt=0.01)[-1, 0]
    assert_close(end.norm(dim=1) / speed, [0.2, 1.0], 1e-3 + 1e-15 / speed)


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_path_that_is_too_fast_fails_alone(compiled):
    sde, y0 = learnable(), moving_on_sphere(3)
    fast = y0.clone()
    fast[1, 1] *= 1e3
    with (
        torch.no_grad(),
        pytest.raises(tm.ProjectionError, match=r"indices \[1\].*too large for"),
    ):
        step(sde, fast, compiled=compiled)
    with pytest.warns(RuntimeWarning, match="1 of 3 paths failed"):
        ys = step(sde, fast, compiled=compiled, on_failure="nan")[-1]
    healthy = step(sde, y0)[-1, ::2]
    assert ys[1].isnan().all()
    assert_close(ys[::2], healthy)
    for a, b in zip(
        *(torch.autograd.grad(x.sum(), [*sde.parameters()]) for x in (ys[::2], healthy)),
        strict=True,
    ):
        assert_close(a, b, 1e-10)


def test_a_force_that_is_not_finite_is_named():
    sde = tm.InertialLangevin(unit_sphere, lambda q: (height(q) - 2).sqrt())
    with pytest.raises(tm.ProjectionError, match="non-finite drift"):
        step(sde, moving_on_sphere(2))


def test_a_wrapper_adds_its_constraint_and_a_pickle_solves_alike():
    sde = tm.ConstrainedSDE(tm.InertialLangevin(unit_sphere, height), height)
    y0 = torch.tensor([[[1.0, 0, 0], [0, 1, 0]]])
    ys = step(sde, y0)
    assert_close(ys[..., 2], 0)
    assert_close(step(pickle.loads(pickle.dumps(sde)), y0), ys)


class Magnetic(tm.InertialLangevin):
    def f(self, t, y):
        return super().f(t, y) + y


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "cmp"}, "without inertia.*baoab"),
        ({"method": "euler"}, "would ignore the constraint.*baoab"),
        ({"sde": tm.Diffusion(tm.Sphere()), "method": "baoab"}, "with inertia.*cmp"),
        ({"y0": torch.eye(3)}, r"shape \(batch, 2"),
        ({"y0": torch.eye(3)[:, None].repeat(1, 2, 1)}, "not tangent"),
        ({"y0": torch.zeros(3, 2, 3) + 0.1}, "not on the manifold"),
        ({"logqp": True}, "prior drift"),
        ({"bm": Increments(torch.zeros(1, 3, 6), 1)}, "each of the 3 velocities"),
        ({"sde": Magnetic(tm.Sphere(), height)}, "`potential` alone"),
        ({"sde": tm.InertialLangevin(tm.Sphere(), height, friction=[1, 2, 3])}, "one rate"),
        ({"sde": tm.InertialLangevin(tm.Sphere(), height, mass=[1, 2])}, "mass"),
        ({"sde": tm.InertialLangevin(tm.Constraint(lambda t, q: t, True), height)}, "moving"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    given = {"sde": tm.InertialLangevin(tm.Sphere(), height), "y0": moving_on_sphere(3), **change}
    with pytest.raises(ValueError, match=message):
        torchsde.sdeint(ts=[0, 0.1], dt=0.1, **given)
