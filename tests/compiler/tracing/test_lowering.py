"""Lowered expressions against eager torch, in values and in gradients."""

import math
import random
from contextlib import suppress

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same_with_gradients, cpu_kernels, interpreted_then_compiled
from torch.nn import functional

from torchsde_manifold.compiler.graph.nodes import CannotFuseError

pytestmark = cpu_kernels


def filled(a, b, w):
    out = torch.empty_like(a)
    out[:, 0], out[..., 1:] = b[:, 2], a[:, :2] * w[0, 0]
    out[:, [0, 2]] *= b[:, :2].cos()
    out[a > 0.5] = 0.25
    return out


def matrix(a, b):
    return torch.stack([a, b, a * b + 1], 1)


# Each takes two tensors (batch, 3) and a learnable matrix (3, 3), and gives one (batch, 3).
OPERATIONS = {
    "arithmetic": lambda a, b, w: (
        2.5 - a * b / (1.5 + b * b) + torch.addcmul(a, b, w[1], value=0.3)
    ),
    "powers": lambda a, b, w: (
        a**3 + (1 + b * b) ** -1.5 + (1 + a * a) ** 0.37 + 1.3**b + (2 + a.sin()) ** b.cos()
    ),
    "roots": lambda a, b, w: (1 + a * a).sqrt() + (2 + b * b).rsqrt() + torch.hypot(a, 1 + b.abs()),
    "exponentials": lambda a, b, w: (
        a.exp() - b.expm1() + a.exp2() + b.sigmoid() + a.erf() * b.erfc()
    ),
    "logarithms": lambda a, b, w: (
        (1 + a * a).log() + (b * b).log1p() + (2 + a.cos()).log2() + (2 + b.sin()).log10()
    ),
    "circular": lambda a, b, w: (
        a.sin() * b.cos() + (a.sin() / 2).asin() + (b.cos() / 2).acos() + a.sin().tan()
    ),
    "angles": lambda a, b, w: torch.atan2(a, 2 + b.sin()) + b.atan() + (a + 0.123) % 0.7,
    "hyperbolic": lambda a, b, w: (
        a.sinh() - a.cosh() * b.tanh() + b.asinh() + (2 + a * a).acosh() + (b.sin() / 2).atanh()
    ),
    "activations": lambda a, b, w: (
        functional.softplus(a)
        + functional.silu(b)
        + functional.gelu(a)
        + b.relu()
        + functional.elu(a)
        + functional.leaky_relu(b)
    ),
    "softmax": lambda a, b, w: a.softmax(1) + b.log_softmax(-1) + a.logsumexp(1, True),
    "norms": lambda a, b, w: (
        a * b.norm(dim=1, keepdim=True)
        + functional.normalize(a + 3)
        + torch.linalg.norm(b, 1, 1)[:, None]
        + a.norm(p=4, dim=-1)[:, None]
    ),
    "reductions": lambda a, b, w: (
        a.cumsum(1) + (a.sum(1) * b.mean(1) + b.prod(1) + a.amax(1) + b.amin(1))[:, None]
    ),
    "spread": lambda a, b, w: a * b.var(1, keepdim=True) + (a + b).std(1, correction=0)[:, None],
    "choices": lambda a, b, w: (
        torch.where((a > 0.1) & ~(b >= 0.2), a, 0.3 * b)
        + a.clamp(-0.4, 0.6)
        + torch.maximum(a, b + 0.01)
        + (b > 0.3) * a
    ),
    "steps": lambda a, b, w: (
        (a + 0.11).floor() * b * a + (b + 0.13).round() + (a + 0.17).sign() * b.abs()
    ),
    "products": lambda a, b, w: (
        a @ w + (w @ b.T).T + (a @ w[0])[:, None] + functional.linear(b, w, w[2])
    ),
    "einsum": lambda a, b, w: (
        torch.einsum("bi,ij,bj->b", a, w, b)[:, None] * torch.einsum("bi,bj->bij", a, b).sum(1)
    ),
    "matrices": lambda a, b, w: (
        (matrix(a, b) @ w @ matrix(b, a).mT).diagonal(dim1=1, dim2=2)
        + (w @ matrix(a, b)).tril().sum(2)
    ),
    "cross": lambda a, b, w: torch.cross(a, b, dim=1) + torch.linalg.cross(a, w[0].expand_as(a)),
    "det": lambda a, b, w: (
        a * torch.det(matrix(a, b) + w)[:, None]
        + torch.linalg.det(matrix(a, b)[:, :2, 1:])[:, None]
    ),
    "shuffles": lambda a, b, w: (
        torch.cat([a[:, 2:], b[:, ::2]], 1) + a.roll(1, 1) * b.flip(1) + a[:, [2, 0, 0]]
    ),
    "unbind": lambda a, b, w: torch.stack(
        [x * y for x, y in zip(a.unbind(1), b.T.flip(0), strict=True)], -1
    ),
    "reshapes": lambda a, b, w: (
        torch.cat([a, b], 1).reshape(-1, 3, 2).transpose(1, 2).flatten(1).chunk(2, 1)[1]
        + a[:, :1].repeat(1, 3)
    ),
    "padding": lambda a, b, w: (
        functional.pad(a[:, 1:], (1, 0), value=0.3)
        + torch.diag_embed(b).sum(1)
        + a.diff(dim=1, append=b[:, :1])
    ),
    "assignment": filled,
}


