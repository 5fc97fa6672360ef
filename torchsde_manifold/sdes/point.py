"""An equation at one time and one batch of states."""

from typing import TYPE_CHECKING

from torch import Tensor

from ..geometry.manifold import Manifold
from ..geometry.structure import Blocks
from .correction import Normals, suits_rows, turning
from .derivatives import RecordedDiffusion
from .kl import kl_rate, kl_rate_in_blocks
from .matrices import ComplexDiagonal, Dense, Diagonal, Matrix

if TYPE_CHECKING:
    from .equation import Equation


class Point:
    """Evaluates f and g once, provided that coefficients are asked for before the KL rate.

    A derivative that is needed only for a step is not prepared for the rate alone.
    """

    def __init__(self, equation: "Equation", t: Tensor, y: Tensor, manifold: Manifold) -> None:
        self._equation, self.t, self.y, self._manifold = equation, t, y, manifold
        self._terms: tuple[Tensor, Matrix] | None = None
        self._recorded: RecordedDiffusion | None = None
        self._normals: Normals | None = None

    def coefficients(self, dw: Tensor) -> tuple[Tensor, Tensor]:
        """The Stratonovich drift a, and B·dw."""
        if not self._equation.is_ito:
            return self._as_written(dw)
        return self._equation.converted(self._record(), dw)

    def euler_coefficients(self, dw: Tensor, corrected: bool) -> tuple[Tensor, Tensor]:
        """The drift that cEP projects, with its correction if `corrected`, and B·dw."""
        equation, metric = self._equation, self._manifold.metric
        if corrected and equation.riemannian is not None and metric is not None and metric.varies:
            drift, matrix = equation.riemannian.evaluate(self.t, self.y, ito=True)
            return drift, matrix.times(dw)
        if not corrected or equation.is_isotropic:
            return self.coefficients(dw)
        if not self._manifold.count and (equation.is_ito or equation.functions.ready):
            return self._as_written(dw)
        recorded = None if equation.functions.ready else self._record()
        drift, matrix = self._evaluate()
        change = self._correction(
            matrix, None if recorded is None or recorded.is_constant else recorded
        )
        if change is not None:
            drift = drift.add(change, alpha=equation.direction / 2)
        return drift, matrix.times(dw)

    def kl_rate(self) -> Tensor:
        """½|u|² with u = (PB)⁺P(f − h), of shape (batch,). The Itô terms of f and h cancel."""
        riemannian = self._equation.riemannian
        if riemannian is not None and self._equation.is_isotropic:
            return riemannian.isotropic_kl_rate(self.t, self.y)
        drift, matrix = self._evaluate()
        if riemannian is None:
            gap = drift - self._equation.functions.prior_drift(self.t, self.y)
        else:
            gap = riemannian.gap(self.t, self.y)
        if not self._manifold.count:
            return kl_rate(gap, matrix, None)
        normals = self._normals
        # Blocks project the columns of a full matrix one by one, which pays only for a few.
        is_narrow = isinstance(matrix, Dense) and matrix.channels < self._manifold.count
        blocks = self._manifold.blocks if is_narrow else self._blocks(matrix)
        if normals is None or normals.blocks is not blocks:
            normals = Normals(self._manifold, self.t, self.y, False, blocks)
        if blocks is None:
            return kl_rate(gap, matrix, normals.span())
        return kl_rate_in_blocks(gap, matrix, normals.span(), blocks)

    def _blocks(self, matrix: Matrix) -> Blocks | None:
        """The constraint's blocks, if no channel moves two of them."""
        blocks = self._manifold.blocks
        if blocks is not None and isinstance(matrix, ComplexDiagonal) and blocks.keeps_pairs:
            return blocks
        return blocks if isinstance(matrix, Diagonal) else None

    def _correction(self, matrix: Matrix, recorded: RecordedDiffusion | None) -> Tensor | None:
        """Twice what the drift, as it is written, gains. `recorded` is None for a constant B."""
        manifold, is_ito = self._manifold, self._equation.is_ito
        if not manifold.count:
            return None if recorded is None else recorded.along_itself()
        if suits_rows(manifold, matrix):
            apart = manifold.blocks_bend_alone and (recorded is None or recorded.separates_blocks)
            blocks = self._blocks(matrix) if apart else None
            self._normals = Normals(manifold, self.t, self.y, True, blocks)
            excess = self._normals.excess(matrix, recorded)
            return -excess if is_ito or recorded is None else recorded.along_itself() - excess
        columns = matrix.columns()
        turn, moves = turning(manifold, self.t, self.y, columns)
        if recorded is None:
            return turn
        if is_ito:
            moves = [move - column for move, column in zip(moves, columns, strict=True)]
        return turn + recorded.along_columns(moves)

    def _as_written(self, dw: Tensor) -> tuple[Tensor, Tensor]:
        functions = self._equation.functions
        if self._terms is None and functions.has_product:
            return functions.drift_and_product(self.t, self.y, dw)
        drift, matrix = self._evaluate()
        return drift, matrix.times(dw)

    def _evaluate(self) -> tuple[Tensor, Matrix]:
        self._terms = self._terms or self._equation.evaluate(self.t, self.y)
        return self._terms

    def _record(self) -> RecordedDiffusion:
        if self._recorded is None:
            self._recorded = self._equation.record(self.t, self.y)
            self._terms = self._recorded.drift, self._recorded.matrix
        return self._recorded
