"""The values of a trace of a large state, and how their elements are grouped into wide nodes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...graph.nodes import F64, Node
from ...graph.sites import Cells, SiteGraph, first_cell
from ..integers import INTEGERS
from ..layout import Shape
from ..values import Block, Scope, Value

Nodes = NDArray[Any]

# Up to this many values of one site, such as x, y and z, each get a node of their own.
MOST_COMPONENTS = 16
_LONGEST_COMPONENT_AXIS = 9


def has_few_paths(like: Tensor) -> bool:
    """Whether a vector of its paths would leave about half of the lanes idle, or more."""
    vector = 64 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 32
    return like.is_cpu and len(like) * like.element_size() <= vector * 5 // 8


@dataclass
class SiteBlock(Block):
    graph: SiteGraph

    def varies(self) -> bool:
        if self.cells.size and self.graph.owner(self.cells.flat[0]).varying:
            return True
        return any(node.varying for node in self.graph.owners(self.cells))


class SiteScope(Scope):
    """Its cells are integers. `scalars` is a scope for the scalar rules, on the same graph."""

    graph: SiteGraph
    # Tracing keeps eight bytes for each element of a path, and a kernel a whole vector.
    largest = 2**22

    def __init__(self, like: Tensor, differentiable: bool) -> None:
        super().__init__(like)
        self.differentiable = differentiable
        self.graph = SiteGraph(self.graph.real, has_few_paths(like))
        self.scalars = _Scalars(self, like)

    def block(self, cells: Any, axis: int | None, dtype: torch.dtype) -> SiteBlock:
        cells = self._coded(cells)
        shape = tuple(n * self.batch if i == axis else n for i, n in enumerate(cells.shape))
        self.collapse(shape, axis)
        return self.known_block(cells, axis, shape, dtype)

    def known_block(self, cells: Cells, axis: int | None, shape: Shape, dtype: Any) -> SiteBlock:
        return SiteBlock(cells, axis, shape, dtype, self.graph)

    def filled(self, node: Any, shape: Sequence[int], axis: int | None, dtype: Any) -> SiteBlock:
        sizes = self.collapse(shape, axis)
        return self.block(np.full(sizes, self._coded(node)), axis, dtype)

    def read(self, x: Value, axis: int | None, dtype: torch.dtype | None = None) -> Cells:
        cells = self._coded(super().read(x, axis))
        if dtype is None or dtype == x.dtype:
            return cells

        def cast(nodes: Any) -> Block:
            return small(self.scalars.read(small(nodes, x.dtype), None, dtype), dtype)

        return over_sites(self.graph, cast, [cells], 0)[0][0]

    def number(self, value: float, dtype: torch.dtype, literal_zero: bool = True) -> Any:
        return first_cell(super().number(value, dtype, literal_zero))

    def columns(self, shape: Shape, dtype: torch.dtype, tracked: bool) -> Cells:
        leaves = self._leaves("column", len(self.inputs), shape, dtype, tracked)
        self.inputs.append(leaves)
        return self._cells_of(leaves, shape, dtype)

    def coupled(self, dtype: torch.dtype) -> Any:
        return first_cell(self.graph.coupled(self.kind(dtype)))

    def detached(self, cells: Cells) -> Cells:
        return self.graph.detached(cells)

    def tracks(self, cells: Cells) -> bool:
        return any(node.tracked for node in self.graph.owners(cells))

    def _capture(self, x: Tensor, axis: int | None) -> Cells:
        if x.dtype not in INTEGERS or not x.numel():
            return super()._capture(x, axis)
        self._note_read(x)
        reals = x.to(self.dtype)
        self.christen(reals, (self.name(x), self.dtype), [x])
        cells = self._coded(super()._capture(reals, axis))
        leaves = [node for node in self.graph.owners(cells) if node.op != "constant"]
        self._magnitudes.declare(leaves, float(x.double().abs().max()))
        self._magnitudes.require_exact(leaves, x.dtype)
        return cells

    def _capture_shared(self, x: Tensor, axis: int | None, shape: Shape, tracked: bool) -> Cells:
        if math.prod(shape) <= MOST_COMPONENTS:
            return self._coded(super()._capture_shared(x, axis, shape, tracked))
        self.shared.append((x, axis))
        leaves = self._leaves("vector", self.parameter_count, shape, x.dtype, tracked)
        self.parameter_count += math.prod(shape)
        return self._cells_of(leaves, shape, x.dtype)

    def _leaves(
        self, op: str, place: int, shape: Shape, dtype: torch.dtype, tracked: bool
    ) -> list[Node]:
        size, kind = math.prod(shape), F64 if self.kind(dtype) == F64 else self.graph.real
        return (
            [self.graph.wide_leaf(op, kind, place, size, op == "column", tracked)] if size else []
        )

    def _cells_of(self, leaves: list[Node], shape: Shape, dtype: torch.dtype) -> Cells:
        if not leaves:
            return np.empty(shape, np.int64)
        return self.graph.cells(self.graph.cast(leaves[0], self.kind(dtype))).reshape(shape)

    def _coded(self, cells: Any) -> Cells:
        cells = np.asarray(cells)
        if cells.dtype == object and cells.size and isinstance(cells.flat[0], Node):
            return np.array([self.graph.cells(x)[0] for x in cells.flat]).reshape(cells.shape)
        return cells.astype(np.int64, copy=False)


class _Scalars(Scope):
    graph: SiteGraph

    def __init__(self, owner: SiteScope, like: Tensor) -> None:
        super().__init__(like)
        self._owner, self.graph, self.batch, self.has_layers = owner, owner.graph, 1, False
        self._magnitudes = owner._magnitudes

    def number(self, value: float, dtype: torch.dtype, literal_zero: bool = True) -> Node:
        return self.graph.owner(self._owner.number(value, dtype, literal_zero))


def small(nodes: Nodes, dtype: torch.dtype) -> Block:
    """An operand for a scalar rule."""
    return Block(nodes, None, nodes.shape, dtype)


def components(graph: SiteGraph, cells: Cells) -> int:
    """The number of nodes that take turns in these cells, as x, y and z do in a flat state.

    It is a guess from the first few, and only speed depends on it.
    """
    node = graph.owner(cells.flat[0])
    count, rest = divmod(cells.size, node.width or cells.size)
    if rest or not 1 < count <= MOST_COMPONENTS or cells.flat[1] == cells.flat[0] + 1:
        return 1
    return count if graph.owner(cells.flat[count]) is node else 1


def _component_axes(shape: Shape) -> list[int]:
    axes, count = list[int](), 1
    for i in reversed(range(len(shape))):
        is_short = 1 < shape[i] <= _LONGEST_COMPONENT_AXIS and i != shape.index(max(shape))
        if is_short and count * shape[i] <= MOST_COMPONENTS:
            axes, count = [i, *axes], count * shape[i]
    return axes


def _repeated_axis(arrays: Sequence[Cells], rank: int) -> int | None:
    """One of the first `rank` axes, along which none of the `arrays` changes."""
    for axis in range(rank if all(x.size for x in arrays) else 0):
        moved = [x.swapaxes(0, axis) for x in arrays]
        seems_so = len(moved[0]) > 1 and all(x[:1].flat[0] == x[1:].flat[0] for x in moved)
        if seems_so and all((x == x[:1]).all() for x in moved):
            return axis
    return None


def over_sites(
    graph: SiteGraph,
    formula: Callable[..., Any],
    arrays: Sequence[Cells],
    inner: int,
    split: bool = True,
) -> list[tuple[Cells, torch.dtype]]:
    """Apply `formula` at each place of the leading axes, which all `arrays` share.

    The places are sorted into a few components of many sites each, or into one without `split`.
    For each array, `formula` gets nodes whose first axis counts the components, and whose others
    are the array's last `inner` axes. It returns a block of nodes, or several, in the same way.
    """
    rank = arrays[0].ndim - inner
    shape = arrays[0].shape[:rank]
    # A few paths may have lost their axis, as in `ones_like(y) * weights`. Their cells stay equal.
    if (axis := _repeated_axis(arrays, rank)) is not None:
        once = over_sites(graph, formula, [x.take([0], axis) for x in arrays], inner, split)
        return [(cells.repeat(shape[axis], axis), dtype) for cells, dtype in once]
    axes = _component_axes(shape) if split else []
    count = math.prod(shape[i] for i in axes)
    if split and not axes and all(x.size for x in arrays):
        # The newest operand with components is the likeliest to be computed in the same pass.
        firsts = [x.reshape(*shape, -1)[..., 0] for x in arrays]
        guesses = sorted(((x.flat[0], components(graph, x)) for x in firsts), reverse=True)
        count = next((guess for _, guess in guesses if guess > 1), 1)
    order = [*(i for i in range(rank) if i not in axes), *axes]
    sites = math.prod(shape) // count

    def nodes(cells: Cells) -> Any:
        cells = cells.transpose(*order, *range(rank, cells.ndim))
        result = np.full((count, *cells.shape[rank:]), graph.constant(0, graph.real), object)
        if sites:
            result.flat[:] = [graph.gather(column) for column in cells.reshape(sites, -1).T]
        return result

    def spread(block: Block) -> tuple[Cells, torch.dtype]:
        cells = np.empty((sites, block.cells.size), np.int64)
        for j, node in enumerate(block.cells.flat):
            cells[:, j] = graph.cells(node)
        cells = cells.reshape((*(shape[i] for i in order), *block.cells.shape[1:]))
        return cells.transpose(*np.argsort(order), *range(rank, cells.ndim)), block.dtype

    results = formula(*map(nodes, arrays))
    return [*map(spread, results if isinstance(results, tuple) else [results])]
