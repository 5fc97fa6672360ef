"""The rules for reductions and for sums at lists of places. Long ones become trees."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from ...graph.nodes import CannotFuseError, Node
from ...graph.sites import BRANCHES, Cells
from ..pointwise import RULES, Rule, pointwise, power, promoted_dtype
from ..structural import Dims, _dims, _known, _selector, _within_paths, placing_rules
from ..values import Block, Value
from .pointwise import SITE_RULES, each_element
from .values import MOST_COMPONENTS, Nodes, SiteScope, components, over_sites, small

_NEUTRAL = {"sum": 0, "prod": 1, "all": True, "any": False}
# For these, a repeated value changes nothing. Of ties, the last two give the first the gradient.
_EXTREMES = ("amax", "amin", "max", "min")


def last_axis(scope: SiteScope, rule: Rule, cells: Cells, dtype: torch.dtype, **how: Any) -> Cells:
    """Reduce a short last axis by a scalar rule."""

    def formula(nodes: Nodes) -> Block:
        result = rule(scope.scalars, small(nodes, dtype), dim=[1])
        return result[0] if isinstance(result, tuple) else result

    return over_sites(scope.graph, formula, [cells], 1, **how)[0][0]


def in_chunks(cells: Cells, size: int, filler: int | Cells) -> Cells:
    """Split the last axis in two, of which the second has this size."""
    *shape, length = cells.shape
    padded = np.empty((*shape, -(-length // size) * size), np.int64)
    padded[..., :length], padded[..., length:] = cells, filler
    return padded.reshape(*shape, padded.shape[-1] // size, size)


def fold(scope: SiteScope, name: str, cells: Cells, dtype: torch.dtype) -> Cells:
    """Reduce the last axis, of any length."""
    neutral = scope.number(_NEUTRAL.get(name, 0), dtype)
    if not cells.size:
        return np.full(cells.shape[:-1], neutral)
    if name in ("amax", "amin") and cells.shape[-1] > MOST_COMPONENTS and scope.tracks(cells):
        return _shared_by_ties(scope, cells, fold(scope, name, scope.detached(cells), dtype), dtype)
    # The components of a site come first, in the pass that computes them.
    branches = components(scope.graph, cells[(0,) * (cells.ndim - 1)])
    while cells.shape[-1] > MOST_COMPONENTS:
        filler = cells[..., :1] if name in _EXTREMES else neutral
        chunks = in_chunks(cells, branches if branches > 1 else BRANCHES, filler)
        cells, branches = last_axis(scope, RULES[name], chunks, dtype, split=False), 1
    return last_axis(scope, RULES[name], cells, dtype)


def _shared_by_ties(scope: SiteScope, cells: Cells, level: Cells, dtype: torch.dtype) -> Cells:
    """`level`, with torch's gradient: an equal share for each of the cells that reach it."""

    def each(formula: Callable[..., Any], *arrays: Cells) -> Cells:
        rule = lambda scalars, *blocks: pointwise(scalars, formula, *blocks)  # noqa: E731
        return each_element(rule, scope, *(scope.block(x, None, dtype) for x in arrays)).cells

    ties = each(lambda x, top: x.call("eq", top).select(x.like(1), 0), cells, level[..., None])
    excess = each(lambda x, top: x.call("eq", top).select(x - top, 0), cells, level[..., None])
    sums = (fold(scope, "sum", terms, dtype) for terms in (excess, ties))
    return each(lambda top, a, b: (abs(top) < math.inf).select(top + a / b, top), level, *sums)


def _reduce(
    scope: SiteScope,
    x: Value,
    dim: Dims,
    keepdim: bool,
    dtype: torch.dtype,
    combine: Callable[[Cells], Cells],
) -> Block:
    dims, axis = _dims(dim, x.ndim), scope.axis_of(x)
    kept = [i for i in range(x.ndim) if i not in dims]
    cells = scope.read(x, axis, dtype).transpose(kept + sorted(dims))
    shape = cells.shape[: len(kept)]
    if axis in dims:
        result = np.full(shape, scope.coupled(dtype))
    else:
        result = combine(cells.reshape(*shape, math.prod(cells.shape[len(kept) :])))
    if keepdim:
        return scope.block(np.expand_dims(result, dims), None if axis in dims else axis, dtype)
    return scope.block(result, kept.index(axis) if axis in kept else None, dtype)


