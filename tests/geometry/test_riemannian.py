"""`Hyperbolic`, `PositiveDefinite` and Geoopt's manifolds, and exact laws under metrics."""

import math

import pytest
import torch
from metric_cases import assert_generates_langevin, observable, potential, quartic, spd
from support import assert_close, assert_mean, run_python, solve

import torchsde_manifold as tm


def minkowski(y, u, v):
    return (u * v).sum(-1) - 2 * u[..., 0] * v[..., 0]


def hyperbolic_points(*shape):
    rest = torch.randn(*shape)
    return torch.cat([(1 + rest.square().sum(-1, True)).sqrt(), rest], -1)


@pytest.mark.slow
def test_hyperbolic_space_has_its_generator_alone_in_copies_and_when_cut():
    space, y = tm.Hyperbolic(), hyperbolic_points(1, 3)
    assert_generates_langevin(space, space, minkowski, y)
    cut = space & (lambda x: x[:, 1] * x[:, 2] - y[0, 1] * y[0, 2])
    assert_generates_langevin(cut, cut, minkowski, y)

    def both(y, u, v):
        return minkowski(y, u.view(-1, 2, 3), v.view(-1, 2, 3)).sum(1)

    assert_generates_langevin(space, space, both, hyperbolic_points(1, 2, 2))


@pytest.mark.parametrize("shape", [(3, 3), (4,), (1,)])
def test_positive_definite_matrices_have_their_generator(shape):
    n = math.isqrt(math.prod(shape))

    def inner(*flat):
        x, u, v = (a.reshape(-1, n, n) for a in flat)
        return (torch.linalg.solve(x, u) * torch.linalg.solve(x, v).mT).sum((1, 2))

    cone = tm.PositiveDefinite(n)
    assert_generates_langevin(cone, cone, inner, spd(n).view(1, *shape))


@pytest.mark.parametrize(
    ("constraint", "y0"),
    [(tm.Hyperbolic(), [1.25, 0.75, 0.0]), (tm.PositiveDefinite(2), [2.0, 0.5, 0.5, 1.0])],
)
@pytest.mark.slow
def test_gradients_on_every_route(constraint, y0, auto_interprets, routes):
    sde, y0 = tm.Langevin(constraint, potential), torch.tensor([y0] * 2, requires_grad=True)
    change = torch.randn_like(y0)

    def loss(y, **route):
        return observable(solve(sde, constraint.project(y), [0, 0.02], 0.01, **route)[-1]).sum()

    expected = (loss(y0 + 1e-6 * change) - loss(y0 - 1e-6 * change)).detach() / 2e-6
    for route in ({}, {"adjoint": True}, {"compiled": "auto"}):
        assert_close((torch.autograd.grad(loss(y0, **route), y0)[0] * change).sum(), expected, 1e-7)
    assert routes()[-1] == "interpreted"


def test_a_subclass_with_a_jacobian_keeps_the_metric():
    class Own(tm.Hyperbolic):
        def jacobian(self, y):
            return (y * torch.tensor([2.0, -2.0, -2.0]))[:, None]

    y, v = hyperbolic_points(2, 2), torch.randn(2, 3)
    assert_close(Own().tangent(y, v), v + y * minkowski(y, y, v)[:, None], 1e-10)


def test_any_point_is_projected_onto_the_right_component():
    ys = tm.Hyperbolic().project(torch.randn(50, 3))
    assert (ys[:, 0] >= 1).all()
    assert_close(minkowski(ys, ys, ys), -1, 1e-10)
    xs = tm.PositiveDefinite(3).project(torch.cat([torch.randn(20, 3, 3), torch.zeros(1, 3, 3)]))
    assert torch.equal(xs, xs.mT) and (torch.linalg.eigvalsh(xs) > 0).all()


