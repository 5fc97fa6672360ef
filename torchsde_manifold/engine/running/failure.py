"""Explains why a step gave NaN, by taking it again and looking at each stage."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...errors import ProjectionError, list_indices
from ..job import Job
from ..noise import Noise
from ..routes.stepwise import Stepwise
from ..step.bound import Clock

_NON_FINITE = (
    "a non-finite drift or diffusion (NaN or infinity). Check the equation there; if it "
    "overflowed, the step is too large, so use a smaller `dt`"
)
_SINGULAR = (
    "a singular point of the constraint, where its gradient vanishes, is not finite or loses rank. "
    "Rewrite the constraint, or keep the paths away from that point"
)
_TOO_LARGE = (
    "the step is too large for the manifold's curvature, so use a smaller `dt`. If that does not "
    "help, the manifold has a singular point there, or has ceased to exist"
)


class _WatchedGeometry:
    """Notes the first stage at which a path among `failed` is not finite, and projects nothing."""

    def __init__(self, manifold: Any, failed: Tensor) -> None:
        self._manifold, self._failed = manifold, failed
        self.cause: str | None = None

    def tangential(self, t: Tensor, dt: Tensor, y: Tensor, drift: Tensor, noise: Tensor) -> Tensor:
        self._watch(_NON_FINITE, drift + noise)
        return self._watch(_SINGULAR, self._manifold.tangential(t, dt, y, drift, noise))

    def normal(self, t: Tensor, y: Tensor, origin: Tensor) -> Tensor:
        return y

    def settle(self, t: Tensor, y: Tensor) -> Tensor:
        return self._watch(_SINGULAR, self._manifold.settle(t, self._watch(_NON_FINITE, y)))

    def coast(self, t: Tensor, dt: Tensor, y: Tensor) -> Tensor:
        q, v = self.settle(t, y).chunk(2, 1)
        moved = self._manifold.coast(t, dt, y)
        return torch.where(moved.isfinite(), moved, torch.cat([q + v * dt, v], 1))

    def _watch(self, cause: str, value: Tensor) -> Tensor:
        if self.cause is None and not value[self._failed].isfinite().all():
            self.cause = cause
        return value


@torch.no_grad()
def explain(job: Job, noise: Noise, state: Tensor, step: int, failed: Tensor) -> ProjectionError:
    """The error for the paths `failed`, in the step of that number from `state`."""
    ((*_, dw, clock),) = Stepwise(job).inputs(noise, state, step, step + 1)
    y, watched = job.system.unpack(state)[0], _WatchedGeometry(job.system.manifold, failed)
    system = replace(job.system, geometry=watched, riders=())
    (landing,) = system.advance(y, dw, *clock, watch=False)
    landing = torch.where(landing.isfinite().all(1, keepdim=True), landing, y)
    distance = system.manifold.distance(clock[2], landing, failed)
    indices = noise.numbers(failed.nonzero().flatten())
    ends = job.grid.clock(step, step + 1)[0, 2]
    time = float(ends[failed.cpu()][0] if job.grid.per_path else ends)
    cause = watched.cause or _rider_fault(job, state, dw, clock, failed)
    cause = cause or system.manifold.cause_of_failure(clock[2], landing, y, failed) or _TOO_LARGE
    return ProjectionError(
        f"{len(indices)} of {len(y)} paths could not be kept on the manifold at t={time:.8g}: "
        f"indices {list_indices(indices)}, worst distance {distance:.3g}. Likely cause: {cause}. "
        "With options={'on_failure': 'nan'} the other paths go on.",
        time,
        indices,
        distance,
        cause,
    )


def _rider_fault(job: Job, state: Tensor, dw: Tensor, clock: Clock, failed: Tensor) -> str | None:
    if not job.system.riders:
        return None
    y = job.system.unpack(state)[0]
    (alone,) = replace(job.system, riders=()).advance(y, dw, *clock, watch=False)
    return job.system.riders[0].fault if alone[failed].isfinite().all() else None
