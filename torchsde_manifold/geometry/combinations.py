"""Constraints made of others: `a & b` and `a.on(indices)`."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .coefficients import beside
from .constraint import Constraint
from .level_set import LevelSet
from .linearization import Linearization, RowPlan, dense_linearization
from .points import Points
from .states import Layout
from .structure import Blocks


class Combination(Constraint):
    """A constraint made of others, which moves if any of them does."""

    def __init__(self, *parts: Constraint) -> None:
        super().__init__(time_dependent=any(part.time_dependent for part in parts))
        self.parts: Any = nn.ModuleList(parts)

    def forward(self, *args: Tensor) -> Tensor:
        return Points(self, args[-1], args[0] if self.time_dependent else None).value()

    def _axes(self, shape: tuple[int, ...]) -> int:
        return max(part._axes(shape) for part in self.parts)


class Intersection(Combination):
    def _level_set(self, layout: Layout, device: torch.device) -> LevelSet:
        return _Stacked(self, layout, [part._level_set(layout, device) for part in self.parts])


class _Stacked(LevelSet):
    def __init__(self, source: Constraint, layout: Layout, parts: list[LevelSet]) -> None:
        super().__init__(source, layout)
        self.parts, self.is_ours = parts, all(part.is_ours for part in parts)

    @property
    def has_autograd(self) -> bool:
        return all(part.has_autograd for part in self.parts)

    def value(self, t: Tensor | None, y: Tensor) -> Tensor:
        return torch.cat([part.value(t, y) for part in self.parts], 1)

    def derive(self, t: Tensor | None, y: Tensor) -> tuple[Tensor, Tensor]:
        values, rows = zip(*(part.jacobian(t, y) for part in self.parts), strict=True)
        return torch.cat(values, 1), torch.cat(rows, 1)

    def choose_component(self, y: Tensor) -> Tensor:
        for part in self.parts:
            y = part.choose_component(y)
        return y

    def exclusion(self, y: Tensor) -> str | None:
        return next(filter(None, (part.exclusion(y) for part in self.parts)), None)

    def _linearize(self, t: Tensor | None, y: Tensor, plan: RowPlan) -> Linearization:
        return dense_linearization(*self.derive(t, y), plan)


class OnCoordinates(Combination):
    def __init__(self, part: Constraint, indices: Iterable[int] | slice) -> None:
        super().__init__(part)
        if not isinstance(indices, slice):
            chosen = torch.as_tensor(list(indices))
            if chosen.dim() != 1 or chosen.dtype not in (torch.int32, torch.int64):
                raise ValueError("`on` takes a slice or a non-empty list of integer coordinates.")
            indices = chosen.tolist()
        self._indices = indices

    def _axes(self, shape: tuple[int, ...]) -> int:
        return super()._axes((*shape[:-1], len(self._chosen(shape[-1]))))

    def _chosen(self, size: int) -> list[int]:
        indices = range(size)[self._indices] if isinstance(self._indices, slice) else self._indices
        chosen = [index % size for index in indices if -size <= index < size]
        if len(set(chosen)) != len(indices) or not chosen:
            raise ValueError(
                f"`on({self._indices})` needs distinct indices within the {size} coordinates on "
                "the state's last axis."
            )
        return chosen

    def _level_set(self, layout: Layout, device: torch.device) -> LevelSet:
        size, chosen = layout.shape[-1], self._chosen(layout.shape[-1])
        inner = replace(layout, shape=(*layout.shape[:-1], len(chosen)))
        columns = torch.arange(layout.size, device="cpu").view(-1, size, 1 + layout.is_complex)
        part = self.parts[0]._level_set(inner, device)
        return _Restricted(self, layout, part, columns[:, chosen].flatten().to(device))


class _Restricted(LevelSet):
    def __init__(self, source: Constraint, layout: Layout, part: LevelSet, columns: Tensor) -> None:
        super().__init__(source, layout)
        self.part, self._columns = part, columns
        self.has_sheets, self.is_ours = part.has_sheets, part.is_ours

    @property
    def has_autograd(self) -> bool:
        return self.part.has_autograd

    def select(self, y: Tensor) -> Tensor:
        return y.index_select(1, beside(self._columns, y))

    def spread(self, x: Tensor) -> Tensor:
        zeros = x.new_zeros(*x.shape[:-1], self.layout.size)
        return zeros.index_add(-1, beside(self._columns, x), x)

    def value(self, t: Tensor | None, y: Tensor) -> Tensor:
        return self.part.value(t, self.select(y))

    def derive(self, t: Tensor | None, y: Tensor) -> tuple[Tensor, Tensor]:
        value, rows = self.part.jacobian(t, self.select(y))
        return value, self.spread(rows)

    def plan(self, t: Tensor | None, y: Tensor, plan: RowPlan) -> RowPlan:
        return self.part.plan(t, self.select(y), plan)

    def choose_component(self, y: Tensor) -> Tensor:
        inner = self.select(y)
        moved = self.part.choose_component(inner)
        return y if moved is inner else y.index_copy(1, self._columns, moved)

    def exclusion(self, y: Tensor) -> str | None:
        return self.part.exclusion(self.select(y))

    def blocks(self, plan: RowPlan, count: int) -> Blocks | None:
        if (inner := self.part.blocks(plan, count)) is None:
            return None
        rows = inner.rows.places.view(-1, inner.passes)
        columns = self._columns.cpu()[inner.columns.places].view(len(rows), -1)
        return Blocks(rows.numpy(), columns.numpy(), self.layout.size)

    def linearize(self, t: Tensor | None, y: Tensor, plan: RowPlan) -> Linearization:
        return _Embedded(self.part.linearize(t, self.select(y), plan), self)


class _Embedded(Linearization):
    def __init__(self, inner: Linearization, owner: _Restricted) -> None:
        self.value, self._inner, self._owner = inner.value, inner, owner

    def apply(self, v: Tensor) -> Tensor:
        return self._inner.apply(self._owner.select(v))

    def solve(self, r: Tensor) -> Tensor:
        return self._owner.spread(self._inner.solve(r))

    def sensitivity(self, sizes: Tensor) -> Tensor:
        return self._inner.sensitivity(self._owner.select(sizes))

    def has_dependent_rows(self) -> bool:
        return self._inner.has_dependent_rows()

    def jacobians(self) -> Tensor:
        return self._inner.jacobians()
