"""Short cuts for many bodies give the results of the dense formulas, in few operators."""

from dataclasses import replace

import pytest
import torch
from support import SDE, assert_close
from torch.profiler import profile

import torchsde_manifold as tm
from torchsde_manifold.geometry.manifold import build_manifold
from torchsde_manifold.sdes.equation import Equation
from torchsde_manifold.sdes.kl import kl_rate
from torchsde_manifold.sdes.matrices import Dense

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
    "shared channels": lambda t, y: torch.stack([y.cos(), y.roll(1, 1), 2 * y.cos()], -1),
}
COMPLEX_CONSTRAINTS = {
    "rotors": lambda: tm.Constraint(lambda z: z.abs() ** 2 - 1),
    "real parts": lambda: tm.Constraint(lambda z: z.real[:, ::2] * z.real[:, 1::2] - 1),
    "norm": lambda: tm.Constraint(lambda z: (z.abs() ** 2).sum(1) - 1),
}
COMPLEX_DIFFUSIONS = {
    "turning": lambda t, z: 1j * z,
    "radial": lambda t, z: z * z.abs(),
    "complex neighbours": lambda t, z: z.conj() * z.roll(1, 1) + 1,
    "silent sites": lambda t, z: (1 + 1j * z) * (torch.arange(z.shape[1]) % 3),
}


def results(name, noise, sde_type, y, short_cuts):
    t, g = y.new_zeros(()), (DIFFUSIONS | COMPLEX_DIFFUSIONS)[noise]
    noise_type = "general" if noise == "shared channels" else "diagonal"
    sde = SDE(lambda t, y: y.cos(), g, noise_type, sde_type, h=lambda t, y: y.flip(-1))
    equation = Equation(sde, None, t, y, None)
    flat = equation.layout.flatten(y)
    constraint = (CONSTRAINTS | COMPLEX_CONSTRAINTS)[name]()
    manifold = build_manifold(constraint, equation.layout, flat, t, 1.0, None, None)
    if short_cuts:
        equation.plan(t, flat, manifold, True)
    else:
        manifold = replace(manifold, blocks=None)

    def evaluate():
        point, dw = equation.at(t, flat, manifold), torch.ones_like(flat)[:, : equation.channels]
        euler = manifold.projector(t, flat)(point.euler_coefficients(dw, True)[0])
        if y.is_complex() and not short_cuts:
            drift, matrix = equation.evaluate(t, flat)
            gap = drift - equation.functions.prior_drift(t, flat)
            normals = manifold.level_set.jacobian(t, flat)[1]
            rate = kl_rate(gap, Dense(torch.stack(matrix.columns(), 2)), normals)
        else:
            rate = point.kl_rate()
        return euler, point.coefficients(dw)[0], rate

    return evaluate


def operators(evaluate):
    with profile() as recorded:
        evaluate()
    return sum(event.cpu_parent is None for event in recorded.events())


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


@pytest.mark.parametrize("noise", ["turning", "radial", "complex neighbours", "silent sites"])
@pytest.mark.parametrize("name", ["rotors", "real parts", "norm"])
def test_complex_diagonal_noise_equals_its_matrix(name, noise):
    z = torch.randn(2, 12, dtype=torch.complex128, requires_grad=True)
    short, dense = (results(name, noise, "ito", z, x)() for x in (True, False))
    for pair in zip(short, dense, strict=True):
        assert_close(pair[0], pair[1].detach(), 1e-11, 1e-9)
        gradients = (torch.autograd.grad(x.sum(), z, retain_graph=True)[0] for x in pair)
        assert_close(*map(torch.view_as_real, gradients), 1e-7, 1e-6)


@pytest.mark.parametrize("name", ["rotors", "norm"])
def test_more_complex_sites_take_no_more_operators(name):
    z = torch.randn(2, 40, dtype=torch.complex128)
    few, many = (operators(results(name, "turning", "ito", x, True)) for x in (z[:, :12], z))
    assert many <= few


@pytest.mark.parametrize("noise", ["elementwise", "within a body", "neighbours", "shared channels"])
def test_more_bodies_take_no_more_operators(noise):
    few, many = (operators(results("frames", noise, "ito", frames(n), True)) for n in (4, 40))
    assert many <= few