def compare(expression, batch, seed=0, compiles=True):
    """Values, the traced autograd gradient, and the kernel's own gradients of both."""
    torch.manual_seed(seed)
    inputs = [torch.randn(shape, requires_grad=True) for shape in ((batch, 3), (batch, 3), (3, 3))]

    def function(a, b):
        value = expression(a, b, inputs[2])
        return value, torch.autograd.grad(value, a, b.cos(), create_graph=True)[0]

    assert_same_with_gradients(function, inputs[:2], inputs[2:], compiles)


@pytest.mark.parametrize("name", OPERATIONS)
def test_operation(name):
    for batch in (37, 1, 5):
        compare(OPERATIONS[name], batch, compiles=batch == 37)


@settings(max_examples=50)
@given(seed=st.integers(0, 2**20))
def test_random_expressions_interpreted(seed):
    compare_random(seed, compiles=False)


@settings(max_examples=4)
@given(seed=st.integers(0, 2**20))
def test_random_expressions_compiled(seed):
    compare_random(seed, compiles=True)


def compare_random(seed, compiles):
    choose = random.Random(seed)
    recipe = [(choose.choice(list(OPERATIONS)), choose.randrange(2 + i)) for i in range(3)]

    def expression(a, b, w):
        values = [b, a]
        for name, other in recipe:
            values.append(OPERATIONS[name](values[-1], values[other].flip(1), w).sin())
        return values[-1]

    compare(expression, choose.choice([2, 17, 64]), seed, compiles)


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
        name: lambda h, w, name=name: getattr(functional, name)(h * w)
        for name in (
            *("logsigmoid", "mish", "selu", "celu", "hardswish", "hardtanh"),
            *("relu6", "softsign", "softshrink", "tanhshrink", "hardshrink", "glu"),
        )
    },
    **{
        name: lambda h, w, name=name: getattr(torch, name)(h.sigmoid() * w.sigmoid())
        for name in ("logit", "erfinv", "lgamma", "sinc", "frac", "nan_to_num", "square")
    },
    **{
        name: lambda h, w, name=name: getattr(torch, name)(h.exp(), w.sin().exp())
        for name in ("xlogy", "logaddexp", "fmax", "copysign", "float_power", "remainder")
    },
    **{
        name: lambda h, w, name=name: getattr(torch, name)(h * w, dim=1)[0]
        for name in ("var_mean", "std_mean", "aminmax", "sort", "cummax", "median", "max")
    },
    **{
        name: through_matrix(getattr(torch.linalg, name))
        for name in ("inv", "matrix_norm", "matrix_exp", "svdvals")
    },
    "cholesky": through_matrix(lambda m: torch.linalg.cholesky_ex(m @ m.mT)[0]),
    "logdet": through_matrix(torch.logdet),
    "layer_norm": lambda h, w: functional.layer_norm(h, [18], w, w.flip(0)),
    "plain layer_norm": lambda h, w: functional.layer_norm(h, [18]),
    "group_norm": lambda h, w: functional.group_norm(h, 3) * w,
    "rms_norm": lambda h, w: functional.rms_norm(h, [18], w),
    "instance_norm": lambda h, w: functional.instance_norm(h.unflatten(1, (3, 6))),
    "batch_norm": lambda h, w: functional.batch_norm(h, w.detach(), w.detach().exp(), w),
    "prelu": lambda h, w: functional.prelu(h, w),
    "tanh gelu": lambda h, w: functional.gelu(h, approximate="tanh"),
    "cosine_similarity": lambda h, w: functional.cosine_similarity(h, w[None]),
    "cdist": lambda h, w: torch.cdist(h[:, None], w[None]).detach() * h[:, :1, None],
    "renorm": lambda h, w: h.renorm(2, 0, 0.5),
    "losses": lambda h, w: functional.huber_loss(h, w.expand_as(h), reduction="none"),
    "logcumsumexp": lambda h, w: h.logcumsumexp(1),
    "cumprod": lambda h, w: h.cumprod(1),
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
    assert lowered >= {"layer_norm", "plain layer_norm", "rms_norm", "mish", "var_mean"}
