"""Explains why a step gave NaN, by taking it again and looking at each stage."""

import torch
from torch import Tensor

from ...errors import ProjectionError, list_indices
from ...geometry.constraint import first_order_distance
from ...methods import METHODS
from ..step.system import BoundStep, System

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


class _WatchedStep(BoundStep):
    cause: str | None = None
    failed: Tensor

    def tang(self, t: Tensor, x: Tensor) -> Tensor:
        drift, noise = self.system.equation.coefficients(t, x, self.dw)
        delta = self.system.manifold.tangential(t, self.dt, x, drift, noise)
        for cause, value in ((_NON_FINITE, drift + noise), (_SINGULAR, delta)):
            if self.cause is None and not value[self.failed].isfinite().all():
                self.cause = cause
        return delta

    def norm(self, x: Tensor) -> Tensor:
        return x


@torch.no_grad()
def explain(
    system: System,
    y: Tensor,
    dw: Tensor,
    clock: tuple[Tensor, ...],
    time: float,
    failed: Tensor,
    first_path: int,
) -> ProjectionError:
    """The error for the paths `failed`, in the step from `y` that ends at `time`."""
    step = _WatchedStep(system, y, dw, clock)
    step.failed = failed
    landing = METHODS[system.method](step, y)
    landing = torch.where(landing.isfinite().all(1, keepdim=True), landing, y)
    distance = first_order_distance(system.manifold.linearize(step.end, landing), failed)
    indices = (failed.nonzero().flatten() + first_path).tolist()
    cause = step.cause or _TOO_LARGE
    return ProjectionError(
        f"{len(indices)} of {len(y)} paths could not be kept on the manifold at t={time:.8g}: "
        f"indices {list_indices(indices)}, worst distance {distance:.3g}. Likely cause: {cause}. "
        "With options={'on_failure': 'nan'} the other paths go on.",
        time,
        indices,
        distance,
        cause,
    )
