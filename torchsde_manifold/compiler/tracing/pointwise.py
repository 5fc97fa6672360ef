"""Lowering rules for operators that act on each element."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..graph.nodes import BOOL, CannotFuseError, Node
from .integers import INTEGERS
from .layers import layer_width, layerwise, shared_layer
from .values import Block, Scope, Value, elementwise

Rule = Callable[..., Any]
RULES: dict[str, Rule] = {}

# These give the same answer on integers held as reals.
_INTEGER_SAFE = {
    *("add", "sub", "mul", "neg", "abs", "sign", "sgn", "where"),
    *("maximum", "minimum", "clamp", "relu"),
}
# Other operators of integers give floats, but for these.
_STAY_INTEGERS = {
    "",
    "pow",
    "fmod",
    "fmax",
    "fmin",
    "hardtanh",
    "threshold_backward",
    "floor",
    "ceil",
    "trunc",
    "round",
}
_NUMBERS = {bool: torch.bool, int: torch.int64, complex: torch.complex64}


def rule(*names: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def promoted_dtype(operands: tuple[Any, ...]) -> torch.dtype:
    """torch's rule: within a category, tensors outrank 0-dim tensors, which outrank numbers."""
    ranked = [_rank(x) for x in operands]
    top = max(rank for rank, _ in ranked)
    dtype = reduce(torch.promote_types, [dtype for rank, dtype in ranked if rank == top])
    if dtype.is_complex:
        raise CannotFuseError("it computes with complex numbers")
    return dtype


def _rank(x: Any) -> tuple[tuple[int, int], torch.dtype]:
    if isinstance(x, (Block, Tensor)):
        dtype, standing = x.dtype, 2 if x.ndim else 1
    else:
        dtype, standing = _NUMBERS.get(type(x)) or torch.get_default_dtype(), 0
    category = 3 if dtype.is_complex else 2 if dtype.is_floating_point else dtype != torch.bool
    return (category, standing), dtype


def pointwise(
    scope: Scope,
    function: Callable[..., Node],
    *operands: Any,
    name: str = "",
    condition: Value | None = None,
    dtype: torch.dtype | None = None,
    predicate: bool = False,
) -> Block:
    """Broadcast and promote `operands`, then apply `function` to each element."""
    dtype = dtype or promoted_dtype(operands)
    if not (dtype.is_floating_point or predicate or name in _INTEGER_SAFE):
        if name in _STAY_INTEGERS:
            raise CannotFuseError(f"it computes `{name}` on {dtype}")
        dtype = torch.get_default_dtype()
    elif dtype == torch.bool and not (predicate or name in ("add", "mul", "where")):
        raise CannotFuseError(f"it computes `{name}` on {dtype}")
    tensors = [x for x in (*operands, condition) if isinstance(x, (Block, Tensor))]
    rank = max(x.ndim for x in tensors)
    axis = scope.common_axis(tensors, rank)

    width = 0 if axis == rank - 1 else layer_width(tensors)

    def read(x: Any, wanted: torch.dtype) -> Any:
        if (
            width
            and wanted == scope.dtype
            and (vector := shared_layer(scope, x, width)) is not None
        ):
            return vector
        if isinstance(x, (Block, Tensor)):
            return scope.read(x, None if axis is None else axis - rank + x.ndim, wanted)
        # Folding the user's own factor of zero would hide a NaN in the other factor.
        return scope.number(x, wanted, literal_zero=name not in ("mul", "div"))

    if dtype in INTEGERS and not predicate:
        function = partial(_without_negative_zero, function)
    arrays = [read(x, dtype) for x in operands]
    if condition is not None:
        arrays.insert(0, read(condition, torch.bool))
    cells = layerwise(function, arrays, width) if width else elementwise(function, *arrays)
    return scope.block(cells, axis, torch.bool if predicate else dtype)


def _without_negative_zero(function: Callable[..., Node], *operands: Node) -> Node:
    """An integer has none, and `atan2` or a division would show it."""
    value = function(*operands)
    return value.call("eq", 0).select(0, value) if value.kind != BOOL else value


