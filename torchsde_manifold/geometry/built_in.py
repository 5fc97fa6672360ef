"""The base of the built-in manifolds, which spare the solver autograd and dense Jacobians."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .calculus import one_hot_like, record
from .coefficients import Holder
from .constraint import Constraint
from .frames import DiagonalFrame
from .level_set import LevelSet
from .linearization import Linearization, OneRow, RowPlan, dense_linearization
from .oblique import oblique_from_rows
from .settings import full_precision
from .states import Layout
from .structure import Blocks


class BuiltIn(Holder, Constraint):
    """A new manifold writes `forward`, and `_gradient` if it has one row or else `_linearize`.

    It acts on the last `_axes` of a state, and the axes before those are independent copies. The
    hooks get real states of shape `(batch, *copies, k)`, in which each copy is flat.
    """

    # A closed form for the limit of Newton's steps, where there is one.
    _approach: Callable[[Tensor], Tensor] | None = None
    # The same near the manifold, for a function that turns gradients into a metric's normals.
    _approach_along: Callable[[Tensor, Callable[[Tensor], Tensor]], Tensor] | None = None
    # Whether a step could land on a part of f = 0 that is not connected with its start.
    _has_sheets = False
    # Why a point that `_choose_component` moves is no start.
    _excluded = "it holds a reflection (determinant -1), not a rotation"

    def __call__(self, y: Tensor) -> Tensor:
        with full_precision(y):
            return super().__call__(y)

    def _gradient(self, y: Tensor) -> Tensor | None:
        return None

    def _linearize(self, y: Tensor, value: Tensor, plan: RowPlan) -> Linearization:
        gradient = self._gradient(y)
        assert gradient is not None
        return OneRow(value, gradient, plan)

    def _linearize_weighted(
        self, y: Tensor, value: Tensor, plan: RowPlan, frame: DiagonalFrame
    ) -> Linearization:
        """`_linearize` under a diagonal metric. By default each copy has a dense Jacobian."""
        if value.shape[-1] == 1 and (gradient := self._gradient(y)) is not None:
            return OneRow(value, gradient, plan, frame.raised(gradient))
        tape = record(lambda x: (self(x).reshape(value.shape),), y)
        rows: list[Any] = [tape.vjp(one_hot_like(value, a)) for a in range(value.shape[-1])]
        return oblique_from_rows(value, torch.stack(rows, -2), plan, frame)

    def _choose_component(self, y: Tensor) -> Tensor:
        """Move points that are nearest to an excluded component of f = 0; `y` itself if none is."""
        return y

    def _level_set(self, layout: Layout, device: torch.device) -> LevelSet:
        return (_OnComplexStates if layout.is_complex else ClosedForms)(self, layout)


class _OnComplexStates(LevelSet):
    def _call(self, *args: Tensor) -> Tensor:
        value = super()._call(*args)
        if value.is_complex():
            name = type(self.source).__name__
            raise ValueError(f"{name} is a manifold of real states, but these are complex.")
        return value


class ClosedForms(LevelSet):
    """All copies of a built-in are computed at once, by the operators that one would take."""

    def __init__(self, source: Any, layout: Layout) -> None:
        super().__init__(source, layout)
        self.has_sheets, self._writes = source._has_sheets, False
        self.is_ours = type(source).__module__.rpartition(".")[0] == __package__
        self.approach = source._approach and (lambda y: self._move(source._approach, y))
        if source._approach_along:
            self.weighted_approach = self._approach_along
        first = len(layout.shape) - source._axes(layout.shape)
        self._copies = (*layout.leading, *layout.shape[:first])
        self._size = math.prod(layout.shape[first:])
        self._of_a_state = (*layout.shape[:first], self._size)

    def split(self, x: Tensor, size: int | None = None) -> Tensor:
        """(batch, n) as (batch, *copies, k)."""
        if len(self._copies) == 1:
            return x
        return x.reshape(*self._copies, self._size if size is None else size)

    def join(self, x: Tensor, like: Tensor) -> Tensor:
        return x if len(self._copies) == 1 else x.reshape(len(like), -1)

    def value(self, t: Tensor | None, y: Tensor) -> Tensor:
        return self.join(self._value(self.split(y)), y)

    def derive(self, t: Tensor | None, y: Tensor) -> tuple[Tensor, Tensor]:
        value = self.value(t, y)
        gradient = self.source._gradient(self.split(y)) if value.shape[1] == 1 else None
        return (
            super().derive(t, y) if gradient is None else (value, self.join(gradient, y)[:, None])
        )

    def plan(self, t: Tensor | None, y: Tensor, plan: RowPlan) -> RowPlan:
        # The closed forms need independent rows.
        return super().plan(t, y, plan) if plan.redundant else plan

    def blocks(self, plan: RowPlan, count: int) -> Blocks | None:
        copies = self.layout.size // self._size
        if plan.pattern is not None or plan.redundant or copies == 1 or not count:
            return super().blocks(plan, count)
        return _equal_blocks(copies, count, self.layout.size)

    def choose_component(self, y: Tensor) -> Tensor:
        return self._move(self.source._choose_component, y)

    def exclusion(self, y: Tensor) -> str | None:
        return None if self.choose_component(y) is y else self.source._excluded

    def linearize_weighted(
        self, t: Tensor | None, y: Tensor, plan: RowPlan, frame: DiagonalFrame
    ) -> Linearization:
        if plan.pattern is not None or plan.redundant or "jacobian" in self.overridden:
            return self.linearize_in(t, y, plan, frame)
        # One weight for a whole copy leaves its normals as they are.
        return self._linearize(t, y, plan, frame if frame.run % self._size else None)

    def _linearize(
        self, t: Tensor | None, y: Tensor, plan: RowPlan, frame: DiagonalFrame | None = None
    ) -> Linearization:
        copies = self.split(y)
        value = self._value(copies)
        if not value.shape[-1]:
            nothing = y.new_zeros(len(y), 0, y.shape[1])
            return dense_linearization(self.join(value, y), nothing, plan)
        if frame is None:
            inner = self.source._linearize(copies, value, plan)
        else:
            inner = self.source._linearize_weighted(copies, value, plan, self._split(frame))
        return inner if copies is y else _Copies(inner, self, y)

    def _approach_along(self, y: Tensor, frame: DiagonalFrame) -> Tensor:
        if self.approach is not None and not frame.run % self._size:
            return self.approach(y)
        return self.join(self.source._approach_along(self.split(y), self._split(frame).raised), y)

    def _split(self, frame: DiagonalFrame) -> DiagonalFrame:
        if len(self._copies) == 1:
            return frame
        if frame.weights.dim() == 1:
            return DiagonalFrame(frame.weights.reshape(self._of_a_state))
        return DiagonalFrame(self.split(frame.weights))

    def _value(self, copies: Tensor) -> Tensor:
        value = self.source(copies)
        return value.unsqueeze(-1) if value.dim() < copies.dim() else value

    def _move(self, function: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
        moved = function(copies := self.split(y))
        return y if moved is copies else self.join(moved, y)


class _Copies(Linearization):
    def __init__(self, inner: Linearization, owner: ClosedForms, y: Tensor) -> None:
        self.value, self._inner, self._owner = owner.join(inner.value, y), inner, owner

    def apply(self, v: Tensor) -> Tensor:
        return self._through(self._inner.apply, v)

    def solve(self, r: Tensor) -> Tensor:
        return self._through(self._inner.solve, r, self._inner.value.shape[-1])

    def sensitivity(self, sizes: Tensor) -> Tensor:
        return self._through(self._inner.sensitivity, sizes)

    def tangent(self, v: Tensor) -> Tensor:
        return self._through(self._inner.tangent, v)

    def newton_step(self) -> Tensor:
        return self._owner.join(self._inner.newton_step(), self.value)

    def has_dependent_rows(self) -> bool:
        return self._inner.has_dependent_rows()

    def _through(self, method: Callable[..., Tensor], x: Tensor, size: int | None = None) -> Tensor:
        return self._owner.join(method(self._owner.split(x, size)), x)


@lru_cache(maxsize=32)
def _equal_blocks(copies: int, count: int, size: int) -> Blocks:
    return Blocks(np.arange(count).reshape(copies, -1), np.arange(size).reshape(copies, -1), size)
