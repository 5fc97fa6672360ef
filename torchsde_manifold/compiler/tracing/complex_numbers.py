"""Complex tensors as pairs of real ones, so that neither autograd nor a kernel sees any other.

The gradient of a real result by the two parts is torch's gradient by the complex number.
"""

import itertools
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import torch_internals as internals
from ..graph.nodes import CannotFuseError
from .arguments import flatten
from .layout import contiguous_strides
from .pointwise import Rule
from .symbolic import Symbolic

# Each takes the torch function and its arguments.
COMPLEX_RULES: dict[str, Rule] = {}

# The complex tensor itself can answer these.
_FORM = {
    *("shape", "size", "dim", "ndim", "numel", "len", "dtype", "device", "layout", "element_size"),
    *("is_complex", "is_floating_point", "is_conj", "is_inference", "is_cpu", "is_cuda", "is_meta"),
    *("is_sparse", "is_nested", "hash", "repr", "format"),
}
_SYNONYMS = {
    "truediv": "div",
    "true_divide": "div",
    "absolute": "abs",
    "concat": "cat",
    "linalg_matmul": "matmul",
    "linalg_norm": "norm",
    "linalg_cross": "cross",
}
_OPERATORS = ("add", "sub", "mul", "div", "truediv", "matmul", "pow")


class Complex(Symbolic):
    re: Any
    im: Any

    def parts(self) -> tuple[Symbolic, ...]:
        return self.re, self.im


class _Pair(NamedTuple):
    """Tensors or numbers. A part that is known to be zero is None."""

    re: Any
    im: Any


