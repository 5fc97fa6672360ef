"""Matrices with orthonormal columns, handled in matrix form."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..compiler import is_looped
from .built_in import BuiltIn
from .fixed_work import FixedWork
from .frames import DiagonalFrame
from .linearization import GramFactor, Linearization, RowPlan, diagonal_of
from .pattern import is_ordinary
from .tables import Tables

# Up to this many columns the Lyapunov equation is solved entry by entry, which fuses.
_FEW_COLUMNS = 4
# An iteration that shrinks its error by less than this factor takes longer than `eigh`.
_SLOWEST_RATE = 0.2
# Each further iteration makes one more order of derivative exact.
_EXACT_ORDERS = 3
# With more columns, a kernel's matrix products lose to those of torch.
_MOST_FUSED_COLUMNS = 8
_SMALL_STATE = 100


class Stiefel(BuiltIn):
    """XᵀX = I for an n×k matrix X, or XᴴX = I for a complex one.

    A state has shape `(n, k)`, or is that flattened row by row. Axes before those are independent
    copies. The values are the k(k+1)/2 entries of XᵀX − I on and above the diagonal. For a complex
    state they are the real parts of those entries, and then the imaginary parts above the diagonal.
    """

    def __init__(self, n: int, k: int) -> None:
        super().__init__()
        if not (isinstance(n, int) and isinstance(k, int) and 1 <= k <= n):
            raise ValueError(f"Expected whole numbers with 1 <= k <= n, but got n={n}, k={k}.")
        self.n, self.k = n, k
        self._triangle = _Triangle(k)

    def __setstate__(self, state: dict[str, Any]) -> None:
        former = [state.pop(name, None) for name in ("_upper", "_mirror", "_lyapunov_terms")]
        super().__setstate__(state)
        if former[0] is not None:
            self._triangle = _Triangle(self.k)

    def forward(self, y: Tensor) -> Tensor:
        gap, triangle = _gap(self._matrix(y)), self._triangle.on(y.device)
        if not y.is_complex():
            return triangle.pack(gap)
        imaginary = gap.imag.flatten(-2).index_select(-1, triangle.above)
        return torch.cat([triangle.pack(gap.real), imaginary], -1)

    def extra_repr(self) -> str:
        return f"n={self.n}, k={self.k}"

    def _axes(self, shape: Sequence[int]) -> int:
        return 2 if self.n > 1 and tuple(shape[-2:]) == (self.n, self.k) else 1

    def _linearize(self, y: Tensor, value: Tensor, plan: RowPlan) -> Linearization:
        x = self._matrix(y)
        return (_FusedFrames if _is_fused(x) else _Frames)(self._triangle.on(y.device), x, value)

    def _linearize_weighted(
        self, y: Tensor, value: Tensor, plan: RowPlan, frame: DiagonalFrame
    ) -> Linearization:
        if self.k > _FEW_COLUMNS:
            return super()._linearize_weighted(y, value, plan, frame)
        mobility = frame.weights.reciprocal().unflatten(-1, (self.n, self.k))
        return _WeightedFrames(self._triangle.on(y.device), self._matrix(y), value, mobility)

    @property
    def _approach(self) -> Callable[[Tensor], Tensor] | None:  # type: ignore[override]
        return self._polar_factor if self.k > _FEW_COLUMNS else None

    def _polar_factor(self, y: Tensor) -> Tensor:
        """X(XᵀX)^(−1/2) near the manifold. Further away, Newton's steps are left to find it."""
        x = self._matrix(y)
        near = (FixedWork if _is_fused(x) else _NearIdentity.of)(_gap(x))
        if near is None:
            return y
        return (x @ near.inverse_root().view(*x.shape[:-2], self.k, self.k)).flatten(-2)

    def _matrix(self, y: Tensor) -> Tensor:
        if y.shape[-1] == self.n * self.k:
            return y.unflatten(-1, (self.n, self.k))
        if self._axes(y.shape) != 2:
            raise ValueError(
                f"This {type(self).__name__} needs states of shape ({self.n}, {self.k}) or of "
                f"{self.n * self.k} coordinates, but got shape {tuple(y.shape)}. Use "
                "`.on(indices)` to constrain a part of the state."
            )
        return y


