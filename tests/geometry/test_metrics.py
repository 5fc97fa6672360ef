"""The geometry under a metric, against dense formulas and finite differences."""

import pytest
import torch
from support import assert_close

import torchsde_manifold as tm
from torchsde_manifold.geometry.manifold import build_manifold
from torchsde_manifold.geometry.states import Layout


def quartic(y):
    return (y**4).sum(-1) + (y * y).sum(-1) - 2


def chain(y):
    return (y[:, 1:] - y[:, :-1]).square().sum(-1) - 1


def orthogonal(y):
    return y.mT @ y - torch.eye(y.shape[-1])


def bonds(count):
    return tm.FixedDistances([(i, i + 1) for i in range(count)], 1.0)


# One of each kind of linearization.
CONSTRAINTS = {
    "sphere": (tm.Sphere, (3,)),
    "spheres": (tm.Sphere, (5, 3)),
    "torus": (lambda: tm.Torus(1.0, 0.4), (3,)),
    "one row": (lambda: tm.Constraint(quartic), (3,)),
    "dense": (lambda: tm.Sphere() & (lambda y: y[:, 0] * y[:, 1] - 0.1), (4,)),
    "blocks": (lambda: tm.Constraint(quartic, ndim=2), (5, 3)),
    "network": (lambda: tm.Constraint(chain, ndim=2), (9, 3)),
    "redundant": (lambda: tm.Constraint(orthogonal, ndim=2), (3, 2)),
    "bonds": (lambda: bonds(3), (4, 3)),
    "molecules": (lambda: bonds(2), (2, 3, 3)),
    "frames": (lambda: tm.Stiefel(3, 2), (2, 3, 2)),
    "part": (lambda: tm.Sphere().on([3, 0, 1]), (2, 4)),
    "free": (tm.Unconstrained, (3,)),
}
KINDS = ["weights", "masses", "matrix", "matrix per site", "varying weights", "varying matrices"]


def spd(*shape):
    a = torch.randn(*shape, shape[-1])
    return a @ a.mT / shape[-1] + 0.5 * torch.eye(shape[-1])


def make_metric(kind, shape):
    """What `with_metric` takes, and the same as a function from flat states to dense matrices."""
    size, k = torch.Size(shape).numel(), shape[-1]
    if kind in ("weights", "masses"):
        weights = 0.3 + 3 * torch.rand(shape if kind == "weights" else (*shape[:-1], 1))
        return weights, lambda y: weights.expand(shape).flatten().diag().expand(len(y), -1, -1)
    if kind in ("matrix", "matrix per site"):
        matrix = spd(size if kind == "matrix" else k)
        whole = torch.block_diag(*[matrix] * (size // len(matrix)))
        return matrix, lambda y: whole.expand(len(y), -1, -1)
    if kind == "varying weights":

        def weights(y):
            return (0.7 * y.roll(1, -1).sin() + 0.3 * y.cos()).exp()

        return weights, lambda y: weights(y.view(-1, *shape)).flatten(1).diag_embed()

    def matrices(y):
        u = y.roll(1, -1).sin()
        return (1 + y.cos().square()).diag_embed() + 2 * u[..., :, None] * u[..., None, :]

    def dense(y):
        return torch.stack([torch.block_diag(*x) for x in matrices(y.view(len(y), -1, k))])

    return matrices, dense


def case(name, kind, paths=2):
    make, shape = CONSTRAINTS[name]
    plain, (metric, dense) = make(), make_metric(kind, shape)
    measured = plain.with_metric(metric, diagonal=kind in KINDS[:2], ndim=len(shape))
    return plain, measured, dense, plain.project(torch.randn(paths, *shape))


def manifold_of(constraint, y):
    t = torch.tensor(0.0)
    return build_manifold(constraint, Layout.of(y), y.flatten(1), t, 1.0, None, None), t


def jacobian(plain, y):
    def value(x):
        return plain(x[None]).flatten()

    return torch.stack([torch.autograd.functional.jacobian(value, x).flatten(1) for x in y])


def right_inverse(rows, metric):
    normals = torch.linalg.solve(metric, rows.mT)
    return normals @ torch.linalg.pinv(rows @ normals, rtol=1e-10)


def times(matrix, v):
    return (matrix @ v[..., None]).squeeze(-1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", [name for name in CONSTRAINTS if name != "free"])
def test_every_linearization_follows_the_metric(name, kind):
    plain, measured, dense, y = case(name, kind)
    (manifold, t), flat = manifold_of(measured, y), y.flatten(1)
    here, rows, v = manifold.linearize(t, flat), jacobian(plain, y), torch.randn_like(flat)
    change = times(rows, v)
    normal = times(right_inverse(rows, dense(flat)), change)
    assert_close(here.apply(v), change, 1e-10)
    assert_close(here.solve(change), normal, 1e-10)
    assert_close(here.tangent(v), v - normal, 1e-10)
    assert_close(here.sensitivity(v.abs()), times(rows.abs(), v.abs()), 1e-10)
    assert_close(measured.tangent(y, v.view_as(y)).flatten(1), v - normal, 1e-10)
    # A short move along the metric's normals is undone, which a Euclidean projection does not do.
    moved = flat + 1e-5 * normal
    assert_close(measured.project(moved.view_as(y)), y, 2e-8)
    assert_close(manifold.normal(t, moved, flat), flat, 2e-8)
    assert measured.has_metric and not plain.has_metric
