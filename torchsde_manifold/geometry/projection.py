"""Normal projection: solve f(y) = 0 by Newton steps y ← y − J⁺f.

A point has arrived when, for each constraint, |f| ≤ tol·|J|·|y|. Both sides divided by the
gradient's length are distances, so neither the scale of f nor the units of y matter. The step
from such a point is still taken. It removes what error is left, and gives the projection its
true derivative.
"""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from ..compiler import State, iterate, spreads_nan_gradients
from .calculus import is_transformed
from .linearization import Linearization, dot
from .sheets import SheetCheck
from .substitution import with_derivatives_of

Linearize = Callable[[Tensor], Linearization]

_CHECKED_STEPS = 7
_DAMPED_STEPS = 80
_DISTANT_STEPS = 600
_SMALLEST_DAMPING = 2.0**-40


def default_tolerance(dtype: torch.dtype) -> float:
    return 8 * torch.finfo(dtype).eps


def project_after_step(
    linearize: Linearize,
    approach: Callable[[Tensor], Tensor],
    y: Tensor,
    origin: Tensor,
    tol: float,
    sheets: SheetCheck | None = None,
    ruler: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """Project `y`, which a step has carried from `origin` on the manifold. NaN marks failure.

    `approach` goes most of the way, unchecked: a few Newton steps, or a closed form. `ruler` gives
    squared lengths in a metric.
    """
    start, move = y.detach(), y.detach() - origin.detach()
    reach = _squared_length(move)
    # `origin` lies on the manifold, so a projection much longer than the step has overshot.
    measure = ruler or _squared_length
    longest = 4 * (reach if ruler is None else ruler(move))
    has_repeated = False

    def newton(point: Tensor, here: Linearization, met: Tensor, slack: Tensor) -> State:
        point = point - here.newton_step()
        near_enough = measure(point.detach() - start) <= slack
        return ~(met.all(1, keepdim=True) & near_enough), point

    @cache
    def allowing_for_rounding() -> State:
        """A point near the origin still bears the rounding of the step that led there."""
        sizes = tol * (start.abs() + move.abs())
        return sizes, measure(sizes) + longest

    def repeat(active: Tensor, point: Tensor) -> State:
        nonlocal has_repeated
        has_repeated = True
        here, (sizes, slack) = linearize(point), allowing_for_rounding()
        pending, moved = newton(point, here, here.value.abs() <= here.sensitivity(sizes), slack)
        return active & pending, torch.where(active, moved, point)

    def run_newton(point: Tensor) -> tuple[Tensor | None, Tensor | None, Tensor]:
        here = linearize(near := approach(point))
        # If both terms overflow, their difference is NaN, which does not pass.
        met = here.value.abs() / tol - here.sensitivity(near.detach().abs()) <= 0
        active, point = newton(near, here, met, longest)
        turned = None if sheets is None else sheets.has_turned(here)
        # One look at the device then tells that all paths have arrived and that none is suspect.
        active = active if turned is None else active | turned
        stuck, (point,) = iterate(active, (point,), repeat, _CHECKED_STEPS - 1)
        return stuck, turned if has_repeated else None, point

    stuck, suspects, landed = run_newton(y)
    if stuck is not None:
        if spreads_nan_gradients(landed):
            landed = run_newton(torch.where(stuck, origin, y))[-1]
        landed = _damped(linearize, torch.where(stuck, y, landed), stuck, reach, tol, _DAMPED_STEPS)
        suspects = None if suspects is None else suspects | stuck
    return landed if sheets is None or suspects is None else sheets.refuse(landed, suspects)


def project_from_afar(linearize: Linearize, y: Tensor, tol: float) -> Tensor:
    """Project points at any distance from the manifold. NaN marks failure."""
    finite = y.isfinite().all(1, keepdim=True)
    landed = _damped(linearize, y, finite, None, tol, _DISTANT_STEPS)
    lost = finite & landed[:, :1].isnan()
    if lost.any():
        # On a plateau of f, rounding hides the progress of short steps. A whole one leaves it.
        restart = torch.where(lost, y - linearize(y).newton_step(), y)
        landed = _damped(linearize, restart, finite, None, tol, _DISTANT_STEPS)
    if not (landed.requires_grad or is_transformed()):
        return landed
    # A point that had arrived took one step. It takes two to get its second derivative right.
    step = linearize(landed).newton_step()
    singular = ~step.isfinite().all(1, keepdim=True)
    if singular.any():  # As on the flat side of a hinge. The start had a step, and stands in.
        stand_in = torch.where(singular, y.detach(), landed)
        step = linearize(stand_in).newton_step().masked_fill(singular, 0)
    return with_derivatives_of(landed - step, landed)


def _damped(
    linearize: Linearize, y: Tensor, wanted: Tensor, reach: Tensor | None, tol: float, limit: int
) -> Tensor:
    """Newton steps, each shortened until it makes progress, for the `wanted` paths only.

    The damping is a power of four. It is locally constant, so gradients stay exact.
    """

    def attempt(active: Tensor, point: Tensor, damping: Tensor) -> State:
        here = linearize(point)
        step = here.newton_step()
        with torch.no_grad():
            accept, arrived = _judge(linearize, here, point, step, damping, reach, tol)
        moved = torch.where(arrived, point - step, point - damping * step)
        point = torch.where(active & (accept | arrived), moved, point)
        next_damping = torch.where(accept, (4 * damping).clamp_max(1), damping / 4)
        hopeless = (next_damping < _SMALLEST_DAMPING) | ~(_squared_length(step) < torch.inf)
        next_damping = torch.where(hopeless & ~arrived, 0.0, next_damping)
        still_active = active & ~arrived & ~hopeless
        return still_active, point, torch.where(active, next_damping, damping)

    active, (y, damping) = iterate(wanted, (y, torch.ones_like(y[:, :1])), attempt, limit)
    return y.masked_fill(damping == 0 if active is None else active | (damping == 0), torch.nan)


def _judge(
    linearize: Linearize,
    here: Linearization,
    point: Tensor,
    step: Tensor,
    damping: Tensor,
    reach: Tensor | None,
    tol: float,
) -> tuple[Tensor, Tensor]:
    """Whether the damped step makes progress, and whether the point has arrived."""
    error = here.value.abs()
    resolution = here.sensitivity(point.abs()).clamp_max(torch.finfo(point.dtype).max)
    met = error <= tol * resolution
    there = linearize(point - damping * step)

    def shortfall(value: Tensor) -> Tensor:
        # The rounding of a large constraint that is met must not hide a small one that is not.
        return _squared_length(here.solve(value.masked_fill(value.abs() <= tol * resolution, 0)))

    length = _squared_length(step)
    descends = shortfall(there.value) < (1 - damping / 2) * shortfall(here.value)
    accept = descends & (_squared_length(there.newton_step()) < torch.inf)
    mismatch = there.apply(step) - here.value
    if reach is not None:
        # A long jump is trusted only if the gradient holds along it.
        straight = _squared_length(here.solve(mismatch)) <= length / 2
        accept = accept & (straight | (damping * damping * length <= reach))

    # A full step that fails although the gradient holds along it has met the rounding of f itself.
    spread = here.sensitivity(torch.ones_like(point))
    extent = _squared_length(point).sqrt() if reach is None else reach.sqrt()
    linear = mismatch.abs() <= 1e-2 * error + tol * resolution
    small = error <= 1e-3 * resolution + (1e-3 if reach is None else 0.1) * extent * spread
    tiny = error <= 32 * default_tolerance(point.dtype) * (resolution + length.sqrt() * spread)
    # At the origin nothing gives a size, so there the gradient must hold to rounding.
    constant = mismatch.abs() <= 8 * default_tolerance(point.dtype) * error
    rounding = met | tiny | constant | (linear & small)
    at_floor = (damping == 1) & ~descends & rounding.all(1, keepdim=True)
    return accept, (met.all(1, keepdim=True) | at_floor) & (length < torch.inf)


def _squared_length(v: Tensor) -> Tensor:
    return dot(v, v)
