"""Built-in manifolds with a metric of their own, whose frames have closed forms."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .built_in import BuiltIn, ClosedForms
from .frames import DiagonalFrame, Frame, WrappedFrame, cholesky
from .level_set import LevelSet
from .linearization import Linearization, OneRow, RowPlan, dot
from .metric import Metric
from .states import Layout
from .tables import Tables

# Lorentz products are differences of terms of the size y₀². They must keep this many roundings.
_FEWEST_ROUNDINGS = 16


class Riemannian(BuiltIn):
    """Its hooks get states as those of `BuiltIn` do. `_linearize` must follow the metric."""

    # Whether normals can be far longer, in coordinates, than tangents of the same length.
    _is_stretched = False
    # What is wrong with a point that `_outside` marks.
    _limit = ""

    @property
    def has_metric(self) -> bool:
        return True

    def _frame(self, y: Tensor) -> Frame:
        raise NotImplementedError

    def _brownian_drift(self, y: Tensor, ito: bool) -> Tensor:
        """See `Metric.brownian_drift`."""
        raise NotImplementedError

    def _outside(self, y: Tensor) -> Tensor | None:
        """Marks the copies that meet f = 0 and yet are not on the manifold."""
        return None

    def _level_set(self, layout: Layout, device: torch.device) -> LevelSet:
        if layout.is_complex:
            name = type(self).__name__
            raise ValueError(f"{name} is a manifold of real states, but these are complex.")
        return _OwnForms(self, layout)


class _OwnForms(ClosedForms):
    metric: Metric

    def __init__(self, source: Riemannian, layout: Layout) -> None:
        super().__init__(source, layout)
        self.metric = _OwnMetric(source, self)

    def linearize(self, t: Tensor | None, y: Tensor, plan: RowPlan) -> Linearization:
        if plan.redundant or "jacobian" in self.overridden:  # Those forms would be Euclidean.
            return self.linearize_in(t, y, plan, self.metric.at(y))
        return super().linearize(t, y, plan)


class _OwnMetric(Metric):
    def __init__(self, source: Riemannian, forms: ClosedForms) -> None:
        self._source, self._split, self._join = source, forms.split, forms.join
        self.limit = source._limit

    def at(self, y: Tensor) -> Frame:
        copies = self._split(y)
        frame = self._source._frame(copies)
        if isinstance(frame, DiagonalFrame):
            return DiagonalFrame(self._join(frame.weights.expand_as(copies), y), frame.run)
        return WrappedFrame(
            lambda name, v: self._join(getattr(frame, name)(self._split(v)), v), copies.shape[-1]
        )

    def ruler(self, y: Tensor) -> Callable[[Tensor], Tensor] | None:
        return super().ruler(y) if self._source._is_stretched else None

    def outside(self, y: Tensor) -> Tensor | None:
        marks = self._source._outside(self._split(y))
        return None if marks is None else marks.reshape(len(y), -1).any(1, keepdim=True)

    @property
    def knows_drift(self) -> bool:
        return True

    def brownian_drift(self, y: Tensor, ito: bool) -> Tensor:
        return self._join(self._source._brownian_drift(self._split(y), ito), y)


class Hyperbolic(Riemannian):
    """Hyperbolic space: the sheet y₀ > 0 of y₀² − y₁² − … = 1, with the Minkowski metric.

    The curvature is −1, in any dimension. `project` scales a point inside the upper light cone,
    and lifts any other along y₀.
    """

    _is_stretched = True
    _excluded = "it is not on the upper sheet, where y[..., 0] > 0"
    _limit = (
        "a point of hyperbolic space that is off the upper sheet, or too far from (1, 0, ...) for "
        "its dtype (a distance of about 7 in float32, and 17 in float64)"
    )

    def __init__(self) -> None:
        super().__init__()

    def forward(self, y: Tensor) -> Tensor:
        if y.shape[-1] < 2:
            raise ValueError(
                "Hyperbolic space of d dimensions needs d + 1 coordinates on the last axis, but "
                f"got states of shape {tuple(y.shape)}."
            )
        return (-dot(y, _reflected(y)) - self._radius(y) ** 2).squeeze(-1)

    def _radius(self, y: Tensor) -> Tensor | float:
        return 1.0

    def _gradient(self, y: Tensor) -> Tensor:
        return -2 * _reflected(y)

    def _linearize(self, y: Tensor, value: Tensor, plan: RowPlan) -> Linearization:
        return OneRow(value, self._gradient(y), plan, y)

    def _approach(self, y: Tensor) -> Tensor:
        return y * (self._radius(y) * (-dot(y, _reflected(y))).rsqrt())

    def _choose_component(self, y: Tensor) -> Tensor:
        squares = dot(y[..., 1:], y[..., 1:])
        astray = y[..., :1] <= squares.sqrt()
        if not astray.any():
            return y
        height = torch.where(astray, (squares + self._radius(y) ** 2).sqrt(), y[..., :1])
        return torch.cat([height, y[..., 1:]], -1)

    def _outside(self, y: Tensor) -> Tensor:
        highest = self._radius(y) * (_FEWEST_ROUNDINGS * torch.finfo(y.dtype).eps) ** -0.5
        return (y[..., 0] <= 0) | (y[..., 0] > highest)

    def _frame(self, y: Tensor) -> "_Boost":
        return _Boost(y / self._radius(y))

    def _brownian_drift(self, y: Tensor, ito: bool) -> Tensor:
        if ito:
            return torch.zeros_like(y)
        # The frame is that of Poincaré's ball, and its divergence is d − 1 times the point there.
        height, rest = y[..., :1] / self._radius(y), y[..., 1:] / self._radius(y)
        outward = torch.cat([height - 1, rest * (height / (1 + height))], -1)
        return outward * ((y.shape[-1] - 2) / 2 / self._radius(y))


class _Boost(Frame):
    """The Lorentz boost from (1, 0, …) to `y`. The normal `y` counts as a unit vector."""

    def __init__(self, y: Tensor) -> None:
        self._y = y

    def times(self, v: Tensor) -> Tensor:
        height, rest = self._y[..., :1], self._y[..., 1:]
        along = dot(rest, v[..., 1:])
        shift = v[..., :1] + along / (1 + height)
        return torch.cat([height * v[..., :1] + along, v[..., 1:] + rest * shift], -1)

    transposed_times = times

    def raised(self, v: Tensor) -> Tensor:
        return _reflected(v) + self._y * (2 * dot(self._y, v))

    def lowered(self, v: Tensor) -> Tensor:
        return _reflected(self.raised(_reflected(v)))


def _reflected(v: Tensor) -> Tensor:
    return torch.cat([-v[..., :1], v[..., 1:]], -1)


class PositiveDefinite(Riemannian):
    """Symmetric positive definite n×n matrices, with the affine-invariant metric tr(X⁻¹U X⁻¹V).

    A state has shape `(n, n)`, or is that flattened row by row. Axes before those are independent
    copies. The values are the entries of X − Xᵀ above the diagonal. `project` takes the symmetric
    part, and turns eigenvalues that are not positive into positive ones.
    """

    _excluded = "it holds a matrix that is not positive definite"
    _limit = "a matrix that is no longer positive definite, so use a smaller `dt`, or float64"

    def __init__(self, n: int) -> None:
        super().__init__()
        if not (isinstance(n, int) and n >= 1):
            raise ValueError(f"`n` must be a positive whole number, but is {n!r}.")
        self.n, self._pairs = n, _Pairs(n)

    def forward(self, y: Tensor) -> Tensor:
        return torch.sub(*self._pairs.on(y.device).sides(self._matrix(y).flatten(-2)))

    def extra_repr(self) -> str:
        return f"n={self.n}"

    def _axes(self, shape: Sequence[int]) -> int:
        return 2 if self.n > 1 and tuple(shape[-2:]) == (self.n, self.n) else 1

    def _matrix(self, y: Tensor) -> Tensor:
        if y.shape[-1] == self.n**2:
            return y.unflatten(-1, (self.n, self.n))
        if self._axes(y.shape) != 2:
            raise ValueError(
                f"This PositiveDefinite needs states of shape ({self.n}, {self.n}) or of "
                f"{self.n**2} coordinates, but got shape {tuple(y.shape)}. Use `.on(indices)` to "
                "constrain a part of the state."
            )
        return y

    def _symmetric(self, y: Tensor) -> Tensor:
        x = self._matrix(y)
        return (x + x.mT) / 2

    def _linearize(self, y: Tensor, value: Tensor, plan: RowPlan) -> Linearization:
        return _Symmetry(self._pairs.on(y.device), value, self._approach)

    def _approach(self, y: Tensor) -> Tensor:
        return self._symmetric(y).flatten(-2)

    def _choose_component(self, y: Tensor) -> Tensor:
        astray = self._outside(y) & y.isfinite().all(-1)
        if not astray.any():
            return y
        x = self._symmetric(y)
        values, basis = torch.linalg.eigh(x[astray])
        largest = values.abs().amax(-1, keepdim=True)
        floor = torch.where(largest > 0, largest, 1.0) * torch.finfo(y.dtype).eps ** 0.5
        mended = basis * values.abs().maximum(floor)[:, None] @ basis.mT
        return x.index_put((astray,), mended).flatten(-2)

    def _outside(self, y: Tensor) -> Tensor:
        return torch.linalg.cholesky_ex(self._symmetric(y).detach())[1] != 0

    def _frame(self, y: Tensor) -> Frame:
        return _Congruence(self._symmetric(y))

    def _brownian_drift(self, y: Tensor, ito: bool) -> Tensor:
        if ito:
            return y * ((self.n + 1) / 4)
        lower = cholesky(self._symmetric(y))
        shares = (self.n - 1 - 2 * torch.arange(self.n, dtype=y.dtype, device=y.device)) / 4
        return (lower * shares @ lower.mT).flatten(-2)


class _Congruence(Frame):
    """V ↦ L V Lᵀ, for X = LLᵀ."""

    def __init__(self, x: Tensor) -> None:
        self._x = x

    @cached_property
    def _lower(self) -> Tensor:
        return cholesky(self._x)

    def times(self, v: Tensor) -> Tensor:
        return self._between(self._lower, v)

    def transposed_times(self, v: Tensor) -> Tensor:
        return self._between(self._lower.mT, v)

    def raised(self, v: Tensor) -> Tensor:
        return self._between(self._x, v)

    def lowered(self, v: Tensor) -> Tensor:
        halfway = torch.cholesky_solve(v.unflatten(-1, self._x.shape[-2:]), self._lower)
        return torch.cholesky_solve(halfway.mT, self._lower).mT.flatten(-2)

    def _between(self, a: Tensor, v: Tensor) -> Tensor:
        return (a @ v.unflatten(-1, a.shape[-2:]) @ a.mT).flatten(-2)


class _Pairs(Tables):
    """The places of the entries above the diagonal of a flat matrix, and of their mirror images."""

    above: Tensor
    below: Tensor

    def __init__(self, n: int) -> None:
        super().__init__()
        rows, columns = np.triu_indices(n, 1)
        self.size = n * n
        self.hold(above=rows * n + columns, below=columns * n + rows)

    def sides(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return x.index_select(-1, self.above), x.index_select(-1, self.below)


class _Symmetry(Linearization):
    """The normals are the antisymmetric matrices, as in the Euclidean metric."""

    def __init__(self, pairs: _Pairs, value: Tensor, symmetrise: Callable[[Tensor], Any]) -> None:
        self.value, self._pairs, self._symmetrise = value, pairs, symmetrise

    def apply(self, v: Tensor) -> Tensor:
        return torch.sub(*self._pairs.sides(v))

    def solve(self, r: Tensor) -> Tensor:
        pairs, half = self._pairs, r / 2
        zeros = r.new_zeros(*r.shape[:-1], pairs.size)
        return zeros.index_add(-1, pairs.above, half).index_add(-1, pairs.below, -half)

    def sensitivity(self, sizes: Tensor) -> Tensor:
        return torch.add(*self._pairs.sides(sizes))

    def tangent(self, v: Tensor) -> Tensor:
        return self._symmetrise(v)