class SpecialOrthogonal(Stiefel):
    """Rotations: real n×n matrices with XᵀX = I and det X = +1, shaped as for `Stiefel`.

    `project` gives the nearest rotation.
    """

    def __init__(self, n: int) -> None:
        super().__init__(n, n)

    def forward(self, y: Tensor) -> Tensor:
        if y.is_complex():
            raise ValueError(
                "SpecialOrthogonal needs a real state. For unitary matrices use `Stiefel(n, n)`."
            )
        return super().forward(y)

    def _choose_component(self, y: Tensor) -> Tensor:
        matrix = self._matrix(y)
        reflected = torch.linalg.slogdet(matrix.detach()).sign < 0
        if not reflected.any():
            return y
        # Reversing the weakest direction leads to the nearest rotation.
        weakest = torch.linalg.svd(matrix[reflected]).Vh[:, -1:]
        flipped = matrix[reflected] - 2 * matrix[reflected] @ weakest.mT @ weakest
        return matrix.index_put((reflected,), flipped).reshape(y.shape)


class _Triangle(Tables):
    """Stores a symmetric k×k matrix as its entries on and above the diagonal."""

    upper: Tensor
    above: Tensor
    mirror: Tensor
    gram_terms: Tensor  # Each entry of JJᵀ is a sum of four entries of XᵀX. Index k² is zero.
    weighted_terms: Tensor  # The same for JG⁻¹Jᵀ, from one XᵀG⁻¹X for each column of G⁻¹.

    def __init__(self, k: int) -> None:
        super().__init__()
        self.k = k
        pairs = [(i, j) for i in range(k) for j in range(i, k)]
        position = {pair: index for index, pair in enumerate(pairs)}
        terms = [
            (a == c, a, b * k + d)
            for first in (pairs if k <= _FEW_COLUMNS else ())
            for second in pairs
            for a, b in (first, first[::-1])
            for c, d in (second, second[::-1])
        ]
        self.hold(
            upper=[i * k + j for i, j in pairs],
            above=[i * k + j for i, j in pairs if i < j],
            mirror=[position[min(i, j), max(i, j)] for i in range(k) for j in range(k)],
            gram_terms=[entry if meet else k * k for meet, _, entry in terms],
            weighted_terms=[a * k * k + entry if meet else k**3 for meet, a, entry in terms],
        )

    def pack(self, symmetric: Tensor) -> Tensor:
        return symmetric.flatten(-2).index_select(-1, self.upper)

    def unpack(self, entries: Tensor) -> Tensor:
        return entries.index_select(-1, self.mirror).unflatten(-1, (self.k, self.k))


class _Frames(Linearization):
    """J V = XᵀV + VᵀX, and J⁺R = X S, where S is symmetric and (XᵀX)S + S(XᵀX) = R."""

    def __init__(self, triangle: _Triangle, x: Tensor, value: Tensor) -> None:
        self.value, self._triangle, self._x = value, triangle, x
        self._lyapunov = self._solver()

    def _solver(self) -> Callable[[Tensor], Tensor]:
        if self._triangle.k <= _FEW_COLUMNS:
            return _by_entries(self._triangle, self._x.mT @ self._x, self._triangle.gram_terms)
        near = _NearIdentity.of(self._triangle.unpack(self.value))
        return _by_eigenvectors(self._x.mT @ self._x) if near is None else near.lyapunov

    def apply(self, v: Tensor) -> Tensor:
        return self._triangle.pack(_symmetrised(self._x, v))

    def sensitivity(self, sizes: Tensor) -> Tensor:
        return self._triangle.pack(_symmetrised(self._x.abs(), sizes))

    def solve(self, r: Tensor) -> Tensor:
        return self._move(self._triangle.unpack(r))

    def tangent(self, v: Tensor) -> Tensor:
        return v - self._move(_symmetrised(self._x, v))

    def _move(self, change: Tensor) -> Tensor:
        return (self._x @ self._lyapunov(change)).flatten(-2)


class _WeightedFrames(_Frames):
    """Under a diagonal metric the normals are `mobility`·(X S), entry by entry."""

    def __init__(self, triangle: _Triangle, x: Tensor, value: Tensor, mobility: Tensor) -> None:
        self._mobility = mobility
        super().__init__(triangle, x, value)

    def _solver(self) -> Callable[[Tensor], Tensor]:
        weighted = (self._mobility[..., None] * self._x[..., None, :]).flatten(-2)
        return _by_entries(self._triangle, weighted.mT @ self._x, self._triangle.weighted_terms)

    def _move(self, change: Tensor) -> Tensor:
        return super()._move(change) * self._mobility.flatten(-2)


