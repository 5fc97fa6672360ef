"""The values that lowering rules work on, and the real tensors that become kernel inputs."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...torch_internals import leaves_of
from ..graph.nodes import BOOL, F32, F64, MATRIX, MAX_NODES, CannotFuseError, Graph, Matrix, Node
from .integers import INTEGERS, Magnitudes
from .layout import Cells, Shape, collapse

_KINDS = {torch.float32: F32, torch.float64: F64, torch.bool: BOOL}
_LITERALS = {0, 1, -1, 2, -2, 0.5, math.inf, -math.inf}
_MAX_UNROLLED = 4096
# Larger networks leave the cache, and torch multiplies their matrices faster.
_MAX_PARAMETERS = 2**18
# Up to this batch size, an axis of that length may well be a coincidence.
_SMALL_BATCH = 16


@dataclass
class Block:
    """A tensor's nodes for one path. `axis` is its batch axis, collapsed in `cells`."""

    cells: Cells
    axis: int | None
    shape: Shape
    dtype: torch.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def varies(self) -> bool:
        return any(node.varying for node in self.cells.flat)


Value = Block | Tensor


def elementwise(function: Callable[..., Node], *arrays: Any) -> Cells:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def address(x: Tensor) -> int:
    return x.untyped_storage().data_ptr() if x.layout == torch.strided else id(x)


def _is_weight_vector(x: Tensor) -> bool:
    """Unlike one number, a mask or a pattern of signs, it is likely to keep its ones."""
    if x.numel() < 2 or x.numel() != max(x.shape):
        return False
    sizes = x.double().abs()
    return bool(0 < sizes.min() < sizes.max())


