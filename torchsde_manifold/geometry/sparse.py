"""Batched LDLᵀ factorisation of symmetric matrices that share one sparsity pattern.

Each round eliminates, at once, a set of unknowns that are not neighbours. A chain or a tree takes
a logarithmic number of rounds and linear work, in a few differentiable tensor operations a round.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from .linearization import dependence_threshold

Link = tuple[int, int]


class Round(NamedTuple):
    """Index tensors for one round. A link is an entry above the diagonal."""

    pivots: Tensor  # the unknowns eliminated
    survivors: Tensor  # the unknowns left
    cut: Tensor  # the links that touch a pivot, and for each:
    cut_pivot: Tensor  # its position among the pivots
    cut_survivor: Tensor  # its position among the survivors
    next_links: Tensor  # each next link's position among these links; one past the end if new
    first: Tensor  # pairs of cut links that share a pivot,
    second: Tensor
    filled: Tensor  # and the next link that each pair changes
    order: Tensor  # puts (pivots, survivors) back in their first order


def plan_elimination(size: int, links: Sequence[Link]) -> list[Round]:
    rounds = []
    while size:
        step, links = _plan_round(size, links)
        rounds.append(step)
        size = len(step.survivors)
    return rounds


def _plan_round(size: int, links: Sequence[Link]) -> tuple[Round, list[Link]]:
    neighbours: list[list[tuple[int, int]]] = [[] for _ in range(size)]
    for index, (a, b) in enumerate(links):
        neighbours[a].append((b, index))
        neighbours[b].append((a, index))
    # Eliminating unknowns with few neighbours first keeps the fill small.
    by_degree = sorted(range(size), key=lambda unknown: len(neighbours[unknown]))
    most = max(2, 2 * len(neighbours[by_degree[0]]))
    pivots: list[int] = []
    blocked: set[int] = set()
    for unknown in by_degree:
        if unknown not in blocked and len(neighbours[unknown]) <= most:
            pivots.append(unknown)
            blocked.update(other for other, _ in neighbours[unknown])
    survivors = sorted(set(range(size)) - set(pivots))
    renamed = {unknown: index for index, unknown in enumerate(survivors)}
    source = {
        (renamed[a], renamed[b]): index
        for index, (a, b) in enumerate(links)
        if a in renamed and b in renamed
    }
    cut: list[tuple[int, int, int]] = []
    pairs = []
    for position, pivot in enumerate(pivots):
        start = len(cut)
        cut += [(link, position, renamed[other]) for other, link in sorted(neighbours[pivot])]
        for i, j in combinations(range(start, len(cut)), 2):
            pairs.append((i, j, (cut[i][2], cut[j][2])))
            source.setdefault(pairs[-1][2], len(links))
    place = {link: index for index, link in enumerate(source)}
    columns = [
        pivots,
        survivors,
        *([entry[k] for entry in cut] for k in range(3)),
        list(source.values()),
        [i for i, _, _ in pairs],
        [j for _, j, _ in pairs],
        [place[link] for _, _, link in pairs],
        sorted(range(size), key=(pivots + survivors).__getitem__),
    ]
    return Round(*(torch.tensor(column, dtype=torch.int64) for column in columns)), list(source)


class SparseFactor:
    """Factors of the matrices with this `diagonal` (batch, size) and `links` (batch, count)."""

    def __init__(self, rounds: Sequence[Round], diagonal: Tensor, links: Tensor) -> None:
        self._diagonal = diagonal
        self._levels: list[tuple[Round, Tensor, Tensor]] = []
        for step in rounds:
            pivots, cut = _take(diagonal, step.pivots), _take(links, step.cut)
            ratios = cut / _take(pivots, step.cut_pivot)
            self._levels.append((step, pivots, ratios))
            diagonal = _take(diagonal, step.survivors).index_add(
                1, step.cut_survivor, -ratios * cut
            )
            links = _take(torch.nn.functional.pad(links, (0, 1)), step.next_links).index_add(
                1, step.filled, -_take(ratios, step.first) * _take(cut, step.second)
            )

    def solve(self, r: Tensor) -> Tensor:
        eliminated = []
        for step, pivots, ratios in self._levels:
            own = _take(r, step.pivots)
            eliminated.append(own / pivots)
            r = _take(r, step.survivors).index_add(
                1, step.cut_survivor, -ratios * _take(own, step.cut_pivot)
            )
        for (step, _, ratios), own in zip(self._levels[::-1], eliminated[::-1], strict=True):
            own = own.index_add(1, step.cut_pivot, -ratios * _take(r, step.cut_survivor))
            r = _take(torch.cat([own, r], 1), step.order)
        return r

    def is_singular(self) -> bool:
        floor = dependence_threshold(self._diagonal.dtype) * self._diagonal
        for step, pivots, _ in self._levels:
            if (pivots <= _take(floor, step.pivots)).any():
                return True
            floor = _take(floor, step.survivors)
        return False


def _take(values: Tensor, columns: Tensor) -> Tensor:
    return values.index_select(1, columns)
