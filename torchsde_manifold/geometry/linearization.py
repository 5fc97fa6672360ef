"""A constraint to first order at a batch of points: its value f, and products with J and J⁺."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import groupby
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .pattern import is_ordinary

if TYPE_CHECKING:
    from .structure import Structure

_MANY_SHORT_SUMS = 3000


@dataclass(frozen=True)
class RowPlan:
    """How to treat the rows of a Jacobian.

    Attributes:
        rescale: Bring each row to size one first, since its square could overflow or vanish.
        keep: Use only these rows; the others repeat them.
        rank: Pick this many independent rows, anew at each point.
        pattern: The structure of a sparse Jacobian. `keep` and `rank` then count within a block.
        likely: With `rank`, the rows to try first, and the size of a typical coordinate.
    """

    rescale: bool = True
    keep: tuple[int, ...] | None = None
    rank: int | None = None
    pattern: "Structure | None" = None
    likely: tuple[tuple[int, ...], float] | None = field(default=None, compare=False)

    @property
    def redundant(self) -> bool:
        return self.keep is not None or self.rank is not None


class Linearization(ABC):
    """States have shape (..., n), and values of the constraint (..., p)."""

    value: Tensor

    @abstractmethod
    def apply(self, v: Tensor) -> Tensor:
        """J v."""

    @abstractmethod
    def solve(self, r: Tensor) -> Tensor:
        """J⁺r = G⁻¹Jᵀ(JG⁻¹Jᵀ)⁻¹r, the shortest move in the metric G that changes f by r."""

    @abstractmethod
    def sensitivity(self, sizes: Tensor) -> Tensor:
        """|J|·sizes, the most that f changes when each coordinate moves by its size."""

    def has_dependent_rows(self) -> bool:
        return False

    def jacobians(self) -> Tensor:
        """J, or its independent blocks, as (batch, ..., rows, columns). Needs a redundant plan."""
        raise NotImplementedError

    def tangent(self, v: Tensor) -> Tensor:
        """P v = v − J⁺J v."""
        return v - self.solve(self.apply(v))

    @torch.no_grad()
    def ascent(self, y: Tensor) -> Tensor:
        """A normal move, of any length, that raises every row. `y` is the point."""
        return self.solve(self.sensitivity(torch.ones_like(y)))  # The rows' scales must not matter.

    def newton_step(self) -> Tensor:
        """J⁺f, which Newton's method subtracts from the point."""
        return self.solve(self.value)


def dense_linearization(value: Tensor, jacobian: Tensor, plan: RowPlan) -> Linearization:
    """The linearization for a Jacobian of shape (..., p, n)."""
    if value.shape[-1] == 0:
        return _NoRows(value, jacobian.shape[-1])
    if value.shape[-1] == 1 and not plan.redundant:
        return OneRow(value, jacobian.squeeze(-2), plan)
    if plan.likely is not None and jacobian.is_cpu and is_ordinary(jacobian):
        return _LikelyRows(value, jacobian, plan, *plan.likely)
    return _ManyRows(value, jacobian, plan)


class _NoRows(Linearization):
    def __init__(self, value: Tensor, size: int) -> None:
        self.value, self._size = value, size

    def apply(self, v: Tensor) -> Tensor:
        return self.value

    def solve(self, r: Tensor) -> Tensor:
        return r.new_zeros(*r.shape[:-1], self._size)

    def sensitivity(self, sizes: Tensor) -> Tensor:
        return self.value


class OneRow(Linearization):
    """Moves follow `normal`, of any length, if a metric makes that differ from the gradient."""

    def __init__(
        self, value: Tensor, gradient: Tensor, plan: RowPlan, normal: Tensor | None = None
    ) -> None:
        self.value, self._gradient = value, gradient
        normal = gradient if normal is None else normal
        self._direction = normal / row_scales(normal) if plan.rescale else normal
        self._slope = dot(self._direction, gradient)

    def apply(self, v: Tensor) -> Tensor:
        return dot(self._gradient, v)

    def solve(self, r: Tensor) -> Tensor:
        return self._direction * (r / self._slope)

    def sensitivity(self, sizes: Tensor) -> Tensor:
        return dot(self._gradient.abs(), sizes)

    def ascent(self, y: Tensor) -> Tensor:
        return self._direction.detach()

    def has_dependent_rows(self) -> bool:
        # The row of one block among many can vanish, as a hinge's does, and leave a manifold.
        return self._slope.dim() > 2 and bool((self._slope == 0).any())


class _ManyRows(Linearization):
    def __init__(self, value: Tensor, jacobian: Tensor, plan: RowPlan) -> None:
        self.value, self._jacobian, self._keep = value, jacobian, plan.keep
        rows = _kept(jacobian, plan.keep, -2)
        self._weights = None
        if plan.rescale or plan.rank is not None:
            scales = row_scales(rows)
            rows, self._weights = rows / scales, 1 / scales.squeeze(-1)
        gram = rows @ rows.mT
        if plan.rank is not None:
            most = min(plan.rank, *rows.shape[-2:])
            chosen = independent_rows(gram.detach(), scales.squeeze(-1), most)
            self._weights = chosen / scales.squeeze(-1)
            gram = gram * _outer(chosen) + torch.diag_embed(1 - chosen)
        self._rows, self._gram = rows, GramFactor(gram)

    def apply(self, v: Tensor) -> Tensor:
        return (self._jacobian @ v[..., None]).squeeze(-1)

    def solve(self, r: Tensor) -> Tensor:
        r = _kept(r, self._keep, -1)
        r = r if self._weights is None else r * self._weights
        return (self._gram.solve(r)[..., None, :] @ self._rows).squeeze(-2)

    def sensitivity(self, sizes: Tensor) -> Tensor:
        return (self._jacobian.abs() @ sizes[..., None]).squeeze(-1)

    def has_dependent_rows(self) -> bool:
        return self._gram.is_singular()

    def jacobians(self) -> Tensor:
        return self._jacobian


