"""Chooses the steps of an adaptive solve, by comparing each step with two of half its size."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...errors import warn
from ..inputs.grid import Grid
from ..inputs.states import failed_paths, is_finite
from ..job import Job
from ..routes.choice import choose_route
from ..routes.stepwise import Stepwise

_SAFETY, _MOST_SHRINK, _MOST_GROWTH = 0.9, 0.2, 1.4


@torch.no_grad()
def adapt_grid(job: Job, dt: float, rtol: float, atol: float, dt_min: float) -> Grid:
    """The accepted half steps. Solving on them afterwards gives gradients and errors as usual.

    As in torchsde, all paths share the steps, and the error is a root mean square over them.
    """
    grid, y, system = job.grid, job.y.detach(), replace(job.system, riders=())
    route = choose_route(replace(job, system=system, state=y, one_by_one=True))
    assert isinstance(route, Stepwise)

    def step(state: Tensor, start: float, end: float) -> Tensor:
        row = torch.tensor(
            [[start, (start + end) / 2, end, end - start]], dtype=torch.float64, device="cpu"
        )
        (dw,), (clock,) = job.noise.increments(system, 0, row, y), grid.on_device(row, y)
        return route.step(state, dw, clock, watch=False)[0]

    knots, at_minimum = [float(grid.knots[0])], False
    outputs: list[int] = []
    for target in grid.knots[1:].tolist():
        while (start := knots[-1]) < target:
            smallest = max(dt_min, 8 * math.ulp(max(abs(start), abs(target))))
            dt = max(dt, smallest)
            end = target if start + 1.01 * dt >= target else start + dt
            middle = (start + end) / 2
            halves = step(step(y, start, middle), middle, end)
            error = _error(y, step(y, start, end), halves, rtol, atol)
            factor = min(_MOST_GROWTH, max(_MOST_SHRINK, _SAFETY * (error + 1e-12) ** (-1 / 2)))
            if error <= 1 or dt <= smallest:
                at_minimum |= error > 1
                knots += [middle, end]
                y = halves
                if job.system.options.on_failure == "raise" and not is_finite(y):
                    # The solve that follows fails in this step, and says why.
                    rest = [time for time in grid.knots.tolist() if time > end]
                    outputs += range(len(knots) - (end == target), len(knots) + len(rest))
                    return _as_grid(knots + rest, outputs, grid)
                if end < target or factor < 1:  # A step cut short by an output says little.
                    dt = (end - start) * factor
            else:
                dt = (end - start) * factor
        outputs.append(len(knots) - 1)
    if at_minimum:
        warn("Hitting minimum allowed step size in adaptive time-stepping.")
    return _as_grid(knots, outputs, grid)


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


def _as_grid(knots: list[float], outputs: list[int], like: Grid) -> Grid:
    return Grid(
        np.array(knots), np.arange(len(knots)), np.array(outputs, dtype=np.int64), like.dtype
    )
