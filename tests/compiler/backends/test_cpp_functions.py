"""The functions that C++ kernels compute inline, against torch in float64."""

import math

import pytest
import torch
from support import cpu_kernels, interpreted_then_compiled
from torch.nn import functional

pytestmark = cpu_kernels

FUNCTIONS = [
    *(torch.sigmoid, torch.tanh, torch.log, torch.log1p, functional.logsigmoid),
    functional.softplus,
    lambda x: functional.softplus(x, beta=-2, threshold=3),
]


def assert_to_rounding(actual, expected, floor=0.0):
    info = torch.finfo(actual.dtype)
    atol = max(info.tiny, floor * info.eps)
    torch.testing.assert_close(
        actual.double(), expected, rtol=4 * info.eps, atol=atol, equal_nan=True
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_values_over_the_whole_range(dtype):
    """Each is taken of a scalar, and of a layer whose elements all equal that scalar."""
    sizes = torch.cat([torch.logspace(-36, 36, 500), torch.linspace(0, 800, 4001), torch.rand(999)])
    x = torch.cat([sizes, -sizes, torch.tensor([-1, math.inf, -math.inf, math.nan])])
    x, ones = x[:, None].to(dtype), torch.ones(1, 19, dtype=dtype)

    def results(x):
        return [torch.cat([f(x), f(x @ ones)[:, [0, 18]]], 1) for f in FUNCTIONS]

    for fused in interpreted_then_compiled(results, [x]):
        for function, actual in zip(FUNCTIONS, fused(x), strict=True):
            assert_to_rounding(actual, function(x.double()).expand(-1, 3))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_two_derivatives_of_softplus_far_from_zero(dtype):
    x = torch.cat([torch.linspace(-30, 30, 121), torch.tensor([-1e4, -100, 100, 1e4])])
    x = x[:, None].to(dtype).requires_grad_()

    def slope(x):
        value = functional.softplus(x)
        return torch.autograd.grad(value, x, torch.ones_like(x), create_graph=True)

    exact = x.detach().double().requires_grad_()
    (first,) = slope(exact)
    (second,) = torch.autograd.grad(first.sum(), exact)
    for fused in interpreted_then_compiled(slope, [x]):
        (actual,) = fused(x)
        assert_to_rounding(actual, first)
        assert_to_rounding(torch.autograd.grad(actual.sum(), x)[0], second, floor=1)
