"""Short cuts for many bodies give the results of the dense formulas, in few operators."""

from dataclasses import replace

import pytest
import torch
from support import SDE, assert_close
from torch.profiler import profile

import torchsde_manifold as tm
from torchsde_manifold.geometry.manifold import build_manifold
from torchsde_manifold.sdes.equation import Equation

CONSTRAINTS = {
    "spheres": tm.Sphere,
    "frames": lambda: tm.Stiefel(3, 2),
    "partly free": lambda: tm.Constraint(lambda y: (y[:, :, 0, :] ** 2).sum(-1) - 0.5),
    "redundant": lambda: tm.Constraint(lambda y: y.mT @ y - torch.eye(2)),
}
DIFFUSIONS = {
    "elementwise": lambda t, y: 1 + y.sin(),
    "within a body": lambda t, y: (y * y.flip(-1)).cos(),
    "neighbours": lambda t, y: (y * y.roll(1, 1)).cos(),
    "with zeros": lambda t, y: y.relu(),
}


def results(name, noise, sde_type, y, short_cuts):
    t, g = y.new_zeros(()), DIFFUSIONS[noise]
    sde = SDE(lambda t, y: y.cos(), g, "diagonal", sde_type, h=lambda t, y: y.flip(-1))
    equation = Equation(sde, None, t, y, None)
    flat = equation.layout.flatten(y)
    manifold = build_manifold(CONSTRAINTS[name](), equation.layout, flat, t, 1.0, None, None)
    if short_cuts:
        equation.plan(t, flat, manifold, True)
    else:
        manifold = replace(manifold, blocks=None)

    def evaluate():
        point, dw = equation.at(t, flat, manifold), torch.ones_like(flat)[:, : equation.channels]
        euler = manifold.projector(t, flat)(point.euler_coefficients(dw, True)[0])
        return euler, point.coefficients(dw)[0], point.kl_rate()

    return evaluate


def frames(count):
    return torch.linalg.qr(torch.randn(2, count, 3, 2)).Q


@pytest.mark.parametrize("noise", DIFFUSIONS)
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_blocks_and_patterns_change_no_result(name, noise):
    y = frames(4).requires_grad_()
    sde_type = "ito" if name in ("spheres", "frames") else "stratonovich"
    short, dense = (results(name, noise, sde_type, y, x)() for x in (True, False))
    for pair in zip(short, dense, strict=True):
        assert_close(pair[0], pair[1].detach(), 1e-11, 1e-9)
        gradients = (torch.autograd.grad(x.sum(), y, retain_graph=True)[0] for x in pair)
        assert_close(*gradients, 1e-8, 1e-6)


def test_a_pattern_serves_complex_noise():
    z, t = torch.randn(2, 14, dtype=torch.complex128), torch.tensor(0.0)
    sde = SDE(g=lambda t, z: z.conj() * z.roll(1, 1) * z, sde_type="ito")
    equation = Equation(sde, None, t, z, None)
    y, dw = equation.layout.flatten(z), torch.ones(2, 14)
    expected = equation.coefficients(t, y, dw)[0]
    manifold = build_manifold(tm.Unconstrained(), equation.layout, y, t, 1.0, None, None)
    equation.plan(t, y, manifold, False)
    assert_close(equation.coefficients(t, y, dw)[0], expected)


@pytest.mark.parametrize("noise", ["elementwise", "within a body"])
def test_more_bodies_take_no_more_operators(noise):
    counts = []
    for count in (4, 40):
        evaluate = results("frames", noise, "ito", frames(count), True)
        with profile() as recorded:
            evaluate()
        counts.append(sum(event.cpu_parent is None for event in recorded.events()))
    assert counts[1] <= counts[0]
