"""The weak order of 'crk', against exact means, and its work with the other features.

Most means come from quadrature over ΔW and a sum over the signs, so they have no sampling noise.
An error of order Δt³ in one step is one of order Δt² in a solve.
"""

import math

import pytest
import torch
import torchsde
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from support import (
    CHANNELS,
    NOISE_TYPES,
    SDE,
    Increments,
    assert_close,
    diffusion_of,
    on_sphere,
    solve,
    unit_sphere,
)
from torch import nn

import torchsde_manifold as tm
from torchsde_manifold.engine.noise import GivenNoise

STEPS = (0.02, 0.01, 0.005)


def rule(channels, points):
    """Standard normal nodes beside signs, (nodes, 2·channels), and their weights."""
    nodes, weights = map(torch.tensor, special.roots_hermitenorm(points))
    signs = torch.tensor([-1.0, 1.0])
    chances = torch.cartesian_prod(*[weights] * channels, *[signs.abs()] * channels).prod(1)
    return torch.cartesian_prod(*[nodes] * channels, *[signs] * channels), chances / chances.sum()


def one_step(sde, y0, t0, dt, method, channels, points=5, **arguments):
    """The result of one step for each node of the noise, and the nodes' weights."""
    nodes, weights = rule(channels, points)
    noise = nodes[None, :, : channels * (2 if method == "crk" else 1)] * abs(dt) ** 0.5
    y0, bm = y0.expand(len(nodes), -1), Increments(noise[..., :channels], abs(dt))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(GivenNoise, "increments", lambda *_, **__: noise)
        options = {"compile": False}
        ys = torchsde.sdeint(sde, y0, [t0, t0 + dt], bm, method, 1, options=options, **arguments)
    return ys, weights


def slopes(errors):
    """For steps that halve."""
    errors = torch.stack(errors).abs()
    return (errors[:-1] / errors[1:]).log2()


def sphere():
    y0 = torch.tensor([2.0, 3, 6]) / 7
    return tm.Diffusion(tm.Sphere()), y0, 3, lambda y: y, lambda t0, t: y0 * math.exp(-abs(t - t0))


def moving_sphere():
    """The radius is 1 + t, and the direction forgets its start at the rate 1/radius²."""
    growing = tm.Constraint(lambda t, y: (y * y).sum(-1) - (1 + t) ** 2, time_dependent=True)
    direction = torch.tensor([2.0, 3, 6]) / 7

    def exact(t0, t):
        return direction * (1 + t) * math.exp(-abs(1 / (1 + t) - 1 / (1 + t0)))

    return tm.Diffusion(growing), 1.25 * direction, 3, lambda y: y, exact


def catenoid_with_drift():
    """z is harmonic on the catenoid, and this drift's projection has the z component −2t·z."""

    def drift(t, y):
        return nn.functional.pad(-2 * t * y[:, 2:] * y[:, 2:].cosh() ** 2, (2, 0))

    y0 = torch.tensor([0.6 * math.cosh(1), 0.8 * math.cosh(1), 1])
    sde = tm.Diffusion(tm.Catenoid(), drift)
    return sde, y0, 3, lambda y: y[:, 2], lambda t0, t: math.exp(t0**2 - t**2)


def area_noise(t, y):
    """dx = dW₁, dy = x dW₂."""
    return torch.stack([torch.ones_like(y[:, 0]), y[:, 0]], 1)


AREA = tm.ConstrainedSDE(SDE(g=area_noise), tm.Unconstrained())


def noncommuting():
    """From (1, 1), y − 1 is normal with the variance ∫x² dt, which gives its fourth moment."""

    def exact(t0, t):
        span = abs(t - t0)
        return 3 * span**2 + 7 * span**3 + 7 * span**4 / 4

    return AREA, torch.ones(2), 2, lambda y: (y[:, 1] - 1) ** 4, exact


def ito_input():
    """An Itô equation that stays on the sphere: rotations about two axes, of unequal strength."""
    turns = torch.tensor(
        [[[0, -1, 0], [1, 0, 0], [0, 0, 0]], [[0, 0, 0], [0, 0, -0.5], [0, 0.5, 0]]]
    )
    rate, y0 = (turns @ turns).sum(0) / 2, torch.tensor([2.0, 3, 6]) / 7
    sde = SDE(
        lambda t, y: y @ rate, lambda t, y: torch.einsum("kij,bj->bik", turns, y), "general", "ito"
    )

    def exact(t0, t):
        return y0 @ torch.linalg.matrix_exp(rate * (t - t0))

    return tm.ConstrainedSDE(sde, unit_sphere), y0, 2, lambda y: y, exact


