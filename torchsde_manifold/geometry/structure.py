"""Linearizations that cost in proportion to the entries of a proved pattern.

Rows of one colour share no coordinate, so one backward pass gives them all.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import count

import numpy as np
import torch
from torch import Tensor

from .linearization import Linearization, OneRow, RowPlan, dense_linearization
from .pattern import Pattern
from .sparse import (
    Elimination,
    SparseFactor,
    TooMuchFillError,
    neighbour_sets,
    paths_first,
    paths_last,
    summed,
)
from .tables import Indices, Tables, distinct, pairs_within

# Blocks of up to this many rows are dense, whatever zeros they hold.
_SMALL_BLOCK = 8
_WIDEST_SITE = 16


class Blocks(Tables):
    """Equal groups of rows, each with coordinates of its own: spins, rotors, stacks of frames."""

    colours: Tensor

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        super().__init__()
        self.passes = rows.shape[1]
        # Whether each block has both parts of its numbers, if the state is complex.
        self.keeps_pairs = np.array_equal(np.sort(columns ^ 1), np.sort(columns))
        self.rows, self.columns = _Arrangement(rows, rows.size), _Arrangement(columns, size)
        self.hold(colours=np.argsort(rows, axis=None) % self.passes)

    def linearize(self, value: Tensor, gradients: Sequence[Tensor], plan: RowPlan) -> Linearization:
        values, rows = self.rows.split(value), [self.columns.split(x) for x in gradients]
        if self.passes == 1 and not plan.redundant:
            return _InBlocks(self, value, OneRow(values, rows[0], plan))
        return _InBlocks(self, value, dense_linearization(values, torch.stack(rows, -2), plan))


class _Arrangement(Tables):
    """Where each block lies along an axis of `size`. Regular places need no gather."""

    places: Tensor

    def __init__(self, table: Indices, size: int) -> None:
        super().__init__()
        self._shape, self._size = table.shape, size
        self._is_consecutive = np.array_equal(table.ravel(), np.arange(size))
        self._is_interleaved = np.array_equal(table.T.ravel(), np.arange(size))
        self.hold(places=table.ravel())

    def split(self, x: Tensor) -> Tensor:
        if self._is_consecutive:
            return x.unflatten(1, self._shape)
        if self._is_interleaved:
            return x.unflatten(1, self._shape[::-1]).mT
        return x.index_select(1, self.places).unflatten(1, self._shape)

    def join(self, x: Tensor) -> Tensor:
        if self._is_consecutive:
            return x.flatten(1)
        if self._is_interleaved:
            return x.mT.flatten(1)
        return x.new_zeros(len(x), self._size).index_add(1, self.places, x.flatten(1))


class _InBlocks(Linearization):
    def __init__(self, blocks: Blocks, value: Tensor, inner: Linearization) -> None:
        self.value, self._inner = value, inner
        self._rows, self._columns = blocks.rows, blocks.columns

    def apply(self, v: Tensor) -> Tensor:
        return self._rows.join(self._inner.apply(self._columns.split(v)))

    def solve(self, r: Tensor) -> Tensor:
        return self._columns.join(self._inner.solve(self._rows.split(r)))

    def sensitivity(self, sizes: Tensor) -> Tensor:
        return self._rows.join(self._inner.sensitivity(self._columns.split(sizes)))

    def has_dependent_rows(self) -> bool:
        return self._inner.has_dependent_rows()

    def jacobians(self) -> Tensor:
        return self._inner.jacobians()

    def tangent(self, v: Tensor) -> Tensor:
        return v - self._columns.join(self._inner.solve(self._inner.apply(self._columns.split(v))))

    def newton_step(self) -> Tensor:
        return self._columns.join(self._inner.newton_step())


class Network(Tables):
    """Rows that share sites with a few others: chains, rings and trees.

    A site is a run of coordinates that the same rows use. An entry is a row's gradient at a site.
    """

    colours: Tensor
    rows: Tensor  # For each entry: its row,
    sites: Tensor  # its site,
    sources: Tensor  # and its place among the sites of all the backward passes.
    first: Tensor  # Pairs of different entries at one site, whose products are terms of JJᵀ.
    second: Tensor

    def __init__(self, rows: Indices, sites: Indices, shape: tuple[int, int]) -> None:
        super().__init__()
        size = int(rows.max()) + 1
        first, second = pairs_within(sites)
        first, second = first[first != second], second[first != second]
        colours = colour(neighbour_sets(size, rows[first], rows[second]))
        self.shape, self.passes = shape, int(colours.max()) + 1
        self.elimination = Elimination(
            size,
            np.concatenate([rows, rows[first]]),
            np.concatenate([rows, rows[second]]),
            _affordable(len(rows)),
        )
        self.hold(colours=colours, rows=rows, sites=sites, first=first, second=second)
        self.hold(sources=colours[rows] * shape[0] + sites)

    def linearize(self, value: Tensor, gradients: Sequence[Tensor], plan: RowPlan) -> Linearization:
        passes = torch.cat([paths_last(gradient, *self.shape) for gradient in gradients])
        return _OnNetwork(self, value, passes.index_select(0, self.sources), plan)


class _OnNetwork(Linearization):
    def __init__(self, network: Network, value: Tensor, entries: Tensor, plan: RowPlan) -> None:
        self.value, self._network, self._entries = value, network, entries
        self._scales = None
        if plan.rescale:
            scales = self._by_row(entries.detach().abs())
            self._scales = torch.where(scales > 0, scales, 1.0)
            entries = entries / self._scales.index_select(0, network.rows)[:, None]
        shared = entries.index_select(0, network.first) * entries.index_select(0, network.second)
        terms = torch.cat([(entries * entries).sum(1), shared.sum(1)])
        self._directions, self._factor = entries, SparseFactor(network.elimination, terms)

    def apply(self, v: Tensor) -> Tensor:
        return self._times(self._entries, v)

    def sensitivity(self, sizes: Tensor) -> Tensor:
        return self._times(self._entries.abs(), sizes)

    def solve(self, r: Tensor) -> Tensor:
        network, target = self._network, paths_last(r)
        weights = self._factor.solve(target if self._scales is None else target / self._scales)
        moves = self._directions * weights.index_select(0, network.rows)[:, None]
        return paths_first(summed(moves, network.sites, network.shape[0]), r)

    def has_dependent_rows(self) -> bool:
        return self._factor.is_singular()

    def _times(self, entries: Tensor, v: Tensor) -> Tensor:
        at_sites = paths_last(v, *self._network.shape).index_select(0, self._network.sites)
        return paths_first(self._by_row(entries * at_sites), v)

    def _by_row(self, entries: Tensor) -> Tensor:
        return summed(entries.sum(1), self._network.rows, self.value.shape[1])


class Structure:
    """The forms that a pattern allows. Only blocks can have redundant rows."""

    def __init__(self, pattern: Pattern) -> None:
        self.blocks = _find_blocks(pattern)
        most_passes = pattern.shape[0] if self.blocks is None else self.blocks.passes
        is_settled = self.blocks is not None and most_passes <= _SMALL_BLOCK
        self.network = None if is_settled else _find_network(pattern, most_passes // 2)

    def form(self, plan: RowPlan) -> Blocks | Network | None:
        return self.blocks if plan.redundant or self.network is None else self.network


@lru_cache(maxsize=16)
def find_structure(pattern: Pattern) -> Structure | None:
    """None where the dense Jacobian is as good. Equal patterns give the same object."""
    if len(distinct(pattern.rows)) < pattern.shape[0]:
        return None
    structure = Structure(pattern)
    return None if structure.blocks is None and structure.network is None else structure


def _find_blocks(pattern: Pattern) -> Blocks | None:
    used, where, column = np.unique(pattern.columns, return_index=True, return_inverse=True)
    first_row = pattern.rows[where]
    of_row = _components(pattern.shape[0], pattern.rows, first_row[column])
    tables = []
    for block, members in ((of_row, np.arange(len(of_row))), (of_row[first_row], used)):
        sizes = np.unique(block, return_counts=True)[1]
        if len(sizes) == 1 or (sizes != sizes[0]).any():
            return None
        tables.append(members[np.argsort(block, kind="stable")].reshape(len(sizes), -1))
    return Blocks(tables[0], tables[1], pattern.shape[1])


def _components(size: int, a: Indices, b: Indices) -> Indices:
    """For each node of the graph with the edges (a, b), the first node that it is connected to."""
    root = np.arange(size)
    while (root[a] != root[b]).any():
        np.minimum.at(root, np.maximum(root[a], root[b]), np.minimum(root[a], root[b]))
        while (root[root] != root).any():
            root = root[root]
    return root


def _find_network(pattern: Pattern, most_passes: int) -> Network | None:
    size = pattern.shape[1]
    for width in (width for width in range(_WIDEST_SITE, 0, -1) if size % width == 0):
        entries = distinct((pattern.rows * size + pattern.columns) // width)
        if len(entries) * width == len(pattern.rows):
            break
    rows, sites = np.divmod(entries, size // width)
    sharing = np.bincount(sites)
    if sharing.max() > most_passes or np.square(sharing).sum() > _affordable(len(rows)):
        return None
    try:
        network = Network(rows, sites, (size // width, width))
    except TooMuchFillError:
        return None
    return network if network.passes <= most_passes else None


def _affordable(entries: int) -> int:
    """The most products that a plan may list, which keeps its time and memory linear."""
    return 4_000_000 + 64 * entries


def colour(neighbours: list[set[int]]) -> Indices:
    colours = [-1] * len(neighbours)
    for row, others in enumerate(neighbours):
        taken = {colours[other] for other in others}
        colours[row] = next(colour for colour in count() if colour not in taken)
    return np.array(colours)
