"""Solves on the manifolds that users bring: exact laws, any units, moving, complex and learnt."""

import math

import pytest
import torch
from support import (
    METHODS,
    SDE,
    Increments,
    assert_close,
    assert_mean,
    on_sphere,
    solve,
    unit_sphere,
)

import torchsde_manifold as tm

eager_and_slowly_compiled = pytest.mark.parametrize(
    "compiled", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["eager", "compiled"]
)

IDENTITY = torch.eye(3, dtype=torch.float64).flatten()


def gram_gap(x):
    return (x.mT @ x - torch.eye(x.shape[-1], dtype=x.dtype)).flatten(1)


def square(y):
    return y.unflatten(1, (math.isqrt(y.shape[1]), -1))


ROTATIONS = {
    "nine entries": lambda y: gram_gap(square(y)),
    "with determinant": lambda y: torch.cat(
        [gram_gap(square(y)), torch.det(square(y))[:, None] - 1], 1
    ),
    # These have a higher rank off the manifold than on it.
    "rows and columns": lambda y: torch.cat([gram_gap(square(y)), gram_gap(square(y).mT)], 1),
}


def first(t, y):
    return y[:, 0]


def bond_x(t, y):
    return y[:, 3] - y[:, 0]


# A coordinate is an eigenfunction of the Laplacian on each of these, and decays at a known rate.
DECAYS = {
    "sphere": (lambda: tm.Sphere(2.0), [2.0, 0, 0, 0], first, 2 * math.exp(-3 / 8)),
    "quadric": (lambda: tm.Quadric(torch.eye(3) / 4), [2.0, 0, 0], first, 2 * math.exp(-1 / 4)),
    "rotations": (lambda: tm.SpecialOrthogonal(3), IDENTITY.tolist(), first, math.exp(-1 / 2)),
    "stiefel": (lambda: tm.Stiefel(4, 2), [1.0, 0, 0, 1, 0, 0, 0, 0], first, math.exp(-5 / 4)),
    "dumbbell": (
        lambda: tm.FixedDistances([(0, 1)], 2.0),
        [0.0, 0, 0, 2, 0, 0],
        bond_x,
        2 * math.exp(-1 / 2),
    ),
    "intersection": (
        lambda: tm.Sphere() & (lambda y: y[:, 2] - 0.6),
        [0.8, 0, 0.6],
        first,
        0.8 * math.exp(-1 / (2 * 0.64)),
    ),
    "cylinder": (lambda: tm.Sphere().on([0, 2]), [1.0, 5, 0], first, math.exp(-1 / 2)),
    "catenoid": (tm.Catenoid, [1.0, 0, 0], lambda t, y: (y * y).sum(1), 3.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DECAYS)
def test_exact_moment(name):
    make, y0, observable, exact = DECAYS[name]
    assert_mean(tm.Diffusion(make()), torch.tensor(y0), 1, observable, exact, 0.05)


def area_mean(curve, observable, weight=lambda r, z: 1):
    """The mean over the surface of revolution of the curve (r(u), z(u)), 0 < u < 1."""
    r, z = curve(torch.linspace(0, 1, 20_001))
    length = (r.diff() ** 2 + z.diff() ** 2).sqrt()
    r, z = (r[1:] + r[:-1]) / 2, (z[1:] + z[:-1]) / 2
    density = r * length * weight(r, z)
    return ((density * observable(r, z)).sum() / density.sum()).item()


@pytest.mark.slow
def test_stationary_law_on_a_torus():
    exact = 1 + 0.6**2 / 2
    sde = tm.Diffusion(tm.Torus(1, 0.6))
    assert_mean(
        sde, torch.tensor([1.6, 0, 0]), 5, lambda t, y: y[:, :2].norm(dim=1), exact, 0.02, 20_000
    )


@pytest.mark.slow
def test_stationary_law_on_a_power_surface():
    angle = torch.linspace(0, math.pi / 2, 20_001)
    curve = torch.stack([angle.cos(), angle.sin()], 1)
    curve = curve / curve.norm(p=4, dim=1, keepdim=True)
    length = curve.diff(dim=0).norm(dim=1)
    exact = (length * (curve[1:] + curve[:-1]).square().sum(1) / 4).sum() / length.sum()
    sde = tm.Diffusion(tm.PowerSurface(4))
    assert_mean(sde, torch.eye(2)[0], 2, lambda t, y: (y * y).sum(1), exact.item(), 0.02)


@pytest.mark.parametrize(
    ("surface", "curve"),
    [
        (lambda: tm.Spheroid(0.5), lambda u: ((math.pi * u).sin(), 0.5 * (math.pi * u).cos())),
        (lambda: tm.Hyperboloid(1.0), lambda u: ((6 * u - 3).cosh(), (6 * u - 3).sinh())),
    ],
    ids=["spheroid", "hyperboloid"],
)
@pytest.mark.slow
def test_langevin_samples_the_boltzmann_law(surface, curve):
    exact = area_mean(curve, lambda r, z: z * z, lambda r, z: (-2 * z * z / 0.5).exp())
    sde = tm.Langevin(surface(), lambda y: 2 * y[:, 2] ** 2, temperature=0.5)
    assert_mean(sde, torch.eye(3)[0], 3, lambda t, y: y[:, 2] ** 2, exact, 0.02, 50_000)


@pytest.mark.slow
@pytest.mark.parametrize("name", ROTATIONS)
def test_redundant_constraints(name):
    sde, y0 = tm.Diffusion(ROTATIONS[name]), IDENTITY.expand(30, 9).to(torch.get_default_device())
    ys = solve(sde, y0, dt=0.01)
    assert_close(ROTATIONS[name](ys[-1]), 0, 1e-14)
    # Off the manifold the forms differ, by O(dt); a lost direction would differ by O(1).
    gap = 0.05 if name == "rows and columns" else 1e-12
    assert_close(ys, solve(tm.Diffusion(tm.SpecialOrthogonal(3)), y0, dt=0.01), gap)
    assert torch.autograd.gradcheck(
        lambda y: solve(sde, y, [0, 0.02], 0.01), ys[-1, :1].requires_grad_(), fast_mode=True
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ROTATIONS)
def test_redundant_constraints_fuse(name, routes):
    sde, y0 = tm.Diffusion(ROTATIONS[name]), torch.eye(2).flatten().expand(30, 4)
    assert_close(solve(sde, y0, dt=0.01, compiled=True), solve(sde, y0, dt=0.01))
    assert routes()[0] == "fused"


@eager_and_slowly_compiled
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_scale_of_a_constraint_changes_nothing(dtype, compiled):
    def circle(a, b):
        return tm.Diffusion(lambda y: torch.stack([a * unit_sphere(y), b * y[:, 2]], 1))

    y0, tol = torch.eye(3, dtype=dtype)[:2], 100 * torch.finfo(dtype).eps
    expected = solve(circle(1, 1), y0), solve(tm.Diffusion(unit_sphere), y0)
    for a, b in [(1e9, 1e-9), (1e-9, 1e9), (1e-25, 1e25)]:
        assert_close(solve(circle(a, b), y0, compiled=compiled), expected[0], tol)
        sphere = tm.Diffusion(lambda y, a=a: a * unit_sphere(y))
        assert_close(solve(sphere, y0, compiled=compiled), expected[1], tol)


@eager_and_slowly_compiled
@pytest.mark.parametrize("built_in", [False, True])
@pytest.mark.parametrize(
    ("radius", "centre"), [(6.4e6, 0), (5e-9, 0), (0.1, 1000.0), (1.0, -1.0), (6.4e6, -6.4e6)]
)
def test_any_units_in_float32(radius, centre, built_in, compiled):
    offset = torch.tensor([centre, 0, 0], dtype=torch.float32)
    surface = (
        tm.Sphere(radius, offset) if built_in else lambda y: ((y - offset) ** 2).sum(-1) - radius**2
    )
    unit = torch.eye(3, dtype=torch.float32)[:1].expand(300, 3)
    rounding = 2.0**-23 * (1 + abs(centre) / radius)
    for sigma in (1, 1e-3):
        ys = solve(
            tm.Diffusion(surface, sigma=sigma * radius), offset + radius * unit, compiled=compiled
        )
        scaled = (ys.double() - offset) / radius
        assert_close(scaled.norm(dim=-1), 1, 4 * rounding)
        assert_close(
            scaled, solve(tm.Diffusion(unit_sphere, sigma=sigma), unit.double()), 30 * rounding
        )


@eager_and_slowly_compiled
@pytest.mark.parametrize("sigma", [1e-2, 1e-5, 1e-8])
def test_steps_from_the_origin_that_are_as_small_as_the_rounding_of_f(sigma, compiled):
    def circle(y):
        return ((y - 0.3) ** 2).sum(-1) - 0.18

    y0 = torch.zeros(3000, 2, dtype=torch.float32)
    ys = solve(tm.Diffusion(circle, sigma=sigma), y0, compiled=compiled)
    assert_close(circle(ys.double()), 0, 2.0**-23)


@eager_and_slowly_compiled
def test_small_manifold_beside_large_coordinates(compiled):
    sde = tm.Diffusion(
        tm.Constraint(lambda y: (y * y).sum(-1) - 1e-18).on([0, 1]), sigma=[1e-9, 1e-9, 1e9]
    )
    ys = solve(sde, torch.tensor([[1e-9, 0, 1e9]]).expand(100, 3), compiled=compiled)
    assert_close(ys[..., :2].norm(dim=-1) / 1e-9, 1, 1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_exact_law_on_a_growing_sphere(method):
    """With radius r = 1 + t the direction decays as exp(−∫dt/r²), so ⟨x(1)⟩ = 2·exp(−½)."""
    growing = tm.Constraint(lambda t, y: (y * y).sum(-1) - (1 + t) ** 2, time_dependent=True)
    assert_mean(
        tm.Diffusion(growing), torch.eye(3)[0], 1, first, 2 * math.exp(-0.5), 0.05, method=method
    )


@eager_and_slowly_compiled
def test_moving_constraint_holds_at_each_output(compiled):
    moving = (
        tm.Constraint(lambda t, y: y[:, 2] - 0.5 * torch.sin(3 * t), time_dependent=True)
        & tm.Sphere()
    )
    ts = torch.tensor([0, 0.13, 0.5])
    for sigma in (0.0, 1.0):
        ys = solve(tm.Diffusion(moving, sigma=sigma), torch.eye(3)[:2], ts, compiled=compiled)
        for t, y in zip(ts, ys, strict=True):
            assert_close(moving(t, y), 0, 1e-15)
            assert_close(moving.distance(y, t=t), 0, 1e-15)


@pytest.mark.parametrize("method", METHODS)
def test_complex_kubo_oscillator_is_the_real_one(method):
    kubo = SDE(lambda t, z: 2j * t * z, lambda t, z: 1j * z)
    real = SDE(
        lambda t, y: 2 * t * y.flip(1) * y.new_tensor([-1, 1]),
        lambda t, y: (y.flip(1) * y.new_tensor([-1, 1]))[:, :, None],
        "scalar",
    )
    z0 = torch.ones(5, 1, dtype=torch.complex128)
    zs = solve(tm.ConstrainedSDE(kubo, lambda z: z.abs().square().sum(-1) - 1), z0, method=method)
    expected = solve(
        tm.ConstrainedSDE(real, unit_sphere), torch.view_as_real(z0)[:, 0], method=method
    )
    assert_close(torch.view_as_real(zs)[:, :, 0], expected)


def test_stochastic_schrodinger_equation_dephases():
    """dψ = −½ψ dt − iσ_z ψ dW in Itô form keeps the norm, and ⟨σ_x⟩ decays as exp(−2t)."""
    sigma_z = torch.tensor([1.0, -1.0])
    sde = SDE(
        lambda t, psi: -psi / 2, lambda t, psi: (-1j * sigma_z * psi)[:, :, None], "scalar", "ito"
    )
    sde, psi0 = tm.ConstrainedSDE(sde, tm.Sphere()), torch.full((2,), 0.5**0.5 + 0j)
    assert_close(solve(sde, psi0.expand(9, 2)).norm(dim=-1), 1, 1e-15)
    coherence = lambda t, psi: 2 * (psi[:, 0].conj() * psi[:, 1]).real  # noqa: E731
    assert_mean(sde, psi0, 0.25, coherence, math.exp(-0.5), 0.025, 10_000, compiled=False)


def test_complex_geometry_and_diffusion():
    z, v = torch.randn(2, 4, 2, dtype=torch.complex128)
    sphere, unit = tm.Sphere(), z / z.norm(dim=1, keepdim=True)
    assert_close(sphere.project(z), unit)
    assert_close(sphere.jacobian(z)[:, 0], 2 * z)
    assert_close((sphere.tangent(z, v) * z.conj()).sum(1).real, 0)
    flat = solve(tm.Diffusion(sphere), torch.view_as_real(unit).flatten(1))
    assert_close(torch.view_as_real(solve(tm.Diffusion(sphere), unit)).flatten(2), flat)


@eager_and_slowly_compiled
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_float32_network_as_a_constraint(dtype, compiled):
    """The network's own rounding is far above the tolerance, for a float64 state above all."""
    net = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1)).float()
    surface = tm.Constraint(
        lambda y: (y.float().norm(dim=1) + 30 + 0.3 * net(y.float())[:, 0]) - 31
    )
    with torch.inference_mode():
        y0 = surface.project(on_sphere(200).to(dtype))
        ys = solve(tm.Diffusion(surface, sigma=0.5), y0, compiled=compiled)
        assert_close(surface(ys[-1]), 0, 4 * 31 * 2.0**-23)
    assert (ys[-1] - y0).norm(dim=1).mean() > 0.1


