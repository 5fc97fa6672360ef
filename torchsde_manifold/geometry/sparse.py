"""Batched LDLᵀ factorisation of symmetric matrices that share one sparsity pattern.

Each round eliminates, at once, a set of unknowns that are not neighbours. A chain or a tree takes
a logarithmic number of rounds and linear work, in a few differentiable tensor operations a round.
A mesh or a star ends in a block that is nearly full, which is factorised as a dense matrix.
The paths are the last axis here, so that an index copies whole rows of memory.
"""

import math
from collections import namedtuple
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .linearization import dependence_threshold, diagonal_of
from .tables import Indices, Tables, pairs_within

# Pickles of earlier versions name this class.
Round = namedtuple("Round", "a b c d e f g h i j")

# Smaller blocks take a round for each unknown, which a kernel can do.
_SMALLEST_DENSE_BLOCK = 24


class TooMuchFillError(Exception):
    """Elimination would make the matrix nearly dense."""


class _Round(Tables):
    """A link is an entry above the diagonal. The round cuts the links of its pivots."""

    pivots: int
    link_pivot: Tensor  # For each link that is cut: its position among the pivots,
    link_survivor: Tensor  # and among the unknowns that are left.
    first: Tensor  # Pairs of links that share a pivot,
    second: Tensor
    changed: Tensor  # and the entry that each pair changes, among those that are left.


class Elimination(Tables):
    """The plan for matrices that are sums of terms, the k-th at `(rows[k], columns[k])`.

    A term off the diagonal stands for its mirror image too. Entries are stored in the order in
    which they are eliminated, so each round takes its own from the front.

    Raises:
        TooMuchFillError: If a factorisation would take over `most_work` multiplications.
    """

    order: Tensor  # The unknowns as they are eliminated,
    position: Tensor  # and each one's position in that order.
    places: Tensor  # The entry to which each term adds,
    diagonal: Tensor  # and the entry of each pivot.
    block: Tensor  # The entries of the last block, row by row, among those left. Empty if diagonal.

    def __init__(
        self, size: int, rows: Indices, columns: Indices, most_work: float = math.inf
    ) -> None:
        super().__init__()
        rounds = list(_eliminate(size, rows, columns, most_work))
        neighbours = [others for pivots in rounds for others in pivots.values()]
        order = np.fromiter(chain.from_iterable(rounds), np.int64)
        position = np.argsort(order)
        owners = np.repeat(np.arange(size), [len(others) for others in neighbours])
        ends = position[np.fromiter(chain.from_iterable(neighbours), np.int64)]
        keys = np.sort(owners * size + ends)
        ends = keys % size

        pivots_before = np.cumsum([0, *map(len, rounds)])
        links_before = np.searchsorted(owners, pivots_before)
        round_of = np.repeat(np.arange(len(rounds)), np.diff(pivots_before))

        def place(a: Indices, b: Indices) -> Indices:
            a, b = np.minimum(a, b), np.maximum(a, b)
            link = np.searchsorted(keys, a * size + b) + pivots_before[round_of[a] + 1]
            return np.where(a == b, a + links_before[round_of[a]], link)

        self.entries = size + len(keys)
        self.hold(
            order=order,
            position=position,
            places=place(position[rows], position[columns]),
            diagonal=place(np.arange(size), np.arange(size)),
        )
        is_dense = any(rounds[-1].values())
        last = np.arange(pivots_before[-2], size) if is_dense else np.arange(0)
        self.hold(block=place(last[:, None], last).ravel() - pivots_before[-2] - links_before[-2])
        steps = [_Round() for _ in rounds[:-1]]
        self.rounds: Any = nn.ModuleList(steps)
        for index, step in enumerate(steps):
            start, stop = pivots_before[index : index + 2]
            cut = slice(*links_before[index : index + 2])
            first, second = pairs_within(owners[cut])
            step.pivots = int(stop - start)
            step.hold(
                link_pivot=owners[cut] - start,
                link_survivor=ends[cut] - stop,
                first=first,
                second=second,
                changed=place(ends[cut][first], ends[cut][second]) - stop - cut.stop,
            )


def neighbour_sets(size: int, rows: Indices, columns: Indices) -> list[set[int]]:
    neighbours: list[set[int]] = [set() for _ in range(size)]
    apart = rows != columns
    for a, b in zip(rows[apart].tolist(), columns[apart].tolist(), strict=True):
        neighbours[a].add(b)
        neighbours[b].add(a)
    return neighbours


