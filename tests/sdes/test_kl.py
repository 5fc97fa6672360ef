"""The KL rate, against the pseudoinverse and against exact arithmetic."""

import math
from fractions import Fraction

import pytest
import torch
import torchsde
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SDE, assert_close, on_sphere

import torchsde_manifold as tm
from torchsde_manifold.sdes.kl import kl_rate
from torchsde_manifold.sdes.matrices import Dense, Diagonal


def by_pseudoinverse(gap, matrix, normals):
    project = torch.eye(gap.shape[1]) - torch.linalg.pinv(normals) @ normals
    inverse = torch.linalg.pinv(project @ matrix, atol=1e-11)
    return (inverse @ project @ gap[:, :, None]).square().sum((1, 2)) / 2


def assert_same_rates(gap, matrix, dense, normals, leaves):
    rates = kl_rate(gap, matrix, normals if normals.shape[1] else None)
    expected = by_pseudoinverse(gap, dense, normals)
    assert_close(rates, expected.detach(), 1e-12, 1e-7)
    gradients = [
        torch.autograd.grad(x.log1p().sum(), leaves, retain_graph=True, materialize_grads=True)
        for x in (rates, expected)
    ]
    for actual, wanted in zip(*gradients, strict=True):
        assert_close(actual, wanted, 1e-7, 1e-5)


@settings(max_examples=60)
@given(st.integers(0, 4), st.integers(1, 7), st.integers(1, 7), st.booleans(), st.integers(0, 99))
def test_general_noise_of_any_rank(count, channels, rank, with_normal_column, seed):
    torch.manual_seed(seed)
    shapes = (3, 5), (3, 5, rank), (3, rank, channels), (3, count, 5)
    gap, left, right, normals = leaves = [torch.randn(x, requires_grad=True) for x in shapes]
    matrix = left @ right
    if with_normal_column:
        matrix = torch.cat([normals.sum(1)[:, :, None], matrix], 2)
    assert_same_rates(gap, Dense(matrix), matrix, normals, leaves)


@settings(max_examples=60)
@given(st.integers(0, 4), st.booleans(), st.integers(0, 99))
def test_diagonal_noise_with_zeros(count, sparse, seed):
    torch.manual_seed(seed)
    shapes = (6, 5), (6, 5), (6, count, 5)
    gap, g, normals = leaves = [torch.randn(x, requires_grad=True) for x in shapes]
    g = g * (torch.rand(6, 5) < 0.6)
    if sparse:
        normals = normals * ((torch.rand(6, count, 5) < 0.3) | (torch.eye(count, 5) > 0))
    assert_same_rates(gap, Diagonal(g), torch.diag_embed(g), normals, leaves)


def exact_rate(gap, g, normals):
    """Gram–Schmidt on the rows over g, in rational numbers."""
    rows = [
        [Fraction(x) / Fraction(size) for x, size in zip(row, g.tolist(), strict=True)]
        for row in [*normals.tolist(), gap.tolist()]
    ]
    while len(rows) > 1:
        first, *rows = rows
        for row in rows:
            part = sum(a * b for a, b in zip(row, first, strict=True)) / sum(a * a for a in first)
            row[:] = [a - part * b for a, b in zip(row, first, strict=True)]
    return float(sum(a * a for a in rows[0]) / 2)


@pytest.mark.parametrize(("dtype", "weak"), [(torch.float32, 1e-6), (torch.float64, 1e-14)])
@pytest.mark.parametrize("count", [0, 1, 2, 3])
@pytest.mark.parametrize("form", ["diagonal", "general"])
def test_very_different_strengths_keep_their_digits(form, count, dtype, weak):
    g = torch.tensor([1, weak, 3, weak**0.5, 2, 1], dtype=dtype)
    gaps, normals = torch.randn(4, 6, dtype=dtype), torch.randn(4, count, 6, dtype=dtype)
    matrix = Diagonal(g.expand(4, 6)) if form == "diagonal" else Dense(g.diag().expand(4, 6, 6))
    expected = [exact_rate(gap, g, rows) for gap, rows in zip(gaps, normals, strict=True)]
    rates = kl_rate(gaps, matrix, normals if count else None)
    assert_close(rates, expected, 0, 1000 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("noise_type", ["diagonal", "general"])
def test_nearly_parallel_constraints(noise_type, compiled):
    height = 0.999999
    radius, speed = math.sqrt(1 - height**2), torch.tensor(1e-3, requires_grad=True)

    def drift(t, y):  # Along the circle, with a normal part that must add nothing.
        along = torch.stack([-y[:, 1], y[:, 0], 0 * y[:, 2]], 1) / radius
        return speed * (along + 10 * y.new_tensor([0, 0, 1]))

    def g(t, y):
        sizes = torch.full_like(y, 1e-3)
        return sizes if noise_type == "diagonal" else torch.diag_embed(sizes)

    circle = tm.Sphere() & (lambda y: y[:, 2] - height)
    sde = SDE(drift, g, noise_type, h=lambda t, y: 0 * y, constraint=circle)
    y0, options = torch.tensor([radius, 0, height]).repeat(4, 1), {"compile": compiled}
    _, kl = torchsde.sdeint(sde, y0, [0, 0.02], dt=0.01, method="cep", logqp=True, options=options)
    assert_close(kl, 0.02 / 2, 0, 1e-6)
    assert_close(torch.autograd.grad(kl.mean(), speed)[0], 0.02 / 1e-3, 0, 1e-5)


def test_redundant_constraints_give_the_same_rate():
    y0, rates = on_sphere(4), []
    for constraint in (tm.Sphere(), tm.Sphere() & (lambda y: y.norm(dim=1) - 1)):
        torch.manual_seed(1)
        sde = SDE(lambda t, y: y.cos(), lambda t, y: 1 + y * y, h=lambda t, y: -y.flip(1))
        sde = tm.ConstrainedSDE(sde, constraint)
        rates.append(torchsde.sdeint(sde, y0, [0, 0.02], dt=0.01, logqp=True)[1])
    assert_close(*rates)
