"""Simplifies operations as a graph is built."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .nodes import Node

_SMALL_POWERS_OF_TWO = {2.0**power for power in range(-4, 5)}
_ROUNDINGS = ("floor", "ceil", "trunc", "rint")
_FOLDS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(operator, name)
        for name in ("add", "sub", "mul", "neg", "lt", "le", "eq", "ne")
    },
    "abs": abs,
    "not": operator.not_,
}


def simplify(op: str, kind: str, args: tuple[Node, ...]) -> Node | None:
    """A cheaper node for this operation, if there is one."""
    if not (args[0].varying and args[-1].varying):
        return _with_shared(op, kind, args)
    if op in _ROUNDINGS and args[0].op == "mul":
        return _round_quotient(op, *args[0].args)
    if op == "neg" and args[0].op == "neg":
        return args[0].args[0]
    if (op == "abs" or (op == "mul" and args[0].op == args[1].op == "abs")) and not (
        args[0].tracked or args[-1].tracked
    ):
        return _absolute(op, args[0], args[-1])
    return _factor_out(op, *args) if op in ("add", "sub", "mul", "div") else None


def _with_shared(op: str, kind: str, args: tuple[Node, ...]) -> Node | None:
    a, b = args[0], args[-1]
    if op in _FOLDS and a.op == b.op == "constant":
        return a.graph.constant(_FOLDS[op](*(arg.payload for arg in args)), kind)
    if op == "sub":
        return a if b.equals(0) else -b if a.equals(0) else None
    if op == "div":
        if b.op == "constant" and b.payload != 0 and math.isfinite(1 / b.payload):
            return a * (1 / b.payload)
        if a.equals(0):
            return a
        return a * (1 / b) if a.varying else None
    if op in ("add", "mul", "and", "or"):
        for first, second in ((a, b), (b, a)):
            if first.equals(1 if op in ("mul", "and") else 0):
                return second
            if op != "add" and first.equals(1 if op == "or" else 0):
                return first
            if op == "mul" and first.equals(-1):
                return -second
            if op == "mul" and second.op == "mul" and second.varying:
                # Gather a literal with the other shared factor, outside the path loop.
                inner, rest = sorted(second.args, key=lambda arg: arg.varying)
                if inner.varying or "constant" not in (first.op, inner.op):
                    continue
                if first.op != inner.op and _is_small_power_of_two(first):
                    return None
                if first.op != inner.op and _is_small_power_of_two(inner):
                    return first * rest * inner
                return (first * inner) * rest
    return None


def _round_quotient(op: str, *factors: Node) -> Node | None:
    """a × (1 / b) may miss the whole number that a / b is, so the division is restored."""
    inverse, a = sorted(factors, key=lambda factor: factor.varying)
    if inverse.varying or inverse.op != "div" or not inverse.args[0].equals(1):
        return None
    return a.graph.verbatim("div", a.kind, (a, inverse.args[1])).call(op)


def _absolute(op: str, a: Node, b: Node) -> Node | None:
    """|a||b| = |ab| and |x²| = x², which a constraint has mostly computed already."""
    if op == "mul":
        return abs(a.args[0] * b.args[0])
    if a.op == "mul" and a.args[0] is a.args[1]:
        return a
    power, rest = _power_of_two_times(a)
    return None if power == 1 else abs(rest) * abs(power)


def _factor_out(op: str, a: Node, b: Node) -> Node | None:
    """Move powers of two outwards, where they meet or cancel. It is exact, short of overflow."""
    if op == "add" and a is b:
        return a * 2
    (p, x), (q, y) = _power_of_two_times(a), _power_of_two_times(b)
    if p == q == 1:
        return None
    if op == "div":
        return x / y * (p / q)
    if op != "mul":
        return x.call(op, y) * p if p == q else None
    # A quotient tends to scale a whole vector, so it takes the factor for all its entries.
    if "div" in (x.op, y.op):
        quotient, other = (y, x) if y.op == "div" else (x, y)
        return None if other in (a, b) else other * (quotient * (p * q))
    return x * y * (p * q)


def _power_of_two_times(node: Node) -> tuple[float, Node]:
    if node.op == "mul":
        for factor, rest in (node.args, node.args[::-1]):
            if _is_small_power_of_two(factor):
                return factor.payload, rest
    return 1, node


def _is_small_power_of_two(node: Node) -> bool:
    return node.op == "constant" and abs(node.payload) in _SMALL_POWERS_OF_TWO
