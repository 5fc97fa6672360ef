"""The methods against the authors' solver, exact laws and their orders."""

import json
import math
import warnings
from pathlib import Path

import pytest
import torch
import torchsde
from scipy import special
from support import (
    CHANNELS,
    METHODS,
    NOISE_TYPES,
    SDE,
    Increments,
    assert_close,
    assert_mean,
    both_ways,
    both_ways_in_ci,
    diffusion_of,
    on_sphere,
    solve,
    unit_sphere,
)

import torchsde_manifold as tm
from torchsde_manifold import problems

XSPDE = json.loads((Path(__file__).parent / "data" / "xspde_paths.json").read_text())


@both_ways
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", problems.ALL)
def test_end_states_of_xspde(name, method, compiled, routes):
    data = XSPDE[name]
    bm = Increments(torch.tensor(data["dW"]), data["dt"])
    y0, ts = torch.tensor(data["y0"]).expand(3, -1), [0, len(data["dW"]) * data["dt"]]
    sde = problems.ALL[name]().sde
    ys = solve(sde, y0, ts, data["dt"], method, compiled=compiled, bm=bm, **problems.PAPER_OPTIONS)
    assert_close(ys[-1], data["final"][method], atol=1e-12)
    assert routes() == ["fused" if compiled else "eager"]


@pytest.mark.parametrize("method", ["cmp", "cep"])
@pytest.mark.parametrize("name", problems.ALL)
def test_every_path_is_on_the_manifold_at_every_output(name, method):
    problem = problems.ALL[name]()
    constraint = problem.sde.constraint
    for dt in problem.steps:
        for ts in (problem.times(dt), torch.linspace(0, problem.duration, 24)):
            ys = solve(problem.sde, problem.y0.expand(2000, -1), ts, dt, method, compiled=True)
            distance = constraint(ys).abs() / constraint.jacobian(ys).norm(dim=(-2, -1))
            assert (distance <= 4 * 2.0**-52 * ys.norm(dim=-1)).all()


def angle_mean(squared_noise, start, duration):
    """⟨cos θ⟩ for dθ = s(θ)∘dW, from the generator ½s²∂² + ¼(s²)′∂ on a Fourier grid."""
    theta = start + torch.arange(65) * 2 * math.pi / 65
    waves = 1j * torch.fft.fftfreq(65, 1 / 65)[:, None]
    d = torch.fft.ifft(waves * torch.fft.fft(torch.eye(65), dim=0), dim=0).real
    s2 = squared_noise(theta)
    generator = s2[:, None] * (d @ d) / 2 + (d @ s2)[:, None] * d / 4
    return (torch.linalg.matrix_exp(duration * generator) @ theta.cos())[0].item()


