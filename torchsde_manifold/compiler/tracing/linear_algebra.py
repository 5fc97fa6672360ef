"""Lowering rules for small matrix products and solves."""

import math
import operator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..graph.nodes import MAX_NODES, CannotFuseError, Node, reachable
from .layers import apply_matrix, suits_a_layer
from .layout import Cells
from .pointwise import RULES, add, rule
from .structural import balanced
from .values import Block, Scope, Value

_LARGEST_DETERMINANT = 4
# So many multiply-adds take about as long as a few calls of torch.
_COSTLY_LAYER = 2**22


class TimeLayerError(CannotFuseError):
    """A kernel would compute for each path a large layer that depends on the time alone."""


def _require_state(rows: Cells, work: int) -> None:
    if work >= _COSTLY_LAYER:
        ops = {node.op for node in reachable(rows.flat)}
        if "clock" in ops and ops.isdisjoint(("column", "carry")):
            raise TimeLayerError("it passes the time through a network")


def _contract(scope: Scope, a: Value, b: Value, labels: str) -> Block:
    """An einsum over the one label `k`. Any other label may be the batch axis."""
    left, right, out = labels.replace("->", ",").split(",")
    operands = ((a, left), (b, right))
    blocks = [pair for pair in operands if isinstance(pair[0], Block)]
    axes = [(scope.axis_of(x), names) for x, names in (*blocks, *operands)]
    batch_label = next((names[axis] for axis, names in axes if axis is not None), "?")
    sizes = {name: size for x, names in operands for name, size in zip(names, x.shape, strict=True)}
    axis = out.find(batch_label) if batch_label in out else None
    if batch_label == "k":
        unknown = scope.graph.coupled(scope.kind(a.dtype))
        return scope.filled(unknown, [sizes[name] for name in out], None, a.dtype)

    def arranged(x: Value, names: str) -> Cells:
        cells = scope.read(x, names.find(batch_label) if batch_label in names else None)
        order = [names.index(name) for name in out + "k" if name in names]
        missing = tuple(i for i, name in enumerate(out) if name not in names)
        return np.expand_dims(cells.transpose(order), missing)

    for (matrix, names), other in (operands, operands[::-1]):
        shared = batch_label not in names and sizes.get("b", 1) == 1
        if (
            shared
            and all(sizes.values())
            and isinstance(matrix, Tensor)
            and suits_a_layer(scope, matrix)
        ):
            rows = arranged(*other)
            if axis is None and scope.refuses_time_layers:
                _require_state(rows, matrix.numel() * scope.batch)
            cells = apply_matrix(scope, matrix, names[-1] != "k", rows)
            own = [out.index(name) for name in names if name not in other[1]]
            return scope.block(
                (cells.swapaxes(-1, own[0]) if own else cells)[..., 0], axis, a.dtype
            )
    if math.prod(sizes.values()) > MAX_NODES // 8 * (1 if axis is None else scope.batch):
        raise CannotFuseError(f"a product of {tuple(a.shape)} and {tuple(b.shape)} is too large")
    products = arranged(a, left) * arranged(b, right)
    result = np.empty(products.shape[:-1], object)
    for index in np.ndindex(result.shape):
        terms = [term for term in products[index] if not term.equals(0)]
        result[index] = balanced(operator.add, terms) if terms else scope.number(0, a.dtype)
    return scope.block(result, axis, a.dtype)


def _product_rule(labels: str) -> Any:
    return lambda scope, a, b: _contract(scope, a, b, labels)


def _affine_rule(labels: str) -> Any:
    def affine(
        scope: Scope, bias: Value, a: Value, b: Value, beta: float = 1, alpha: float = 1
    ) -> Block:
        if beta != 1:
            raise CannotFuseError("it scales the bias of a matrix product")
        return add(scope, bias, _contract(scope, a, b, labels), alpha)

    return affine


_PRODUCTS = {"mm": "ik,kj->ij", "bmm": "bik,bkj->bij", "mv": "ik,k->i", "dot": "k,k->"}
RULES.update({name: _product_rule(labels) for name, labels in _PRODUCTS.items()})
RULES.update(
    addmm=_affine_rule(_PRODUCTS["mm"]),
    baddbmm=_affine_rule(_PRODUCTS["bmm"]),
    addmv=_affine_rule(_PRODUCTS["mv"]),
)


def _stacks(scope: Scope, inner: list[int], *values: Value) -> tuple[list[Cells], int | None]:
    """Read operands of equal rank whose `inner` dimensions must lie within one path."""
    axis = scope.common_axis(values, values[0].ndim)
    if axis in [dim % values[0].ndim for dim in inner] or len({x.ndim for x in values}) > 1:
        raise CannotFuseError("it couples paths, by linear algebra along the batch dimension")
    return [scope.read(x, axis) for x in values], axis