def _eliminate(
    size: int, rows: Indices, columns: Indices, most_work: float
) -> Iterator[dict[int, set[int]]]:
    """The pivots of each round, with the neighbours that they have by then.

    Only the pivots of the last round may be each other's neighbours.
    """
    left, work = dict(enumerate(neighbour_sets(size, rows, columns))), 0
    while left:
        # Eliminating unknowns with few neighbours first keeps the fill small.
        by_degree = sorted(left, key=lambda unknown: len(left[unknown]))
        most = max(2, 2 * len(left[by_degree[0]]))
        if _SMALLEST_DENSE_BLOCK <= len(left) <= 2 * most:
            if work + len(left) ** 2 > most_work:
                raise TooMuchFillError
            yield {unknown: set(by_degree[i + 1 :]) for i, unknown in enumerate(by_degree)}
            return
        pivots: dict[int, set[int]] = {}
        blocked: set[int] = set()
        for unknown in by_degree:
            if unknown not in blocked and len(left[unknown]) <= most:
                pivots[unknown] = left.pop(unknown)
                blocked |= pivots[unknown]
        work += sum(math.comb(len(others) + 1, 2) for others in pivots.values())
        if work > most_work:
            raise TooMuchFillError
        for pivot, others in pivots.items():
            for other in others:
                left[other] |= others
                left[other] -= {pivot, other}
        yield pivots


class SparseFactor:
    """Factors of the matrices with these `terms`, of shape (count, batch)."""

    def __init__(self, plan: Elimination, terms: Tensor) -> None:
        self._plan = plan
        self._entries = left = summed(terms, plan.places, plan.entries)
        self._levels: list[tuple[_Round, Tensor, Tensor]] = []
        for step in plan.rounds:
            taken = [step.pivots, len(step.link_pivot)]
            pivots, links, left = left.split([*taken, len(left) - sum(taken)])
            ratios = links / pivots.index_select(0, step.link_pivot)
            changes = ratios.index_select(0, step.first) * links.index_select(0, step.second)
            left = left.index_add(0, step.changed, changes, alpha=-1)
            self._levels.append((step, pivots, ratios))
        self._last = _Dense(left, plan.block) if len(plan.block) else _Diagonal(left)

    def solve(self, r: Tensor) -> Tensor:
        r, eliminated = r.index_select(0, self._plan.order), []
        for step, pivots, ratios in self._levels:
            own, r = r.split([step.pivots, len(r) - step.pivots])
            eliminated.append(own / pivots)
            changes = ratios * own.index_select(0, step.link_pivot)
            r = r.index_add(0, step.link_survivor, changes, alpha=-1)
        x = self._last.solve(r)
        for step, _, ratios in reversed(self._levels):
            changes = ratios * x.index_select(0, step.link_survivor)
            x = torch.cat([add_at(eliminated.pop(), step.link_pivot, changes, -1), x])
        return x.index_select(0, self._plan.position)

    def is_singular(self) -> bool:
        pivots = torch.cat([*(pivots for _, pivots, _ in self._levels), self._last.pivots()])
        diagonal = self._entries.index_select(0, self._plan.diagonal)
        weak = pivots <= dependence_threshold(pivots.dtype) * diagonal
        return bool((weak & diagonal.isfinite()).any())


class _Diagonal:
    def __init__(self, entries: Tensor) -> None:
        self._entries = entries

    def solve(self, r: Tensor) -> Tensor:
        return r / self._entries

    def pivots(self) -> Tensor:
        return self._entries


class _Dense:
    """A singular matrix gives NaN, for its path only."""

    def __init__(self, entries: Tensor, block: Tensor) -> None:
        self._entries, size = entries, math.isqrt(len(block))
        matrices = entries.index_select(0, block).T.unflatten(1, (size, size))
        self._factor, info = torch.linalg.cholesky_ex(matrices)
        self._failed = info != 0

    def solve(self, r: Tensor) -> Tensor:
        solution = torch.cholesky_solve(r.T[..., None], self._factor)[..., 0].T
        return solution.masked_fill(self._failed, torch.nan)

    def pivots(self) -> Tensor:
        is_singular = self._failed & self._entries.isfinite().all(0)
        return diagonal_of(self._factor).T.square().masked_fill(is_singular, 0)


def summed(terms: Tensor, places: Tensor, size: int) -> Tensor:
    """`size` sums along the first axis, to which `terms` add at their `places`."""
    return add_at(terms.new_zeros(size, *terms.shape[1:]), places, terms)


def add_at(spare: Tensor, places: Tensor, terms: Tensor, alpha: int = 1) -> Tensor:
    """`index_add` along the first axis, which overwrites `spare` unless it is being traced."""
    add = spare.index_add_ if type(spare) is Tensor else spare.index_add
    return add(0, places, terms, alpha=alpha)


def paths_last(x: Tensor, *shape: int) -> Tensor:
    """(..., k) as (*shape, paths), where the paths are all the leading axes."""
    return x.reshape(-1, x.shape[-1]).T.contiguous().unflatten(0, shape or (-1,))


def paths_first(x: Tensor, like: Tensor) -> Tensor:
    """The inverse of `paths_last`, as a view with the leading axes of `like`."""
    rows = x.flatten(0, -2).T
    return rows if like.dim() == 2 else rows.unflatten(0, like.shape[:-1])
