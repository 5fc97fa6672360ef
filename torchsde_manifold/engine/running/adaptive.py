"""Chooses the steps of an adaptive solve, by comparing each step with two of half its size."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...errors import warn
from ..inputs.grid import Grid, positive_number
from ..inputs.states import failed_paths, is_finite
from ..job import Job
from ..routes.choice import choose_route
from ..routes.stepwise import Stepwise

_SAFETY, _MOST_SHRINK, _MOST_GROWTH = 0.9, 0.2, 1.4
# torchsde's default, which suits times of order one.
_USUAL_DT_MIN = 1e-5


@torch.no_grad()
def adapt_grid(job: Job, dt: Any, rtol: Any, atol: Any, dt_min: Any) -> Grid:
    """The accepted half steps. Solving on them afterwards gives gradients and errors as usual.

    As in torchsde, all paths share the steps, and the error is a root mean square over them.
    """
    rtol, atol = positive_number(rtol, "rtol", True), positive_number(atol, "atol", True)
    dt, dt_min, dt_max = _limits(job, float(dt), positive_number(dt_min, "dt_min"))
    grid, y, system = job.grid, job.y.detach(), replace(job.system, riders=())
    route = choose_route(replace(job, system=system, state=y, one_by_one=True))
    assert isinstance(route, Stepwise)
    # Times are multiplied by the direction here, so that they increase.
    sign, given = grid.direction, (grid.direction * grid.knots).tolist()

    def step(state: Tensor, start: float, end: float, number: int) -> Tensor:
        row = Grid.through([sign * start, sign * end], [1], grid.dtype).clock(0, 1)
        (dw,), (clock,) = job.noise.increments(system, number, row, y), grid.on_device(row, y)
        return route.step(state, dw, clock, watch=False)[0]

    knots, at_minimum = given[:1], False
    outputs: list[int] = []
    for target in given[1:]:
        while (start := knots[-1]) < target:
            smallest = max(dt_min, 8 * math.ulp(max(abs(start), abs(target))))
            dt = max(min(dt, dt_max), smallest)
            end = target if start + min(1.01 * dt, max(dt, dt_max)) >= target else start + dt
            middle, number = (start + end) / 2, len(knots) - 1
            halves = step(step(y, start, middle, number), middle, end, number + 1)
            error = _error(y, step(y, start, end, number), halves, rtol, atol)
            factor = min(_MOST_GROWTH, max(_MOST_SHRINK, _SAFETY * (error + 1e-12) ** (-1 / 2)))
            if error <= 1 or dt <= smallest:
                at_minimum |= error > 1
                knots += [middle, end]
                y = halves
                if not job.masks_failures and not is_finite(y):
                    # The solve that follows fails in this step, and says why.
                    rest = [time for time in given if time > end]
                    outputs += range(len(knots) - (end == target), len(knots) + len(rest))
                    return Grid.through([sign * x for x in knots + rest], outputs, grid.dtype)
                if end < target or factor < 1:  # A step cut short by an output says little.
                    dt = (end - start) * factor
            else:
                dt = (end - start) * factor
        outputs.append(len(knots) - 1)
    if at_minimum:
        warn(
            "Hitting minimum allowed step size in adaptive time-stepping, so `rtol` and `atol` are "
            f"not met. Lower `dt_min`, which is {dt_min:g}, or raise the tolerances."
        )
    return Grid.through([sign * x for x in knots], outputs, grid.dtype)


def _limits(job: Job, dt: float, dt_min: float) -> tuple[float, float, float]:
    """The first, the shortest and the longest step."""
    dt_max, knots = job.system.options.dt_max or math.inf, job.grid.knots
    scale = min(dt, dt_max, abs(knots[-1] - knots[0]) / 10)
    if dt_min == _USUAL_DT_MIN and scale < dt_min:  # Time has other units than it assumes.
        return dt, scale / 100, dt_max
    if dt_min > dt_max:
        raise ValueError(f"`dt_min`={dt_min:g} exceeds 'dt_max'={dt_max:g}. Lower `dt_min`.")
    # A longer first step than `dt` could pass over what `dt` was chosen to resolve.
    return dt, min(dt_min, dt), dt_max


def _error(y: Tensor, whole: Tensor, halves: Tensor, rtol: float, atol: float) -> float:
    alive = ~failed_paths(y)
    if not alive.any():
        return 0.0
    whole, halves = whole[alive], halves[alive]
    allowed = (atol + rtol * torch.maximum(whole.abs(), halves.abs())).clamp_min(
        torch.finfo(y.dtype).tiny
    )
    error = float(((whole - halves) / allowed).square().mean().sqrt())
    return math.inf if math.isnan(error) else error
