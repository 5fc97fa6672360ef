"""The KL rate ½|u|², where u is the shortest control that brings P B u nearest to P·gap.

The normals are orthogonalised and never squared into a Gram matrix, and each column of B is judged
against its own size. So nearly parallel constraints and very different noise strengths keep their
digits. Everything is plain arithmetic, which a kernel can repeat.
"""

from typing import TypeVar

import torch
from torch import Tensor

from ..geometry.linearization import row_scales
from ..geometry.structure import Blocks
from .matrices import ComplexDiagonal, Diagonal, Matrix

# A remainder this many roundings small, against what it was computed from, is taken for zero.
_ROUNDINGS = 64

Rows = TypeVar("Rows", Tensor, Tensor | None)


def kl_rate(gap: Tensor, matrix: Matrix, normals: Tensor | None) -> Tensor:
    """Of shape (batch,). `normals` has rows (batch, p, n), each independent of the rest or zero."""
    if not matrix.channels:
        return gap.new_zeros(len(gap))
    gap, matrix, normals = _turned_to_real(gap, matrix, normals)
    if isinstance(matrix, Diagonal):
        control = _diagonal_control(gap[:, None], matrix.values[:, None], normals)
    else:
        control = _general_control(gap[:, None], torch.stack(matrix.columns(), 1), normals)
    return (control * control).sum((1, 2)) / 2


def kl_rate_in_blocks(gap: Tensor, matrix: Matrix, normals: Tensor, blocks: Blocks) -> Tensor:
    """Each row of `normals` holds one normal of every block."""
    if not matrix.channels:
        return gap.new_zeros(len(gap))
    gap, matrix, normals = _turned_to_real(gap, matrix, normals)
    split, join, g = blocks.columns.split, blocks.columns.join, matrix.values
    rows = torch.stack([split(row) for row in normals.unbind(1)], 2)
    if not isinstance(matrix, Diagonal):
        basis, columns = _orthonormal(rows), matrix.columns()

        def tangent(v: Tensor) -> Tensor:
            return v - join(split(v)) + join(_without(split(v)[:, :, None], basis)[:, :, 0])

        floor = _rounding(torch.stack(columns, 1)) / _smallest_sine(rows, basis).amin(1)
        tangents = torch.stack([*map(tangent, columns)], 1)
        return _tangent_control(tangent(gap)[:, None], tangents, floor).square().sum((1, 2)) / 2
    parts = _diagonal_control(split(gap)[:, :, None], split(g)[:, :, None], rows)
    rate = (parts * parts).sum((1, 2, 3)) / 2
    if parts.shape[1:].numel() == gap.shape[1]:
        return rate
    return rate + kl_rate(gap - join(split(gap)), Diagonal(g), None)


def _turned_to_real(gap: Tensor, matrix: Matrix, normals: Rows) -> tuple[Tensor, Matrix, Rows]:
    """Turn each complex plane so that its noise is real. The imaginary axis is then silent."""
    if not isinstance(matrix, ComplexDiagonal):
        return gap, matrix, normals
    real, imag = matrix.values.unflatten(1, (-1, 2)).unbind(2)
    scale = torch.maximum(real.abs(), imag.abs()).detach()
    divisor = scale.masked_fill(scale == 0, 1)
    real, imag = (real / divisor).masked_fill(scale == 0, 1), imag / divisor
    length = (real * real + imag * imag).sqrt()
    cos, sin = (real / length)[:, None], (imag / length)[:, None]

    def turned(rows: Tensor) -> Tensor:
        x, y = rows.unflatten(2, (-1, 2)).unbind(3)
        return torch.stack([cos * x + sin * y, cos * y - sin * x], 3).flatten(2)

    g = torch.stack([scale * length, torch.zeros_like(length)], 2).flatten(1)
    return turned(gap[:, None])[:, 0], Diagonal(g), normals if normals is None else turned(normals)


def _diagonal_control(gap: Tensor, g: Tensor, normals: Tensor | None) -> Tensor:
    """The shortest (gap + a normal vector) / g."""
    silent = g == 0
    if _may_hold(silent):
        if normals is not None:
            gap, normals = _cancel_where_silent(gap, normals, silent.to(g.dtype))
        g = g.masked_fill(silent, torch.inf)
    return gap / g if normals is None else _without(gap / g, _orthonormal(normals / g))


def _cancel_where_silent(gap: Tensor, normals: Tensor, silent: Tensor) -> tuple[Tensor, Tensor]:
    """Spend normals on cancelling the gap where there is no noise. Returns the others too."""
    normals = normals / row_scales(normals)
    choice, _ = _pivots(normals * silent, _rounding(normals), normals.shape[-2])
    spent = _orthonormal(choice @ normals, silent)
    others = normals * (1 - choice.sum(-2))[..., None]
    return _without(gap, spent, silent), _without(others, spent, silent)


