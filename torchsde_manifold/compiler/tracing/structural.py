"""Lowering rules for operators that move, pick or reduce elements."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..graph.nodes import CannotFuseError, Node
from .layout import Cells, contiguous_strides
from .pointwise import RULES, Rule, hypotenuse, pointwise, power, promoted_dtype, rule
from .values import Block, Scope, Value, elementwise

Dims = int | Sequence[int] | None


def balanced(combine: Callable[[Node, Node], Node], nodes: Sequence[Node]) -> Node:
    """Reduce as a tree, whose short dependency chains keep the processor busy."""
    if len(nodes) <= 4:
        return reduce(combine, nodes)
    middle = len(nodes) // 2
    return combine(balanced(combine, nodes[:middle]), balanced(combine, nodes[middle:]))


def _sum(nodes: list[Node]) -> Node:
    layer = nodes[0].graph.layer_of(nodes)
    return balanced(operator.add, nodes) if layer is None else layer.graph.sum(layer)


def _dims(dims: Dims, rank: int) -> list[int]:
    listed = [dims] if isinstance(dims, int) else list(dims or range(rank))
    return [dim % rank for dim in listed] if rank else []


def _within_paths(axis: int | None, dims: Sequence[int]) -> None:
    if axis in dims:
        raise CannotFuseError("it couples paths, by working along the batch dimension")


def _read_along(scope: Scope, x: Value, dims: Sequence[int]) -> tuple[Cells, int | None]:
    axis = scope.axis_of(x)
    _within_paths(axis, dims)
    return scope.read(x, axis), axis


def _reduction(
    scope: Scope,
    x: Value,
    dim: Dims,
    keepdim: bool,
    combine: Callable[[list[Node]], Node],
    dtype: torch.dtype,
    empty: float = math.nan,
) -> Block:
    dims, axis = _dims(dim, x.ndim), scope.axis_of(x)
    cells = scope.read(x, axis, dtype)
    kept = [i for i in range(x.ndim) if i not in dims]
    result = np.empty([cells.shape[i] for i in kept], object)
    rows = cells.transpose(kept + dims)
    for index in np.ndindex(result.shape):
        nodes = list(rows[(*index, ...)].flat)
        if axis in dims:
            result[index] = scope.graph.coupled(scope.kind(dtype))
        else:
            result[index] = combine(nodes) if nodes else scope.number(empty, dtype)
    if keepdim:
        return scope.block(
            np.expand_dims(result, tuple(dims)), None if axis in dims else axis, dtype
        )
    return scope.block(result, kept.index(axis) if axis in kept else None, dtype)


def _accumulator(x: Value) -> torch.dtype:
    return x.dtype if x.dtype.is_floating_point or x.dtype.is_complex else torch.int64


def _arithmetic(
    combine: Callable[[list[Node]], Node],
    empty: float,
    scope: Scope,
    x: Value,
    dim: Dims = None,
    keepdim: bool = False,
    dtype: torch.dtype | None = None,
) -> Block:
    return _reduction(scope, x, dim, keepdim, combine, dtype or _accumulator(x), empty)


def _extreme(op: str, nodes: list[Node]) -> Node:
    best = balanced(lambda a, b: a.call(op, b), nodes)
    if not best.tracked or len(nodes) < 3:
        return best
    # torch shares the gradient equally between ties, which nested pairs would not.
    level = best.graph.detach(best)
    ties = [best.graph.cast(node.call("eq", level), best.kind) for node in nodes]
    excess = [node.call("eq", level).select(node - level, 0) for node in nodes]
    share = balanced(operator.add, excess) / balanced(operator.add, ties)
    return (abs(level) < math.inf).select(level + share, level)


def _any_extreme(op: str, scope: Scope, x: Value, dim: Dims = None, keepdim: bool = False) -> Block:
    if x.dtype == torch.bool:
        return RULES["any" if op == "max" else "all"](scope, x, dim or None, keepdim)
    return _reduction(scope, x, dim, keepdim, partial(_extreme, op), x.dtype)


def _first_extreme(op: str, scope: Scope, x: Value, dim: Any = None, keepdim: bool = False) -> Any:
    if dim is None:
        return RULES[f"a{op}"](scope, x)

    def better(a: Node, b: Node) -> Node:
        return ((b > a if op == "max" else b < a) | b.call("ne", b)).select(b, a)

    values = _reduction(scope, x, dim, keepdim, partial(reduce, better), x.dtype)
    unknown = scope.graph.coupled(scope.graph.real)
    return values, scope.filled(unknown, values.shape, values.axis, torch.int64)


def _logical(
    combine: Any, empty: bool, scope: Scope, x: Value, dim: Dims = None, keepdim: bool = False
) -> Block:
    if isinstance(dim, Sequence) and not dim:  # Unlike a sum, it then reduces nothing.
        return RULES["_to_copy"](scope, x, torch.bool)
    return _reduction(scope, x, dim, keepdim, partial(balanced, combine), torch.bool, empty)


def _running(combine: Any, scope: Scope, x: Value, dim: int, dtype: Any = None) -> Block:
    dtype, axis = dtype or _accumulator(x), scope.axis_of(x)
    _within_paths(axis, _dims(dim, x.ndim))
    cells = scope.read(x, axis, dtype)
    scanned = np.apply_along_axis(lambda row: np.array([*accumulate(row, combine)]), dim, cells)
    return scope.block(scanned, axis, dtype)


RULES.update(
    sum=partial(_arithmetic, _sum, 0),
    prod=partial(_arithmetic, partial(balanced, operator.mul), 1),
    mean=partial(_arithmetic, lambda nodes: _sum(nodes) / len(nodes), math.nan),
    amax=partial(_any_extreme, "max"),
    amin=partial(_any_extreme, "min"),
    max=partial(_first_extreme, "max"),
    min=partial(_first_extreme, "min"),
    all=partial(_logical, operator.and_, True),
    any=partial(_logical, operator.or_, False),
    cumsum=partial(_running, operator.add),
    cumprod=partial(_running, operator.mul),
)


@rule("var")
def _variance(
    scope: Scope, x: Value, dim: Dims = None, correction: float | None = None, keepdim: bool = False
) -> Block:
    # Measured from one of them, equal values have a variance of exactly zero, as in torch.
    first = _reduction(scope, x, dim, True, lambda nodes: scope.graph.detach(nodes[0]), x.dtype)
    shifted = RULES["sub"](scope, x, first)
    deviation = RULES["sub"](scope, shifted, RULES["mean"](scope, shifted, dim, True))
    squares = RULES["mul"](scope, deviation, deviation)
    lost = 1 if correction is None else correction
    return _reduction(
        scope, squares, dim, keepdim, lambda nodes: _sum(nodes) / max(0, len(nodes) - lost), x.dtype
    )


@rule("std")
def _deviation(scope: Scope, x: Value, *args: Any, **options: Any) -> Block:
    return pointwise(scope, hypotenuse, _variance(scope, x, *args, **options))


def _with_mean(
    name: str, scope: Scope, x: Value, dim: Dims = None, keepdim: bool = False, **options: Any
) -> tuple[Block, Block]:
    spread = RULES[name](scope, x, dim, keepdim=keepdim, **options)
    return spread, RULES["mean"](scope, x, dim, keepdim)


RULES.update(var_mean=partial(_with_mean, "var"), std_mean=partial(_with_mean, "std"))


@rule("linalg_vector_norm")
def _norm(
    scope: Scope,
    x: Value,
    ord: float = 2,
    dim: Dims = None,
    keepdim: bool = False,
    dtype: Any = None,
) -> Block:
    def combine(nodes: list[Node]) -> Node:
        if ord == 2:
            return hypotenuse(balanced(operator.add, [node * node for node in nodes]))
        if ord == math.inf:
            return _extreme("max", [abs(node) for node in nodes])
        total = balanced(operator.add, [power(abs(node), ord) for node in nodes])
        return total.call("eq", 0).select(0, power(total, 1 / ord))

    if ord < 1:
        raise CannotFuseError(f"it takes a norm of order {ord}")
    return _reduction(scope, x, dim, keepdim, combine, dtype or x.dtype, 0)


@rule("cat")
def _cat(scope: Scope, values: Sequence[Value], dim: int = 0) -> Block:
    values = [x for x in values if tuple(x.shape) != (0,)]
    rank, dtype = values[0].ndim, promoted_dtype(tuple(values))
    axis = scope.common_axis(values, rank)
    _within_paths(axis, [dim % rank])
    return scope.block(
        np.concatenate([scope.read(x, axis, dtype) for x in values], dim), axis, dtype
    )


@rule("stack")
def _stack(scope: Scope, values: Sequence[Value], dim: int = 0) -> Block:
    rank, dtype = values[0].ndim, promoted_dtype(tuple(values))
    axis, dim = scope.common_axis(values, rank), dim % (rank + 1)
    cells = np.stack([scope.read(x, axis, dtype) for x in values], dim)
    return scope.block(cells, None if axis is None else axis + (dim <= axis), dtype)


@rule("flip")
def _flip(scope: Scope, x: Block, dims: Sequence[int]) -> Block:
    cells, axis = _read_along(scope, x, [dim % x.ndim for dim in dims])
    return scope.block(np.flip(cells, tuple(dims)), axis, x.dtype)


@rule("roll")
def _roll(scope: Scope, x: Block, shifts: Sequence[int], dims: Sequence[int] = ()) -> Block:
    cells, axis = _read_along(scope, x, _dims(dims, x.ndim))
    return scope.block(np.roll(cells, tuple(shifts), tuple(dims) or None), axis, x.dtype)


@rule("repeat")
def _repeat(scope: Scope, x: Block, repeats: Sequence[int]) -> Block:
    added, counts = len(repeats) - x.ndim, list(repeats)
    axis = scope.axis_of(x)
    cells = scope.read(x, axis)
    if axis is not None:
        axis += added
        _within_paths(axis, [i for i, count in enumerate(counts) if count != 1])
    elif (axis := scope.fresh_axis(counts)) is not None:
        counts[axis] = 1
    zero = scope.number(0, x.dtype)
    scope.filled(zero, (cells.size, math.prod(counts)), None, x.dtype)  # Checks the size.
    return scope.block(np.tile(cells, counts), axis, x.dtype)


def _pad_widths(x: Value, pad: Sequence[int]) -> list[tuple[int, int]]:
    return [(0, 0)] * (x.ndim - len(pad) // 2) + [*zip(pad[::2], pad[1::2], strict=True)][::-1]


def _cropped(array: Any, widths: list[tuple[int, int]]) -> Any:
    return array[tuple(slice(max(-a, 0), min(b, 0) or None) for a, b in widths)]


@rule("constant_pad_nd")
def _pad(scope: Scope, x: Block, pad: Sequence[int], value: float = 0) -> Block:
    widths = _pad_widths(x, pad)
    cells, axis = _read_along(scope, x, [i for i, width in enumerate(widths) if any(width)])
    cells = _cropped(cells, widths)
    inside = np.pad(np.ones(cells.shape, bool), np.clip(widths, 0, None))
    padded = np.full(inside.shape, scope.number(value, x.dtype), object)
    padded[inside] = cells.ravel()
    return scope.block(padded, axis, x.dtype)


def _triangle(mask: Callable[..., Any], scope: Scope, x: Block, diagonal: int = 0) -> Block:
    cells, axis = _read_along(scope, x, [x.ndim - 2, x.ndim - 1])
    keep = mask(np.ones(cells.shape[-2:], bool), diagonal)
    return scope.block(np.where(keep, cells, np.array(scope.number(0, x.dtype))), axis, x.dtype)


RULES.update(tril=partial(_triangle, np.tril), triu=partial(_triangle, np.triu))


@rule("diag_embed")
def _diag_embed(scope: Scope, x: Block, offset: int = 0, dim1: int = -2, dim2: int = -1) -> Block:
    cells, axis = _read_along(scope, x, [x.ndim - 1])
    size = cells.shape[-1] + abs(offset)
    result = np.full((*cells.shape[:-1], size, size), scope.number(0, x.dtype), object)
    along = np.arange(cells.shape[-1])
    result[..., along + max(-offset, 0), along + max(offset, 0)] = cells
    targets = _dims([dim1, dim2], x.ndim + 1)
    others = [i for i in range(x.ndim + 1) if i not in targets]
    moved = np.moveaxis(result, (-2, -1), targets)
    return scope.block(moved, None if axis is None else others[axis], x.dtype)


def _known(index: Value) -> Any:
    if not isinstance(index, Tensor):
        raise CannotFuseError("it indexes with values that depend on the state or the time")
    return index.cpu().numpy()


def _selector(
    x: Value, indices: Sequence[Value | None], axis: int | None
) -> tuple[Any, int | None]:
    """A NumPy index, and the batch axis of the selection."""
    selector: list[Any] = []
    for index in indices:
        array = None if index is None else _known(index)
        if array is None or array.dtype != bool:
            selector.append(slice(None) if array is None else array)
        else:
            selector += array.nonzero()
    _within_paths(axis, [i for i, entry in enumerate(selector) if not isinstance(entry, slice)])
    if axis is None:
        return tuple(selector), None
    marked = np.empty([0 if i == axis else size for i, size in enumerate(x.shape)], bool)
    selected = marked[tuple(selector)].shape
    if selected.count(0) != 1:
        raise CannotFuseError("it selects nothing")
    return tuple(selector), selected.index(0)


@rule("index")
def _index(scope: Scope, x: Value, indices: Sequence[Value | None]) -> Block:
    axis = scope.axis_of(x)
    selector, new_axis = _selector(x, indices, axis)
    return scope.block(scope.read(x, axis)[selector], new_axis, x.dtype)


@rule("index_put", "_unsafe_index_put")
def _index_put(
    scope: Scope, x: Value, indices: Sequence[Any], values: Value, accumulate: bool = False, *_: Any
) -> Block:
    masks = [index for index in indices if isinstance(index, Block) and index.dtype == torch.bool]
    if len(indices) == 1 and masks and masks[0].ndim == x.ndim and not (accumulate or values.ndim):
        return RULES["masked_fill"](scope, x, masks[0], values)
    axis = x.axis if isinstance(x, Block) and x.axis is not None else scope.fresh_axis(x.shape)
    selector, new_axis = _selector(x, indices, axis)
    cells = scope.read(x, axis).copy()
    extra = np.ndim(cells[selector]) - values.ndim
    source = scope.read(values, None if new_axis is None else new_axis - extra, x.dtype)
    if accumulate:
        np.add.at(cells, selector, source)
    else:
        cells[selector] = source if source.ndim else source.item()
    return scope.block(cells, axis, x.dtype)


@rule("index_select")
def _index_select(scope: Scope, x: Value, dim: int, index: Value) -> Block:
    cells, axis = _read_along(scope, x, [dim % x.ndim])
    return scope.block(np.take(cells, _known(index).reshape(-1), dim), axis, x.dtype)


@rule("index_add")
def _index_add(
    scope: Scope, x: Value, dim: int, index: Value, source: Value, alpha: float = 1
) -> Block:
    axis = scope.common_axis([source, x], x.ndim)
    _within_paths(axis, [dim % x.ndim])
    cells, factor = scope.read(x, axis).copy(), scope.number(alpha, x.dtype)
    terms = elementwise(lambda node: factor * node, scope.read(source, axis))
    np.add.at(np.moveaxis(cells, dim, 0), _known(index).reshape(-1), np.moveaxis(terms, dim, 0))
    return scope.block(cells, axis, x.dtype)


def _gathered_places(x: Value, axis: int | None, dim: int, index: Value) -> Any:
    """What `gather` reads from a path's cells of `x`, as positions in them row by row."""
    places = _known(index)
    if not x.ndim or places.ndim != x.ndim:
        raise CannotFuseError("it gathers or scatters without an axis")
    _within_paths(axis, [dim % x.ndim])
    shape = list(x.shape)
    if axis is not None:
        first, shape[axis] = places.take([0], axis), 1
        if places.shape[axis] != x.shape[axis] or (places != first).any():
            raise CannotFuseError("it gathers or scatters with indices that differ between paths")
        places = first
    coordinates = list(np.indices(places.shape, sparse=True))
    coordinates[dim] = places
    return np.ravel_multi_index(coordinates, shape)