def _reduction(
    name: str,
    scope: SiteScope,
    x: Value,
    dim: Dims = None,
    keepdim: bool = False,
    dtype: Any = None,
) -> Block:
    dtype = x.dtype if name in _EXTREMES else dtype or promoted_dtype((x, 1))
    dtype = torch.bool if name in ("all", "any") else dtype
    if name in ("all", "any") and isinstance(dim, Sequence) and not dim:  # It reduces nothing.
        return RULES["_to_copy"](scope, x, dtype)
    return _reduce(scope, x, dim, keepdim, dtype, partial(fold, scope, name, dtype=dtype))


def _extreme(name: str, scope: SiteScope, x: Value, dim: Any = None, keepdim: bool = False) -> Any:
    if dim is None:
        return _reduction(f"a{name}", scope, x)
    values = _reduction(name, scope, x, dim, keepdim)
    return values, scope.filled(scope.coupled(torch.int64), values.shape, values.axis, torch.int64)


def _length(x: Value, dim: Dims) -> int:
    return math.prod(x.shape[i] for i in _dims(dim, x.ndim))


def _mean(
    scope: SiteScope, x: Value, dim: Dims = None, keepdim: bool = False, dtype: Any = None
) -> Block:
    total = _reduction("sum", scope, x, dim, keepdim, dtype)
    return SITE_RULES["div"](scope, total, _length(x, dim))


def _variance(
    scope: SiteScope, x: Value, dim: Dims = None, correction: Any = None, keepdim: bool = False
) -> Block:
    # Measured from one of them, equal values have a variance of exactly zero, as in torch.
    first = _reduce(scope, x, dim, True, x.dtype, lambda cells: cells[..., 0])
    shifted = SITE_RULES["sub"](scope, x, first)
    deviation = SITE_RULES["sub"](scope, shifted, _mean(scope, shifted, dim, True))
    total = _reduction("sum", scope, SITE_RULES["pow"](scope, deviation, 2), dim, keepdim)
    lost = 1 if correction is None else correction
    return SITE_RULES["div"](scope, total, max(0, _length(x, dim) - lost))


def _with_mean(
    name: str, scope: SiteScope, x: Value, dim: Dims = None, keepdim: bool = False, **options: Any
) -> tuple[Block, Block]:
    return SITE_RULES[name](scope, x, dim, keepdim=keepdim, **options), _mean(
        scope, x, dim, keepdim
    )


def _norm(
    scope: SiteScope,
    x: Value,
    ord: float = 2,
    dim: Dims = None,
    keepdim: bool = False,
    dtype: Any = None,
) -> Block:
    if ord < 1 or dtype not in (None, x.dtype):
        raise CannotFuseError(f"it takes a norm of order {ord}, or in another precision")
    sizes = x if ord == 2 else SITE_RULES["abs"](scope, x)
    if ord == math.inf:
        return _reduction("amax", scope, sizes, dim, keepdim)
    total = _reduction("sum", scope, SITE_RULES["pow"](scope, sizes, ord), dim, keepdim)
    return _root(scope, total, ord)


def _root(scope: SiteScope, x: Block, order: float = 2) -> Block:
    """At zero its gradient is zero, as torch has it for norms."""

    def root(node: Node) -> Node:
        value = power(node, 1 / order)
        return node.call("eq", 0).select(0, value) if node.tracked else value

    return each_element(lambda scalars, block: pointwise(scalars, root, block), scope, x)


