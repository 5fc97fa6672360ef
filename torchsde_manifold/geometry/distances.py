"""Points held at fixed distances: chains, rings and molecules."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from .coefficients import Coefficient, hold
from .constraint import Constraint
from .linearization import Linearization, RowPlan
from .sparse import Round, SparseFactor, plan_elimination


class _Topology(NamedTuple):
    tails: Tensor
    heads: Tensor
    # Two bonds that share a point give a link of JJᵀ. Its sign is + if they share the same end.
    first: Tensor
    second: Tensor
    signs: Tensor
    rounds: list[Round]


class FixedDistances(Constraint):
    """|xᵢ − xⱼ|² = length² for each pair (i, j). Time and memory follow the bonds' sparsity.

    Args:
        pairs: The bonds, as pairs of point indices.
        lengths: One length for all bonds, or one for each.
        dim: Coordinates per point. The state is `points.flatten(1)`.
    """

    lengths: Tensor

    def __init__(
        self, pairs: Sequence[Sequence[int]] | Tensor, lengths: Coefficient, dim: int = 3
    ) -> None:
        super().__init__()
        table = torch.as_tensor(pairs)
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
        topology = _topology(bonds)
        self._topologies = {topology.tails.device: topology}

    def forward(self, y: Tensor) -> Tensor:
        if y.shape[-1] % self.dim or y.shape[-1] < self._points * self.dim:
            raise ValueError(
                f"FixedDistances needs at least {self._points} points of {self.dim} coordinates "
                f"each, flattened to one vector, but the state has shape {tuple(y.shape)}."
            )
        tails, heads = self._ends(y)
        return (heads - tails).square().sum(-1) - self.lengths.to(y).square()

    def _linearize(self, y: Tensor, t: Tensor | None, plan: RowPlan) -> Linearization:
        return _Bonds(self, y, self._evaluate(y, t))

    def _ends(self, y: Tensor) -> tuple[Tensor, Tensor]:
        points, topology = y.unflatten(-1, (-1, self.dim)), self._topology(y.device)
        return points.index_select(-2, topology.tails), points.index_select(-2, topology.heads)

    def _topology(self, device: torch.device) -> _Topology:
        if device not in self._topologies:
            *indices, rounds = next(iter(self._topologies.values()))
            moved = [Round(*(index.to(device) for index in step)) for step in rounds]
            self._topologies[device] = _Topology._make([*(x.to(device) for x in indices), moved])
        return self._topologies[device]


class _Bonds(Linearization):
    def __init__(self, owner: FixedDistances, y: Tensor, value: Tensor) -> None:
        self.value, self._owner, self._size = value, owner, y.shape[1]
        self._topology = topology = owner._topology(y.device)
        tails, heads = owner._ends(y)
        self._pull = pull = 2 * (heads - tails)
        overlap = pull.index_select(1, topology.first) * pull.index_select(1, topology.second)
        self._factor = SparseFactor(
            topology.rounds, 2 * pull.square().sum(-1), overlap.sum(-1) * topology.signs
        )

    def apply(self, v: Tensor) -> Tensor:
        tails, heads = self._owner._ends(v)
        return (self._pull * (heads - tails)).sum(-1)

    def solve(self, r: Tensor) -> Tensor:
        forces = self._pull * self._factor.solve(r)[:, :, None]
        moves = forces.new_zeros(len(r), self._size // self._owner.dim, self._owner.dim)
        moves = moves.index_add(1, self._topology.heads, forces)
        return moves.index_add(1, self._topology.tails, -forces).flatten(1)

    def sensitivity(self, sizes: Tensor) -> Tensor:
        tails, heads = self._owner._ends(sizes)
        return (self._pull.abs() * (heads + tails)).sum(-1)

    def has_dependent_rows(self) -> bool:
        return self._factor.is_singular()


def _topology(bonds: list[list[int]]) -> _Topology:
    meeting = defaultdict(list)
    for index, (tail, head) in enumerate(bonds):
        meeting[tail].append((index, -1))
        meeting[head].append((index, 1))
    links = [
        (a, b, end_a * end_b)
        for ends in meeting.values()
        for (a, end_a), (b, end_b) in combinations(ends, 2)
    ]
    tails, heads = torch.tensor(bonds).T.contiguous()
    first, second, signs = torch.tensor(links, dtype=torch.int64).reshape(-1, 3).T.contiguous()
    rounds = plan_elimination(len(bonds), [(a, b) for a, b, _ in links])
    return _Topology(tails, heads, first, second, signs, rounds)