@rule("gather")
def _gather(scope: Scope, x: Value, dim: int, index: Value, sparse_grad: bool = False) -> Block:
    axis = scope.axis_of(x)
    places = _gathered_places(x, axis, dim, index)
    return scope.block(scope.read(x, axis).ravel()[places], axis, x.dtype)


def _add_at(scope: Scope, start: Cells, targets: Any, terms: Cells, dtype: torch.dtype) -> Cells:
    sums = start.flatten()
    np.add.at(sums, targets, terms)
    return sums.reshape(start.shape)


def _scatter_add(
    add_at: Callable[..., Any], scope: Scope, x: Value, dim: int, index: Value, src: Value
) -> Block:
    axis = scope.common_axis([src, x], x.ndim)
    targets = _gathered_places(x, axis, dim, index)
    terms = scope.read(src, axis)[tuple(map(slice, targets.shape))]
    return scope.block(add_at(scope, scope.read(x, axis), targets, terms, x.dtype), axis, x.dtype)


def _padded_places(mode: Any, x: Value, axis: int | None, pad: Sequence[int]) -> Any:
    """For each cell of the padded `x`, the position of the cell that it repeats."""
    widths = _pad_widths(x, pad)
    _within_paths(axis, [i for i, width in enumerate(widths) if any(width)])
    shape = [1 if i == axis else size for i, size in enumerate(x.shape)]
    places = np.pad(np.arange(math.prod(shape)).reshape(shape), np.clip(widths, 0, None), mode)
    return _cropped(places, widths)


