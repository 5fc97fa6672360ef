"""The operations of a graph in NumPy and in torch, for the evaluator."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..graph.nodes import BOOL, F32, F64, WORD
from ..philox import WORD_MASK

Array = Any

_BITS, _MASK = np.uint64(32), np.uint64(WORD_MASK)


class Library(NamedTuple):
    """An array library. An operation that is not among `functions` has its name in `module`."""

    module: Any
    dtypes: dict[str, Any]
    functions: dict[str, Callable[..., Array]]

    def __call__(self, op: str) -> Callable[..., Array]:
        return self.functions.get(op) or _COMMON.get(op) or getattr(self.module, op)


def _by_torch(function: Callable[[Tensor], Tensor], x: Array) -> Array:
    return function(torch.from_numpy(np.array(x))).numpy()


def _scale(cotangent: Array, factor: Array) -> Array:
    product = cotangent * factor
    return np.where(cotangent == 0, cotangent, product) if np.isnan(product).any() else product


def _pack(paths: int, *scalars: Array) -> Array:
    layer = np.empty((len(scalars), paths), scalars[0].dtype)
    for row, scalar in zip(layer, scalars, strict=True):
        row[:] = scalar
    return layer


def _mantissa(module: Any, x: Array) -> Array:
    fraction = module.frexp(x)[0]
    return fraction + fraction * (fraction < 0.5**0.5)


def _exponent(module: Any, x: Array) -> Array:
    fraction, power = module.frexp(x)
    return module.asarray(module.where(fraction < 0.5**0.5, power - 1, power), dtype=x.dtype)


_COMMON: dict[str, Callable[..., Array]] = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "lt", "le", "eq", "ne")},
    "div": operator.truediv,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "sum": lambda layer: layer.sum(0),
    "outer": lambda left, right: left @ right.T,
}

NUMPY = Library(
    np,
    {F32: np.float32, F64: np.float64, BOOL: np.bool_, WORD: np.uint64},
    {
        "max": np.maximum,
        "min": np.minimum,
        "pow": np.power,
        **{f"a{op}": getattr(np, f"arc{op}") for op in ("sin", "cos", "tan", "tan2")},
        **{f"a{op}": getattr(np, f"arc{op}") for op in ("sinh", "cosh", "tanh")},
        **{op: partial(_by_torch, getattr(torch, op)) for op in ("erf", "erfc")},
        "sigmoid": lambda x: 1 / (1 + np.exp(-x)),
        "softplus": lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
        "mantissa": partial(_mantissa, np),
        "exponent": partial(_exponent, np),
        "scale": _scale,
        "pack": _pack,
        "cast": np.asarray,
        "detach": lambda x: x,
        "high": lambda a, b: a * b >> _BITS,
        "low": lambda a, b: a * b & _MASK,
        "constant": lambda value, dtype, like: np.array(value, dtype),
        "range": lambda span, like: np.arange(span.start, span.stop),
        "contiguous": np.ascontiguousarray,
        "cat": np.concatenate,
    },
)

TORCH = Library(
    torch,
    # The products of int64 wrap around, and so keep all 64 bits.
    {F32: torch.float32, F64: torch.float64, BOOL: torch.bool, WORD: torch.int64},
    {
        "max": torch.maximum,
        "min": torch.minimum,
        "rint": torch.round,
        "softplus": partial(torch.nn.functional.softplus, threshold=40),  # Exact to rounding.
        "mantissa": partial(_mantissa, torch),
        "exponent": partial(_exponent, torch),
        "scale": lambda a, b: a * torch.where((a == 0) & ~b.isfinite(), 0.0, b),
        "pack": lambda paths, *scalars: torch.stack([x.expand(paths) for x in scalars]),
        "cast": lambda x, dtype: x.to(dtype),
        "high": lambda a, b: a * b >> 32 & WORD_MASK,
        "low": lambda a, b: a * b & WORD_MASK,
        "constant": lambda value, dtype, like: torch.full(
            (), value, dtype=dtype, device=like.device
        ),
        "range": lambda span, like: torch.arange(span.start, span.stop, device=like.device),
        "contiguous": lambda x: x,
        "broadcast_to": Tensor.expand,  # The old `vmap` of `torch.autograd` knows only this form.
    },
)
