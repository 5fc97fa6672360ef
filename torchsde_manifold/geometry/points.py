"""What the public methods of `Constraint` compute, for points with any leading axes."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..errors import ProjectionError, list_indices
from .level_set import LevelSet, first_order_distance
from .linearization import Linearization, RowPlan
from .projection import default_tolerance, project_from_afar
from .states import Layout, check_dtype

Time = Tensor | float | None


class Points:
    """The user's points `y`, as the rows `flat` of one real matrix."""

    def __init__(self, constraint: Any, y: Tensor, t: Time) -> None:
        check_dtype(y, "y")
        if constraint.time_dependent and t is None:
            raise ValueError("This constraint depends on time: pass `t=`.")
        self.leading, self.layout = y.shape[:-1], Layout(tuple(y.shape[-1:]), y.is_complex())
        self.level_set: LevelSet = constraint._level_set(self.layout, y.device)
        self.flat = self._flatten(y)
        self.t = None if t is None else torch.as_tensor(t, dtype=self.flat.dtype, device=y.device)

    def value(self) -> Tensor:
        return self._unflatten(self.level_set.value(self.t, self.flat))

    def jacobian(self) -> Tensor:
        return self._restore(self.level_set.derive(self.t, self.flat)[1])

    def tangent(self, v: Tensor) -> Tensor:
        return self._restore(self._linearize(self.flat).tangent(self._flatten(v)))

    def project(self) -> Tensor:
        projected = self._land()
        failed = ~projected.isfinite().all(1)
        if failed.any():
            indices = failed.nonzero().flatten().tolist()
            cause = (
                "a singular point, where the constraint's gradient vanishes, or an empty manifold"
                if self.flat[failed].isfinite().all()
                else "NaN or infinity in the points"
            )
            distance = first_order_distance(self._linearize(self.flat), failed)
            raise ProjectionError(
                f"Could not project {len(indices)} of {len(failed)} points, at indices "
                f"{list_indices(indices)}; the worst distance is about {distance:.3g}. Likely "
                f"cause: {cause}. Start from other points, nearer the manifold.",
                None if self.t is None else float(self.t),
                indices,
                distance,
                cause,
            )
        return self._restore(projected)

    def distance(self) -> Tensor:
        gap = self.flat - self._land()
        # Squares of very small or very large lengths would leave the range of float32.
        scale = gap.detach().abs().amax(1, keepdim=True).clamp_min(torch.finfo(gap.dtype).tiny)
        distance = torch.linalg.vector_norm(gap / scale, dim=1) * scale.squeeze(1)
        failed = distance.isnan() & self.flat.isfinite().all(1)
        return self._unflatten(distance.masked_fill(failed, torch.inf))

    @cached_property
    def _plan(self) -> RowPlan:
        return self.level_set.plan(self.t, self.flat, RowPlan())

    def _linearize(self, y: Tensor) -> Linearization:
        """The points may be anywhere, so look for redundant rows at these very points."""
        attempt = self.level_set.linearize(self.t, y, self._plan)
        if not attempt.has_dependent_rows():
            return attempt
        plan = RowPlan(rank=min(attempt.value.shape[1], y.shape[1]))
        return self.level_set.linearize(self.t, y, plan)

    def _land(self) -> Tensor:
        start, approach = self.level_set.choose_component(self.flat), self.level_set.approach
        start = approach(start) if approach else start
        return project_from_afar(self._linearize, start, default_tolerance(start.dtype))

    def _flatten(self, y: Tensor) -> Tensor:
        return self.layout.flatten(y).reshape(-1, self.layout.size)

    def _unflatten(self, rows: Tensor) -> Tensor:
        return rows.reshape(self.leading + rows.shape[1:])

    def _restore(self, rows: Tensor) -> Tensor:
        return self._unflatten(self.layout.restore(rows))
