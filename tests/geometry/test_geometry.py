"""Constraints on their own: closed forms against autograd, and the properties of projections."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, solve, unit_sphere

import torchsde_manifold as tm


def full_gram(y):
    x = y.unflatten(1, (3, 3))
    return (x.mT @ x - torch.eye(3)).flatten(1)


RING = [(i, (i + 1) % 7) for i in range(7)] + [(0, 7), (7, 8), (3, 9)]
BUILT_INS = {
    "sphere": (lambda: tm.Sphere(2.0, [1.0, 0.0, -1.0, 3.0]), 4),
    "quadric": (lambda: tm.Quadric([[2.0, 1.0], [0.0, 3.0]], [0.5, -0.2], -2), 2),
    "spheroid": (lambda: tm.Spheroid(0.25), 3),
    "hyperboloid": (lambda: tm.Hyperboloid(0.5), 3),
    "catenoid": (tm.Catenoid, 3),
    "quartic": (lambda: tm.PowerSurface(4, [1.0, 2.0, 3.0]), 3),
    "real power": (lambda: tm.PowerSurface(2.5), 3),
    "torus": (lambda: tm.Torus(2, 0.5), 3),
    "stiefel": (lambda: tm.Stiefel(4, 2), 8),
    "wide stiefel": (lambda: tm.Stiefel(9, 5), 45),
    "rotations": (lambda: tm.SpecialOrthogonal(3), 9),
    "molecule": (lambda: tm.FixedDistances(RING, torch.linspace(1, 2, 10)), 30),
    "circle": (lambda: tm.Sphere() & (lambda y: y.sum(-1) - 0.5), 3),
    "product": (lambda: tm.Sphere().on([0, 4]) & tm.Spheroid(2).on(slice(1, 4)), 6),
    "part": (lambda: tm.Stiefel(3, 2).on(range(1, 7)), 8),
    "redundant": (lambda: tm.Constraint(full_gram), 9),
    "free": (tm.Unconstrained, 3),
}
every_manifold = pytest.mark.parametrize("name", BUILT_INS)


def sample(name, seed=0, batch=4):
    make, size = BUILT_INS[name]
    torch.manual_seed(seed)
    constraint = make()
    return constraint, constraint.project(torch.randn(batch, size)), torch.randn(batch, size)


@every_manifold
@given(seed=st.integers(0, 2**20))
def test_tangent_is_an_orthogonal_projector(name, seed):
    constraint, y, v = sample(name, seed)
    tangent, other = constraint.tangent(y, v), torch.randn_like(v)
    assert_close(constraint.tangent(y, tangent), tangent, 1e-11)
    assert_close((tangent * other).sum(1), (v * constraint.tangent(y, other)).sum(1), 1e-11)
    assert_close(constraint.jacobian(y) @ tangent[:, :, None], 0, 1e-11)
    normal = (
        torch.linalg.pinv(constraint.jacobian(y), rtol=1e-9)
        @ constraint.jacobian(y)
        @ v[:, :, None]
    )
    assert_close(tangent, v - normal[..., 0], 1e-10)


@every_manifold
@given(seed=st.integers(0, 2**20))
def test_project_is_idempotent(name, seed):
    constraint, y, _ = sample(name, seed)
    assert_close(constraint(y), 0, 1e-13)
    assert_close(constraint.project(y), y, 1e-14)
    assert_close(constraint.distance(y), 0, 1e-14)


@pytest.mark.slow
@every_manifold
def test_closed_forms_agree_with_autograd(name, routes):
    constraint, y, v = sample(name)
    plain, near = tm.Constraint(lambda y: constraint(y)), y + 0.01 * v
    assert_close(constraint.jacobian(near), plain.jacobian(near))
    assert_close(constraint.tangent(near, v), plain.tangent(near, v))
    assert_close(constraint.project(near), plain.project(near))
    expected = solve(tm.Diffusion(plain, sigma=0.2), y)
    assert_close(solve(tm.Diffusion(constraint, sigma=0.2), y), expected)
    if name != "wide stiefel":
        assert_close(solve(tm.Diffusion(constraint, sigma=0.2), y, compiled=True), expected)
        assert routes()[-1] == "fused"


@every_manifold
def test_projections_have_exact_derivatives(name):
    constraint, y, v = sample(name, batch=1)

    def both(point):
        return constraint.tangent(point, v * point), constraint.project(point + 0.02 * v)

    assert torch.autograd.gradcheck(both, y.requires_grad_(), fast_mode=True)
    assert torch.autograd.gradgradcheck(both, y, fast_mode=True)


@pytest.mark.slow
@given(seed=st.integers(0, 2**20), power=st.floats(-8, 8))
def test_equivariance_under_rotation_and_scaling(seed, power):
    torch.manual_seed(seed)
    rotation, scale = torch.linalg.qr(torch.randn(3, 3)).Q, 10**power
    base = tm.Spheroid(0.6) & (lambda y: y[:, 0] - 0.3 * y[:, 1] ** 3)
    moved = tm.Constraint(lambda y: base(y @ rotation.T / scale))
    y = base.project(torch.randn(3, 3)) + 0.05 * torch.randn(3, 3)
    v, image = torch.randn(3, 3), scale * y @ rotation
    assert_close(moved.project(image) / scale, base.project(y) @ rotation)
    assert_close(moved.tangent(image, v @ rotation), base.tangent(y, v) @ rotation)
    assert_close(moved.distance(image) / scale, base.distance(y))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("name", ["sphere", "spheroid", "quartic", "torus", "stiefel", "rotations"])
def test_project_from_far_away(name, scale, dtype):
    make, size = BUILT_INS[name]
    if name == "quartic" and scale < 1:
        scale = 1e-2  # Nearer the centre, the cubic gradient is zero to rounding.
    y = make().project(scale * torch.randn(50, size, dtype=dtype))
    assert_close(make()(y), 0, 50 * torch.finfo(dtype).eps)


def test_rotations_are_the_nearest_ones():
    x = torch.randn(50, 3, 3)
    u, _, vh = torch.linalg.svd(x)
    u[:, :, -1] *= torch.linalg.det(x).sign()[:, None]
    assert_close(tm.SpecialOrthogonal(3).project(x.flatten(1)), (u @ vh).flatten(1), 1e-10)


def test_shapes_and_distance():
    constraint, y = tm.Constraint(unit_sphere), 3 * torch.eye(3).expand(2, 3, 3)
    assert constraint.jacobian(y).shape == (2, 3, 1, 3)
    assert_close(constraint.project(y[0, 0]), [1, 0, 0])
    assert_close(constraint.distance(y), 2)
    assert constraint.distance(torch.zeros(3)) == math.inf
    with pytest.raises(tm.ProjectionError, match="singular") as caught:
        constraint.project(torch.tensor([[1.0, 1.0], [0.0, 0.0]]))
    assert caught.value.indices == [1]


def test_solver_uses_overridden_methods():
    class Circle(tm.Constraint):
        """Its `forward` is hidden from autograd, so only the closed forms can work."""

        projections = 0

        def forward(self, y):
            return unit_sphere(y.detach())

        def jacobian(self, y):
            return 2 * y

        def tangent(self, y, v):
            return v - y * (y * v).sum(-1, keepdim=True) / (y * y).sum(-1, keepdim=True)

        def project(self, y):
            Circle.projections += 1
            return y / y.norm(dim=-1, keepdim=True)

    y0 = torch.eye(2)
    assert_close(solve(tm.Diffusion(Circle()), y0), solve(tm.Diffusion(unit_sphere), y0))
    assert Circle.projections == 4


def test_overbraced_bonds_are_redundant_constraints():
    points = torch.randn(6, 3)
    pairs = torch.combinations(torch.arange(6))
    body = tm.FixedDistances(pairs, torch.pdist(points))
    end = solve(tm.Diffusion(body, sigma=0.3), points.reshape(1, 18))[-1].reshape(6, 3)
    assert_close(torch.pdist(end), torch.pdist(points))
    assert (end - points).norm() > 0.1


VELOCITY = torch.tensor([1.0, 0.0, 0.0], dtype=torch.float64)
DRIFTING_SPHERES = {
    "for a vector": lambda t, y: (y[:, 0] - t) ** 2 + y[:, 1:].square().sum(-1) - 1,
    "for a column": lambda t, y: (y[:, :1] - t) ** 2 + y[:, 1:].square().sum(-1, True) - 1,
    "against the state": lambda t, y: (y - t * VELOCITY.to(y)).square().sum(-1) - 1,
}


@pytest.mark.parametrize("name", DRIFTING_SPHERES)
@pytest.mark.parametrize("points", [3, 4])
@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
def test_times_for_each_point_may_be_a_vector_or_a_column(name, points, shape):
    sphere = tm.Constraint(DRIFTING_SPHERES[name], time_dependent=True)
    t, normals = torch.rand(points), torch.nn.functional.normalize(torch.randn(points, 3))
    y, v = normals + t[:, None] * VELOCITY.to(t), torch.ones(points, 3)
    t, along = t.view(shape), normals.sum(1, keepdim=True)
    assert_close(sphere.jacobian(y, t=t), 2 * normals[:, None])
    assert_close(sphere.tangent(y, v, t=t), v - along * normals)
    assert_close(sphere.project(y + normals, t=t), y)
    assert_close(sphere.divergence(torch.ones_like, y, t=t), -2 * along.flatten())


def test_a_moving_constraint_that_mixes_points_in_either_form_is_refused():
    mixing = tm.Constraint(lambda t, y: y[:, :1] + y[:, 1] - t, time_dependent=True)
    with pytest.raises(ValueError, match="keepdim"):
        mixing.project(torch.randn(4, 3), t=torch.rand(4))