@pytest.mark.slow
def test_rigid_body_keeps_energy_and_momentum_over_many_steps():
    inertia = torch.tensor([1.0, 2.0, 3.0])

    def invariants(m):
        return torch.stack([(m * m).sum(-1), (m * m / inertia).sum(-1)], -1)

    m0 = torch.tensor([[0.8, 0.3, 0.5]])
    level = invariants(m0)
    body = tm.Diffusion(
        lambda m: invariants(m) - level, lambda t, m: torch.cross(m, m / inertia, dim=1), 0.3
    )
    ms = solve(body, m0.expand(8, 3), torch.linspace(0, 1000, 101), 0.01, compiled=True)
    assert_close(invariants(ms), level, 1e-15)
    assert ms[:, :, 1].std() > 0.2


def test_long_chain_keeps_its_bonds():
    chain = tm.FixedDistances([(i, i + 1) for i in range(499)], 1.0)
    y0 = on_sphere(500).cumsum(0).reshape(1, -1).expand(3, -1)
    assert_close(chain(solve(tm.Diffusion(chain), y0, [0, 0.01], 0.005)), 0, 1e-12)


@pytest.mark.slow
def test_confining_potential_with_coloured_noise_approaches_the_projection():
    from adiabatic import gap_to_projection

    gaps = [gap_to_projection(stiffness, paths=200) for stiffness in (10.0, 100.0, 1000.0)]
    assert gaps[1] < gaps[0] / 3 and gaps[2] < gaps[1] / 3 and gaps[2] < 0.02


def test_a_given_brownian_motion_is_rescaled_with_the_manifold():
    bm, y0 = Increments.random(4, 3, 3, 0.05), torch.eye(3)
    large = solve(tm.Diffusion(tm.Sphere(1e5), sigma=1e5), 1e5 * y0, bm=bm)
    assert_close(large / 1e5, solve(tm.Diffusion(tm.Sphere()), y0, bm=bm))