def step_errors(case, method, direction=1):
    sde, y0, channels, observe, exact = case()
    errors = []
    for dt in STEPS:
        ys, weights = one_step(sde, y0, 0.25, direction * dt, method, channels)
        errors.append((weights @ observe(ys[-1]) - exact(0.25, 0.25 + direction * dt)).norm())
    return errors


@pytest.mark.parametrize(
    "case", [sphere, moving_sphere, catenoid_with_drift, noncommuting, ito_input]
)
def test_one_step_has_an_error_of_third_order(case):
    assert_close(slopes(step_errors(case, "crk")), 3, atol=0.2)


@pytest.mark.parametrize("case", [sphere, moving_sphere, catenoid_with_drift, ito_input])
def test_these_problems_tell_a_method_of_first_order(case):
    assert_close(slopes(step_errors(case, "cmp")), 2, atol=0.2)


@pytest.mark.parametrize("case", [moving_sphere, catenoid_with_drift])
def test_order_with_decreasing_times(case):
    assert_close(slopes(step_errors(case, "crk", direction=-1)), 3, atol=0.2)


@pytest.mark.parametrize(("method", "order"), [("crk", 2), ("cmp", 1)])
def test_order_of_a_whole_solve_on_rotations(method, order):
    """For dX = P·(X Aₖ∘dWₖ), every step multiplies ⟨X⟩ from the right by the same matrix."""
    fields = torch.randn(3, 3, 3) / 2
    turns = (fields - fields.mT) / 2

    def g(t, y):
        return torch.einsum("bij,kjl->bilk", y.reshape(-1, 3, 3), fields).flatten(1, 2)

    sde = tm.ConstrainedSDE(SDE(g=g, noise_type="general"), tm.SpecialOrthogonal(3))
    exact, errors = torch.linalg.matrix_exp((turns @ turns).sum(0) / 2), []
    for dt in STEPS:
        ys, weights = one_step(sde, torch.eye(3).flatten(), 0, dt, method, 3, points=4)
        factor = (weights @ ys[-1]).reshape(3, 3)
        errors.append((factor.matrix_power(round(1 / dt)) - exact).norm())
    assert_close(slopes(errors), order, atol=0.1)


def test_order_without_noise_is_four():
    """A force that grows with time gives the angle 2·atan(tan(θ₀/2)·e^(−t²/2))."""
    sde = tm.Diffusion(tm.Sphere(), lambda t, y: t * y.new_tensor([1.0, 0.0]).expand_as(y), 0.0)
    y0, angle = torch.tensor([[0.0, 1.0]]), 2 * math.atan(math.exp(-0.5))
    exact = torch.tensor([math.cos(angle), math.sin(angle)])
    ends = [solve(sde, y0, [0, 1], dt, "crk")[-1, 0] for dt in (0.04, 0.02, 0.01)]
    assert_close(slopes([(end - exact).norm() for end in ends]), 4, atol=0.2)


def test_logqp_is_of_second_order():
    """With the prior drift e_z, the KL rate is (1 − z²)/2, and ⟨z²⟩ relaxes to ⅓ at the rate 3."""
    prior = SDE(h=lambda t, y: y.new_tensor([0, 0, 1.0]).expand_as(y))
    sde, y0, errors = tm.ConstrainedSDE(prior, unit_sphere), torch.tensor([2.0, 3, 6]) / 7, []
    for dt in STEPS:
        (_, kl), weights = one_step(sde, y0, 0, dt, "crk", 3, logqp=True)
        errors.append(weights @ kl[0] - dt / 3 - (y0[2] ** 2 - 1 / 3) * math.expm1(-3 * dt) / 6)
    assert_close(slopes(errors), 3, atol=0.2)


def assert_mean_of(values, exact):
    assert abs(values.mean() - exact) < 4 * values.std() / len(values) ** 0.5


@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.parametrize("noise", ["own", "given"])
def test_drawn_signs_supply_the_area(noise, steps):
    """⟨y²⟩ = t²/2 holds at any step. Without the signs, one step would give half of that."""
    bm = Increments.random(steps, 40_000, 2, 1 / steps) if noise == "given" else None
    y = solve(AREA, torch.zeros(40_000, 2), [0, 1], 1 / steps, "crk", bm=bm)[-1, :, 1]
    assert_mean_of(y**2, 0.5)