def power(x: Node, exponent: float) -> Node:
    if exponent < 0 and 2 * exponent == int(2 * exponent) and exponent >= -16:
        return 1 / power(x, -exponent)
    if exponent in (0, 0.5, 1):
        return x.like(1) if exponent == 0 else x.call("sqrt") if exponent == 0.5 else x
    if exponent == int(exponent) and 0 < exponent <= 16:
        root = power(x, exponent // 2)
        return root * root * x if exponent % 2 else root * root
    return x.call("pow", exponent)


def hypotenuse(squares: Node) -> Node:
    """√squares, with torch's gradient of zero for a norm of zero."""
    root = squares.call("sqrt")
    return squares.call("eq", 0).select(0, root) if squares.tracked else root


def _sign(x: Node) -> Node:
    return (x > 0).select(1, (x < 0).select(x.like(-1), 0))


def _as_number(x: Node) -> Node:
    return x.graph.cast(x, x.graph.real) if x.kind == BOOL else x


def _primitive(op: str, x: Node, *others: Node) -> Node:
    return x.call(op, *others)


_FUNCTIONS: dict[str, Callable[..., Node]] = {
    **{
        name: partial(_primitive, name)
        for name in (
            *("neg", "abs", "sqrt", "exp", "expm1", "log", "log1p", "erf", "erfc"),
            *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "fmod"),
            *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "floor", "ceil", "trunc"),
        )
    },
    "round": partial(_primitive, "rint"),
    "maximum": partial(_primitive, "max"),
    "minimum": partial(_primitive, "min"),
    "mul": lambda x, y: x & y if x.kind == BOOL else x * y,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.call("sqrt"),
    "exp2": lambda x: x.like(2).call("pow", x),
    "log2": lambda x: x.call("log") / math.log(2),
    "log10": lambda x: x.call("log") / math.log(10),
    "sign": _sign,
    "sgn": _sign,
    "hypot": lambda x, y: (x * x + y * y).call("sqrt"),
    "lerp": lambda x, y, weight: x + weight * (y - x),
}
_PREDICATES: dict[str, Callable[..., Node]] = {
    **{
        name: lambda x, y, op=name: _as_number(x).call(op, _as_number(y))  # type: ignore[misc]
        for name in ("lt", "le", "eq", "ne")
    },
    "gt": lambda x, y: _as_number(x) > _as_number(y),
    "ge": lambda x, y: _as_number(x) >= _as_number(y),
    "isnan": lambda x: _as_number(x).call("ne", _as_number(x)),
    "isinf": lambda x: abs(_as_number(x)).call("eq", math.inf),
}
_LOGIC: dict[str, Callable[..., Node]] = {
    "and": lambda x, y: x & y,
    "or": lambda x, y: x | y,
    "xor": lambda x, y: (x & ~y) | (~x & y),
    "not": lambda x: ~x,
}


def _simple(name: str, scope: Scope, *operands: Any, **options: Any) -> Block:
    if options:
        raise CannotFuseError(f"it calls `{name}` with {', '.join(options)}")
    if name in _PREDICATES:
        return pointwise(scope, _PREDICATES[name], *operands, predicate=True)
    return pointwise(scope, _FUNCTIONS[name], *operands, name=name)


def _logical(name: str, bitwise: bool, scope: Scope, *operands: Any) -> Block:
    if bitwise and promoted_dtype(operands) != torch.bool:
        raise CannotFuseError("it computes with the bits of integers")
    return pointwise(scope, _LOGIC[name], *operands, dtype=torch.bool, predicate=True)


RULES.update({name: partial(_simple, name) for name in (*_FUNCTIONS, *_PREDICATES)})
RULES.update({f"logical_{name}": partial(_logical, name, False) for name in _LOGIC})
RULES.update({f"bitwise_{name}": partial(_logical, name, True) for name in _LOGIC})


@rule("add")
def add(scope: Scope, x: Any, y: Any, alpha: float = 1) -> Block:
    if alpha == 1:
        return pointwise(scope, lambda a, b: a | b if a.kind == BOOL else a + b, x, y, name="add")
    return pointwise(scope, lambda a, b, k: a + k * b, x, y, alpha, name="add")


@rule("sub")
def _sub(scope: Scope, x: Any, y: Any, alpha: float = 1) -> Block:
    return pointwise(scope, lambda a, b, k: a - k * b, x, y, alpha, name="sub")


@rule("rsub")
def _rsub(scope: Scope, x: Any, y: Any, alpha: float = 1) -> Block:
    return _sub(scope, y, x, alpha)


@rule("div")
def _div(scope: Scope, x: Any, y: Any, rounding_mode: str | None = None) -> Block:
    if rounding_mode is None:
        return pointwise(scope, lambda a, b: a / b, x, y, name="div")
    if rounding_mode == "trunc":
        return pointwise(scope, lambda a, b: (a / b).call("trunc"), x, y)
    return pointwise(scope, _floor_divide, x, y)


def _floor_divide(a: Node, b: Node) -> Node:
    """From the remainder, as in Python, so that the two agree where a / b rounds to an integer."""
    a, b = a.graph.detach(a), a.graph.detach(b)
    return b.call("eq", 0).select(a / b, ((a - _wrap_around(a, b)) / b).call("rint"))


def _wrap_around(a: Node, b: Node) -> Node:
    rest = a.call("fmod", b)
    return (((rest < 0) & (b > 0)) | ((rest > 0) & (b < 0))).select(rest + b, rest)


@rule("remainder")
def _remainder(scope: Scope, x: Any, y: Any) -> Block:
    return pointwise(scope, _wrap_around, x, y)


RULES["floor_divide"] = partial(_div, rounding_mode="floor")