@rule("linalg_cross")
def _cross(scope: Scope, a: Value, b: Value, dim: int = -1) -> Block:
    (u, v), axis = _stacks(scope, [dim], a, b)
    cells = np.roll(u, -1, dim) * np.roll(v, 1, dim) - np.roll(u, 1, dim) * np.roll(v, -1, dim)
    return scope.block(cells, axis, a.dtype)


@rule("linalg_cholesky_ex")
def _cholesky(scope: Scope, a: Block, upper: bool = False, check_errors: bool = False) -> Any:
    if upper or check_errors:
        raise CannotFuseError("it calls `cholesky` with options")
    (cells,), axis = _stacks(scope, [-2, -1], a)
    factor = np.full(cells.shape, scope.number(0, a.dtype), object)
    info = np.full(cells.shape[:-2], scope.number(0, torch.int32), object)
    for index in np.ndindex(info.shape):
        matrix, lower = cells[index], factor[index]
        for j in range(len(matrix)):
            for i in range(j, len(matrix)):
                entry = matrix[i, j]
                if entry.tracked:  # torch gives a symmetric gradient.
                    entry = (
                        (entry + matrix[j, i]) / 2 if i > j and entry is not matrix[j, i] else entry
                    )
                rest = _minus_products(entry, lower[i, :j], lower[j, :j])
                if i == j:
                    lower[j, j] = rest.call("sqrt")
                    earlier: Any = info[index]
                    info[index] = ((rest > 0) | (earlier > 0)).select(earlier, j + 1)
                else:
                    lower[i, j] = rest * (1 / lower[j, j])
    return scope.block(factor, axis, a.dtype), scope.block(info, axis, torch.int32)


@rule("linalg_solve_triangular")
def _solve_triangular(
    scope: Scope, a: Value, b: Value, upper: bool, left: bool = True, unitriangular: bool = False
) -> Block:
    if unitriangular:
        raise CannotFuseError("it solves a unit triangular system")
    (matrix, right), axis = _stacks(scope, [-2, -1], a, b)
    if left:
        return scope.block(_substitute(matrix, right, upper), axis, a.dtype)
    solution = _substitute(matrix.swapaxes(-1, -2), right.swapaxes(-1, -2), not upper)
    return scope.block(solution.swapaxes(-1, -2), axis, a.dtype)


@rule("cholesky_solve")
def _cholesky_solve(scope: Scope, b: Value, factor: Value, upper: bool = False) -> Block:
    (right, matrix), axis = _stacks(scope, [-2, -1], b, factor)
    lower = matrix.swapaxes(-1, -2) if upper else matrix
    halfway = _substitute(lower, right, upper=False)
    return scope.block(_substitute(lower.swapaxes(-1, -2), halfway, upper=True), axis, b.dtype)


def _substitute(matrix: Cells, right: Cells, upper: bool) -> Cells:
    if upper:
        return _substitute(matrix[..., ::-1, ::-1], right[..., ::-1, :], False)[..., ::-1, :]
    stack = np.broadcast_shapes(matrix.shape[:-2], right.shape[:-2])
    matrix = np.broadcast_to(matrix, stack + matrix.shape[-2:])
    solution = np.broadcast_to(right, stack + right.shape[-2:]).copy()
    for *outer, i, j in np.ndindex(solution.shape):
        lower, x = matrix[tuple(outer)], solution[tuple(outer)]
        x[i, j] = _minus_products(x[i, j], lower[i, :i], x[:i, j]) * (1 / lower[i, i])
    return solution


def _minus_products(start: Node, left: Cells, right: Cells) -> Node:
    for a, b in zip(left, right, strict=True):
        start = start - a * b
    return start


def determinant(matrix: Tensor) -> Tensor:
    """By cofactors, in torch operations, so that its derivatives need no factorisation."""
    size = matrix.shape[-1]
    if size > _LARGEST_DETERMINANT or matrix.shape[-2] != size:
        raise CannotFuseError(f"it takes the determinant of shape {tuple(matrix.shape)}")
    rows = [row.unbind(-1) for row in matrix.unbind(-2)]

    def minor(columns: list[int]) -> Tensor:
        row = rows[size - len(columns)]
        if len(columns) == 1:
            return row[columns[0]]
        terms = [row[c] * minor([other for other in columns if other != c]) for c in columns]
        total = terms[0]
        for i, term in enumerate(terms[1:]):
            total = total + term if i % 2 else total - term
        return total

    return minor(list(range(size)))