def test_paths_neither_start_nor_end_on_the_wrong_component():
    for constraint, y0, message in [
        (tm.Hyperbolic(), -torch.eye(3)[:1], "upper sheet"),
        (tm.PositiveDefinite(2), -torch.eye(2)[None], "not positive definite"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve(tm.Diffusion(constraint), y0)
    sinking = tm.Diffusion(tm.PositiveDefinite(2), lambda t, y: -torch.eye(2).expand_as(y), 0.0)
    with pytest.raises(tm.ProjectionError, match="no longer positive definite"):
        solve(sinking, torch.eye(2)[None], [0, 1.2], 0.3, "cep")
    rising = tm.Diffusion(tm.Hyperbolic(), lambda t, y: y.flip(-1), 0.0)
    with pytest.raises(tm.ProjectionError, match="too far"):
        solve(rising, torch.tensor([[1.0, 0.0]]).float(), [0, 12], 0.1)


def geoopt_cases():
    geoopt = pytest.importorskip("geoopt")
    factors = (geoopt.Lorentz(), 3), (geoopt.Sphere(), (2, 2)), (geoopt.Euclidean(), ())
    return {
        "sphere": (geoopt.Sphere(), (3,)),
        "great circle": (geoopt.SphereExact(intersection=torch.randn(4, 3)), (4,)),
        "canonical": (geoopt.Stiefel(), (4, 3)),
        "stiefel": (geoopt.Stiefel(canonical=False), (3, 2)),
        "lorentz": (geoopt.Lorentz(torch.tensor(2.5)), (4,)),
        "ball": (geoopt.PoincareBall(torch.tensor(0.7)), (3,)),
        "cone": (geoopt.SymmetricPositiveDefinite(), (2, 2)),
        "flat": (geoopt.Euclidean(1), (2,)),
        "product": (geoopt.ProductManifold(*factors, (geoopt.PoincareBall(), 2)), (10,)),
    }


GEOOPT = "sphere,great circle,canonical,stiefel,lorentz,ball,cone,flat,product"


@pytest.mark.parametrize("name", GEOOPT.split(","))
def test_geoopts_manifolds_keep_their_own_metric(name):
    manifold, shape = geoopt_cases()[name]
    constraint, (x, u) = tm.Constraint(manifold), 0.3 * torch.randn(2, 1, *shape)
    y = constraint.project(x + torch.eye(2) if name == "cone" else x)
    manifold.assert_check_point_on_manifold(y)
    tangent = constraint.tangent(y, u)
    # For the canonical metric, Geoopt's `proju` is no projection, but converts a gradient.
    judge = geoopt_cases()["stiefel"][0] if name == "canonical" else manifold
    assert_close(tangent, judge.proju(y, u), 1e-10)

    def inner(*flat):
        value = manifold.inner(*(a.reshape(-1, *shape) for a in flat), keepdim=True)
        return value.reshape(len(flat[0]), -1).sum(1)

    assert_generates_langevin(constraint, constraint, inner, y)
    ys = solve(tm.Diffusion(manifold), y, [0, 0.02], 0.01)
    manifold.assert_check_point_on_manifold(ys)


@pytest.mark.parametrize("name", ["Lorentz", "PoincareBall"])
def test_geoopts_curvature_can_be_learnt(name):
    manifold = getattr(pytest.importorskip("geoopt"), name)(torch.tensor(1.3), learnable=True)
    sde, x = tm.Diffusion(manifold), torch.tensor([[0.6, 0.1, 0.2]])
    (curvature,) = sde.parameters()

    def loss(shift=0.0, **route):
        curvature.data += shift
        return observable(solve(sde, sde.constraint.project(x), [0, 0.02], 0.01, **route)[-1]).sum()

    slope = torch.autograd.grad(loss(adjoint=True), curvature)[0]
    assert_close(slope, (loss(1e-6) - loss(-2e-6)).detach() / 2e-6, 1e-7)


def test_other_manifolds_of_geoopt_are_refused_by_name():
    geoopt = pytest.importorskip("geoopt")

    class Sphere(geoopt.Sphere):
        pass

    for manifold, name in [
        (geoopt.BirkhoffPolytope(), "BirkhoffPolytope"),
        (geoopt.Scaled(geoopt.Sphere(), 2), "Scaled"),
        (geoopt.SymmetricPositiveDefinite("LEM"), "LEM"),
        (geoopt.ProductManifold((geoopt.SphereProjection(), 2)), "SphereProjection"),
        (Sphere(), "Sphere"),
    ]:
        with pytest.raises(ValueError, match=f"{name}'? has no exact match"):
            tm.Diffusion(manifold)


@pytest.mark.slow
def test_geoopt_is_not_imported():
    run_python("""
        import sys, torch, torchsde_manifold as tm
        tm.Constraint(lambda y: y.sum(-1)).with_metric(2.0).project(torch.ones(3))
        assert "geoopt" not in sys.modules
    """)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "d"), [("cmp", 3), ("cep", 2), ("crk", 2)])
def test_the_mean_height_in_hyperbolic_space(method, d):
    sde, y0 = tm.Diffusion(tm.Hyperbolic()), torch.eye(d + 1)[0]
    assert_mean(sde, y0, 1.0, lambda t, y: y[:, 0], math.exp(d / 2), 0.02, 40_000, method=method)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cmp", "cep"])
def test_the_log_determinant_is_a_brownian_motion(method):
    paths, duration, n = 10_000, 0.5, 3
    y0 = spd(n).expand(paths, n, n)
    sde = tm.Diffusion(tm.PositiveDefinite(n))
    end = solve(sde, y0, [0, duration], 0.002, method, compiled=True)[-1]
    assert torch.equal(end, end.mT) and (torch.linalg.eigvalsh(end) > 0).all()
    # The bias is of the order of dt, which is small beside these four standard errors.
    change = (end.logdet() - y0.logdet()) / (n * duration) ** 0.5
    assert change.mean().abs() < 4 / paths**0.5
    assert (change.var() - 1).abs() < 4 * (2 / paths) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("method", "full"), [("cmp", False), ("cep", True)])
def test_the_stationary_law_of_a_varying_metric_on_a_curve(method, full):
    def metric(y):
        weights = torch.stack([(1.5 * y[:, 0]).exp(), (y[:, 0] + 0.5 * y[:, 1]).exp()], 1) / 4
        return weights.diag_embed() + 0.1 * y[:, :, None] * y[:, None] if full else weights

    angles = torch.linspace(0, 2 * math.pi, 4001)
    curve = tm.Constraint(quartic).project(torch.stack([angles.cos(), angles.sin()], 1))
    middles, chords = (curve[1:] + curve[:-1]) / 2, curve.diff(dim=0)
    matrices = metric(middles) if full else metric(middles).diag_embed()
    lengths = (chords[:, None] @ matrices @ chords[..., None]).flatten().sqrt()
    mass = lengths * (middles[:, 0] / 2).exp()
    exact = float(mass @ middles[:, 0] / mass.sum())
    sde = tm.Langevin(tm.Constraint(quartic).with_metric(metric), lambda y: -y[:, 0] / 2)
    assert_mean(sde, curve[0], 2.5, lambda t, y: y[:, 0], exact, 0.004, 20_000, method=method)
