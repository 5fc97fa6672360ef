"""What random programs would seldom meet: the ends of ranges, and operators that are not fused."""

import math
from contextlib import suppress

import pytest
import torch
from support import assert_close, assert_same_with_gradients, cpu_kernels, interpreted_then_compiled
from torch.nn import functional

from torchsde_manifold.compiler.graph.nodes import CannotFuseError
from torchsde_manifold.compiler.kernels import Fused

pytestmark = cpu_kernels

FUNCTIONS = [
    torch.exp,
    torch.sinh,
    torch.cosh,
    torch.tanh,
    torch.sigmoid,
    torch.log,
    torch.sin,
    torch.cos,
    torch.sqrt,
    torch.acos,
    torch.relu,
]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_elementary_functions_over_their_whole_range(dtype, each_toolchain):
    sizes = torch.cat(
        [
            torch.logspace(-30, 30, 4000),
            torch.linspace(0, 80, 9000),
            torch.tensor([math.inf, math.nan]),
        ]
    )
    x = torch.cat([sizes, -sizes]).to(dtype)[:, None]

    def function(x):
        return [f(x) for f in FUNCTIONS] + [x.clamp(-1, 1), torch.maximum(x, -x.sqrt())]

    info = torch.finfo(dtype)
    for fused in interpreted_then_compiled(function, [x]):
        for actual, expected in zip(fused(x), function(x.double()), strict=True):
            torch.testing.assert_close(
                actual, expected.to(dtype), rtol=4 * info.eps, atol=info.tiny, equal_nan=True
            )


def through_matrix(function):
    return lambda h, w: function(h[:, :9].unflatten(1, (3, 3)) + 4 * torch.eye(3))


# Each takes a tensor (batch, 18) and a learnable vector (18,). Not all of them lower.
LIBRARY = {
    **{
        name: lambda h, w, name=name: getattr(torch, name)(h.sigmoid() * w.sigmoid())
        for name in ("erfinv", "lgamma")
    },
    **{
        name: lambda h, w, name=name: getattr(torch, name)(h.exp(), w.sin().exp())
        for name in ("copysign", "float_power")
    },
    **{
        name: lambda h, w, name=name: getattr(torch, name)(h * w, dim=1)[0]
        for name in ("aminmax", "sort", "cummax", "median", "max")
    },
    **{
        name: through_matrix(getattr(torch.linalg, name))
        for name in ("inv", "matrix_norm", "matrix_exp", "svdvals")
    },
    "logdet": through_matrix(torch.logdet),
    "layer_norm": lambda h, w: functional.layer_norm(h, [18], w, w.flip(0)),
    "group_norm": lambda h, w: functional.group_norm(h, 3) * w,
    "instance_norm": lambda h, w: functional.instance_norm(h.unflatten(1, (3, 6))),
    "batch_norm": lambda h, w: functional.batch_norm(h, w.detach(), w.detach().exp(), w),
    "cosine_similarity": lambda h, w: functional.cosine_similarity(h, w[None]),
    "cdist": lambda h, w: torch.cdist(h[:, None], w[None]).detach() * h[:, :1, None],
    "renorm": lambda h, w: h.renorm(2, 0, 0.5),
    "logcumsumexp": lambda h, w: h.logcumsumexp(1),
    "pooling": lambda h, w: functional.avg_pool1d(h[:, None], 2),
}


@pytest.mark.parametrize("layer", [False, True], ids=["unrolled", "layer"])
def test_library_functions_lower_exactly_or_not_at_all(layer):
    """Some have a derivative that reads a saved value without a gradient, such as a mean."""
    x, w, first = (torch.randn(s, requires_grad=True) for s in ((20, 3), (18,), (3, 18)))
    lowered = set()
    for name, operation in LIBRARY.items():

        def function(x, operation=operation):
            h = x @ first if layer else (x[:, :, None] * first).sum(1)
            value = operation(h.sin(), w).reshape(len(x), -1).sin()
            return value, torch.autograd.grad(value.sum(1), x, x[:, 0], create_graph=True)[0]

        with suppress(CannotFuseError):
            assert_same_with_gradients(function, [x], [w, first], compiles=False)
            lowered.add(name)
    assert lowered >= {"layer_norm", "matrix_norm", "float_power"}