def _repeating_pad(mode: str, scope: Scope, x: Value, pad: Sequence[int]) -> Block:
    axis = scope.axis_of(x)
    places = _padded_places(mode, x, axis, pad)
    return scope.block(scope.read(x, axis).ravel()[places], axis, x.dtype)


def _repeating_pad_backward(
    add_at: Callable[..., Any], mode: str, scope: Scope, grad: Value, x: Value, pad: Sequence[int]
) -> Block:
    axis = scope.common_axis([grad, x], x.ndim)
    targets = _padded_places(mode, x, axis, pad)
    zeros = scope.filled(scope.number(0, x.dtype), x.shape, axis, x.dtype).cells
    return scope.block(
        add_at(scope, zeros, targets, scope.read(grad, axis), x.dtype), axis, x.dtype
    )


def placing_rules(add_at: Callable[..., Any]) -> dict[str, Rule]:
    """The rules that need nothing but a way to add terms at the positions of cells."""
    rules: dict[str, Rule] = {"scatter_add": partial(_scatter_add, add_at)}
    for kind, mode in (("reflection", "reflect"), ("replication", "edge")):
        for name in (f"{kind}_pad{rank}d" for rank in (1, 2, 3)):
            rules[name] = partial(_repeating_pad, mode)
            rules[f"{name}_backward"] = partial(_repeating_pad_backward, add_at, mode)
    return rules


