"""A level set under a metric that is not its own."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .frames import DiagonalFrame
from .jacobian import plan_function
from .level_set import LevelSet
from .linearization import Linearization, RowPlan
from .metric import Metric
from .structure import Blocks


class Measured(LevelSet):
    """The points of `part`. Only its values and Jacobian count, and its forms for a diagonal G."""

    metric: Metric

    def __init__(self, source: Any, part: LevelSet, metric: Metric) -> None:
        super().__init__(source, part.layout)
        self.part, self.metric = part, metric
        self.has_sheets, self.is_ours = part.has_sheets, part.is_ours
        # A diagonal metric leaves the pattern of the Jacobian as it is. `plan` finds out.
        self._is_diagonal = False

    @property
    def has_autograd(self) -> bool:
        return self.part.has_autograd

    def value(self, t: Tensor | None, y: Tensor) -> Tensor:
        return self.part.value(t, y)

    def derive(self, t: Tensor | None, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.part.jacobian(t, y)

    def plan(self, t: Tensor | None, y: Tensor, plan: RowPlan) -> RowPlan:
        self._is_diagonal = isinstance(self.metric.at(y), DiagonalFrame)
        if self._is_diagonal:
            return self.part.plan(t, y, plan)

        def in_frame(t: Tensor | None, z: Tensor) -> Tensor:
            # The pattern holds for all numbers, so a frame at any point will do.
            with torch.no_grad():
                frame = self.metric.at(y[: len(z)])
            return self.value(t, z + frame.times(z))

        return plan_function(in_frame, t, y, plan) if self.has_autograd else plan

    def linearize(self, t: Tensor | None, y: Tensor, plan: RowPlan) -> Linearization:
        frame = self.metric.at(y)
        if isinstance(frame, DiagonalFrame):
            return self.part.linearize_weighted(t, y, plan, frame)
        return self.linearize_in(t, y, plan, frame)

    def linearize_euclidean(self, t: Tensor | None, y: Tensor, plan: RowPlan) -> Linearization:
        if self._is_diagonal:
            return self.part.linearize(t, y, plan)
        return self.linearize_in(t, y, plan, DiagonalFrame(y.new_ones(y.shape[1])))

    def step_approach(self) -> Callable[[Tensor], Tensor] | None:
        if not self._is_diagonal or self.part.weighted_approach is None:
            return None
        return partial(self._approach, self.part.weighted_approach)

    def _approach(self, approach: Callable[..., Tensor], y: Tensor) -> Tensor:
        return approach(y, self.metric.at(y))

    def blocks(self, plan: RowPlan, count: int) -> Blocks | None:
        return self.part.blocks(plan, count) if self._is_diagonal else super().blocks(plan, count)

    def choose_component(self, y: Tensor) -> Tensor:
        return self.part.choose_component(y)

    def exclusion(self, y: Tensor) -> str | None:
        return self.part.exclusion(y)