NOISES_ON_CIRCLE = {
    "anisotropic": (lambda t, y: y.new_tensor([1.0, 0.0]).expand_as(y), lambda a: a.sin() ** 2),
    "state-dependent": (
        lambda t, y: (1 + y[:, 1:] / 2).expand_as(y) / 1.5,
        lambda a: ((1 + a.sin() / 2) / 1.5) ** 2,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("noise", NOISES_ON_CIRCLE)
def test_all_methods_reach_one_process(noise, method):
    g, squared = NOISES_ON_CIRCLE[noise]
    sde, y0 = tm.ConstrainedSDE(SDE(g=g), unit_sphere), torch.tensor([math.cos(1), math.sin(1)])
    exact = angle_mean(squared, 1, 1)
    assert_mean(sde, y0, 1, lambda t, y: y[:, 0], exact, 0.02, 400_000, method=method)


def test_euler_as_printed_solves_another_equation():
    g, squared = NOISES_ON_CIRCLE["anisotropic"]
    y0 = torch.tensor([math.cos(1), math.sin(1)]).expand(100_000, 2)
    sde = tm.ConstrainedSDE(SDE(g=g), unit_sphere)
    x = solve(sde, y0, [0, 1], 0.01, "cep", compiled=True, drift_correction=False)[-1, :, 0]
    assert x.mean() - angle_mean(squared, 1, 1) > 30 * x.std() / len(x) ** 0.5


def sphere10_error(method, dt, duration=0.4):
    """The error of ⟨|x − x₀|²⟩ on the sphere in ten dimensions, with no sampling noise.

    By symmetry each step multiplies ⟨x₁⟩ by one factor, which quadrature gives: over the normal
    part of ΔW, and over the length of its nine tangential parts. For tMP, whose radius changes,
    this does not hold.
    """
    normal, normal_weights = map(torch.tensor, special.roots_hermitenorm(20))
    half_squares, weights = map(torch.tensor, special.roots_genlaguerre(20, 3.5))
    dw = torch.nn.functional.pad(torch.cartesian_prod(normal, (2 * half_squares).sqrt()), (0, 8))
    weights, y0 = torch.outer(normal_weights, weights).flatten(), torch.eye(10)[[0] * 400]
    with warnings.catch_warnings():  # Most nodes lie far out in the tails, with tiny weights.
        warnings.filterwarnings("ignore", "The midpoint iteration diverged")
        ys = solve(
            problems.sphere10().sde, y0, [0, dt], dt, method, bm=Increments(dw[None] * dt**0.5, dt)
        )
    factor = weights @ ys[-1, :, 0] / weights.sum()
    return 2 * (math.exp(-4.5 * duration) - factor.item() ** round(duration / dt))


@pytest.mark.parametrize("method", ["cmp", "cep"])
def test_weak_order_is_one_and_two_after_extrapolation(method):
    coarse, fine, finest = (sphere10_error(method, dt) for dt in (0.002, 0.001, 0.0005))
    assert math.log2(coarse / fine) == pytest.approx(1, abs=0.05)
    assert math.log2((2 * fine - coarse) / (2 * finest - fine)) == pytest.approx(2, abs=0.1)


@pytest.mark.slow
def test_weak_order_of_the_tangential_midpoint_is_one():
    """Coupled differences measure the bias, with little sampling noise."""
    sde, y0, observe = tm.Diffusion(tm.Sphere()), torch.eye(5)[0], {"x": lambda t, y: y[:, 0]}
    runs = [
        tm.simulate(
            sde, y0, [0, 0.4], observe, 400_000, dt, "tmp", {"compile": True}, step_error=True
        )
        for dt in (0.025, 0.0125)
    ]
    ratio = runs[0].step_error["x"][-1] / runs[1].step_error["x"][-1]
    assert math.log2(ratio) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(("method", "order"), [("cmp", 2), ("tmp", 2), ("cep", 1)])
def test_order_without_noise(method, order):
    """A constant force on the circle gives the angle 2·atan(tan(θ₀/2)·e^(−t²/2))."""
    sde = tm.Diffusion(tm.Sphere(), lambda t, y: t * y.new_tensor([1.0, 0.0]).expand_as(y), 0.0)
    y0, angle = torch.tensor([[0.0, 1.0]]), 2 * math.atan(math.exp(-0.5))
    exact = torch.tensor([math.cos(angle), math.sin(angle)])
    errors = [(solve(sde, y0, [0, 1], dt, method)[-1, 0] - exact).norm() for dt in (0.02, 0.01)]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.05)


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
@pytest.mark.parametrize("noise_type", NOISE_TYPES)
@pytest.mark.slow
def test_unconstrained_converges_to_stock_torchsde(noise_type, sde_type):
    sde = SDE(
        lambda t, y: t - y,
        diffusion_of(noise_type, torch.tensor([0.3, 0.4, 0.5])),
        noise_type,
        sde_type,
    )
    y0, fine, errors = on_sphere(200), 2.0**-10, []
    bm = Increments.random(512, 200, CHANNELS[noise_type], fine)
    stock = "euler" if sde_type == "ito" else "heun"
    for dt in (16 * fine, fine):
        expected = torchsde.sdeint(sde, y0, [0, 0.5], bm, stock, dt)[-1]
        ours = solve(tm.ConstrainedSDE(sde, tm.Unconstrained()), y0, [0, 0.5], dt, bm=bm)[-1]
        errors.append((ours - expected).square().mean().sqrt())
    # Strong order ½ quarters the gap. A wrong conversion would leave one that does not shrink.
    assert errors[1] < errors[0] / 3


@both_ways_in_ci
@pytest.mark.parametrize("method", METHODS)
def test_ito_equation_on_the_sphere_is_solved_unchanged(method, compiled):
    def projector(t, y):
        return torch.eye(3) - y[:, :, None] * y[:, None, :] / (y * y).sum(1)[:, None, None]

    ito = SDE(lambda t, y: -y / (y * y).sum(1, keepdim=True), projector, "general", "ito")
    y0 = on_sphere(5)
    expected = solve(tm.Diffusion(unit_sphere), y0, method=method)
    assert_close(
        solve(tm.ConstrainedSDE(ito, unit_sphere), y0, method=method, compiled=compiled), expected
    )


@pytest.mark.parametrize("size", [3, 20])
@pytest.mark.parametrize("mixing", [0.0, 0.5])
def test_diagonal_ito_noise_may_depend_on_any_coordinate(size, mixing):
    def g(t, y):
        return (y + mixing * y.roll(1, 1)).cos()

    general = SDE(g=lambda t, y: torch.diag_embed(g(t, y)), noise_type="general", sde_type="ito")
    y0 = on_sphere(4, size)
    expected = solve(tm.ConstrainedSDE(general, unit_sphere), y0, dt=0.02)
    assert_close(
        solve(tm.ConstrainedSDE(SDE(g=g, sde_type="ito"), unit_sphere), y0, dt=0.02), expected
    )


@pytest.mark.parametrize(("name", "duration"), [("spheroid", 0.1), ("hyperboloid", 0.2)])
@pytest.mark.slow
def test_intrinsic_equations_agree(name, duration):
    problem = problems.ALL[name]()
    runs = [
        tm.simulate(
            p.sde,
            p.y0,
            [0, duration],
            {"x": p.observable},
            200_000,
            0.002,
            options={"compile": True},
            extrapolate=True,
        )
        for p in (problem, problem.intrinsic)
    ]
    allowed = sum(3 * run.sampling_error["x"][-1] + run.step_error["x"][-1] / 4 for run in runs)
    assert (runs[0].mean["x"][-1] - runs[1].mean["x"][-1]).abs() < allowed < 0.01


@pytest.mark.slow
def test_extrapolation_has_a_fifth_of_the_papers_error():
    problem, ts = problems.sphere10(), torch.arange(9) * 0.05
    bias = torch.tensor(
        [2 * sphere10_error("cmp", 0.025, t) - sphere10_error("cmp", 0.05, t) for t in ts.tolist()]
    )
    assert bias.abs().max() < 0.0098 / 5
    observe, options = {"r2": problem.observable}, {"compile": True}
    run = tm.simulate(
        problem.sde, problem.y0, ts, observe, 1e6, 0.05, options=options, extrapolate=True
    )
    assert ((run.mean["r2"] - problem.exact(ts) - bias).abs() <= 4 * run.sampling_error["r2"]).all()