RULES.update(placing_rules(_add_at))


def _scatter(scope: Scope, part: Block, shape: Sequence[int], dim: int, where: Any) -> Block:
    """Zeros of `shape`, with `part` at `where` along `dim`."""
    dim, axis = dim % len(shape), scope.axis_of(part)
    cells = scope.read(part, axis)
    if axis is not None and isinstance(where, int):
        axis += dim <= axis
    elif axis == dim and shape[dim] == part.shape[dim]:
        return part
    _within_paths(axis, [dim])
    result = scope.filled(scope.number(0, part.dtype), shape, axis, part.dtype)
    result.cells[(*[slice(None)] * dim, where, ...)] = cells
    return result


@rule("select_backward")
def _select_backward(
    scope: Scope, grad: Block, shape: Sequence[int], dim: int, index: int
) -> Block:
    return _scatter(scope, grad, shape, dim, index)


@rule("slice_backward")
def _slice_backward(
    scope: Scope, grad: Block, shape: Sequence[int], dim: int, *bounds: int
) -> Block:
    return _scatter(scope, grad, shape, dim, slice(*bounds))


@rule("new_empty_strided")
def _new_strided(
    scope: Scope, x: Block, shape: Sequence[int], strides: Sequence[int], **options: Any
) -> Block:
    if tuple(strides) != contiguous_strides(tuple(shape)):
        raise CannotFuseError("it makes a tensor with unusual strides")
    return RULES["new_empty"](scope, x, shape, **options)