class Scope:
    """The graph of one trace, and its inputs.

    Tensors and Python numbers that the code reads are inputs of the kernel, so that a change in
    their values needs no new one. Only small integers, the zeros of a diagonal matrix and the
    ones among weights are built in; they are part of the graph's signature.
    """

    largest = MAX_NODES

    def __init__(self, like: Tensor) -> None:
        self.batch, self.dtype, self.device = len(like), like.dtype, like.device
        self.graph = Graph(_KINDS[like.dtype])
        self.inputs: list[list[Node]] = []
        self.per_path: list[tuple[Tensor, int]] = []
        self.shared: list[tuple[Tensor, int | None] | float] = []
        self.parameter_count = self._unrolled = 0
        self.needs_gradient = False
        self.refuses_time_layers = False  # Set while torch could compute them instead.
        self.learnt: set[int] | None = None  # The ids of the leaves that gradients reach, if known.
        self._captured: dict[Hashable, Cells] = {}
        self._names: dict[int, tuple[Tensor, int]] = {}
        self._recipes: dict[Hashable, int] = {}
        self._last_write: dict[int, int] = {}
        self._learnable: set[int] = set()
        self._overlapping: set[int] = set()
        self._foreign: set[int] = set()
        self._magnitudes = Magnitudes(self.graph.real)
        self.writable: set[int] = set()

    def kind(self, dtype: torch.dtype) -> str:
        if dtype in INTEGERS:
            return self.graph.real
        if dtype not in _KINDS:
            raise CannotFuseError(f"it computes in {dtype}")
        return _KINDS[dtype]

    def block(self, cells: Any, axis: int | None, dtype: torch.dtype) -> Block:
        cells = np.asarray(cells, dtype=object)
        shape = tuple(n * self.batch if i == axis else n for i, n in enumerate(cells.shape))
        return Block(self.exact(cells, dtype), axis, shape, dtype)

    def known_block(
        self, cells: Cells, axis: int | None, shape: Shape, dtype: torch.dtype
    ) -> Block:
        """For cells that have been through `block` before."""
        return Block(cells, axis, shape, dtype)

    def detached(self, cells: Cells) -> Cells:
        return elementwise(self.graph.detach, cells)

    def tracks(self, cells: Cells) -> bool:
        return any(node.tracked for node in cells.flat)

    def exact(self, cells: Cells, dtype: torch.dtype) -> Cells:
        """`cells`, unless they are integers that reals might not hold exactly."""
        if dtype in INTEGERS:
            self._magnitudes.require_exact(cells.flat, dtype)
        return cells

    def filled(
        self, node: Node, shape: Sequence[int], axis: int | None, dtype: torch.dtype
    ) -> Block:
        return self.block(np.full(self.collapse(shape, axis), node, object), axis, dtype)

    def collapse(self, shape: Sequence[int], axis: int | None) -> Shape:
        return collapse(shape, axis, self.batch, self.largest)

    def fresh_axis(self, shape: Sequence[int]) -> int | None:
        """The likely batch axis of a new tensor. A wrong guess is undone or refused on reading."""
        if self.batch == 1 or self.batch not in shape:
            return None
        if self.batch > _SMALL_BATCH:
            return list(shape).index(self.batch)
        return 0 if len(shape) > 1 and shape[0] == self.batch else None

    def axis_of(self, x: Value) -> int | None:
        if isinstance(x, Block):
            return x.axis if self.batch > _SMALL_BATCH or x.varies() else None
        return self.fresh_axis(x.shape) if self.batch > _SMALL_BATCH else None

    def common_axis(self, values: Sequence[Value], rank: int) -> int | None:
        """The batch axis when `values` are broadcast to `rank` dimensions."""
        blocks = [x for x in values if isinstance(x, Block) and x.axis is not None]
        if len({x.ndim - (x.axis or 0) for x in blocks}) > 1:
            blocks = [x for x in blocks if x.varies()] or blocks
        for x in (*blocks, *values):
            if (axis := self.axis_of(x)) is not None:
                return axis + rank - x.ndim
        return None

    def read(self, x: Value, axis: int | None, dtype: torch.dtype | None = None) -> Cells:
        """The nodes of `x`, taking `axis` as its batch axis."""
        if axis is not None and (axis < 0 or x.shape[axis] == 1):
            axis = None
        cells = self._realign(x, axis) if isinstance(x, Block) else self._capture(x, axis)
        if dtype is None or dtype == x.dtype:
            return cells
        if x.dtype.is_floating_point and dtype in INTEGERS:
            raise CannotFuseError(f"it converts to {dtype}")
        kind = self.kind(dtype)
        return self.exact(elementwise(lambda node: self.graph.cast(node, kind), cells), dtype)

    def number(self, value: float, dtype: torch.dtype, literal_zero: bool = True) -> Node:
        kind = self.kind(dtype)
        if isinstance(value, complex):
            raise CannotFuseError("it computes with complex numbers")
        value = math.trunc(value) if dtype in INTEGERS else value
        if kind == BOOL or value != value or (value in _LITERALS and (value or literal_zero)):
            return self.graph.constant(value, kind)
        if value not in self._captured:
            self.shared.append(float(value))
            self._captured[value] = self._parameters((1,), F64, tracked=False)
        node = self.graph.cast(self._captured[value][0], kind)
        if dtype in INTEGERS:
            self._magnitudes.declare([node], abs(value))
            self._magnitudes.require_exact([node], dtype)
        return node

    def columns(self, shape: Shape, dtype: torch.dtype, tracked: bool) -> Cells:
        """Open a new per-path input."""
        kind, slot = self.kind(dtype), len(self.inputs)
        stored = self.graph.real if kind != F64 else kind
        leaves = [
            self.graph.leaf("column", stored, (slot, j), True, tracked)
            for j in range(math.prod(shape))
        ]
        self.inputs.append(leaves)
        return np.array([self.graph.cast(leaf, kind) for leaf in leaves], object).reshape(shape)

    def matrix(self, x: Tensor) -> Node:
        """A leaf for a whole shared tensor, whose last axis runs along a row."""
        tracked = self._note_read(x)
        key = (self.name(x), MATRIX, tracked)
        if key not in self._captured:
            place = Matrix(self.parameter_count, x.numel() // x.shape[-1], x.shape[-1])
            self.parameter_count += x.numel()
            if self.parameter_count > _MAX_PARAMETERS:
                raise CannotFuseError("its layers are too large to gain by it")
            self.shared.append((x, None))
            self._captured[key] = np.array(
                [self.graph.leaf("matrix", MATRIX, place, False, tracked)]
            )
        return self._captured[key][0]

    def is_constant_diagonal(self, x: Tensor, axis: int | None = None) -> bool:
        x, fixed = self._first_path(x, axis), not self.is_learnable(x)
        if not (fixed and x.ndim >= 2 and 1 < x.shape[-1] == x.shape[-2]):
            return False
        return bool(x.count_nonzero() == x.diagonal(0, -2, -1).count_nonzero())

    def bind(self) -> tuple[list[Tensor], Tensor]:
        """The captured per-path tensors, and all shared values as one vector. Differentiable."""
        per_path = [
            self._if_learnt(x).movedim(axis, 0).reshape(self.batch, -1).to(self.dtype)
            for x, axis in self.per_path
        ]
        pieces = [torch.zeros(0, dtype=torch.float64, device=self.device)]
        runs: Any = groupby(self.shared, lambda entry: isinstance(entry, float))
        for are_numbers, entries in runs:
            if are_numbers:
                numbers = torch.tensor([*entries], dtype=torch.float64, device="cpu")
                pieces.append(numbers.to(self.device, non_blocking=True))
            else:
                firsts = (self._first_path(self._if_learnt(x), axis) for x, axis in entries)
                pieces += [x.reshape(-1).to(pieces[0]) for x in firsts]
        return per_path, torch.cat(pieces)

    def name(self, x: Tensor) -> tuple[Any, ...]:
        """Equal for real tensors that were computed in the same way from the same tensors."""
        if id(x) not in self._names:
            self.christen(x, id(x), [])
            number = self._names[id(x)][1]
            self._foreign.add(number)
            if isinstance(x, torch.nn.Parameter):
                self._learnable.add(number)
            if x.requires_grad and x.layout == torch.strided and 0 in x.stride():
                self._overlapping.add(number)
        written = self._last_write.get(address(x))
        return self._names[id(x)][1], written, x.requires_grad, type(x.grad_fn)

    def note_write(self, x: Tensor, recipe: Hashable) -> None:
        """A write through one view changes every tensor on that storage."""
        self._last_write[address(x)] = self._recipes.setdefault(recipe, len(self._recipes))

    def christen(self, x: Tensor, recipe: Hashable, sources: Sequence[Tensor]) -> None:
        number = self._recipes.setdefault(recipe, len(self._recipes))
        if any([*map(self.is_learnable, sources)]):
            self._learnable.add(number)
        if any(self._names[id(source)][1] in self._overlapping for source in sources):
            self._overlapping.add(number)
        if any(self._names[id(source)][1] in self._foreign for source in sources):
            self._foreign.add(number)
        self._names[id(x)] = x, number

    def disown(self) -> None:
        """Take all tensors so far for the user's, whose numbers may differ in the next solve."""
        self._foreign.update(self._recipes.values())

    def is_home_made(self, x: Tensor) -> bool:
        """Whether our own code made `x` from Python numbers alone, as by `arange`."""
        number, written, *_ = self.name(x)
        return number not in self._foreign and written is None and not x.requires_grad

    def is_learnable(self, x: Tensor) -> bool:
        self.name(x)
        return x.requires_grad or self._names[id(x)][1] in self._learnable

    def _if_learnt(self, x: Tensor) -> Tensor:
        """A tensor that is read in vain gets no gradient, which optimisers tell from a zero one."""
        if self.learnt is None or any(id(leaf) in self.learnt for leaf in leaves_of([x], [])):
            return x
        return x.detach()

    def _realign(self, x: Block, axis: int | None) -> Cells:
        cells = x.cells
        if x.axis == axis:
            return cells
        if x.axis is not None:
            if x.varies():
                raise CannotFuseError("it mixes the batch dimension with another")
            self.collapse(x.shape, None)
            cells = np.concatenate([cells] * self.batch, x.axis)
        if axis is not None:
            first, *others = np.split(cells, self.batch, axis)
            if not all((other == first).all() for other in others):
                raise CannotFuseError("it builds a per-path tensor element by element")
            cells = first
        return cells

    def _note_read(self, x: Tensor) -> bool:
        """Returns whether gradients flow to `x`."""
        if type(x) not in (Tensor, torch.nn.Parameter) or x.layout != torch.strided:
            raise CannotFuseError(f"it reads a {type(x).__name__} with layout {x.layout}")
        tracked = x.requires_grad and torch.is_grad_enabled()
        self.needs_gradient |= tracked
        self.writable.discard(address(x))
        return tracked

    def _capture(self, x: Tensor, axis: int | None) -> Cells:
        tracked = self._note_read(x)
        key = (self.name(x), axis, tracked)
        if key not in self._captured:
            shape = self.collapse(x.shape, axis)
            # Rows that were expanded before the trace are equal, but each has its own gradient.
            own_gradients = tracked and self._names[id(x)][1] in self._overlapping
            if axis is None or (x.stride(axis) == 0 and not own_gradients):
                self._captured[key] = self._capture_shared(x, axis, shape, tracked)
            else:
                self.per_path.append((x, axis))
                moved = (shape[axis], *shape[:axis], *shape[axis + 1 :])
                self._captured[key] = np.moveaxis(self.columns(moved, x.dtype, tracked), 0, axis)
            if x.dtype in INTEGERS and x.numel():
                cells = self._captured[key]
                leaves = (node for node in cells.flat if node.op != "constant")
                self._magnitudes.declare(leaves, float(x.double().abs().max()))
                self.exact(cells, x.dtype)
        return self._captured[key]

    def _capture_shared(self, x: Tensor, axis: int | None, shape: Shape, tracked: bool) -> Cells:
        kind = self.kind(x.dtype)
        self.shared.append((x, axis))
        cells = self._parameters(shape, kind, tracked)
        is_diagonal = self.is_constant_diagonal(x, axis)
        if is_diagonal:
            cells[..., ~np.eye(shape[-1], dtype=bool)] = self.graph.constant(0, kind)
        weights = self._first_path(x, axis)
        if not self.is_learnable(x) and (is_diagonal or _is_weight_vector(weights)):
            cells[np.array((weights == 1).tolist()).reshape(shape)] = self.graph.constant(1, kind)
        return cells

    def _first_path(self, x: Tensor, axis: int | None) -> Tensor:
        return x if axis is None else x.narrow(axis, 0, x.shape[axis] // self.batch)

    def _parameters(self, shape: Shape, kind: str, tracked: bool) -> Cells:
        first, self.parameter_count = self.parameter_count, self.parameter_count + math.prod(shape)
        self._unrolled += math.prod(shape)
        if self._unrolled > _MAX_UNROLLED:
            raise CannotFuseError("it has too many parameters to unroll")
        leaves = [
            self.graph.cast(self.graph.leaf("parameter", F64, index, False, tracked), kind)
            for index in range(first, self.parameter_count)
        ]
        return np.array(leaves, object).reshape(shape)
