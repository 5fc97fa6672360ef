"""Points held at fixed distances: chains, rings and molecules."""

from collections import namedtuple
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .built_in import BuiltIn
from .coefficients import Coefficient, hold
from .frames import DiagonalFrame
from .linearization import Linearization, RowPlan, dot
from .sparse import Elimination, SparseFactor, add_at, paths_first, paths_last, summed
from .tables import Indices, Tables, pairs_within, slice_if_regular, take

# Pickles of earlier versions name this class.
_Topology = namedtuple("_Topology", "tails heads first second signs rounds")


class FixedDistances(BuiltIn):
    """|xᵢ − xⱼ|² = length² for each pair (i, j). Time and memory follow the bonds' sparsity.

    A state has shape `(points, dim)`, or is that flattened to one vector. Axes before those are
    independent copies.

    Args:
        pairs: The bonds, as pairs of point indices.
        lengths: One length for all bonds, or one for each.
        dim: Coordinates per point.
    """

    lengths: Tensor

    def __init__(
        self, pairs: Sequence[Sequence[int]] | Tensor, lengths: Coefficient, dim: int = 3
    ) -> None:
        super().__init__()
        table = torch.as_tensor(pairs, device="cpu")
        if table.dim() != 2 or table.shape[1] != 2 or table.is_floating_point() or not len(table):
            raise ValueError("`pairs` must be a non-empty list of integer pairs (i, j).")
        bonds: list[list[int]] = table.tolist()
        distinct = {frozenset(bond) for bond in bonds if bond[0] != bond[1]}
        if len(distinct) != len(table) or table.min() < 0:
            raise ValueError("Each of `pairs` must join two different points (indices >= 0), once.")
        if not (isinstance(dim, int) and dim >= 1):
            raise ValueError(f"`dim` must be a positive whole number, but is {dim}.")
        hold(self, "lengths", lengths, positive=True)
        if self.lengths.dim() and self.lengths.shape[-1] not in (1, len(table)):
            raise ValueError(
                f"`lengths` must be one number or one for each of the {len(table)} pairs, but "
                f"has shape {tuple(self.lengths.shape)}."
            )
        self.dim = dim
        self._points = int(table.max()) + 1
        self._graph = _BondGraph(np.array(bonds)).to(self.lengths.device)

    def __setstate__(self, state: dict[str, Any]) -> None:
        former = state.pop("_topologies", None)
        super().__setstate__(state)
        if former is not None:
            tails, heads, *_ = next(iter(former.values()))
            bonds = np.array([tails.tolist(), heads.tolist()]).T
            self._graph = _BondGraph(bonds).to(self.lengths.device)

    def forward(self, y: Tensor) -> Tensor:
        fits = y.shape[-1] % self.dim == 0
        points = y if self._axes(y.shape) == 2 or not fits else y.unflatten(-1, (-1, self.dim))
        if not fits or points.shape[-2] < self._points:
            raise ValueError(
                f"FixedDistances needs at least {self._points} points of {self.dim} coordinates "
                f"each, as a matrix or flattened to one vector, but the state has shape "
                f"{tuple(y.shape)}."
            )
        tails, heads = self._graph.on(y.device).ends(points, -2)
        bonds = heads - tails
        return dot(bonds, bonds).squeeze(-1) - self.lengths.to(y).square()

    def _axes(self, shape: Sequence[int]) -> int:
        return 2 if len(shape) > 1 and shape[-1] == self.dim else 1

    def _linearize(self, y: Tensor, value: Tensor, plan: RowPlan) -> Linearization:
        return _Bonds(self._graph.on(y.device), y, value, self.dim)

    def _linearize_weighted(
        self, y: Tensor, value: Tensor, plan: RowPlan, frame: DiagonalFrame
    ) -> Linearization:
        mobility = frame.weights.reciprocal()
        # Weights that all paths share stay one row.
        mobility = mobility[None] if mobility.dim() == 1 else mobility.expand_as(y)
        return _Bonds(self._graph.on(y.device), y, value, self.dim, mobility)


class _BondGraph(Tables):
    """Two bonds that share a point give a term of JJᵀ, with the sign + if it is the same end."""

    tails: Tensor
    heads: Tensor
    signs: Tensor
    shared: Tensor
    # These are slices for a chain.
    tail_reader: Tensor | slice
    head_reader: Tensor | slice
    first: Tensor | slice
    second: Tensor | slice

    def __init__(self, bonds: Indices) -> None:
        super().__init__()
        tails, heads = bonds.T
        one, other = pairs_within(bonds.ravel())
        (first, end), (second, other_end) = (np.divmod(x[one != other], 2) for x in (one, other))
        self.hold(tails=tails, heads=heads, signs=np.where(end == other_end, 1, -1)[:, None])
        self.hold(shared=bonds[first, end])
        readers = {"tail_reader": tails, "head_reader": heads, "first": first, "second": second}
        self.hold(**{name: slice_if_regular(index) for name, index in readers.items()})
        own = np.arange(len(bonds))
        self.elimination = Elimination(
            len(bonds), np.concatenate([own, first]), np.concatenate([own, second])
        )

    def ends(self, points: Tensor, dim: int = 0) -> tuple[Tensor, Tensor]:
        return take(points, self.tail_reader, dim), take(points, self.head_reader, dim)


class _Bonds(Linearization):
    """A row of J is twice its bond at the head and minus that at the tail. `mobility` is G⁻¹."""

    def __init__(
        self, graph: _BondGraph, y: Tensor, value: Tensor, dim: int, mobility: Tensor | None = None
    ) -> None:
        self.value, self._graph, self._shape = value, graph, (y.shape[-1] // dim, dim)
        self._mobility = mobility
        tails, heads = graph.ends(paths_last(y, *self._shape))
        self._bonds = bonds = heads - tails
        squares, overlaps = bonds * bonds, take(bonds, graph.first) * take(bonds, graph.second)
        if mobility is None:
            diagonal = 2 * squares.sum(1)
        else:
            weights = paths_last(mobility, *self._shape)
            diagonal = (squares * torch.add(*graph.ends(weights))).sum(1)
            overlaps = overlaps * weights.index_select(0, graph.shared)
        # These are the terms of JG⁻¹Jᵀ/4.
        terms = torch.cat([diagonal, overlaps.sum(1) * graph.signs])
        self._factor = SparseFactor(graph.elimination, terms)

    def apply(self, v: Tensor) -> Tensor:
        tails, heads = self._ends(v)
        return paths_first(2 * (self._bonds * (heads - tails)).sum(1), v)

    def solve(self, r: Tensor) -> Tensor:
        forces = self._bonds * self._factor.solve(paths_last(r) / 2)[:, None]
        moves = summed(forces, self._graph.heads, self._shape[0])
        moves = paths_first(add_at(moves, self._graph.tails, forces, -1), r)
        return moves if self._mobility is None else moves * self._mobility

    def sensitivity(self, sizes: Tensor) -> Tensor:
        tails, heads = self._ends(sizes)
        return paths_first(2 * (self._bonds.abs() * (heads + tails)).sum(1), sizes)

    def has_dependent_rows(self) -> bool:
        return self._factor.is_singular()

    def _ends(self, v: Tensor) -> tuple[Tensor, Tensor]:
        return self._graph.ends(paths_last(v, *self._shape))