def _running(name: str, scope: SiteScope, x: Value, dim: int, dtype: Any = None) -> Block:
    """A cumulative 'sum' or 'prod'."""
    dtype, axis = dtype or promoted_dtype((x, 1)), scope.axis_of(x)
    _within_paths(axis, _dims(dim, x.ndim))
    neutral = scope.number(_NEUTRAL[name], dtype)

    def formula(nodes: Nodes) -> Block:
        return RULES[f"cum{name}"](scope.scalars, small(nodes, dtype), 1)

    def running(cells: Cells) -> Cells:
        """Within each chunk, and then with the total of all earlier chunks added."""
        sums = over_sites(scope.graph, formula, [in_chunks(cells, BRANCHES, neutral)], 1)[0][0]
        if sums.shape[-2] > 1:
            before = np.full((*sums.shape[:-1], 1), neutral)
            before[..., 1:, 0] = running(sums[..., :-1, -1])
            terms = (scope.block(part, None, dtype) for part in (sums, before))
            sums = SITE_RULES["add" if name == "sum" else "mul"](scope, *terms).cells
        return sums.reshape(*cells.shape[:-1], -1)[..., : cells.shape[-1]]

    cells = np.moveaxis(scope.read(x, axis, dtype), dim, -1)
    return scope.block(np.moveaxis(running(cells), -1, dim), axis, dtype)


def _add_at(
    scope: SiteScope, start: Cells, targets: Cells, terms: Cells, dtype: torch.dtype
) -> Cells:
    """Add each term to the element of `start` that its target counts to, row by row."""
    targets, terms = (x.ravel() for x in np.broadcast_arrays(targets, terms))
    if not dtype.is_floating_point:
        raise CannotFuseError(f"it adds into a tensor of {dtype} at a list of places")
    table = scope.graph.terms_at(start.size, targets, terms, scope.kind(dtype))
    table = np.concatenate([start[..., None], table.reshape(*start.shape, table.shape[1])], -1)
    return last_axis(scope, RULES["sum"], table, dtype)


def _positions(cells: Cells) -> Cells:
    return np.arange(cells.size).reshape(cells.shape)


def _index_add(
    scope: SiteScope, x: Value, dim: int, index: Value, source: Value, alpha: float = 1
) -> Block:
    if alpha != 1:
        source = SITE_RULES["mul"](scope, source, alpha)
    axis = scope.common_axis([source, x], x.ndim)
    _within_paths(axis, [dim % x.ndim])
    start = scope.read(x, axis)
    targets = np.take(_positions(start), _known(index).reshape(-1), dim)
    sums = _add_at(scope, start, targets, scope.read(source, axis), x.dtype)
    return scope.block(sums, axis, x.dtype)


def _index_put(
    scope: SiteScope,
    x: Value,
    indices: Sequence[Any],
    values: Value,
    accumulate: bool = False,
    *_: Any,
) -> Block:
    masks = [index for index in indices if isinstance(index, Block) and index.dtype == torch.bool]
    if len(indices) == 1 and masks and masks[0].ndim == x.ndim and not (accumulate or values.ndim):
        return SITE_RULES["masked_fill"](scope, x, masks[0], values)
    axis = x.axis if isinstance(x, Block) and x.axis is not None else scope.fresh_axis(x.shape)
    selector, new_axis = _selector(x, indices, axis)
    cells = scope.read(x, axis).copy()
    targets = np.asarray(_positions(cells)[selector])
    source_axis = None if new_axis is None else new_axis - targets.ndim + values.ndim
    source = scope.read(values, source_axis, x.dtype)
    if accumulate:
        cells = _add_at(scope, cells, targets, source, x.dtype)
    else:
        cells[selector] = source
    return scope.block(cells, axis, x.dtype)


SITE_RULES.update(placing_rules(_add_at))
SITE_RULES.update(
    {name: partial(_reduction, name) for name in (*_NEUTRAL, "amax", "amin")},
    max=partial(_extreme, "max"),
    min=partial(_extreme, "min"),
    mean=_mean,
    var=_variance,
    std=lambda scope, *args, **options: _root(scope, _variance(scope, *args, **options)),
    linalg_vector_norm=_norm,
    cumsum=partial(_running, "sum"),
    cumprod=partial(_running, "prod"),
    var_mean=partial(_with_mean, "var"),
    std_mean=partial(_with_mean, "std"),
    index_add=_index_add,
    index_put=_index_put,
    _index_put_impl=_index_put,
    _unsafe_index_put=_index_put,
)
