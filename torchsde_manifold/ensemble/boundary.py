"""`until`: stops each path where a function of it first falls to zero.

A path can cross the boundary and come back within one step. To make up for that, it also stops if
it ends a step within 0.5826 standard deviations of a step from the boundary, which leaves a bias of
O(dt) in place of O(√dt) (Gobet and Menozzi, 2010).
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..engine.step.bound import BoundStep
from ..engine.step.riders import Rider
from ..engine.step.system import System
from ..errors import require_function_of_t_and_y, warn
from ..geometry.calculus import one_hot_like, record
from ..geometry.states import Layout
from .own_times import Timed, at_own_times, reads_time

# −ζ(½)/√(2π): by how much a Gaussian walk of unit steps overshoots a distant level, on average.
_OVERSHOOT = 0.5825971579390107
_RUNNING, _CROSSED, _NEAR = 0.0, 1.0, 2.0
_SECANT_STEPS, _NEWTON_STEPS = 3, 30
# Of more boundaries than this, only the nearest is looked at between the ends of a step.
_FEW_BOUNDARIES = 3
# A path lands beyond the boundary by this part of its last step, so that `until` is 0 or less.
_MARGIN = 2.0**-10


class Boundary(Rider):
    """The rider that notices a stop, and holds the path still from then on.

    Its cargo is the path's status, the steps that it took, the part of the last step that lay
    beyond the boundary, and a point across the boundary from the path, for `land` to use later.
    """

    settings = "until"

    def __init__(self, until: Timed, layout: Layout) -> None:
        require_function_of_t_and_y(until, "`until`")
        self.until, self._layout = until, layout
        self.width = 3 + layout.size
        self._slope_was_checked = False

    def level(self, t: Tensor, y: Tensor) -> Tensor:
        """The user's function, with a column for each boundary. It may change its copy of `y`."""
        value = self.until(t, self._layout.restore(y).clone())
        if not isinstance(value, Tensor) or value.shape[:1] != y.shape[:1] or not value.numel():
            got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(
                "`until` must return a tensor of shape (batch,), or (batch, k) for k boundaries, "
                f"but for {len(y)} paths it returned {got}."
            )
        if not value.is_floating_point():
            raise ValueError(
                f"`until` returned {value.dtype}, but must return a real number that is positive "
                "while a path runs and falls to 0 at the boundary. For `y[:, 0] > 1`, write "
                "`1 - y[:, 0]`."
            )
        return value.reshape(len(y), -1)

    def start(self, t: Tensor, y: Tensor) -> Tensor:
        return y.new_zeros(len(y), self.width)

    def advance(self, step: BoundStep, following: Tensor, cargo: Tensor) -> tuple[Tensor, Tensor]:
        status, taken = cargo[:, :1], cargo[:, 1:2]
        tape = record(lambda y: (self.level(step.end, y),), following)
        before, after = self.level(step.start, step.origin), tape.outputs[0]
        crossed = ~(after > 0).all(1, keepdim=True)
        now, across = crossed.to(cargo.dtype) * _CROSSED, step.origin
        shifts = _shifts(step, following)
        if after.shape[1] <= _FEW_BOUNDARIES:
            seeds = [one_hot_like(after, column) for column in range(after.shape[1])]
        else:
            seeds = [
                _nearest(after, lambda x: self.level(step.end, following + shifts(tape.vjp(x))))
            ]
        for seed in seeds:
            shift = shifts(tape.vjp(seed))
            # The slope of a `minimum` may belong to a boundary on the other side.
            for move in (shift, -shift):
                near = _is_past(self.level(step.end, following + move)) & ~crossed
                now = now.masked_fill(near, _NEAR)
                across = torch.where(near, following + 2 * move, across)
        beyond = (1 - _first_zero(before, after)).to(cargo.dtype)
        updated = torch.cat([now, taken + 1, beyond, across], 1)
        running = status == _RUNNING
        return torch.where(running, following, step.origin), torch.where(running, updated, cargo)

    def has_stopped(self, cargo: Tensor) -> Tensor:
        """A mask of shape (batch,). A failed path has stopped too."""
        return cargo[:, 0] != _RUNNING

    def steps_taken(self, cargo: Tensor) -> Tensor:
        """A view, so that the count can be set back before it outgrows float32."""
        return cargo[:, 1]

    def require_defined(self, levels: Tensor, times: Tensor) -> None:
        if (undefined := levels.isnan().any(1)).any():
            raise ValueError(
                f"`until` gave NaN at t={times.expand(len(levels))[undefined][0]:g}, on a path "
                "that has not failed. It must be defined a little beyond the boundary too: write "
                "`x - 1`, not `x.log()`."
            )

    def check_sign(self, times: Sequence[Tensor], y: Tensor) -> None:
        """Warn of a function such as `x.abs()`, whose zero the paths would step over."""
        touches = False
        with suppress(Exception), np.errstate(all="ignore"):  # The search may leave its domain.
            # On a GPU, an index out of range would end the process.
            touches = y.is_cpu and all(_only_touches(partial(self.level, t), y) for t in times)
        if touches:
            warn(
                "`until` touches 0 without falling below it, so paths step over that place and do "
                "not stop. Let it change sign: write `x` for `x.abs()`, or give a target a size, "
                "as in `distance - 0.1`."
            )

    def land(
        self, system: System, y: Tensor, cargo: Tensor, ends: Tensor, dt: float
    ) -> tuple[Tensor, Tensor]:
        """Where and when paths met the boundary, in their last steps of `dt` up to `ends`."""
        level = at_own_times(self.level, ends, reads_time(self.level, ends[0], y[:2]), True)

        def project(points: Tensor) -> Tensor:
            if not system.method.projects:
                return points
            moves = system.manifold.source.time_dependent
            normal = at_own_times(
                lambda t, x: system.manifold.normal(t, x[:, 0], x[:, 1]), ends, moves
            )
            projected = normal(torch.stack([points, y], 1))
            return torch.where(projected.isfinite().all(1, keepdim=True), projected, y)

        crossed, across = cargo[:, :1] == _CROSSED, cargo[:, 3:]
        here, there = level(y), level(across)
        self.require_defined(here, ends)
        self._check_slope(ends, across, (crossed & ~_is_past(there)).flatten())
        inner, outer = torch.where(crossed, across, y), torch.where(crossed, y, across)
        values = torch.where(crossed, there, here), torch.where(crossed, here, there)
        landed = _find_crossing(level, project, inner, outer, *values)
        return landed, ends - cargo[:, 2].to(ends.dtype) * dt

    def _check_slope(self, ends: Tensor, y: Tensor, crossed: Tensor) -> None:
        """Paths have moved across the boundary, so the function should have a slope there."""
        if self._slope_was_checked or not crossed.any():
            return
        self._slope_was_checked = True
        # Only the nearest boundary counts, or the slopes of opposite walls would cancel.
        tape = record(lambda x: (self.level(ends[crossed][0], x).min(1).values,), y[crossed])
        slope = tape.vjp(torch.ones_like(tape.outputs[0]))
        if slope is None or not slope.any():
            warn(
                "`until` has no gradient, so crossings within a step are missed, and "
                "paths stop too late, by O(√dt). Let it fall smoothly to 0, in torch operations."
            )