@pytest.mark.slow
def test_error_on_the_papers_sphere_is_below_a_thousandth():
    problem, ts = tm.problems.sphere10(), torch.arange(7) * 0.05
    observe, options = {"r2": problem.observable}, {"compile": True}
    run = tm.simulate(problem.sde, problem.y0, ts, observe, 2e7, 0.05, "crk", options)
    assert ((run.mean["r2"] - problem.exact(ts)).abs() + 4 * run.sampling_error["r2"] < 1e-3).all()


@pytest.mark.parametrize("given_bm", [False, True])
@given(seed=st.integers(0, 2**32), channels=st.integers(1, 9))
def test_increments_are_those_of_the_other_methods(given_bm, seed, channels):
    sde, y0 = tm.Diffusion(tm.Unconstrained()), torch.zeros(3, channels)
    bm = Increments.random(2, 3, channels, 0.1) if given_bm else None
    assert_close(*(solve(sde, y0, [0, 0.1, 0.2], 0.1, m, seed, bm=bm) for m in ("crk", "cmp")))


@pytest.mark.parametrize("given_bm", [False, True])
def test_signs_follow_the_seed_and_the_path_and_are_continued(given_bm):
    sde, y0 = tm.Diffusion(unit_sphere), on_sphere(6)
    bm = Increments.random(4, 6, 3, 0.05) if given_bm else None
    whole = solve(sde, y0, [0, 0.1, 0.2], method="crk", bm=bm)
    assert (solve(sde, y0, method="crk", seed=2, bm=bm)[-1] - whole[-1]).abs().max() > 1e-3
    fewer = bm and Increments(bm.increments[:, :4], 0.05)
    assert_close(solve(sde, y0[:4], method="crk", bm=fewer)[-1], whole[-1, :4])
    torch.manual_seed(1)
    ys, extra = torchsde.sdeint(sde, y0, [0, 0.1], bm, "crk", 0.05, extra=True)
    more = torchsde.sdeint(sde, ys[-1], [0.1, 0.2], bm, "crk", 0.05, extra_solver_state=extra)
    assert_close(more[-1], whole[-1])


def learnable(noise_type="diagonal", sde_type="stratonovich", drift_through=lambda x: x):
    """An SDE with a prior on a moving sphere, and the parameters of its drift, noise and radius."""
    push, scale, growth = (nn.Parameter(torch.rand(size) / 2 + 0.2) for size in (3, 3, ()))
    inner = SDE(
        lambda t, y: drift_through(push * (y + t).cos()),
        diffusion_of(noise_type, scale),
        noise_type,
        sde_type,
        h=lambda t, y: y.roll(1, 1),
        weights=nn.ParameterList([push, scale, growth]),
    )
    moving = tm.Constraint(lambda t, y: (y * y).sum(-1) - 1 - growth * t, time_dependent=True)
    return tm.ConstrainedSDE(inner, moving)


def loss_of(sde, y0, integrate=torchsde.sdeint, compile=False, **arguments):
    torch.manual_seed(1)
    options = {"compile": compile}
    result = integrate(sde, y0, [0, 0.1, 0.2], method="crk", dt=0.05, options=options, **arguments)
    return sum(x.sin().sum() for x in (result if arguments.get("logqp") else [result]))


def with_gradients(sde, y0, **arguments):
    y0 = y0.clone().requires_grad_()
    loss = loss_of(sde, y0, **arguments)
    gradients = torch.autograd.grad(loss, [y0, *sde.parameters()])
    return torch.cat([x.flatten() for x in (loss, *gradients)]).detach()


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
@pytest.mark.parametrize("noise_type", NOISE_TYPES)
def test_gradients_match_finite_differences(noise_type, sde_type):
    sde, y0 = learnable(noise_type, sde_type), on_sphere(3)
    start, direction = nn.utils.parameters_to_vector(sde.parameters()).detach(), torch.randn(7)
    slope, losses = with_gradients(sde, y0)[-7:] @ direction, []
    for shift in (1e-6, -1e-6):
        nn.utils.vector_to_parameters(start + shift * direction, sde.parameters())
        losses.append(loss_of(sde, y0).detach())
    assert_close(slope, (losses[0] - losses[1]) / 2e-6, atol=1e-8)


@pytest.mark.parametrize(
    "arguments",
    [{}, {"logqp": True}, {"bm": True}, {"adaptive": True, "rtol": 0.02, "atol": 0.02}],
    ids=lambda arguments: next(iter(arguments), "plain"),
)
def test_the_adjoint_replays_the_signs(arguments):
    sde, y0 = learnable(), on_sphere(3)
    if "bm" in arguments:
        arguments = {"bm": Increments.random(4, 3, CHANNELS["diagonal"], 0.05)}
    replayed = with_gradients(sde, y0, integrate=torchsde.sdeint_adjoint, **arguments)
    assert_close(replayed, with_gradients(sde, y0, **arguments), atol=1e-11)


