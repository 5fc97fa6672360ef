"""Constraints, metrics and independent formulas for the tests of metrics."""

import torch
from support import Increments, assert_close, solve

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


def inner_of(dense):
    return lambda y, u, v: (u * times(dense(y), v)).sum(-1)


def observable(y):
    flat = y.flatten(1)
    return (flat.sin() * (1 + flat.roll(1, 1))).sum(1)


def potential(y):
    return (y.flatten(1) * y.flatten(1).roll(2, 1).cos()).sum(1)


def chart_formulas(plain, inner, y, h=2e-4):
    """Δφ and ⟨∇V, ∇φ⟩ of `observable` and `potential` at the one point `y`.

    They come from finite differences in a chart, and use the metric only through `inner`.
    """
    rows = jacobian(plain, y)[0] if plain(y).numel() else torch.zeros(0, y.numel())
    rank = int(torch.linalg.matrix_rank(rows, rtol=1e-10)) if len(rows) else 0
    basis = torch.linalg.svd(rows).Vh[rank:] if rank else torch.eye(y.numel())
    size, inverse = len(basis), torch.linalg.pinv(rows, rtol=1e-10)
    steps = h * torch.eye(size)

    def chart(u):  # It is on the manifold to second order.
        x = y.flatten() + u @ basis
        return x - plain(x.view(-1, *y.shape[1:])).reshape(len(x), len(rows)) @ inverse.T

    def slopes(function, u):
        return (function(chart(u + steps)) - function(chart(u - steps))) / (2 * h)

    def gram(u):
        tangents = slopes(lambda x: x, u)
        pairs = tangents.repeat_interleave(size, 0), tangents.repeat(size, 1)
        return inner(chart(u[None]).expand(size * size, -1), *pairs).view(size, size)

    def flux(u):
        g = gram(u)
        return g.det().sqrt() * torch.linalg.solve(g, slopes(observable, u))

    zero = torch.zeros(size)
    outflow = sum(flux(step)[i] - flux(-step)[i] for i, step in enumerate(steps)) / (2 * h)
    volume = gram(zero).det().sqrt()
    return outflow / volume, flux(zero) @ slopes(potential, zero) / volume


def generator(sde, y, method, channels=None, dt=1e-7):
    """The rate of the mean of `observable`, from one step on increments with exact moments."""
    channels = channels or y.numel()
    increments = (channels * dt) ** 0.5 * torch.cat([torch.eye(channels), -torch.eye(channels)])
    start = y.expand(2 * channels, *y.shape[1:])
    ys = solve(sde, start, [0, dt], dt, method, bm=Increments(increments[None], dt))
    return (observable(ys[1]) - observable(ys[0])).mean() / dt


def assert_generates_langevin(measured, plain, inner, y, methods=("cmp", "cep")):
    """The generator is T·Δ − ⟨∇V, ∇·⟩, and the divergence of a gradient is Δ."""
    laplacian, pull = chart_formulas(plain, inner, y)
    sde = tm.Langevin(measured, potential, 0.7)
    for method in methods:
        assert_close(generator(sde, y, method), 0.7 * laplacian - pull, 2e-4, 2e-4)
    manifold, _ = manifold_of(measured, y)

    def gradient(x):
        slope = torch.autograd.grad(observable(x).sum(), x, create_graph=True)[0]
        if manifold.metric is None:
            return slope
        return manifold.metric.at(x.flatten(1)).raised(slope.flatten(1)).view_as(x)

    assert_close(measured.divergence(gradient, y), laplacian, 1e-4, 1e-4)