def _shifts(step: BoundStep, y: Tensor) -> Callable[[Tensor | None], Tensor]:
    """From a slope to the move of `y` by `_OVERSHOOT` standard deviations of noise that follows it.

    Only the direction of the slope counts, so the function's scale does not matter.
    """
    system = step.system
    here, project = system.at(step.end, y), system.manifold.projector(step.end, y)

    def move(dw: Tensor) -> Tensor:
        return project(here.coefficients(dw)[1])

    tape = record(lambda dw: (move(dw),), step.dw[:, : system.equation.channels])

    def shift(slope: Tensor | None) -> Tensor:
        aim = None if slope is None else tape.vjp(_at_most_one(slope))
        if aim is None or not aim.shape[1]:
            return torch.zeros_like(y)
        aim = _at_most_one(aim)
        length = aim.square().sum(1, keepdim=True).sqrt().clamp_min(1)
        return move(aim * (_OVERSHOOT * step.dt.abs().sqrt() / length))

    return shift


def _nearest(levels: Tensor, shifted: Callable[[Tensor], Tensor]) -> Tensor:
    """1 in the column of the boundary that the fewest standard deviations of noise would reach.

    `shifted(weights)` gives the levels after a shift along the slope of their weighted sum. The
    slope of the sum of their logarithms has no scale, and changes the nearest by the largest share.
    """
    positive = torch.where(levels > 0, levels, 1.0)
    change = (shifted(positive.amin(1, keepdim=True) / positive) / positive - 1).abs()
    change = torch.where(change > 0, change, 0.0)
    return (change == change.amax(1, keepdim=True)).to(levels.dtype)