def _general_control(gap: Tensor, columns: Tensor, normals: Tensor | None) -> Tensor:
    floor = _rounding(columns)
    if normals is not None:
        basis = _orthonormal(normals)
        gap, columns = _without(gap, basis), _without(columns, basis)
        floor = floor / _smallest_sine(normals, basis)
    return _tangent_control(gap, columns, floor)


def _tangent_control(gap: Tensor, columns: Tensor, floor: Tensor) -> Tensor:
    """A vector as long as the control, from an orthonormal basis of what the noise can reach."""
    choice, alive = _pivots(columns, floor, min(columns.shape[1:]))
    reached = _orthonormal(choice @ columns)
    effect = reached @ columns.mT
    # The rounding that a strong column leaves behind would swamp a weak one.
    effect = effect - effect.detach() * (1 - alive)
    scales = row_scales(effect)
    effect, target = effect / scales, reached @ gap.mT / scales
    # The control is a combination of the rows of `effect`, and each of those fixes one component.
    keep = torch.cat([torch.ones_like(effect[:, :1]), torch.zeros_like(target[:, :1])], 2)
    return _sweep(torch.cat([effect, target], 2), keep)[:, :, -1:]


@torch.no_grad()
def _pivots(rows: Tensor, floor: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Pick up to `most` rows, each time the one that adds most to the span of the earlier ones.

    Returns:
        For each turn a row that marks the pick, if there was one; and one that marks all rows whose
        remainder was above their `floor`. Both have shape (..., most, rows).
    """
    choices, alives, alive = [], [], torch.ones_like(floor)
    for turn in range(most):
        sizes = rows.abs().amax(-1, keepdim=True)
        alive = alive * (sizes > floor)
        sizes = sizes * alive
        best = alive * (sizes == sizes.amax(-2, keepdim=True))
        pick = best * (best.cumsum(-2) == 1)
        choices.append(pick)
        alives.append(alive)
        if turn + 1 < most:
            rows, alive = _without_once(rows, _orthonormal(pick.mT @ rows), None), alive - pick
    return torch.cat(choices, -1).mT, torch.cat(alives, -1).mT


def _orthonormal(rows: Tensor, keep: Tensor | None = None) -> Tensor:
    """Gram–Schmidt in the coordinates where `keep` is one. The others follow; zero rows stay."""
    rows = rows / row_scales(rows if keep is None else rows * keep)
    once = _sweep(rows, keep)
    return once if rows.shape[-2] == 1 else _sweep(once, keep)


def _sweep(rows: Tensor, keep: Tensor | None) -> Tensor:
    """By halves, so that autograd keeps few copies of the rows."""
    if rows.shape[-2] == 1:
        square = _products(rows, rows, keep)
        return rows * square.masked_fill(square == 0, torch.inf).rsqrt()
    half = rows.shape[-2] // 2
    first = _sweep(rows[..., :half, :], keep)
    return torch.cat([first, _sweep(_without_once(rows[..., half:, :], first, keep), keep)], -2)


def _without(rows: Tensor, basis: Tensor, keep: Tensor | None = None) -> Tensor:
    """The second pass removes the rounding of the first, which matters if little is left."""
    return _without_once(_without_once(rows, basis, keep), basis, keep)


def _without_once(rows: Tensor, basis: Tensor, keep: Tensor | None) -> Tensor:
    parts = _products(rows, basis, keep)
    return (
        torch.addcmul(rows, parts, basis, value=-1)
        if basis.shape[-2] == 1
        else rows - parts @ basis
    )


def _products(rows: Tensor, basis: Tensor, keep: Tensor | None) -> Tensor:
    basis = basis if keep is None else basis * keep
    return (rows * basis).sum(-1, keepdim=True) if basis.shape[-2] == 1 else rows @ basis.mT


@torch.no_grad()
def _smallest_sine(normals: Tensor, basis: Tensor) -> Tensor:
    """Rounding tilts the span of the normals by its own size over this."""
    lengths = torch.linalg.vector_norm(normals, dim=-1, keepdim=True)
    sines = (normals * basis).sum(-1, keepdim=True) / lengths
    return torch.where(lengths > 0, sines, 1.0).amin(-2, keepdim=True)


def _rounding(rows: Tensor) -> Tensor:
    return _ROUNDINGS * torch.finfo(rows.dtype).eps * rows.detach().abs().amax(-1, keepdim=True)


def _may_hold(mask: Tensor) -> bool:
    """False only where looking costs nothing: not in a trace, nor on a device that must wait."""
    return type(mask) is not Tensor or not mask.is_cpu or bool(mask.any())
