"""torch's own third derivatives of these layers are wrong."""

import pytest
import torch
from support import SDE, assert_close, on_sphere, solve, unit_sphere
from torch import nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

import torchsde_manifold as tm

LAYERS = {
    "layer": lambda h: functional.layer_norm(h, [6], h.new_tensor([1.0, 2, 3] * 2), eps=0.1),
    "operator": lambda h: torch.layer_norm(h.view(-1, 2, 3), [2, 3]).flatten(1),
    "exported": lambda h: torch.ops.aten.layer_norm.default(h, [6]),
    "mapped": torch.vmap(lambda h: functional.layer_norm(h, [6])),
    "checkpointed": lambda h: checkpoint(
        lambda x: functional.layer_norm(x, [6]).sin(), h, use_reentrant=False
    ),
    "instance": lambda h: functional.instance_norm(
        h.view(-1, 2, 3), weight=h.new_tensor([0.5, 2.0]), bias=h.new_tensor([0.1, 0.2])
    ).flatten(1),
    "instance operator": lambda h: torch.instance_norm(
        h.view(-1, 2, 3), h.new_tensor([0.5, 2.0]), None, None, None, True, 0.1, 1e-3, False
    ).flatten(1),
}
ACROSS_PATHS = {
    "batch": lambda h: functional.batch_norm(h, None, None, training=True),
    "batch operator": lambda h: torch.batch_norm(h, None, None, None, None, True, 0.1, 0.1, False),
}


def in_an_ito_diffusion(network):
    sde = SDE(g=lambda t, y: network(y).view(-1, 3, 2), noise_type="general", sde_type="ito")
    return tm.ConstrainedSDE(sde, unit_sphere), "cmp"


def in_the_constraint_of_euler(network):
    def graph(y):
        return y[:, 2] - network(y * y.new_tensor([1, 1, 0]))[:, 0]

    return tm.Diffusion(graph, sigma=[1.0, 0.5, 0.7]), "cep"


@pytest.mark.parametrize("compiled", [False, pytest.param("auto", marks=pytest.mark.slow)])
@pytest.mark.parametrize("equation", [in_an_ito_diffusion, in_the_constraint_of_euler])
@pytest.mark.parametrize("layer", LAYERS)
def test_gradient(layer, equation, compiled, auto_interprets):
    start = on_sphere(2)

    def paths(weights):
        sde, method = equation(lambda y: LAYERS[layer](y @ weights).tanh() / 2)
        y0 = start if method == "cmp" else sde.constraint.project(start)
        return solve(sde, y0, [0, 0.02], 0.01, method, compiled=compiled)

    weights = torch.randn(3, 6, requires_grad=True)
    assert torch.autograd.gradcheck(paths, weights, atol=1e-7, rtol=1e-6, fast_mode=True)


@pytest.mark.parametrize("layer", LAYERS | ACROSS_PATHS)
def test_second_derivative_through_a_potential(layer):
    norm, start = (LAYERS | ACROSS_PATHS)[layer], on_sphere(4)

    def paths(weights):
        sde = tm.Langevin(unit_sphere, lambda y: norm(y @ weights).sin().sum(1))
        return solve(sde, start, [0, 0.02], 0.01)

    weights = torch.randn(3, 6, requires_grad=True)
    assert torch.autograd.gradgradcheck(paths, weights, atol=1e-7, rtol=1e-6, fast_mode=True)


@pytest.mark.parametrize("adjoint", [False, True])
def test_dropout_beside_a_layer_is_the_same_with_and_without_gradients(adjoint):
    layers = nn.Linear(3, 8), nn.LayerNorm(8), nn.Dropout(0.3), nn.Linear(8, 1), nn.Flatten(0)
    sde, y0 = tm.Langevin(unit_sphere, nn.Sequential(*layers)), on_sphere(5)
    with torch.no_grad():
        expected = solve(sde, y0)
    assert_close(solve(sde, y0, adjoint=adjoint), expected)
