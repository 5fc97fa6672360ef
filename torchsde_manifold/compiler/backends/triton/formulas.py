"""Each scalar operation as a Triton expression, as exact as it is on the CPU."""

import math
import struct

from ...graph.nodes import BOOL, F32, F64, WORD, CannotFuseError, Node

TYPES = {F32: "tl.float32", F64: "tl.float64", BOOL: "tl.int1", WORD: "tl.uint32"}

# Triton's own `exp` and its like are approximate. These come from the GPU maker's library.
FROM_LIBRARY = (
    *("exp", "expm1", "log", "log1p", "pow", "erf", "erfc", "fmod", "trunc", "rint"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}
_INFIX |= {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_PATTERNS = {
    **{op: f"{{0}} {symbol} {{1}}" for op, symbol in _INFIX.items()},
    **{op: f"tl.{op}({{0}})" for op in ("abs", "sqrt", "floor", "ceil")},
    "neg": "{0} * -1",  # In some versions of Triton, -x is 0 - x, which loses the sign of zero.
    "not": "~{0}",
    "max": "tl.maximum({0}, {1}, tl.PropagateNan.ALL)",
    "min": "tl.minimum({0}, {1}, tl.PropagateNan.ALL)",
    "where": "tl.where({0}, {1}, {2})",
    "scale": "tl.where({0} == 0, {0}, {0} * {1})",
    "softplus": "tl.where({0} < 0, 0, {0}) + libdevice.log1p(libdevice.exp(tl.abs({0}) * -1))",
    "sigmoid": "1 / (1 + libdevice.exp({0} * -1))",
    "detach": "{0}",
    "cast": "{0}.to({type})",
    "high": "tl.umulhi({0}, {1})",
    "low": "core.mul({0}, {1}, sanitize_overflow=False)",  # Triton 3.2 has no `tl.mul`.
    "uniform": f"{{0}}.to({{type}}) * {2.0**-32} + {2.0**-33}",
}
# In float32, the plain forms are approximate.
_ROUNDED = {
    "div": "tl.div_rn({0}, {1})",
    "sqrt": "tl.sqrt_rn({0})",
    "sigmoid": "tl.div_rn(tl.full((), 1, tl.float32), 1 + libdevice.exp({0} * -1))",
}
# The integer of the same size, the codes of both for `struct`, and the length of the mantissa.
_ENCODINGS = {F32: ("tl.int32", "f", "i", 23), F64: ("tl.int64", "d", "q", 52)}


def formula(node: Node, args: list[str]) -> str:
    op, kind = node.op, node.kind
    if op in FROM_LIBRARY:
        return f"libdevice.{op}({', '.join(args)})"
    if op in ("mantissa", "exponent"):
        return _part_of_number(op, kind, args[0])
    if op not in _PATTERNS:
        raise CannotFuseError(f"there is no GPU code for the operation {op!r}")
    pattern = _ROUNDED[op] if op in _ROUNDED and kind == F32 else _PATTERNS[op]
    return pattern.format(*args, type=TYPES[kind])


def literal(value: float, kind: str) -> str:
    """A bare number would be rounded to float32."""
    if kind in (BOOL, WORD):
        return f"tl.full((), {int(value)}, {TYPES[kind]})"
    if math.isfinite(value) and repr(value) != "-0.0":
        return f"tl.full((), {value!r}, {TYPES[kind]})"
    pattern = f"tl.full((), {_bits(value, kind)}, {_ENCODINGS[kind][0]})"
    return f"{pattern}.to({TYPES[kind]}, bitcast=True)"


def _part_of_number(op: str, kind: str, x: str) -> str:
    """A positive x is mantissa · 2^exponent, with the mantissa between √½ and √2."""
    integer, _, _, length = _ENCODINGS[kind]
    least = _bits(math.sqrt(0.5), kind)
    above = f"({x}.to({integer}, bitcast=True) - {least})"
    if op == "exponent":
        return f"({above} >> {length}).to({TYPES[kind]})"
    return f"(({above} & {2**length - 1}) + {least}).to({TYPES[kind]}, bitcast=True)"


def _bits(value: float, kind: str) -> int:
    _, real, integer, _ = _ENCODINGS[kind]
    return int(struct.unpack(integer, struct.pack(real, value))[0])
