"""Finds what is wrong with a constraint, once a start has been refused or a step has failed."""

from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .metric import Metric
from .projection import default_tolerance, project_after_step

if TYPE_CHECKING:
    from .manifold import Manifold

_DEGENERATE = (
    "a singular configuration, at which the constraints allow a motion to first order that they "
    "forbid at second order. No step is small enough there. A rigid body is singular if it is "
    "straight (collinear) or flat (planar) and held by distances alone: hold such points by linear "
    "constraints, as in `x2 - (x1 + x3) / 2`"
)
_OTHER_SHEET = (
    "a step that jumped across a gap to another sheet or fold of the manifold. The step is too "
    "large there, so use a smaller `dt`"
)


def fault_of_function(manifold: "Manifold", t: Tensor, y: Tensor, among: Tensor) -> str | None:
    """What keeps the constraint from defining a manifold at the paths marked in `among`."""
    here = manifold.linearize(t, y)
    if not here.value[among].isfinite().all():
        return "the constraint is NaN or infinite there"
    rounding = 1e-4 * here.sensitivity(y.abs())
    if any(((manifold.value(t, y) - here.value).abs() > rounding).any() for _ in range(8)):
        return "the constraint is random (put a network with dropout in eval mode)"
    return None


@torch.no_grad()
def fault_of_metric(metric: Metric, y: Tensor, among: Tensor) -> str | None:
    """Why the metric does not hold at `y`, where a step has ended, for the paths `among`."""
    if (marks := metric.outside(y)) is not None and marks[among].any():
        return metric.limit
    if not metric.at(y).times(y)[among].isfinite().all():
        return "a metric that is not positive definite there"
    return None


@torch.no_grad()
def cause_of_failure(
    manifold: "Manifold", t: Tensor, y: Tensor, origin: Tensor, among: Tensor
) -> str | None:
    """Why `y`, a step from `origin`, was not projected, unless curvature alone explains it."""
    if fault := fault_of_function(manifold, t, origin, among):
        return fault
    if manifold.plan.redundant and _is_degenerate(manifold, t, y, origin, among):
        return _DEGENERATE
    if manifold.departure is not None:
        approach = partial(manifold.newton_steps, t, count=3)
        landed = project_after_step(
            partial(manifold.linearize, t), approach, y, origin, manifold.tol
        )
        if landed[among].isfinite().all():
            return _OTHER_SHEET
    return None


def _is_degenerate(
    manifold: "Manifold", t: Tensor, y: Tensor, origin: Tensor, among: Tensor
) -> bool:
    """Whether even the shortest measurable move along the step leaves an error that stays."""
    here = manifold.linearize(t, origin)
    move, lengths = here.tangent(y - origin), here.sensitivity(torch.ones_like(y))
    rounding = here.value.abs() + default_tolerance(y.dtype) * here.sensitivity(origin.abs())

    def size(value: Tensor) -> Tensor:
        return (value.abs() / lengths).nan_to_num(0, 0).amax(1)

    move = move * (origin.abs().amax(1, keepdim=True) / move.abs().amax(1, keepdim=True))
    for power in range(-14, 0):
        probe = origin + 4.0**power * move
        error = size(manifold.value(t, probe))
        if (measurable := among & (error > 1e3 * size(rounding))).any():
            left = size(manifold.value(t, manifold.newton_steps(t, probe, 6)))
            return bool((left > 1e-2 * error)[measurable].any())
    return False