def _only_touches(level: Callable[[Tensor], Tensor], start: Tensor) -> bool:
    """Whether Newton's method finds a zero from some row of `start`, and no negative value."""

    def one_column(x: Tensor) -> tuple[Tensor]:
        levels = level(x)
        return (levels.gather(1, torch.arange(len(x), device=x.device)[:, None] % levels.shape[1]),)

    y, (first,) = start, one_column(start)
    uncrossed = first > 0
    for _ in range(_NEWTON_STEPS):
        tape = record(one_column, y)
        value, slope = tape.outputs[0], tape.vjp(torch.ones_like(first))
        uncrossed &= value >= 0
        if slope is None or not uncrossed.any():
            return False
        direction = _at_most_one(slope)
        # Half as far again as Newton's step, so that it passes an ordinary zero at once.
        move = (1.5 * value / (direction * slope).sum(1, keepdim=True) * direction).to(y.dtype)
        move = move.nan_to_num(0, 0, 0) * uncrossed
        y = y - move
    settled = move.norm(dim=1, keepdim=True) < 1e-4 * (y - start).norm(dim=1, keepdim=True)
    (beyond,) = one_column(y + 1e-2 * (y - start))
    return bool((uncrossed & settled & (value < 1e-4 * first) & (beyond > value)).any())


def _is_past(levels: Tensor) -> Tensor:
    return (levels <= 0).any(1, keepdim=True)


def _first_zero(before: Tensor, after: Tensor) -> Tensor:
    """At what part of the way a level first falls to 0, if all change evenly. 1 if none does."""
    part = before / (before - after)
    return torch.where((after < 0) & (part > 0), part, 1.0).amin(1, keepdim=True)


def _at_most_one(rows: Tensor) -> Tensor:
    largest = rows.abs().amax(1, keepdim=True)
    return rows / torch.where(largest > 0, largest, 1.0)


def _find_crossing(
    level: Callable[[Tensor], Tensor],
    project: Callable[[Tensor], Tensor],
    inner: Tensor,
    outer: Tensor,
    above: Tensor,
    below: Tensor,
) -> Tensor:
    """A point of the manifold just past the zero of `level`, by the rule of false position."""
    low, high = torch.zeros_like(inner[:, :1]), torch.ones_like(inner[:, :1])
    best = project(outer)
    for _ in range(_SECANT_STEPS):
        part = _first_zero(above, below).clamp_max(1).to(low.dtype)
        trial = (low.lerp(high, part) + _MARGIN).minimum(high)
        point = project(inner.lerp(outer, trial))
        value = level(point)
        past = _is_past(value)
        best = torch.where(past, point, best)
        low, above = torch.where(past, low, trial), torch.where(past, above, value)
        high, below = torch.where(past, trial, high), torch.where(past, value, below)
    return best
