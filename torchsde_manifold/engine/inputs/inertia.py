"""The checks of a solve with inertia, whose states are positions and velocities."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ...geometry.constraint import Constraint
from ...methods import Method
from ...sdes.inertial import InertialLangevin, find_inertia
from .options import suitable_methods


def checked_inertia(
    sde: Any,
    constraint: Constraint,
    method: Method,
    y0: Tensor,
    names: Mapping[str, str] | None,
    channels: int | None,
) -> InertialLangevin | None:
    """The `InertialLangevin` that is to be solved, or None for any other equation."""
    inertia = find_inertia(sde)
    if method.inertial != (inertia is not None):
        raise ValueError(
            f"method={method.name!r} is for equations {'with' if method.inertial else 'without'} "
            f"inertia. For this {type(sde).__name__}, leave `method` out or choose from "
            f"{suitable_methods(sde)}."
        )
    if inertia is None:
        return None
    if y0.dim() < 3 or y0.shape[1] != 2 or y0.is_complex():
        raise ValueError(
            "An InertialLangevin needs a real `y0` of shape (batch, 2, *shape), as from "
            f"`torch.stack([positions, velocities], 1)`, but has {y0.dtype} of shape "
            f"{tuple(y0.shape)}."
        )
    if constraint.time_dependent or constraint.has_metric:
        raise ValueError(
            "An InertialLangevin cannot have a moving constraint, or one with a metric. Give a "
            "constant diagonal metric as `mass`, or use `Langevin`."
        )
    own = type(inertia).f is InertialLangevin.f and type(inertia).g_prod is InertialLangevin.g_prod
    if names or not own or any(hasattr(inertia, name) for name in ("g", "h", "f_and_g")):
        raise ValueError(
            "An InertialLangevin takes its forces from `potential` alone: it cannot have `names`, "
            "a prior drift for `logqp`, or other methods for its drift and diffusion."
        )
    q = y0[:, 0]
    if channels not in (None, q[0].numel()):
        raise ValueError(
            f"`bm` has {channels} channels, but an InertialLangevin needs one for each of the "
            f"{q[0].numel()} velocities."
        )
    if _differs_within_a_path(inertia.friction, q):
        raise ValueError(
            f"`friction` must be one rate for all coordinates of a path, but has shape "
            f"{tuple(inertia.friction.shape)}. The drag on each is `friction` times its `mass`."
        )
    return inertia


def with_masses(constraint: Constraint, inertia: InertialLangevin, q: Tensor) -> Constraint:
    """The forces of a constraint act along its normals in the metric of the masses."""
    unequal = _differs_within_a_path(inertia.mass, q)
    return constraint.with_metric(inertia.mass, diagonal=True) if unequal else constraint


def _differs_within_a_path(values: Tensor, q: Tensor) -> bool:
    return values.shape[1 - q.dim() :].numel() > 1
