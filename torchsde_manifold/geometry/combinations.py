"""Constraints made of others: `a & b`, `a.on(indices)` and `a.with_metric(G)`."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from .coefficients import Coefficient, Holder, beside, hold
from .constraint import Constraint
from .frames import DiagonalFrame
from .given_metrics import ConstantMetric, FunctionMetric, axes_of, check_constant
from .level_set import LevelSet
from .linearization import Linearization, RowPlan, dense_linearization
from .measured import Measured
from .metric import EmbeddedMetric, Metric, ProductMetric
from .points import Points
from .states import Layout
from .structure import Blocks


class Combination(Constraint):
    """A constraint made of others, which moves if any of them does."""

    def __init__(self, *parts: Constraint, ndim: int | None = None) -> None:
        super().__init__(time_dependent=any(part.time_dependent for part in parts), ndim=ndim)
        self.parts: Any = nn.ModuleList(parts)

    def forward(self, *args: Tensor) -> Tensor:
        return Points(self, args[-1], args[0] if self.time_dependent else None).value()

    @property
    def has_metric(self) -> bool:
        return any(part.has_metric for part in self.parts)

    def _axes(self, shape: tuple[int, ...]) -> int:
        return max(part._axes(shape) for part in self.parts)


class WithMetric(Holder, Combination):
    """`metric` is a tensor, a function or a module."""

    def __init__(
        self,
        part: Constraint,
        metric: Coefficient | Callable[[Tensor], Tensor],
        diagonal: bool,
        ndim: int | None,
    ) -> None:
        if part.has_metric:
            raise ValueError(
                f"This {type(part).__name__} has a metric already, and a second would conflict "
                "with it. To give other coordinates one, write `a.on(i) & b.with_metric(G).on(j)`."
            )
        super().__init__(part, ndim=ndim)
        self.metric: Any
        self.is_matrix = False
        if callable(metric):
            self.metric = metric
        else:
            hold(self, "metric", metric)
            shape = self.metric.shape
            self.is_matrix = not diagonal and len(shape) == 2 and shape[0] == shape[1] > 1
            check_constant(self.metric, self.is_matrix)

    def forward(self, *args: Tensor) -> Tensor:
        return self.parts[0](*args)

    @property
    def has_metric(self) -> bool:
        return True

    def _axes(self, shape: tuple[int, ...]) -> int:
        is_flat = self.is_matrix or (not callable(self.metric) and self.metric.dim() == 1)
        own = axes_of(len(self.metric), shape) if is_flat and len(self.metric) > 1 else 1
        return max(self.ndim, own, super()._axes(shape))

    def _level_set(self, layout: Layout, device: torch.device) -> LevelSet:
        varies = callable(self.metric)
        metric = FunctionMetric(self.metric, layout) if varies else ConstantMetric(self, layout)
        return Measured(self, self.parts[0]._level_set(layout, device), metric)


class Intersection(Combination):
    def _level_set(self, layout: Layout, device: torch.device) -> LevelSet:
        stacked = _Stacked(self, layout, [part._level_set(layout, device) for part in self._all()])
        metric = _joint_metric(stacked.parts, layout.size)
        return stacked if metric is None else Measured(self, stacked, metric)

    def _all(self) -> list[Constraint]:
        """The parts, with those of `a & b` in its place."""
        nested = (part._all() if type(part) is Intersection else [part] for part in self.parts)
        return [part for parts in nested for part in parts]


def _joint_metric(parts: list[LevelSet], size: int) -> Metric | None:
    """Each metric holds on the coordinates of its own part."""
    if all(part.metric is None for part in parts):
        return None
    supports = [tuple(range(size)) if part.support is None else part.support for part in parts]
    users = Counter(chain.from_iterable(supports))
    chosen: dict[tuple[int, ...], Metric] = {}
    for part, support in zip(parts, supports, strict=True):
        if part.metric is None or (support in chosen and part.metric.is_same_as(chosen[support])):
            continue
        if not set(support).isdisjoint(chain.from_iterable(chosen)):
            raise ValueError(
                "Two parts of this intersection have metrics that conflict, on the same "
                "coordinates. Give the metric once, as in `(a & b).with_metric(G)`, or keep the "
                "parts apart, as in `a.with_metric(G).on(i) & b.with_metric(H).on(j)`."
            )
        chosen[support] = part.metric
    is_cut = any(users[i] > 1 for own, metric in chosen.items() if metric.varies for i in own)
    return ProductMetric([*chosen.values()], is_cut)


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
        return _Restricted(self, layout, part, columns[:, chosen].flatten(), device)


class _Restricted(LevelSet):
    def __init__(
        self,
        source: Constraint,
        layout: Layout,
        part: LevelSet,
        columns: Tensor,
        device: torch.device,
    ) -> None:
        super().__init__(source, layout)
        self.part, self._places, self._columns = part, columns, columns.to(device)
        self.has_sheets, self.is_ours = part.has_sheets, part.is_ours
        self.metric = part.metric and EmbeddedMetric(part.metric, self)

    @property
    def support(self) -> tuple[int, ...]:
        own = self.part.support
        return tuple((self._places if own is None else self._places[[*own]]).tolist())

    @property
    def has_autograd(self) -> bool:
        return self.part.has_autograd

    def select(self, y: Tensor) -> Tensor:
        return y.index_select(-1, beside(self._columns, y))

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
        columns = self._places[inner.columns.places].view(len(rows), -1)
        return Blocks(rows.numpy(), columns.numpy(), self.layout.size)

    def linearize(self, t: Tensor | None, y: Tensor, plan: RowPlan) -> Linearization:
        return _Embedded(self.part.linearize(t, self.select(y), plan), self)

    def linearize_weighted(
        self, t: Tensor | None, y: Tensor, plan: RowPlan, frame: DiagonalFrame
    ) -> Linearization:
        rows, rest = divmod(frame.run, self.layout.size // math.prod(self.layout.shape[:-1]))
        run = 1 if rest else rows * len(self._places) // math.prod(self.layout.shape[:-1])
        own = DiagonalFrame(self.select(frame.weights), run)
        return _Embedded(self.part.linearize_weighted(t, self.select(y), plan, own), self)

    def linearize_euclidean(self, t: Tensor | None, y: Tensor, plan: RowPlan) -> Linearization:
        return _Embedded(self.part.linearize_euclidean(t, self.select(y), plan), self)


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