@pytest.mark.parametrize(
    ("route", "sde_type"),
    [
        ("interpreted", "ito"),
        pytest.param("fused", "stratonovich", marks=pytest.mark.slow),
        pytest.param("fused geometry", "stratonovich", marks=pytest.mark.slow),
    ],
)
def test_routes_agree_with_eager_torch(route, sde_type, routes, request):
    def couple(drift):
        return drift - drift.mean(0) if route == "fused geometry" else drift

    if route == "interpreted":
        request.getfixturevalue("auto_interprets")
    sde, y0 = learnable("diagonal", sde_type, couple), on_sphere(5)
    compile, logqp = "auto" if route == "interpreted" else True, sde_type == "ito"
    expected = with_gradients(sde, y0, logqp=logqp)
    assert_close(with_gradients(sde, y0, compile=compile, logqp=logqp), expected, atol=1e-10)
    with torch.no_grad():
        assert_close(loss_of(sde, y0, compile=compile, logqp=logqp), expected[0], atol=1e-10)
    assert routes() == ["eager", route, route]


@pytest.mark.parametrize("given_bm", [False, True])
def test_a_kernel_draws_the_same_signs(given_bm, routes):
    sde, y0 = tm.Diffusion(unit_sphere), on_sphere(21)
    bm = Increments.random(4, 21, 3, 0.05) if given_bm else None
    assert_close(*(solve(sde, y0, method="crk", compiled=c, bm=bm) for c in (True, False)))
    assert routes() == ["fused", "eager"]


@pytest.mark.slow
def test_torch_compile_route_agrees_with_eager_torch(routes):
    def hard_to_fuse(y):
        return torch.linalg.svdvals(y[:, None])[:, 0] - 1

    sde, y0 = tm.Diffusion(hard_to_fuse), on_sphere(5)
    assert_close(solve(sde, y0, method="crk", compiled=True), solve(sde, y0, method="crk"))
    assert routes() == ["torch.compile", "eager"]


def test_adaptive_steps_reach_the_right_mean():
    sde, y0 = tm.Diffusion(tm.Sphere()), torch.eye(3)[[0] * 2000]
    ys = torchsde.sdeint(sde, y0, [0, 0.5], None, "crk", 0.5, adaptive=True, rtol=0.05, atol=0.05)
    assert_close(ys.norm(dim=-1), 1)
    assert_mean_of(ys[-1, :, 0], math.exp(-0.5))


def test_a_failed_path_leaves_the_others_alone():
    poison, y0 = torch.tensor([[0.0], [math.nan], [0.0]]), on_sphere(3)
    sde = tm.Diffusion(unit_sphere, lambda t, y: torch.where(t > 0.11, poison, 0).expand_as(y))
    with pytest.warns(RuntimeWarning, match="1 of 3"):
        ys = solve(sde, y0, method="crk", on_failure="nan")[-1]
    assert ys[1].isnan().all()
    assert_close(ys[::2], solve(tm.Diffusion(unit_sphere), y0, method="crk")[-1, ::2])


def spinning(rate):
    return tm.Diffusion(unit_sphere, lambda t, y: rate * torch.stack([-y[:, 1], y[:, 0]], 1), 0.1)


def pulled(rate):
    return tm.Diffusion(unit_sphere, lambda t, y: y.new_tensor([rate, 0]).expand_as(y), 0.1)


@pytest.mark.parametrize(("make", "compiled"), [(spinning, True), (pulled, False)])
def test_a_step_that_is_far_too_long_gives_a_warning(make, compiled):
    y0 = on_sphere(50, 2)
    for rate in (60.0, 300.0):
        with pytest.warns(RuntimeWarning, match="smaller `dt`"):
            solve(make(rate), y0, [0, 2], 0.1, "crk", compiled=compiled)
    solve(make(15.0), y0, [0, 2], 0.1, "crk", compiled=compiled)  # A warning would fail the test.


@pytest.mark.parametrize("name", tm.problems.ALL)
def test_the_papers_problems_run_without_warning_and_stay_on_the_manifold(name):
    problem = tm.problems.ALL[name]()
    y0, ts = problem.y0.expand(200, -1), [0, problem.duration / 2]
    ys = solve(problem.sde, y0, ts, problem.steps[0], "crk")
    assert problem.sde.constraint.distance(ys).max() < 1e-14
