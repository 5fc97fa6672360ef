"""torch's own third derivatives of these layers are wrong."""

import pytest
import torch
from support import SDE, on_sphere, solve, unit_sphere
from torch.nn import functional

import torchsde_manifold as tm

LAYERS = {
    "layer": lambda h: functional.layer_norm(h, [6], h.new_tensor([1.0, 2, 3] * 2), eps=0.1),
    "operator": lambda h: torch.layer_norm(h.view(-1, 2, 3), [2, 3]).flatten(1),
    "instance": lambda h: functional.instance_norm(
        h.view(-1, 2, 3), weight=h.new_tensor([0.5, 2.0]), bias=h.new_tensor([0.1, 0.2])
    ).flatten(1),
}


def in_an_ito_diffusion(network):
    sde = SDE(g=lambda t, y: network(y).view(-1, 3, 2), noise_type="general", sde_type="ito")
    return tm.ConstrainedSDE(sde, unit_sphere), "cmp"


def in_the_constraint_of_euler(network):
    def graph(y):
        return y[:, 2] - network(y * y.new_tensor([1, 1, 0]))[:, 0]

    return tm.Diffusion(graph, sigma=[1.0, 0.5, 0.7]), "cep"


@pytest.mark.parametrize("compiled", [False, "auto"])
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


@pytest.mark.parametrize("layer", [*LAYERS, "batch"])
def test_second_derivative_through_a_potential(layer):
    norm = LAYERS.get(layer, lambda h: functional.batch_norm(h, None, None, training=True))
    start = on_sphere(4)

    def paths(weights):
        sde = tm.Langevin(unit_sphere, lambda y: norm(y @ weights).sin().sum(1))
        return solve(sde, start, [0, 0.02], 0.01)

    weights = torch.randn(3, 6, requires_grad=True)
    assert torch.autograd.gradgradcheck(paths, weights, atol=1e-7, rtol=1e-6, fast_mode=True)