class _LikelyRows(_ManyRows):
    """Pivots only where that would matter: a move that satisfies all the rows is J⁺r already."""

    def __init__(
        self, value: Tensor, jacobian: Tensor, plan: RowPlan, keep: tuple[int, ...], size: float
    ) -> None:
        super().__init__(value, jacobian, replace(plan, keep=keep, rank=None))
        self._plan, self._size = plan, size

    @cached_property
    def _pivoted(self) -> Linearization:
        return _ManyRows(self.value, self._jacobian, self._plan)

    def solve(self, r: Tensor, size: float = 0.0) -> Tensor:
        """`r` may bear the rounding of coordinates of this `size`."""
        move = super().solve(r)
        with torch.no_grad():
            rounding = 16 * torch.finfo(r.dtype).eps * (move.abs().amax(-1, True) + size)
            met = (self.apply(move) - r).abs() <= rounding * self._jacobian.abs().sum(-1)
        return move if (met | r.isnan()).all() else self._pivoted.solve(r)

    def newton_step(self) -> Tensor:
        return self.solve(self.value, self._size)

    def has_dependent_rows(self) -> bool:
        return self._pivoted.has_dependent_rows()


def _kept(x: Tensor, keep: tuple[int, ...] | None, dim: int) -> Tensor:
    """Slices spare a device the copy of an index tensor."""
    if keep is None:
        return x
    runs = ([row for _, row in run] for _, run in groupby(enumerate(keep), lambda k: k[1] - k[0]))
    return torch.cat([x.narrow(dim, run[0], len(run)) for run in runs], dim)


class GramFactor:
    """Cholesky factors of a batch of Gram matrices. A singular one gives NaN, for its path only."""

    def __init__(self, gram: Tensor) -> None:
        self._gram = gram
        self._factor, info = torch.linalg.cholesky_ex(gram)
        self._failed = (info != 0)[..., None]

    def solve(self, r: Tensor) -> Tensor:
        solution = torch.cholesky_solve(r[..., None], self._factor).squeeze(-1)
        return solution.masked_fill(self._failed, torch.nan)

    def is_singular(self) -> bool:
        diagonal, pivots = diagonal_of(self._gram), diagonal_of(self._factor).square()
        weak = self._failed | (pivots <= dependence_threshold(pivots.dtype) * diagonal)
        return bool((weak & diagonal.isfinite().all(-1, keepdim=True)).any())


def independent_rows(gram: Tensor, strength: Tensor, most: int) -> Tensor:
    """Mark with ones up to `most` independent rows, by pivoted elimination of their Gram matrix.

    Of the rows that add a clearly new direction the strongest wins: a row whose gradient nearly
    vanishes points nowhere in particular.
    """
    lengths = diagonal_of(gram).clamp_min(torch.finfo(gram.dtype).tiny)
    chosen = torch.zeros_like(lengths)
    for _ in range(most):
        novelty = diagonal_of(gram) / lengths
        eligible = (novelty >= novelty.amax(-1, keepdim=True) / 4) & (
            novelty > dependence_threshold(gram.dtype)
        )
        score = torch.where(eligible, novelty * strength, 0.0)
        best = (eligible & (score == score.amax(-1, keepdim=True))).to(gram.dtype)
        pick = torch.where(best.cumsum(-1) == 1, best, 0.0)
        column = (gram @ pick[..., None]).squeeze(-1)
        pivot = dot(column, pick)
        gram = gram - _outer(column * torch.where(pivot > 0, pivot.rsqrt(), 0.0))
        chosen = chosen + pick
    return chosen


def diagonal_of(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1)


def _outer(v: Tensor) -> Tensor:
    return v[..., :, None] * v[..., None, :]


def dependence_threshold(dtype: torch.dtype) -> float:
    """The squared sine of the angle below which a row counts as a combination of others."""
    return float(torch.finfo(dtype).eps ** (2 / 3))


def row_scales(rows: Tensor) -> Tensor:
    """The largest entry of each row, or one for a zero row. J⁺ does not depend on these."""
    largest = rows.detach().abs().amax(-1, keepdim=True)
    return torch.where(largest > 0, largest, 1.0)


def dot(a: Tensor, b: Tensor) -> Tensor:
    product = a * b
    short = 1 < product.shape[-1] <= 4 and type(product) is Tensor and product.is_cpu
    if short and product.numel() > _MANY_SHORT_SUMS:
        # On a CPU, `sum` takes five times the instructions for so short an axis.
        return reduce(torch.add, product.split(1, -1))
    return product.sum(-1, True)
