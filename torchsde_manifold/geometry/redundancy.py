"""Plans for constraints whose rows are not independent."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .linearization import (
    Linearization,
    RowPlan,
    dependence_threshold,
    independent_rows,
    row_scales,
)


def plan_redundant_rows(
    linearize: Callable[[Tensor, RowPlan], Linearization],
    y: Tensor,
    others: Sequence[Tensor],
    plan: RowPlan,
) -> RowPlan:
    """Fix the rank at `y`, on the manifold. Off it, where midpoints lie, the rank can be higher.

    Rows whose dependence is the same at `y` and at the `others` are dropped for good. Otherwise
    the independent rows are picked at each point, where those of the start do not serve.
    """
    plan = replace(plan, rank=None)
    samples = [linearize(x, replace(plan, rank=0)).jacobians() for x in (y, *others)]
    rows = torch.stack([x.reshape(len(x), -1, *x.shape[-2:]) for x in samples])
    grams = _unit_gram(rows)  # (points, paths, blocks, rows, rows)
    chosen = _independent(grams, rows.shape[-1])
    ranks = chosen[0].sum(-1).amax(0)
    rank = int(ranks.max())
    if (ranks != rank).any():
        return plan_redundant_rows(linearize, y, others, replace(plan, pattern=None))
    if rank in (0, rows.shape[-2]):
        return plan  # Not redundancy but a singular start, which the first step reports.
    for keep in (_unrepeated(grams), _spanning(rows)):
        if int(keep.sum()) == rank:
            return replace(plan, keep=_marked(keep))
    if (chosen.sum(-1) == rank).all():
        size = float(y[y != 0].abs().median().nan_to_num(0))
        plan = replace(plan, likely=(_marked(chosen[0, 0, 0]), size))
    return replace(plan, rank=rank)


def _marked(marks: Tensor) -> tuple[int, ...]:
    return tuple(marks.nonzero().flatten().tolist())


def _unrepeated(grams: Tensor) -> Tensor:
    """The rows that are not everywhere parallel to an earlier one, as half of XᵀX − I is."""
    parallel = grams.square().flatten(0, 2) > 1 - dependence_threshold(grams.dtype)
    return ~parallel.all(0).tril(-1).any(1)


def _spanning(rows: Tensor) -> Tensor:
    """Rows of which the others are everywhere the same linear combination, as a total is."""
    side_by_side = rows.movedim(-2, 0).flatten(1)
    return _independent(_unit_gram(side_by_side), side_by_side.shape[1]) > 0


def _unit_gram(rows: Tensor) -> Tensor:
    rows = rows / row_scales(rows)
    rows = rows / torch.linalg.vector_norm(rows, dim=-1, keepdim=True).clamp_min(1)
    return rows @ rows.mT


def _independent(gram: Tensor, columns: int) -> Tensor:
    return independent_rows(gram, torch.ones_like(gram[..., 0]), min(gram.shape[-1], columns))