def in_real_parts(func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    name = (func.__self__ if func.__name__ == "__get__" else func).__name__
    in_place = name.endswith("_") and not name.endswith("__") and name != "requires_grad_"
    name = name.strip("_") if name != "requires_grad_" else name
    if name in _FORM:
        with internals.plain_torch_functions():
            return func(*args, **kwargs)
    if name[0] in "ri" and name[1:] in _OPERATORS:
        name, in_place, args = name[1:], name[0] == "i", args[::-1] if name[0] == "r" else args
    name = _SYNONYMS.get(name, name)
    is_known = name in (_OPERATORS if in_place else COMPLEX_RULES)
    if not is_known or kwargs.get("out") is not None:
        raise CannotFuseError(f"it calls `{name}` with complex numbers")
    if not in_place:
        result = COMPLEX_RULES[name](func, *args, **kwargs)
        return _tensor(result, (args, kwargs)) if isinstance(result, _Pair) else result
    target, *others = args
    result = COMPLEX_RULES[name](func, target.clone(), *others, **kwargs)
    _assign(None, target, ..., _tensor(result, ()) if isinstance(result, _Pair) else result)
    return target


def _rule(*names: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        COMPLEX_RULES.update(dict.fromkeys(names, function))
        return function

    return register


def _joined(re: Any, im: Any) -> Any:
    """A complex view of two symbolic tensors of one form."""
    shape, dtype = tuple(re.shape), re.dtype.to_complex()
    z = internals.dataless(Complex, shape, contiguous_strides(shape), 0, dtype, re.device)
    z.tracer, z.re, z.im = re.tracer, re, im
    return z


def _tensor(pair: _Pair, given: Any) -> Tensor:
    """A new tensor, which shares no memory with what was `given`."""
    parts: list[Any] = [0.0 if x is None else x for x in pair]
    re, im = parts
    if not all(isinstance(x, Symbolic) for x in parts) or (re.shape, re.dtype) != (
        im.shape,
        im.dtype,
    ):
        blank = reduce(operator.add, (torch.zeros_like(x) for x in parts if isinstance(x, Tensor)))
        return _joined(blank + re, blank + im)
    old = {id(part) for x in flatten(given, []) if isinstance(x, Symbolic) for part in x.parts()}
    return _joined(*(x.clone() if id(x) in old else x for x in parts))


def _split(x: Any) -> _Pair:
    if isinstance(x, _Pair):
        return x
    if isinstance(x, Complex):
        return _Pair(x.re, x.im)
    if isinstance(x, complex):
        return _Pair(x.real if x.real or not x.imag else None, x.imag or None)
    if isinstance(x, Tensor) and x.is_complex():
        return _Pair(*torch.view_as_real(x.resolve_conj()).unbind(-1))
    return _Pair(x, None)


def _both(x: Any) -> _Pair:
    """With zeros for a missing part."""
    re, im = _split(x)
    zero = torch.zeros_like(re) if isinstance(re, Tensor) and im is None else 0.0
    return _Pair(zero if re is None else re, zero if im is None else im)


def _plus(a: Any, b: Any, subtract: bool = False) -> Any:
    if a is None or b is None:
        return a if b is None else -b if subtract else b
    return a - b if subtract else a + b


def _product(function: Callable[..., Any], *factors: Any) -> _Pair:
    """For a function that is linear in each of its arguments."""
    sums: list[Any] = [None, None]
    for choice in itertools.product(*(enumerate(_split(x)) for x in factors)):
        turns, parts = sum(turn for turn, _ in choice), [part for _, part in choice]
        if not any(part is None for part in parts):
            sums[turns % 2] = _plus(sums[turns % 2], function(*parts), turns % 4 > 1)
    return _Pair(*sums)


_times = partial(_product, operator.mul)


def _conjugate(z: Any) -> _Pair:
    re, im = _split(z)
    return _Pair(re, _plus(None, im, subtract=True))


def _squares(z: Any) -> Any:
    return reduce(operator.add, (x * x for x in _split(z) if x is not None))


def _root(squares: Tensor) -> Tensor:
    """Like torch's `abs` and `norm`, it has no slope at zero."""
    is_zero = squares == 0
    return squares.masked_fill(is_zero, 1).sqrt().masked_fill(is_zero, 0)


def _sum(subtract: bool, func: Any, a: Any, b: Any, *, alpha: complex = 1) -> _Pair:
    b = b if alpha == 1 else _times(b, alpha)
    return _Pair(*(_plus(x, y, subtract) for x, y in zip(_split(a), _split(b), strict=True)))


def _quotient(a: Any, b: Any) -> _Pair:
    if _split(b).im is not None:
        a, b = _times(a, _conjugate(b)), _squares(b)
    return _Pair(*(None if x is None else x / _split(b).re for x in _split(a)))


def _power(z: Any, exponent: Any) -> _Pair:
    if not (isinstance(exponent, int | float) and abs(exponent) in range(1, 17)):
        raise CannotFuseError("it takes a complex power that is not a small whole one")
    result = reduce(_times, [_split(z)] * int(abs(exponent)))
    return result if exponent > 0 else _quotient(1.0, result)


def _sign(z: Complex) -> _Pair:
    squares = _squares(z)
    return _times(z, squares.masked_fill(squares == 0, 1).rsqrt().masked_fill(squares == 0, 0))


_FORMULAS: dict[str, Callable[..., Any]] = {
    "complex": _Pair,
    "polar": lambda size, angle: _times(size, _Pair(angle.cos(), angle.sin())),
    "real": lambda z: z.re,
    "imag": lambda z: z.im,
    "mul": _times,
    "div": _quotient,
    "reciprocal": partial(_quotient, 1.0),
    "pow": _power,
    "square": lambda z: _times(z, z),
    "conj_physical": _conjugate,
    "resolve_conj": lambda z: z,
    "abs": lambda z: _root(_squares(z)),
    "angle": lambda z: torch.atan2(z.im, z.re),
    "sgn": _sign,
    "exp": lambda z: _times(z.re.exp(), _Pair(z.im.cos(), z.im.sin())),
    "sin": lambda z: _Pair(z.re.sin() * z.im.cosh(), z.re.cos() * z.im.sinh()),
    "cos": lambda z: _Pair(z.re.cos() * z.im.cosh(), -z.re.sin() * z.im.sinh()),
    "matmul": partial(_product, torch.matmul),
    "linalg_vecdot": lambda a, b, dim=-1: _product(
        partial(torch.linalg.vecdot, dim=dim), _conjugate(a), b
    ),
    "linear": lambda x, weight, bias=None: _sum(
        False, None, _product(torch.nn.functional.linear, x, weight), bias
    ),
    "view_as_complex": lambda x: _joined(x[..., 0], x[..., 1]),
    "mH": lambda z: z.mT.conj(),
    "adjoint": lambda z: z.mT.conj(),
    "normalize": lambda z, p=2, dim=1, eps=1e-12: _quotient(z, z.norm(p, dim, True).clamp_min(eps)),
    "requires_grad": lambda z: z.re.requires_grad or z.im.requires_grad,
    "grad_fn": lambda z: z.re.grad_fn or z.im.grad_fn,
    "version": lambda z: z.re._version + z.im._version,
}


def _by_formula(name: str, func: Any, *args: Any, out: None = None, **options: Any) -> Any:
    return _FORMULAS[name](*args, **options)


COMPLEX_RULES.update({name: partial(_by_formula, name) for name in _FORMULAS})
COMPLEX_RULES.update(add=partial(_sum, False), sub=partial(_sum, True))


@_rule(
    *("reshape", "view", "flatten", "unflatten", "squeeze", "unsqueeze", "expand", "getitem"),
    *("transpose", "permute", "movedim", "T", "mT", "diagonal", "narrow", "select", "contiguous"),
    *("split", "chunk", "unbind", "roll", "flip", "repeat", "index_select", "diag_embed"),
    *("tril", "triu", "sum", "mean", "cumsum", "diff", "neg", "clone", "detach"),
    *("zeros_like", "empty_like", "new_zeros", "new_empty"),
)
def _on_each_part(func: Any, z: Any, *args: Any, **options: Any) -> Any:
    """For a function that is linear, with real coefficients. Its views are views of the parts."""
    others = flatten((args, options), [])
    dtypes = [x.dtype.to_real() for x in others if isinstance(x, Tensor)]
    has_dtype = any(isinstance(x, torch.dtype) for x in others)
    if has_dtype or any(x.is_floating_point for x in dtypes) or not isinstance(z, Complex):
        return _with_dtype(func, z, *args, **options)
    re, im = (func(part, *args, **options) for part in z.parts())
    return _joined(re, im) if isinstance(re, Tensor) else tuple(map(_joined, re, im))


def _with_dtype(func: Any, x: Tensor, *args: Any, dtype: Any = None, **options: Any) -> Any:
    if dtype is None or not func.__name__.startswith(("new_", "zeros_", "empty_")):
        raise CannotFuseError(f"it calls `{func.__name__}` with complex numbers and options")
    return func(_split(x).re, *args, dtype=dtype.to_real(), **options).to(dtype)


@_rule("ones_like", "new_ones")
def _ones(func: Any, x: Tensor, *args: Any, dtype: Any = None, **options: Any) -> Tensor:
    return _with_dtype_of(func(_split(x).re, *args, **options), dtype or x.dtype)


@_rule("full_like")
def _full(func: Any, x: Tensor, fill_value: Any, dtype: Any = None) -> Tensor:
    return torch.ones_like(x, dtype=dtype or x.dtype).mul_(fill_value)


@_rule("expand_as", "view_as", "reshape_as")
def _shaped_as(func: Any, x: Tensor, model: Tensor) -> Tensor:
    return getattr(x, func.__name__.removesuffix("_as"))(model.shape)


@_rule("cat", "stack")
def _together(func: Any, tensors: Any, *args: Any, **options: Any) -> _Pair:
    return _Pair(
        *(func(parts, *args, **options) for parts in zip(*map(_both, tensors), strict=True))
    )


@_rule("where")
def _where(func: Any, *args: Any) -> _Pair:
    condition, a, b = args if func is torch.where else (args[1], args[0], args[2])
    return _Pair(
        *(torch.where(condition, *parts) for parts in zip(_both(a), _both(b), strict=True))
    )


@_rule("bmm", "mm", "cross")
def _bilinear(func: Any, a: Any, b: Any, *args: Any, **options: Any) -> _Pair:
    return _product(lambda x, y: func(x, y, *args, **options), a, b)


@_rule("einsum")
def _einsum(func: Any, labels: str, *operands: Any) -> _Pair:
    factors = operands[0] if isinstance(operands[0], (list, tuple)) else operands
    return _product(partial(func, labels), *factors)


@_rule("norm", "linalg_vector_norm")
def _norm(
    func: Any, z: Complex, ord: Any = None, dim: Any = None, keepdim: bool = False, **options: Any
) -> Tensor:
    ord, is_vector = options.pop("p", ord), isinstance(dim, int)
    if any(x is not None for x in options.values()) or not (ord in (None, "fro") or is_vector):
        raise CannotFuseError("it takes a complex norm with options")
    if ord in (None, 2, "fro"):
        return _root(_squares(z).sum(dim, keepdim))
    return torch.linalg.vector_norm(z.abs(), ord, dim, keepdim)


@_rule("conj")
def _conjugate_view(func: Any, z: Complex) -> Tensor:
    im = -z.im
    im.cells.is_mirrored = z.im.cells.is_mirrored = True
    return _joined(z.re, im)


@_rule("view_as_real")
def _real_view(func: Any, z: Complex) -> Tensor:
    pairs: Any = torch.stack(z.parts(), -1)
    for x in (pairs, *z.parts()):
        x.cells.is_mirrored = True
    return pairs


@_rule("to", "type_as", "cfloat", "cdouble")
def _convert(func: Any, x: Tensor, *args: Any, **options: Any) -> Tensor:
    dtype = {"cfloat": torch.complex64, "cdouble": torch.complex128}.get(func.__name__, x.dtype)
    for arg in (*args, *options.values()):
        place = arg.device if isinstance(arg, Tensor) else arg
        if not (isinstance(arg, torch.dtype) or place == x.device):
            raise CannotFuseError("it moves or copies complex numbers with `to`")
        dtype = arg if isinstance(arg, torch.dtype) else getattr(arg, "dtype", dtype)
    return _with_dtype_of(x, dtype)


def _with_dtype_of(x: Tensor, dtype: torch.dtype) -> Tensor:
    if x.dtype == dtype:
        return x
    if not isinstance(x, Symbolic) or not (x.is_complex() or dtype.is_complex):
        return x.to(dtype)
    if not dtype.is_complex:
        raise CannotFuseError("it discards an imaginary part")
    return _tensor(_Pair(*(part.to(dtype.to_real()) for part in _both(x))), x)


@_rule("setitem")
def _assign(func: Any, target: Any, index: Any, value: Any) -> None:
    if not isinstance(target, Complex):
        raise CannotFuseError("it writes complex numbers into a tensor that is not like the state")
    # The parts of the value may be views of the target's.
    re, im = (x.clone() if isinstance(x, Symbolic) else x for x in _both(value))
    target.re[index], target.im[index] = re, im


@_rule("requires_grad_")
def _track(func: Any, z: Complex, requires_grad: bool = True) -> Tensor:
    for part in z.parts():
        part.requires_grad_(requires_grad)
    return z


@_rule("grad")
def _gradient(func: Any, outputs: Any, inputs: Any = None, **options: Any) -> tuple[Any, ...]:
    if func is not torch.autograd.grad or any(x.is_complex() for x in outputs):
        raise CannotFuseError("it takes the gradient of a complex result")
    wanted = [x.parts() for x in inputs]
    options |= {"allow_unused": True, "materialize_grads": True}
    found = iter(func(outputs, [part for parts in wanted for part in parts], **options))
    groups = [[next(found) for _ in parts] for parts in wanted]
    return tuple(_tensor(_Pair(*x), x) if len(x) == 2 else x[0] for x in groups)
