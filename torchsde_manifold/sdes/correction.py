"""What cEP adds to the drift, so that it converges to the same process as the midpoint rules.

With N = I − P and the columns bₖ of B, the Stratonovich drift needs ½ P Σₖ D(Pbₖ)[Pbₖ] more.
That is ½ P (Σₖ Dbₖ[bₖ] − excess), where

    excess = Σₖ Dbₖ[N bₖ] − DP[P bₖ] bₖ.

The first sum undoes the Itô conversion, so an Itô drift only loses half of the excess.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..geometry.calculus import one_hot_like, record
from ..geometry.frames import each_row
from ..geometry.linearization import Linearization, dense_linearization
from ..geometry.manifold import Manifold
from ..geometry.metric import Metric
from ..geometry.structure import Blocks
from .derivatives import RecordedDiffusion, total
from .matrices import Matrix


class Normals:
    """The constraint's Jacobian J at a batch of points, with rows Jₐ and Hessians Hₐ.

    Args:
        curved: Whether to prepare for products with the Hessians.
        blocks: If given, one row stands for the sum of a row of each block. That suits noise which
            treats each block on its own, and keeps the work in proportion to the size.
    """

    def __init__(
        self, manifold: Manifold, t: Tensor, y: Tensor, curved: bool, blocks: Blocks | None
    ) -> None:
        self._manifold, self._t, self._y, self.blocks = manifold, t, y, blocks
        self._tape = record(self._derive, y) if curved else None
        self.rows, self._value = self._tape.outputs if self._tape else self._derive(y)

    def excess(self, matrix: Matrix, recorded: RecordedDiffusion | None) -> Tensor:
        """Σₐ (DB[nₐ] + Dnₐ P B) cₐ, with the normals nₐ = G⁻¹Jₐ and cₐ = Bᵀ G J⁺ eₐ.

        That is one derivative of B for each constraint. Without a metric, Dnₐ is Hₐ.
        """
        assert self._tape is not None
        here, metric = self._linearize(), self._manifold.metric
        normals = list(self.rows.unbind(1))
        duals = [here.solve(unit) for unit in self._units(self._value)]
        frame = None if metric is None else metric.at(self._y)
        if frame is not None:
            normals, duals = [*map(frame.raised, normals)], [*map(frame.lowered, duals)]
        weights = [*map(matrix.transposed_times, duals)]
        moves = [here.tangent(matrix.times(weight)) for weight in weights]
        bend = self._tape.vjp(torch.stack(moves, 1))
        terms = [] if bend is None else [bend if frame is None else frame.raised(bend)]
        if metric is not None and metric.varies:
            terms += self._tilts(metric, moves)
        if recorded is not None:
            along = recorded.along if self.blocks is None else recorded.along_within_blocks
            changes = along(normals)
            terms += [change.times(c) for change, c in zip(changes, weights, strict=True)]
        return total(terms) if terms else torch.zeros_like(moves[0])

    def _tilts(self, metric: Metric, moves: Sequence[Tensor]) -> list[Tensor]:
        """DG⁻¹[move]·Jₐ for each row."""
        # The rows were computed from `y`. A new name for it keeps them out of the derivative.
        y = self._y.view_as(self._y)
        tape = record(lambda x: (each_row(metric.at(x).raised, self.rows),), y)
        changes = enumerate(map(tape.jvp, moves))
        return [change[:, a] for a, change in changes if change is not None]

    def span(self) -> Tensor:
        """Rows (batch, p, n) that span the directions which P removes; redundant ones are zero."""
        if not self._manifold.plan.redundant:
            metric = self._manifold.metric
            return self.rows if metric is None else each_row(metric.at(self._y).raised, self.rows)
        here = self._linearize()
        return torch.stack([here.solve(unit) for unit in self._units(self._value)], 1)

    def _derive(self, y: Tensor) -> tuple[Tensor, Tensor]:
        if self.blocks is None:
            return self._manifold.level_set.jacobian(self._t, y)[::-1]
        tape = record(lambda x: (self._manifold.value(self._t, x),), y)
        rows: list[Any] = [tape.vjp(unit) for unit in self._units(tape.outputs[0])]
        return torch.stack(rows, 1), tape.outputs[0]

    def _units(self, value: Tensor) -> list[Tensor]:
        count = value.shape[1] if self.blocks is None else self.blocks.passes
        if count == 1:
            return [torch.ones_like(value)]
        if self.blocks is None:
            return [one_hot_like(value, a) for a in range(count)]
        return [torch.ones_like(value) * (self.blocks.colours == a) for a in range(count)]

    def _linearize(self) -> Linearization:
        if self._manifold.count > 1 or self._manifold.metric is not None:
            return self._manifold.linearize(self._t, self._y)
        return dense_linearization(self._value, self.rows, self._manifold.plan)


def suits_rows(manifold: Manifold, matrix: Matrix) -> bool:
    """Whether `Normals.excess` applies, and takes no more derivatives than the columns would."""
    return manifold.count <= matrix.channels and "tangent" not in manifold.level_set.overridden


def turning(
    manifold: Manifold, t: Tensor, y: Tensor, columns: Sequence[Tensor]
) -> tuple[Tensor, list[Tensor]]:
    """Σₖ DP[P bₖ] bₖ for any projector, and the P bₖ."""

    def project(x: Tensor) -> tuple[Tensor]:
        return (torch.stack([*map(manifold.projector(t, x), columns)]),)

    # The columns were computed from `y`. A new name for it keeps them out of the derivative.
    tape = record(project, y.view_as(y))
    projected = list(tape.outputs[0].unbind())
    changes = [tape.jvp(column) for column in projected]
    terms = [change[k] for k, change in enumerate(changes) if change is not None]
    return total(terms) if terms else torch.zeros_like(y), projected
