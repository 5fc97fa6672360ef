"""The base of the built-in manifolds, which spare the solver autograd and dense Jacobians."""

from collections.abc import Callable

import torch
from torch import Tensor

from .constraint import Constraint
from .level_set import LevelSet
from .linearization import Linearization, OneRow, RowPlan
from .states import Layout


class BuiltIn(Constraint):
    """A new manifold writes `forward`, and `_gradient` if it has one row or else `_linearize`."""

    # A closed form for the limit of Newton's steps, where there is one.
    _approach: Callable[[Tensor], Tensor] | None = None

    def _gradient(self, y: Tensor) -> Tensor | None:
        return None

    def _linearize(self, y: Tensor, value: Tensor, plan: RowPlan) -> Linearization:
        gradient = self._gradient(y)
        assert gradient is not None
        return OneRow(value, gradient, plan)

    def _choose_component(self, y: Tensor) -> Tensor:
        """Move points that are nearest to an excluded component of f = 0; `y` itself if none is."""
        return y

    def _level_set(self, layout: Layout, device: torch.device) -> LevelSet:
        plain = layout.is_complex or len(layout.shape) > 1
        return (LevelSet if plain else _ClosedForms)(self, layout)


class _ClosedForms(LevelSet):
    def __init__(self, source: BuiltIn, layout: Layout) -> None:
        super().__init__(source, layout)
        self.approach = source._approach

    def derive(self, t: Tensor | None, y: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self.value(t, y), self.source._gradient(y)
        return super().derive(t, y) if gradient is None else (value, gradient[:, None])

    def plan(self, t: Tensor | None, y: Tensor, plan: RowPlan) -> RowPlan:
        return plan

    def choose_component(self, y: Tensor) -> Tensor:
        return self.source._choose_component(y)

    def _linearize(self, t: Tensor | None, y: Tensor, plan: RowPlan) -> Linearization:
        return self.source._linearize(y, self.value(t, y), plan)
