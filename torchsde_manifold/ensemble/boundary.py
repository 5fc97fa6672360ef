"""`until`: stops each path where a function of it first falls to zero.

A path can cross the boundary and come back within one step. To make up for that, it also stops if
it ends a step within 0.5826 standard deviations of a step from the boundary, which leaves a bias of
O(dt) in place of O(√dt) (Gobet and Menozzi, 2010).
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..engine.step.bound import BoundStep
from ..engine.step.riders import Rider
from ..engine.step.system import System
from ..errors import require_function_of_t_and_y, warn
from ..geometry.calculus import one_hot_like, record
from ..geometry.states import Layout

# −ζ(½)/√(2π): by how much a Gaussian walk of unit steps overshoots a distant level, on average.
_OVERSHOOT = 0.5825971579390107
_RUNNING, _CROSSED, _NEAR = 0.0, 1.0, 2.0
_SECANT_STEPS = 3
# A path lands beyond the boundary by this part of its last step, so that `until` is 0 or less.
_MARGIN = 2.0**-10

Timed = Callable[[Tensor, Tensor], Tensor]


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
        """The user's function, with a column for each boundary."""
        value = self.until(t, self._layout.restore(y))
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
        for column in range(after.shape[1]):
            shift = shifts(tape.vjp(one_hot_like(after, column)))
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

    def land(
        self, system: System, y: Tensor, cargo: Tensor, ends: Tensor, dts: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Where and when paths met the boundary, in their last steps of `dts` up to `ends`."""
        level = _at_own_times(self.level, ends, _reads_time(self.level, ends[0], y[:2]), True)

        def project(points: Tensor) -> Tensor:
            if not system.method.projects:
                return points
            moves = system.manifold.source.time_dependent
            normal = _at_own_times(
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
        return landed, ends - cargo[:, 2].to(ends.dtype) * dts

    def _check_slope(self, ends: Tensor, y: Tensor, crossed: Tensor) -> None:
        """Paths have moved across the boundary, so the function should have a slope there."""
        if self._slope_was_checked or not crossed.any():
            return
        self._slope_was_checked = True
        tape = record(lambda x: (self.level(ends[crossed][0], x),), y[crossed])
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


def _at_own_times(
    function: Timed, times: Tensor, reads_time: bool, may_map: bool = False
) -> Callable[[Tensor], Tensor]:
    """`function` with one of `times` for each row, though the user's code takes one for all."""
    if not reads_time:
        return partial(function, times[0])

    def call(rows: Tensor) -> Tensor:
        if may_map:
            with suppress(RuntimeError):  # Branching on `t` cannot be mapped.
                return torch.vmap(lambda t, row: function(t, row[None])[0])(times, rows)
        order = times.argsort()
        distinct, counts = times[order].unique_consecutive(return_counts=True)
        groups = rows[order].split(counts.tolist())
        return torch.cat([function(*pair) for pair in zip(distinct, groups, strict=True)])[
            order.argsort()
        ]

    return call


def _reads_time(function: Timed, t: Tensor, y: Tensor) -> bool:
    watched = t.as_subclass(_WatchedTime)
    watched.uses = uses = []  # type: ignore[var-annotated]
    function(watched, y)
    return bool(uses)


class _WatchedTime(Tensor):
    uses: list[Any]

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def plain(x: Any) -> Any:
            if isinstance(x, cls):
                x.uses.append(func)
                return x.as_subclass(Tensor)
            return type(x)(map(plain, x)) if type(x) in (list, tuple) else x

        return func(*plain(args), **{key: plain(x) for key, x in (kwargs or {}).items()})
