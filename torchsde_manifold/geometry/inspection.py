"""What a solve learns about its constraint before the first step, and what it refuses."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from .calculus import irregular_like, record
from .level_set import LevelSet
from .linearization import RowPlan
from .redundancy import plan_redundant_rows

_PROBE_PATHS = 7


def probe_batch(function: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
    """A few rows of `y` if `function` takes them. With per-path tensors it needs them all."""
    return y[probe_rows(lambda rows: function(y[rows]), len(y))]


def probe_rows(evaluate: Callable[[slice], Tensor], paths: int) -> slice:
    """A few of the `paths` rows if `evaluate` works on them alone, and otherwise all."""
    if paths > _PROBE_PATHS:
        stride = paths // _PROBE_PATHS
        few = slice(0, stride * _PROBE_PATHS, stride)
        # A fault of the function's own shows again on the whole batch.
        with suppress(Exception):
            if len(evaluate(few)) == _PROBE_PATHS:
                return few
    return slice(None)


def nudge(y: Tensor, size: float) -> Tensor:
    """An irregular displacement, in proportion to each coordinate, or for a zero to the others."""
    sizes = y.abs()
    typical = sizes.mean(1, keepdim=True)
    sizes = torch.where(sizes > 0, sizes, torch.where(typical > 0, typical, 1.0))
    return size * sizes * irregular_like(y)


@torch.no_grad()
def inspect_level_set(
    level_set: LevelSet, t: Tensor, y: Tensor, span: float | Tensor, checked: bool
) -> RowPlan:
    """Plan for the rows. Unless it is `checked`, check that autograd sees all of f near `y`."""
    plan = level_set.plan(t, y, RowPlan())
    here = level_set.linearize(t, y, plan)
    if not (checked or level_set.is_ours):
        nearby = y + nudge(y, 1e-3)
        _check_state_derivative(level_set, t, nearby, plan)
        if level_set.moves:
            _check_time_derivative(level_set, t + 0.382 * span, nearby, span)

    shortest, longest = map(float, here.sensitivity(torch.ones_like(y)).aminmax())
    safe = torch.finfo(y.dtype).max ** (1 / 8)
    plan = replace(plan, rescale=not (1 / safe < shortest and longest < safe))
    if here.has_dependent_rows():
        plan = level_set.plan(t, y, replace(plan, rank=0))
        others = y + nudge(y, 1e-3), y + nudge(y, 0.3)
        plan = plan_redundant_rows(partial(level_set.linearize, t), y, others, plan)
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
    # A new name for `t` keeps out of the derivative what `y` owes to it.
    return record(lambda time: (level_set.value(time, y),), t.view_as(t)).jvp(torch.ones_like(t))


def _check_state_derivative(level_set: LevelSet, t: Tensor, y: Tensor, plan: RowPlan) -> None:
    if "jacobian" not in level_set.overridden and couples_paths(partial(level_set.value, t), y):
        cure = (
            "Never reduce over the batch (write `.sum(-1)`, `.norm(dim=-1)`), and put batch "
            "normalisation in eval mode."
        )
        if level_set.value(t, y).shape[1] % len(y) == 0:
            column = "`t`, which holds one time for each path" if t.dim() else "a column"
            cure += (
                f" A value of shape (batch,) that meets {column}, of shape (batch, 1), gives "
                "(batch, batch): reduce with `keepdim=True`."
            )
        raise ValueError(
            f"The constraint couples paths: one path's value depends on the others. {cure}"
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
            "a closed form (your `jacobian`, or a built-in's own) does not match `forward`."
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
