"""The rules for matrix products, and for the small systems of equations of each site."""

import math
import operator
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ...graph.nodes import CannotFuseError
from ...graph.sites import BRANCHES, Cells
from ..pointwise import RULES
from ..structural import _dims, balanced
from ..values import Block, Value
from .pointwise import SITE_RULES
from .sums import fold, in_chunks
from .values import MOST_COMPONENTS, Nodes, SiteScope, over_sites, small

# BLAS is faster for products that have more terms than this, in sums that are long.
_MOST_TERMS = 2**16
# With a matrix that all paths share it gains sooner, and a kernel sums its gradient slowly.
_MOST_SHARED_TERMS, _MOST_LEARNT_TERMS = 2**14, 2**10
_LARGEST_SYSTEM = 8


def _product(labels: str, scope: SiteScope, a: Value, b: Value) -> Block:
    """An einsum over the one label `k`. Any other label may be the batch axis."""
    left, right, out = labels.replace("->", ",").split(",")
    operands = sorted(((a, left), (b, right)), key=lambda pair: not isinstance(pair[0], Block))
    found = (names[axis] for x, names in operands if (axis := scope.axis_of(x)) is not None)
    batch = next(found, "?")
    sizes = {name: size for x, names in operands for name, size in zip(names, x.shape, strict=True)}
    if batch == "k":
        return scope.filled(scope.coupled(a.dtype), [sizes[name] for name in out], None, a.dtype)
    terms = math.prod(sizes.values()) // (scope.batch if batch in out else 1)
    if terms > _most_terms(scope, sizes["k"], [x for x, names in operands if batch not in names]):
        raise CannotFuseError(f"a product of {tuple(a.shape)} and {tuple(b.shape)} is too large")

    def arranged(x: Value, names: str) -> Cells:
        cells = scope.read(x, names.find(batch) if batch in names else None)
        cells = cells.transpose([names.index(name) for name in out + "k" if name in names])
        return np.expand_dims(cells, [i for i, name in enumerate(out) if name not in names])

    def formula(u: Nodes, v: Nodes) -> Block:
        return small(np.array([balanced(operator.add, [*row]) for row in u * v]), a.dtype)

    factors = np.broadcast_arrays(*(arranged(*pair) for pair in operands))
    if 0 < sizes["k"] <= MOST_COMPONENTS:
        cells = over_sites(scope.graph, formula, factors, 1)[0][0]
    else:
        zero = scope.number(0, a.dtype)
        chunks = [np.moveaxis(in_chunks(x, BRANCHES, zero), -2, 0) for x in factors]
        sums = over_sites(scope.graph, formula, chunks, 1)[0][0]
        cells = fold(scope, "sum", np.moveaxis(sums, 0, -1), a.dtype)
    return scope.block(cells, out.find(batch) if batch in out else None, a.dtype)


def _most_terms(scope: SiteScope, length: int, without_batch: list[Value]) -> int:
    """For a product whose sums have this `length`."""
    shared = [x for x in without_batch if x.ndim > 1 and not (isinstance(x, Block) and x.varies())]
    if length <= MOST_COMPONENTS:
        return 4 * scope.largest
    if not shared:
        return _MOST_TERMS
    learns = (scope.tracks(x.cells) if isinstance(x, Block) else x.requires_grad for x in shared)
    return _MOST_LEARNT_TERMS if any(learns) and scope.differentiable else _MOST_SHARED_TERMS


def _affine(
    name: str, scope: SiteScope, bias: Value, a: Value, b: Value, beta: float = 1, alpha: float = 1
) -> Block:
    if beta != 1:
        raise CannotFuseError("it scales the bias of a matrix product")
    return SITE_RULES["add"](scope, bias, SITE_RULES[name](scope, a, b), alpha)


def _stacks(scope: SiteScope, dims: list[int], values: Sequence[Value]) -> tuple[list[Cells], Any]:
    """Read operands of equal rank, with `dims` moved last and the other axes broadcast."""
    rank, last = values[0].ndim, range(-len(dims), 0)
    axis = scope.common_axis(values, rank)
    if axis in _dims(dims, rank) or any(x.ndim != rank for x in values):
        raise CannotFuseError("it couples paths, by linear algebra along the batch dimension")
    arrays = [np.moveaxis(scope.read(x, axis), dims, last) for x in values]
    stack = np.broadcast_shapes(*(x.shape[: -len(dims)] for x in arrays))
    return [np.broadcast_to(x, stack + x.shape[-len(dims) :]) for x in arrays], axis


def _cross(scope: SiteScope, a: Value, b: Value, dim: int = -1) -> Block:
    def formula(u: Nodes, v: Nodes) -> Block:
        return RULES["linalg_cross"](scope.scalars, small(u, a.dtype), small(v, a.dtype))

    arrays, axis = _stacks(scope, [dim], (a, b))
    ((cells, dtype),) = over_sites(scope.graph, formula, arrays, 1)
    return scope.block(np.moveaxis(cells, -1, dim), axis, dtype)


def _small_systems(name: str, count: int, scope: SiteScope, *args: Any, **options: Any) -> Any:
    """A factorisation or a solve for each site, of its first `count` arguments."""

    def formula(*matrices: Nodes) -> Any:
        blocks = (small(x, args[0].dtype) for x in matrices)
        return RULES[name](scope.scalars, *blocks, *args[count:], **options)

    arrays, axis = _stacks(scope, [-2, -1], args[:count])
    if max(size for x in arrays for size in x.shape[-2:]) > _LARGEST_SYSTEM:
        raise CannotFuseError(f"it solves a dense system of shape {tuple(args[0].shape)}")
    results = over_sites(scope.graph, formula, arrays, 2)
    blocks = tuple(scope.block(cells, axis, dtype) for cells, dtype in results)
    return blocks if len(blocks) > 1 else blocks[0]


SITE_RULES.update(
    mm=partial(_product, "ik,kj->ij"),
    bmm=partial(_product, "bik,bkj->bij"),
    mv=partial(_product, "ik,k->i"),
    dot=partial(_product, "k,k->"),
    addmm=partial(_affine, "mm"),
    baddbmm=partial(_affine, "bmm"),
    addmv=partial(_affine, "mv"),
    linalg_cross=_cross,
    linalg_cholesky_ex=partial(_small_systems, "linalg_cholesky_ex", 1),
    linalg_solve_triangular=partial(_small_systems, "linalg_solve_triangular", 2),
    cholesky_solve=partial(_small_systems, "cholesky_solve", 2),
)
