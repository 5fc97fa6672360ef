"""What a solve learns about its constraint before the first step, and what it refuses."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from .calculus import irregular_like, record
from .level_set import LevelSet
from .linearization import RowPlan, dependence_threshold, independent_rows, row_scales

_PROBE_PATHS = 7


def probe_batch(function: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
    """A few rows of `y` if `function` takes them. With per-path tensors it needs them all."""
    few = y[:: max(1, len(y) // _PROBE_PATHS)][:_PROBE_PATHS]
    if len(few) < len(y):
        try:
            if len(function(few)) == len(few):
                return few
        except Exception:  # A fault of the function's own shows again on the whole batch.
            pass
    return y


def nudge(y: Tensor, size: float) -> Tensor:
    """An irregular displacement, in proportion to each coordinate, or for a zero to the others."""
    sizes = y.abs()
    typical = sizes.mean(1, keepdim=True)
    sizes = torch.where(sizes > 0, sizes, torch.where(typical > 0, typical, 1.0))
    return size * sizes * irregular_like(y)


@torch.no_grad()
def inspect_level_set(level_set: LevelSet, t: Tensor, y: Tensor, span: float | Tensor) -> RowPlan:
    """Check that autograd sees the whole constraint near `y`, and plan for its rows."""
    plan = level_set.plan(t, y, RowPlan())
    here, nearby = level_set.linearize(t, y, plan), y + nudge(y, 1e-3)
    _check_state_derivative(level_set, t, nearby, plan)
    if level_set.moves:
        _check_time_derivative(level_set, t + 0.382 * span, nearby, span)

    lengths = here.sensitivity(torch.ones_like(y))
    safe = torch.finfo(y.dtype).max ** (1 / 8)
    plan = replace(plan, rescale=not bool(((lengths < safe) & (lengths > 1 / safe)).all()))
    if here.has_dependent_rows():
        plan = _plan_redundant_rows(level_set, t, y, nearby, plan)
    return plan


def couples_paths(function: Callable[[Tensor], Tensor], y: Tensor) -> bool:
    """Whether the first path's value depends on the state of any other path."""
    tape = record(lambda point: (function(point),), y)
    seed = torch.zeros_like(tape.outputs[0])
    seed[0] = irregular_like(seed[0])
    gradient = tape.vjp(seed)
    return gradient is not None and bool((gradient[1:].abs() > 0).any())


def autograd_misses_part(function: Callable[[Tensor], Tensor], y: Tensor) -> bool:
    """Whether finite differences find a dependence on `y` that autograd does not."""
    tape, direction = record(lambda point: (function(point),), y), nudge(y, 1.0)
    slope = tape.jvp(direction)
    slope = torch.zeros_like(tape.outputs[0]) if slope is None else slope
    scale = slope.abs() + tape.outputs[0].abs()
    return _contradicts(slope, lambda h: function(y + h * direction), scale)


def time_derivative(level_set: LevelSet, t: Tensor, y: Tensor) -> Tensor | None:
    """∂f/∂t of shape (batch, p), or None where f does not depend on t."""
    return record(lambda time: (level_set.value(time, y),), t).jvp(torch.ones_like(t))


def _check_state_derivative(level_set: LevelSet, t: Tensor, y: Tensor, plan: RowPlan) -> None:
    if "jacobian" not in level_set.overridden and couples_paths(partial(level_set.value, t), y):
        raise ValueError(
            "The constraint couples paths: one path's value depends on the others. Reduce over "
            "the last dimension only (`.sum(-1)`, `.norm(dim=-1)`), and put batch normalisation "
            "in eval mode."
        )
    here, direction = level_set.linearize(t, y, plan), nudge(y, 1.0)
    if _contradicts(
        here.apply(direction),
        lambda h: level_set.value(t, y + h * direction),
        here.sensitivity(direction.abs()),
    ):
        raise ValueError(
            "The constraint's Jacobian disagrees with its finite differences. Either a part of "
            "it is detached from autograd (NumPy, `.detach()`, `.item()`, `torch.no_grad()`), or "
            "a closed-form `jacobian` does not match `forward`."
        )


def _check_time_derivative(level_set: LevelSet, t: Tensor, y: Tensor, span: float | Tensor) -> None:
    rate = time_derivative(level_set, t, y)
    slope = torch.zeros_like(level_set.value(t, y)) if rate is None else rate * span
    if _contradicts(slope, lambda h: level_set.value(t + h * span, y), slope.abs()):
        raise ValueError(
            "The constraint's dependence on `t` is detached from autograd. Use torch functions "
            "of the tensor `t`, as in `torch.sin(t)`, not `math.sin(t)` or `float(t)`."
        )


def _contradicts(slope: Tensor, along: Callable[[float], Tensor], scale: Tensor) -> bool:
    """Whether central differences settle on something else than `slope`, and never on it.

    The function's length scale is unknown, so several widths are tried.
    """
    estimates = []
    confirmed = torch.zeros_like(slope, dtype=torch.bool)
    for width in (1e-4, 1e-3, 1e-5, 1e-6, 1e-7):
        estimate = (along(width) - along(-width)) / (2 * width)
        confirmed |= (estimate - slope).abs() <= 0.01 * scale
        if confirmed.all():
            return False
        estimates.append(estimate)
    steady = torch.zeros_like(confirmed)
    for a, b in pairwise([estimates[1], estimates[0], *estimates[2:]]):
        steady |= (a != 0) & ((a - b).abs() < 0.05 * (a - slope).abs())
    # A kink or rounding can mislead one path, but not most of them.
    return bool(((steady & ~confirmed).to(slope.dtype).mean(0) > 0.5).any())


def _plan_redundant_rows(
    level_set: LevelSet, t: Tensor, y: Tensor, nearby: Tensor, plan: RowPlan
) -> RowPlan:
    """Fix the rank on the manifold. Off it, where midpoints lie, the rank can be higher."""

    def gram_at(points: Tensor) -> Tensor:
        rows = level_set.jacobian(t, points)[1]
        rows = rows / row_scales(rows)
        rows = rows / torch.linalg.vector_norm(rows, dim=-1, keepdim=True).clamp_min(1)
        return rows @ rows.mT

    gram = gram_at(y)
    chosen = independent_rows(gram, torch.ones_like(gram[:, 0]), min(gram.shape[1], y.shape[1]))
    rank = int(chosen.sum(1).max())
    if rank in (0, gram.shape[1]):
        return plan  # Not redundancy but a singular start, which the first step reports.
    # A row that repeats an earlier one everywhere, as in XᵀX − I, can be dropped for good.
    cosines = torch.cat([gram, gram_at(nearby), gram_at(y + nudge(y, 0.3))]).square()
    repeats = (cosines > 1 - dependence_threshold(y.dtype)).all(0).tril(-1).any(1)
    keep = tuple((~repeats).nonzero().flatten().tolist())
    return replace(plan, keep=keep) if len(keep) == rank else replace(plan, rank=rank)
