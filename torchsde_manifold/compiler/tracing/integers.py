"""Integers are held as reals, which is exact for as long as they stay small."""

import math
from collections.abc import Iterable

import torch

from ..graph.nodes import BOOL, F32, CannotFuseError, Node, reachable

INTEGERS = (torch.int32, torch.int64)


class Magnitudes:
    """An upper bound on the size of each integer, from those of the leaves."""

    def __init__(self, real: str) -> None:
        self._exact = 2.0 ** (24 if real == F32 else 53)
        self._bounds: dict[Node, float] = {}

    def declare(self, leaves: Iterable[Node], bound: float) -> None:
        self._bounds.update(dict.fromkeys(leaves, bound))

    def require_exact(self, nodes: Iterable[Node], dtype: torch.dtype) -> None:
        nodes, bounds = list(nodes), self._bounds
        for node in reachable(nodes, lambda x: x not in bounds and x.kind != BOOL):
            bounds[node] = _bound(node, [bounds[x] for x in node.args if x.kind != BOOL])
        limit = min(self._exact, torch.iinfo(dtype).max)
        if not all(bounds[node] < limit for node in nodes):
            raise CannotFuseError("it computes with integers that may be too large to stay exact")


def _bound(node: Node, sizes: list[float]) -> float:
    if node.op == "constant":
        return abs(node.payload)
    if node.op == "coupled":  # It is refused for its own reason, if a result needs it.
        return 0
    if node.op in ("add", "sub"):
        return sum(sizes)
    if node.op == "mul":
        return math.prod(sizes)
    if node.op == "sum":
        return sizes[0] * node.args[0].width
    if node.op in ("neg", "abs", "max", "min", "where", "cast", "pack", "element", "gather"):
        return max(sizes)
    return math.inf
