"""The layers of a network, as wide nodes that a kernel computes in loops.

A tensor's cells stay scalar: they are the elements of a wide node. So every rule works on a layer,
and those that know of wide nodes merely keep the kernel short.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ..graph.nodes import Node
from .layout import Cells
from .values import Block, Scope, Value, elementwise

# Narrower layers are unrolled, which lets zeros fold away.
_NARROWEST = 16


def suits_a_layer(scope: Scope, matrix: Tensor) -> bool:
    """Whether products with `matrix`, which all paths share, should be loops."""
    return (
        matrix.dtype == scope.dtype
        and max(matrix.shape) >= _NARROWEST
        and not scope.is_constant_diagonal(matrix)
    )


def apply_matrix(scope: Scope, matrix: Tensor, transposed: bool, rows: Cells) -> Cells:
    """The product of `matrix` with each row along the last axis."""
    graph, weights = scope.graph, scope.matrix(matrix)
    return _map_rows(
        lambda row: graph.elements(graph.dense(weights, graph.pack(row), transposed)), rows
    )


def layer_width(operands: Sequence[Value]) -> int:
    """The length of the last axis, if some operand has a layer along it; otherwise zero."""
    for x in operands:
        if isinstance(x, Block) and x.ndim and x.axis != x.ndim - 1 and x.cells.size:
            row = x.cells[(0,) * (x.ndim - 1)]
            if len(row) >= _NARROWEST and row[0].op == row[-1].op == "element":
                return len(row)
    return 0


def shared_layer(scope: Scope, x: Any, width: int) -> Cells | None:
    """A vector such as a bias as one wide node, or None if `x` is not such a vector."""
    if not (isinstance(x, Tensor) and x.shape[-1:] == (width,) == (x.numel(),)):
        return None
    if not suits_a_layer(scope, x):
        return None
    one = scope.graph.pack([scope.number(1, x.dtype)])
    return np.full((1,) * x.ndim, scope.graph.dense(scope.matrix(x), one, transposed=True), object)


def layerwise(function: Callable[..., Node], arrays: Sequence[Any], width: int) -> Cells:
    """`elementwise`, with one call for each whole row along the last axis."""

    def joined(row: list[Node]) -> list[Node]:
        return [row[0] if len(set(row)) == 1 else row[0].graph.pack(row)]

    def parted(row: list[Node]) -> list[Node]:
        return row[0].graph.elements(row[0]) if row[0].width else row * width

    wide = [_map_rows(joined, x) if np.ndim(x) else x for x in arrays]
    return _map_rows(parted, elementwise(function, *wide))


def _map_rows(function: Callable[[list[Node]], list[Node]], cells: Cells) -> Cells:
    rows = [function(row) for row in cells.reshape(-1, cells.shape[-1]).tolist()]
    flat = np.fromiter((node for row in rows for node in row), object)
    return flat.reshape(*cells.shape[:-1], -1)