@rule("pow")
def _pow(scope: Scope, x: Any, exponent: Any) -> Block:
    if isinstance(exponent, int | float) and 2 * exponent in range(-32, 33):
        dtype = promoted_dtype((x, exponent))
        return pointwise(scope, lambda a: power(a, exponent), x, name="pow", dtype=dtype)
    return pointwise(scope, partial(_primitive, "pow"), x, exponent, name="pow")


@rule("addcmul")
def _addcmul(scope: Scope, x: Any, y: Any, z: Any, value: float = 1) -> Block:
    return pointwise(scope, lambda a, b, c, k: a + k * b * c, x, y, z, value)


@rule("addcdiv")
def _addcdiv(scope: Scope, x: Any, y: Any, z: Any, value: float = 1) -> Block:
    return pointwise(scope, lambda a, b, c, k: a + k * b / c, x, y, z, value)


@rule("clamp", "clamp_min")
def _clamp(scope: Scope, x: Value, min: Any = None, max: Any = None) -> Block:
    def clamp(a: Node, *bounds: Node) -> Node:
        if min is not None:
            low = bounds[0]
            if max is not None and low.tracked:  # torch gives equal bounds no gradient here.
                low = low.call("eq", bounds[1]).select(a.graph.detach(low), low)
            a = _unless_nan(min, low, a < low).select(low, a)
        if max is not None:
            a = _unless_nan(max, bounds[-1], a > bounds[-1]).select(bounds[-1], a)
        return a

    return pointwise(scope, clamp, x, *(b for b in (min, max) if b is not None), name="clamp")


def _unless_nan(bound: Any, node: Node, beyond: Node) -> Node:
    """A bound of NaN is the result."""
    is_plain = isinstance(bound, int | float) and bound == bound
    return beyond if is_plain else beyond | node.call("ne", node)


@rule("clamp_max")
def _clamp_max(scope: Scope, x: Value, max: Any) -> Block:
    return _clamp(scope, x, None, max)


@rule("where")
def _where(scope: Scope, condition: Value, x: Any, y: Any) -> Block:
    return pointwise(scope, Node.select, x, y, name="where", condition=condition)


@rule("masked_fill")
def _masked_fill(scope: Scope, x: Value, mask: Value, value: Any) -> Block:
    return pointwise(scope, Node.select, value, x, name="where", condition=mask, dtype=x.dtype)


@rule("clone", "_to_copy")
def _copy(scope: Scope, x: Block, dtype: torch.dtype | None = None, **options: Any) -> Block:
    dtype = dtype or x.dtype
    if options.get("device") not in (None, scope.device):
        raise CannotFuseError("it moves the state to another device")
    return scope.block(scope.read(x, x.axis, dtype), x.axis, dtype)


@rule("copy", "fill")
def _overwrite(scope: Scope, target: Block, source: Any, non_blocking: bool = False) -> Block:
    return pointwise(scope, lambda _, new: new, target, source, name="where", dtype=target.dtype)


@rule("zero")
def _zero(scope: Scope, target: Block) -> Block:
    return _overwrite(scope, target, 0)


def _factory(value: float | None, source: str, scope: Scope, *args: Any, **options: Any) -> Block:
    model = None if source == "shape" else args[0]
    shape = args[0].shape if source == "like" else args[0 if model is None else 1]
    dtype = options.get("dtype") or getattr(model, "dtype", None)
    fill = args[-1] if value is None else value
    dtype = dtype or (promoted_dtype((fill,)) if value is None else torch.get_default_dtype())
    axis = scope.fresh_axis(shape)
    if isinstance(model, Block):
        if source == "like":
            axis = model.axis
        elif model.axis == 0 and tuple(shape[:1]) == model.shape[:1]:
            axis = 0
    return scope.filled(scope.number(fill, dtype), shape, axis, dtype)


def _eye(scope: Scope, *sizes: int, dtype: torch.dtype | None = None, **options: Any) -> Block:
    dtype = dtype or torch.get_default_dtype()
    zeros = scope.filled(scope.number(0, dtype), (sizes[0], sizes[-1]), None, dtype)
    np.fill_diagonal(zeros.cells, scope.number(1, dtype))
    return zeros


# New floating-point tensors are traced too, since the code may assign into them.
FACTORIES: dict[str, Rule] = {
    pattern.format(name): partial(_factory, value, source)
    for name, value in {"zeros": 0, "empty": 0, "ones": 1, "full": None}.items()
    for pattern, source in (("{}", "shape"), ("{}_like", "like"), ("new_{}", "new"))
}
FACTORIES["eye"] = _eye
FACTORIES["_efficientzerotensor"] = FACTORIES["zeros"]
FACTORIES["scalar_tensor"] = lambda scope, value, **options: _factory(
    None, "shape", scope, (), float(value), **options
)
RULES.update(FACTORIES)
