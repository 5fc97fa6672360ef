"""Constraints made of others: `a & b` and `a.on(indices)`."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .constraint import Constraint
from .level_set import LevelSet
from .linearization import Linearization, RowPlan, dense_linearization
from .points import Points
from .states import Layout


class Combination(Constraint):
    """A constraint made of others, which moves if any of them does."""

    def __init__(self, *parts: Constraint) -> None:
        super().__init__(time_dependent=any(part.time_dependent for part in parts))
        self.parts: Any = nn.ModuleList(parts)

    def forward(self, *args: Tensor) -> Tensor:
        return Points(self, args[-1], args[0] if self.time_dependent else None).value()


class Intersection(Combination):
    def _level_set(self, layout: Layout, device: torch.device) -> LevelSet:
        return _Stacked(self, layout, [part._level_set(layout, device) for part in self.parts])


class _Stacked(LevelSet):
    def __init__(self, source: Constraint, layout: Layout, parts: list[LevelSet]) -> None:
        super().__init__(source, layout)
        self.parts = parts

    def value(self, t: Tensor | None, y: Tensor) -> Tensor:
        return torch.cat([part.value(t, y) for part in self.parts], 1)

    def derive(self, t: Tensor | None, y: Tensor) -> tuple[Tensor, Tensor]:
        values, rows = zip(*(part.jacobian(t, y) for part in self.parts), strict=True)
        return torch.cat(values, 1), torch.cat(rows, 1)

    def choose_component(self, y: Tensor) -> Tensor:
        for part in self.parts:
            y = part.choose_component(y)
        return y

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

    def _level_set(self, layout: Layout, device: torch.device) -> LevelSet:
        size, indices = layout.shape[-1], self._indices
        indices = range(size)[indices] if isinstance(indices, slice) else indices
        chosen = [index % size for index in indices if -size <= index < size]
        if len(set(chosen)) != len(indices):
            raise ValueError(
                f"`on({indices})` needs distinct indices within the state's {size} coordinates."
            )
        inner = replace(layout, shape=(*layout.shape[:-1], len(chosen)))
        columns = torch.arange(layout.size, device=device).view(-1, size, 1 + layout.is_complex)
        part = self.parts[0]._level_set(inner, device)
        return _Restricted(self, layout, part, columns[:, chosen].flatten())


class _Restricted(LevelSet):
    def __init__(self, source: Constraint, layout: Layout, part: LevelSet, columns: Tensor) -> None:
        super().__init__(source, layout)
        self.part, self._columns = part, columns

    def select(self, y: Tensor) -> Tensor:
        return y.index_select(1, self._columns.to(y.device))

    def spread(self, x: Tensor) -> Tensor:
        zeros = x.new_zeros(*x.shape[:-1], self.layout.size)
        return zeros.index_add(-1, self._columns.to(x.device), x)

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

    def _linearize(self, t: Tensor | None, y: Tensor, plan: RowPlan) -> Linearization:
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
