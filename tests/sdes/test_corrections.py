"""The Itô conversion and cEP's correction, against their definitions with full Jacobians."""

from itertools import pairwise

import pytest
import torch
from support import SDE, assert_close, on_sphere, unit_sphere
from torch import nn

import torchsde_manifold as tm
from torchsde_manifold.geometry.manifold import build_manifold
from torchsde_manifold.sdes.derivatives import RecordedDiffusion
from torchsde_manifold.sdes.equation import Equation
from torchsde_manifold.sdes.matrices import Diagonal

N = 6


def mlp(*sizes):
    layers = [part for a, b in pairwise(sizes) for part in (nn.Linear(a, b), nn.Tanh())]
    return nn.Sequential(*layers)


def each(nets, parts):
    return [net(part) for net, part in zip(nets, parts, strict=True)]


class Sin(torch.autograd.Function):
    """Named like a pointwise operator, but it is not one."""

    @staticmethod
    def forward(ctx, x):
        return x.cumsum(1)

    @staticmethod
    def backward(ctx, gradient):
        return gradient.flip(1).cumsum(1).flip(1)


def diagonal_diffusions():
    """Each with the number of dense layers that its graph proves, or None."""
    small, shared = [mlp(1, 5, 1) for _ in range(N)], mlp(1, 5, 1)
    nets = [mlp(N, *[7] * hidden, N) for hidden in range(4)]
    wide, norm = mlp(N + 3, 7, N), nn.LayerNorm(N)
    return {
        "pointwise": (lambda y: y.sin() * y.clamp(min=-0.3) + 1, 0),
        "identity": (lambda y: y, 0),
        "slices": (lambda y: torch.cat(each(small, [y[:, i : i + 1] for i in range(N)]), -1), 0),
        "split": (lambda y: torch.cat(each(small, y.split(1, dim=1)), 1).sigmoid(), 0),
        "unbind": (lambda y: torch.stack([x * x for x in y.unbind(-1)], -1), 0),
        "select": (lambda y: torch.stack([y[:, i - N].exp() for i in range(N)], 1), 0),
        "halves": (lambda y: torch.cat([y[:, :-4].sin(), y[:, -4:].cos()], 1), 0),
        "shared network": (lambda y: shared(y[..., None])[..., 0], 0),
        "shaped": (lambda y: y.view(-1, 2, 3).square().flatten(1), 0),
        **{
            f"{k + 1} layers": (lambda y, net=net: net(y.sin()), k + 1)
            for k, net in enumerate(nets)
        },
        "context": (
            lambda y: wide(torch.cat([y.new_ones(len(y), 1), y, y.new_ones(len(y), 2)], 1)),
            2,
        ),
        "swapped halves": (lambda y: torch.cat([y[:, 3:], y[:, :3]], 1) * y, None),
        "swapped networks": (lambda y: torch.cat(each(small, y.split(1, 1)[::-1]), 1) + y, None),
        "strided": (lambda y: torch.cat([y[:, ::2], y[:, 1::2]], 1).sin(), None),
        "interleaved": (lambda y: torch.stack([y[:, :3], y[:, 3:]], 2).flatten(1).sin(), None),
        "one for all": (lambda y: y[:, :1] * y, None),
        "broadcast": (lambda y: y[:, None, :3].expand(-1, 2, 3).flatten(1).sin(), None),
        "transposed": (lambda y: y.view(-1, 2, 3).mT.flatten(1).sin(), None),
        "residual": (lambda y: y + nets[1](y), None),
        "twice the state": (lambda y: wide(torch.cat([y, y[:, :3]], 1)), None),
        "normalised": (lambda y: norm(nets[0](y)), None),
        "custom": (lambda y: Sin.apply(y).sin(), None),
    }


@pytest.mark.parametrize("batch", [1, 4, N])
@pytest.mark.parametrize("name", diagonal_diffusions())
def test_diagonal_noise_is_differentiated_exactly(name, batch):
    g, depth = diagonal_diffusions()[name]
    y = torch.randn(batch, N, requires_grad=True)
    recorded = RecordedDiffusion(lambda x: (x, Diagonal(g(x))), y)
    values = g(y)
    rows = [torch.autograd.grad(values[:, i].sum(), y, create_graph=True)[0] for i in range(N)]
    results = recorded.along_itself(), values * torch.stack(rows, 1).diagonal(0, 1, 2)
    assert_close(results[0], results[1].detach())
    assert_close(*(torch.autograd.grad(x.sin().sum(), y)[0] for x in results))
    assert recorded._dependence.depth == depth