def fused_value(function, x):
    return Fused(lambda x: [function(x)], [x])(x)[0]


@pytest.mark.parametrize(
    ("dtype", "function"),
    [
        (torch.float32, lambda k: k * (2**24 + 1) - k * 2**24),
        (torch.float32, lambda k: k * 4097 * 4097 % 2),
        (torch.float32, lambda k: k * torch.tensor([2**24 + 1, 3, 5]) == 2**24),
        (torch.float32, lambda k: (k * 2**23).sum(1, keepdim=True) + 1 - 3 * 2**23),
        (torch.float64, lambda k: k.int() * 2**16 * 2**16),
        (torch.float64, lambda k: (k * 2**31).int()),
        (torch.float64, lambda k: k.int().mul_(torch.tensor([2**31, 3, 5]))),
        (torch.float64, lambda k: k * (2**53 + 1) - 2**53),
        (torch.float64, lambda k: (k * 2.75).sum(1, keepdim=True, dtype=torch.int64)),
    ],
)
def test_integers_that_reals_would_not_hold_are_refused(dtype, function):
    with pytest.raises(CannotFuseError, match="int"):
        fused_value(lambda x: function((x > 0).long()), torch.ones(20, 3, dtype=dtype))


def test_equal_values_have_no_spread_and_it_has_no_gradient():
    x = torch.full((2, 3), 0.1, requires_grad=True)
    spread = fused_value(lambda x: x.std(1, keepdim=True), x)
    assert not spread.any() and not torch.autograd.grad(spread.sum(), x)[0].any()


def test_a_whole_quotient_is_not_rounded_down():
    x = torch.arange(1.0, 200)[:, None] * 49
    assert_close(fused_value(lambda x: (x / 49).floor(), x), x / 49)


@pytest.mark.parametrize(
    "view", [lambda r: r, lambda r: r[:, :1], lambda r: r.T.T.unsqueeze(2)[..., 0]]
)
def test_each_row_of_an_expanded_tensor_gets_its_own_gradient(view):
    x, leaf = torch.randn(20, 3), torch.randn(3).expand(20, 3).requires_grad_()
    for rates in (leaf, torch.randn(3, requires_grad=True).expand(20, 3)):
        values = fused_value(lambda x, r=rates: view(r) * x, x), view(rates) * x
        assert_close(*(torch.autograd.grad(value.sum(), rates)[0] for value in values))


class Clipped(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.view_as(x)

    @staticmethod
    def backward(ctx, gradient):
        return gradient.clamp(-1, 1)


def hooked(x):
    x = x * 2
    x.register_hook(lambda gradient: gradient.clamp(-1, 1))
    return x


@pytest.mark.parametrize("clip", [Clipped.apply, hooked])
def test_a_gradient_rule_on_a_parameter_is_refused_unless_it_was_applied_beforehand(clip):
    x, rate = torch.ones(20, 3), torch.ones((), requires_grad=True)
    with pytest.raises(CannotFuseError, match="custom autograd"):
        fused_value(lambda x: clip(rate).sin() * x, x)
    clipped = clip(rate)
    values = fused_value(lambda x: clipped * x, x), clipped * x
    assert_close(*(torch.autograd.grad(v.sum(), rate, retain_graph=True)[0] for v in values))


def test_another_library_s_operator_is_not_taken_for_torch_s_of_that_name():
    library = torch.library.Library("manifold_tests", "FRAGMENT")
    library.define("sin(Tensor x) -> Tensor")
    library.impl("sin", torch.cos, "CPU")
    with torch.no_grad(), pytest.raises(CannotFuseError, match="torch's own"):
        fused_value(torch.ops.manifold_tests.sin, torch.ones(2, 3))
