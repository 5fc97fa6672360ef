"""The algebra of a frame's A = XᵀX as a fixed number of small products, which a kernel can hold.

Matrices are flat inside. A kernel then loops over their entries, and its products share one text.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from .linearization import dot

# These reach rounding while each eigenvalue of A is within a factor of 7 of their mean.
_DOUBLINGS = 6
_ROOT_TERMS, _WIDEST_ROOT_GAP = 4, 0.5


class FixedWork:
    """From the gap A − I, of shape (..., k, k)."""

    def __init__(self, gap: Tensor) -> None:
        self._k, self._gap, self._tracked = gap.shape[-1], gap.flatten(-2), torch.is_grad_enabled()
        self._identity = torch.eye(self._k, dtype=gap.dtype, device=gap.device).flatten()

    def lyapunov(self, target: Tensor) -> Tensor:
        """S with AS + SA = R, by Smith's doubling. It is NaN where that has not converged.

        With W = (A/c + I)⁻¹ and C = I − 2W, S is the sum over j of Cʲ(2WRW/c)Cʲ.
        """
        w, weight, powers = self._factors
        solution = _sandwich(w, target.flatten(-2))
        for power in powers:
            solution = solution + _sandwich(power, solution)
        return _square(weight * solution)

    def lyapunov_of_gap(self) -> Tensor:
        """S for R = A − I, which commutes with A."""
        return _square(_product(self._inverse(self._gap + self._identity), self._gap) / 2)

    def inverse_root(self) -> Tensor:
        """The start of the series of A^(−1/2) where the gap is small, and elsewhere I."""
        is_wide = dot(self._gap.detach(), self._gap.detach()) > _WIDEST_ROOT_GAP**2
        gap = self._gap.masked_fill(is_wide, 0)
        root = self._identity + (0.5 / _ROOT_TERMS - 1) * gap
        for order in range(_ROOT_TERMS - 1, 0, -1):
            root = self._identity + (0.5 / order - 1) * _product(gap, root)
        return _square(root)

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor, list[Tensor]]:
        with torch.set_grad_enabled(self._tracked):
            c = 1 + self._gap.detach()[..., :: self._k + 1].mean(-1, keepdim=True)
            w = self._inverse((self._gap + self._identity) / c + self._identity)
            powers = [self._identity - 2 * w]
            for _ in range(_DOUBLINGS - 1):
                powers.append(_product(powers[-1], powers[-1]))
        error = dot(powers[-1].detach(), powers[-1].detach()).square()
        return w, (2 / c).masked_fill(error > torch.finfo(c.dtype).eps, torch.nan), powers

    def _inverse(self, matrix: Tensor) -> Tensor:
        """Gauss–Jordan elimination, for a positive definite matrix with entries of size one."""
        k = self._k
        for j, unit in enumerate(_square(self._identity)):
            column = _square(matrix)[..., j, None] - unit[:, None]
            row = _square(matrix)[..., j, None, :] + unit
            left, right = (x.flatten(-2) for x in torch.broadcast_tensors(column, row))
            matrix = matrix - left * right * matrix[..., j * k + j, None].reciprocal()
        return matrix


def _square(flat: Tensor) -> Tensor:
    return flat.unflatten(-1, (math.isqrt(flat.shape[-1]), -1))


def _product(a: Tensor, b: Tensor) -> Tensor:
    rows, columns = _square(a)[..., :, None, :], _square(b).mT[..., None, :, :]
    left, right = (x.flatten(-3, -2) for x in torch.broadcast_tensors(rows, columns))
    return (left * right).sum(-1)


def _sandwich(outer: Tensor, inner: Tensor) -> Tensor:
    return _product(_product(outer, inner), outer)