@pytest.mark.parametrize("batch", [3, 40_000], ids=["fewer paths than units", "in pieces"])
def test_the_conversion_of_a_deep_network_has_exact_weight_gradients(batch):
    net, y = mlp(3, 4, 5, 3), torch.randn(batch, 3, requires_grad=True)
    values = net(y)
    rows = [torch.autograd.grad(values[:, i].sum(), y, create_graph=True)[0] for i in range(3)]
    expected = values * torch.stack(rows, 1).diagonal(0, 1, 2)
    actual = RecordedDiffusion(lambda x: (x, Diagonal(net(x))), y).along_itself()
    assert_close(actual, expected.detach())
    gradients = (torch.autograd.grad(x.sin().mean(), net.parameters()) for x in (actual, expected))
    for a, b in zip(*gradients, strict=True):
        assert_close(a, b)


class OwnTangent(tm.Constraint):
    def forward(self, y):
        return unit_sphere(y)

    def tangent(self, y, v):
        return v - y * (y * v).sum(-1, True) / (y * y).sum(-1, True)


CONSTRAINTS = {
    "none": tm.Unconstrained,
    "plain": lambda: tm.Constraint(lambda y: (y**4).sum(-1) - 1),
    "two": lambda: tm.Sphere() & (lambda y: y[:, 0] * y[:, 1] - y[:, 2]),
    "flat": lambda: tm.Constraint(lambda y: y.sum(-1)),
    "redundant": lambda: tm.Sphere() & tm.Sphere(),
    "frames": lambda: tm.Stiefel(3, 2),
    "own tangent": OwnTangent,
}


def diffusions(weight):
    return {
        "elementwise": ("diagonal", lambda t, y: 1 + (weight[0] * y).sin()),
        "diagonal": ("diagonal", lambda t, y: (y @ weight).cos() * y.roll(1, 1)),
        "constant": ("diagonal", lambda t, y: weight[0].expand_as(y)),
        "scalar": ("scalar", lambda t, y: (y @ weight).sin()[:, :, None]),
        "additive": ("additive", lambda t, y: weight[:, :2].expand(len(y), N, 2)),
        "general": ("general", lambda t, y: (y[:, :, None] * weight + y[:, None]).sin()),
    }


def along_columns(field, y):
    """Σₖ Dvₖ[vₖ] over the columns of `field(y)`."""
    terms = [
        torch.autograd.functional.jvp(field, y, column, create_graph=True)[1][:, :, k]
        for k, column in enumerate(field(y).unbind(2))
    ]
    return sum(terms)


@pytest.mark.parametrize(("sde_type", "direction"), [("ito", 1), ("ito", -1), ("stratonovich", -1)])
@pytest.mark.parametrize("noise", diffusions(None))
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_cep_drift_matches_its_definition(name, noise, sde_type, direction):
    weight, constraint = torch.randn(N, N, requires_grad=True), CONSTRAINTS[name]()
    noise_type, g = diffusions(weight)[noise]
    t, y = torch.tensor(0.0), on_sphere(3, N).requires_grad_()
    equation = Equation(
        SDE(lambda t, y: y.cos(), g, noise_type, sde_type), None, t, y, None, direction
    )
    manifold = build_manifold(constraint, equation.layout, y, t, 1.0, None, None)

    def matrix(x):
        return torch.diag_embed(g(t, x)) if noise_type == "diagonal" else g(t, x)

    def projected(x):
        return torch.stack([constraint.tangent(x, column) for column in matrix(x).unbind(2)], 2)

    conversion = along_columns(matrix, y) * (sde_type == "ito")
    expected = y.cos() + direction * (along_columns(projected, y) - conversion) / 2
    dw = torch.randn(3, equation.channels)
    drift, move = equation.at(t, y, manifold).euler_coefficients(dw, True)
    assert_close(move, (matrix(y) @ dw[:, :, None]).squeeze(2).detach())
    assert_close(
        equation.coefficients(t, y, dw)[0], (y.cos() - direction * conversion / 2).detach()
    )
    results = [constraint.tangent(y, x) for x in (drift, expected)]
    assert_close(results[0], results[1].detach(), 1e-10)
    gradients = (torch.autograd.grad(x.sum(), (y, weight), materialize_grads=True) for x in results)
    for actual, wanted in zip(*gradients, strict=True):
        assert_close(actual, wanted, 1e-8)