class _FusedFrames(_Frames):
    def _solver(self) -> Callable[[Tensor], Tensor]:
        self._gram = FixedWork(self._triangle.unpack(self.value))
        return self._gram.lyapunov

    def newton_step(self) -> Tensor:
        return (self._x @ self._gram.lyapunov_of_gap()).flatten(-2)


def _is_fused(x: Tensor) -> bool:
    """Whether the frames are wide, and traced for a kernel, which cannot count terms by size."""
    loops = is_looped(x)  # Unrolled, it would be too long.
    # A loop cannot solve for the ten entries of four columns. A small state is unrolled for that.
    fewest = _FEW_COLUMNS + (math.prod(x.shape[1:]) <= _SMALL_STATE)
    return loops and fewest <= x.shape[-1] <= _MOST_FUSED_COLUMNS


def _symmetrised(x: Tensor, v: Tensor) -> Tensor:
    product = x.mT @ v.unflatten(-1, x.shape[-2:])
    return product + product.mT


class _NearIdentity(NamedTuple):
    """Matrices XᵀX = c(I + E) with a small E. Their series in E reach rounding after `terms`."""

    c: Tensor
    e: Tensor
    terms: int

    @classmethod
    def of(cls, gap: Tensor) -> Self | None:
        """From XᵀX − I. None unless every E is known to be small."""
        if torch.compiler.is_compiling() or not is_ordinary(gap) or not gap.numel():
            return None
        gap = gap.flatten(0, -3)
        shift = diagonal_of(gap.detach()).mean(-1)[:, None, None]
        c = 1 + shift
        e = torch.addcmul(gap, shift, _identity_like(gap), value=-1) / c
        # The Frobenius norm bounds the rate. For a small X, rounding hides XᵀX behind the I.
        rates = torch.linalg.matrix_norm(e.detach(), keepdim=True).masked_fill(c < 0.5, 1)
        rate = float(rates.masked_fill(c.isnan(), 0).max())
        if not rate <= _SLOWEST_RATE:
            return None
        eps = torch.finfo(gap.dtype).eps
        terms = math.ceil(math.log(eps) / math.log(max(rate, eps))) - 1
        return cls(c, e, terms + _EXACT_ORDERS * gap.requires_grad)

    def lyapunov(self, target: Tensor) -> Tensor:
        """S, by iterating S ← R/2c − (ES + SE)/2."""
        start = solution = target.flatten(0, -3) / (2 * self.c)
        for _ in range(self.terms):
            half = torch.baddbmm(start, self.e, solution, beta=0.5, alpha=-0.5)
            solution = half + half.mT
        return solution.reshape(target.shape)

    def inverse_root(self) -> Tensor:
        """(XᵀX)^(−1/2), by Horner's rule on the binomial series."""
        root = identity = _identity_like(self.e).expand_as(self.e)
        for order in range(self.terms, 0, -1):
            root = torch.baddbmm(identity, self.e, root, alpha=0.5 / order - 1)
        return root * self.c.rsqrt()


def _identity_like(x: Tensor) -> Tensor:
    return torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)


def _gap(x: Tensor) -> Tensor:
    return x.mH @ x - _identity_like(x)


def _by_entries(triangle: _Triangle, metric: Tensor, places: Tensor) -> Callable[[Tensor], Tensor]:
    count, padded = len(triangle.upper), torch.nn.functional.pad(metric.flatten(-2), (0, 1))
    terms = padded.index_select(-1, places)
    factor = GramFactor(terms.unflatten(-1, (count, count, 4)).sum(-1))

    def solve(target: Tensor) -> Tensor:
        multipliers = triangle.unpack(factor.solve(triangle.pack(target)))
        return multipliers + torch.diag_embed(diagonal_of(multipliers))

    return solve


def _by_eigenvectors(metric: Tensor) -> Callable[[Tensor], Tensor]:
    # `eigh` raises on a NaN path; that path gets its NaN from X anyway.
    values, basis = torch.linalg.eigh(metric.detach().nan_to_num(0, 0, 0))
    sums = values[..., :, None] + values[..., None, :]

    def invert(right: Tensor) -> Tensor:
        return basis @ (basis.mT @ right @ basis / sums) @ basis.mT

    def solve(target: Tensor) -> Tensor:
        # Where eigenvalues are equal `eigh` has no derivative. Refinement supplies it instead.
        solution = invert(target)
        for _ in range(_EXACT_ORDERS * metric.requires_grad):
            product = metric @ solution
            solution = solution + invert(target - product - product.mT)
        return solution

    return solve
