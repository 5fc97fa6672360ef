"""Matrices with orthonormal columns, handled in matrix form."""

import torch
from torch import Tensor

from .coefficients import require_size
from .constraint import Constraint
from .linearization import GramFactor, Linearization, RowPlan

# Up to this many columns the Lyapunov equation is solved entry by entry, which fuses.
_FEW_COLUMNS = 4


class Stiefel(Constraint):
    """XᵀX = I for an n×k matrix X, stored row by row in n·k coordinates.

    The values are the k(k+1)/2 entries of XᵀX − I on and above the diagonal.
    """

    def __init__(self, n: int, k: int) -> None:
        super().__init__()
        if not (isinstance(n, int) and isinstance(k, int) and 1 <= k <= n):
            raise ValueError(f"Expected whole numbers with 1 <= k <= n, but got n={n}, k={k}.")
        self.n, self.k = n, k
        pairs = [(i, j) for i in range(k) for j in range(i, k)]
        position = {pair: index for index, pair in enumerate(pairs)}
        self._upper = torch.tensor([i * k + j for i, j in pairs])
        self._mirror = torch.tensor(
            [position[min(i, j), max(i, j)] for i in range(k) for j in range(k)]
        )
        self._lyapunov_terms = _lyapunov_terms(pairs, k) if k <= _FEW_COLUMNS else None

    def forward(self, y: Tensor) -> Tensor:
        require_size(self, y, self.n * self.k)
        matrix = self._matrix(y)
        identity = torch.eye(self.k, dtype=y.dtype, device=y.device)
        return self._pack(matrix.mT @ matrix - identity)

    def extra_repr(self) -> str:
        return f"n={self.n}, k={self.k}"

    def _linearize(self, y: Tensor, t: Tensor | None, plan: RowPlan) -> Linearization:
        return _Frames(self, y, self._evaluate(y, t))

    def _matrix(self, y: Tensor) -> Tensor:
        return y.reshape(*y.shape[:-1], self.n, self.k)

    def _pack(self, symmetric: Tensor) -> Tensor:
        return symmetric.flatten(-2).index_select(-1, self._upper.to(symmetric.device))

    def _unpack(self, entries: Tensor) -> Tensor:
        full = entries.index_select(1, self._mirror.to(entries.device))
        return full.reshape(-1, self.k, self.k)


class SpecialOrthogonal(Stiefel):
    """Rotations: n×n matrices with XᵀX = I and det X = +1, stored row by row."""

    def __init__(self, n: int) -> None:
        super().__init__(n, n)

    def _choose_component(self, y: Tensor) -> Tensor:
        matrix = self._matrix(y)
        reflected = torch.linalg.slogdet(matrix.detach()).sign < 0
        if not reflected.any():
            return y
        # Reversing the weakest direction leads to the nearest rotation.
        weakest = torch.linalg.svd(matrix[reflected]).Vh[:, -1:]
        flipped = matrix[reflected] - 2 * matrix[reflected] @ weakest.mT @ weakest
        return y.index_put((reflected,), flipped.flatten(1))


class _Frames(Linearization):
    """J V = XᵀV + VᵀX, and J⁺R = X S, where S is symmetric and (XᵀX)S + S(XᵀX) = R."""

    def __init__(self, shape: Stiefel, y: Tensor, value: Tensor) -> None:
        self.value, self._shape, self._x = value, shape, shape._matrix(y)
        self._metric = self._x.mT @ self._x
        self._factor = None
        if shape._lyapunov_terms is not None:
            padded = torch.nn.functional.pad(self._metric.flatten(1), (0, 1))
            terms = padded.index_select(1, shape._lyapunov_terms.to(y.device))
            count = value.shape[1]
            self._factor = GramFactor(terms.reshape(-1, count, count, 4).sum(-1))
        else:
            # `eigh` raises on a NaN path; that path gets its NaN from X anyway.
            values, self._basis = torch.linalg.eigh(self._metric.detach().nan_to_num(0, 0, 0))
            self._sums = values[:, :, None] + values[:, None, :]

    def apply(self, v: Tensor) -> Tensor:
        return self._symmetrised(self._x, v)

    def sensitivity(self, sizes: Tensor) -> Tensor:
        return self._symmetrised(self._x.abs(), sizes)

    def solve(self, r: Tensor) -> Tensor:
        if self._factor is None:
            symmetric = self._solve_in_eigenbasis(self._shape._unpack(r))
        else:
            multipliers = self._shape._unpack(self._factor.solve(r))
            symmetric = multipliers + torch.diag_embed(multipliers.diagonal(dim1=1, dim2=2))
        return (self._x @ symmetric).flatten(1)

    def _symmetrised(self, x: Tensor, v: Tensor) -> Tensor:
        product = x.mT @ self._shape._matrix(v)
        return self._shape._pack(product + product.mT)

    def _solve_in_eigenbasis(self, target: Tensor) -> Tensor:
        def invert(right: Tensor) -> Tensor:
            return (
                self._basis @ (self._basis.mT @ right @ self._basis / self._sums) @ self._basis.mT
            )

        # On the manifold all eigenvalues are equal, and `eigh` has no derivative. Each refinement
        # against the true metric makes one more order of derivative exact instead.
        solution = invert(target)
        for _ in range(3 if self._metric.requires_grad else 0):
            product = self._metric @ solution
            solution = solution + invert(target - product - product.mT)
        return solution


def _lyapunov_terms(pairs: list[tuple[int, int]], k: int) -> Tensor:
    """Each entry of JJᵀ is a sum of four entries of XᵀX. Index k² stands for zero."""
    return torch.tensor(
        [
            b * k + d if a == c else k * k
            for first in pairs
            for second in pairs
            for a, b in (first, first[::-1])
            for c, d in (second, second[::-1])
        ]
    )
