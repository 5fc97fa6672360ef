"""The graph of one path of a large system. A wide node holds one value for each of many sites.

Operations on nodes of equal width act site by site. All other traffic between sites, such as a
shift, a list of neighbours or one level of a sum, is a `gather` node.

A tensor's elements are kept as cells. A cell is an integer that names a node and one of its sites,
so moving elements about is NumPy's work and adds nothing to the graph.
"""

import hashlib
from collections.abc import Iterator, Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .nodes import Graph, Node, indices

Cells = NDArray[np.int64]

# A long sum is a tree with this many branches at each node, which also keeps its rounding small.
BRANCHES = 8
_SITE_BITS = 32


def node_indices(cells: Cells) -> Cells:
    return cells >> _SITE_BITS


def sites_of(cells: Cells) -> Cells:
    return cells & (2**_SITE_BITS - 1)


def first_cell(node: Node) -> int:
    return node.index << _SITE_BITS


class SiteGraph(Graph):
    """With `few_paths`, a kernel's vectors hold neighbouring sites rather than several paths."""

    def __init__(self, real: str, few_paths: bool) -> None:
        super().__init__(real)
        self.few_paths = few_paths
        self._gathered: dict[Node, Cells] = {}

    def signature(self) -> tuple[Any, ...]:
        return self.few_paths, *super().signature()

    def wide_leaf(
        self, op: str, kind: str, place: int, size: int, varying: bool, tracked: bool = False
    ) -> Node:
        node = self.leaf(op, kind, (place, size), varying, tracked)
        node.width = size if size > 1 else 0
        return node

    def cells(self, node: Node) -> Cells:
        """One for each site of `node`. They never name a gather, but what it reads."""
        if node.op == "gather":
            return self._gathered[node]
        return np.arange(first_cell(node), first_cell(node) + max(node.width, 1))

    def owner(self, cell: Any) -> Node:
        return self.nodes[node_indices(cell)]

    def owners(self, cells: Cells) -> list[Node]:
        return self.at(np.flatnonzero(np.bincount(node_indices(cells).ravel())))

    def gather(self, cells: Cells, whole: bool = False) -> Node:
        """A node with these values. Unless it must be `whole`, equal cells give a scalar."""
        if not whole and cells[0] == cells[-1] and (cells == cells[0]).all():
            cells = cells[:1]
        source = self.owner(cells[0])
        if len(cells) == max(source.width, 1) and (cells == self.cells(source)).all():
            return source
        cells = np.array(cells)
        key = ("gather", hashlib.sha256(cells.data).digest())
        if key not in self._known:
            sources, width = tuple(self.owners(cells)), len(cells) if len(cells) > 1 else 0
            node = self._intern(key, "gather", source.kind, sources, None, width)
            node.varying = any(x.varying for x in sources)
            self._gathered[node] = cells
        node = self._known[key]
        # Lanes of sites are filled one by one, so a later pass had better read a copy.
        return self.apply("cast", node) if self.few_paths and node.width and not whole else node

    def detached(self, cells: Cells) -> Cells:
        """The same values, through which no gradient flows."""
        owners = self.owners(cells)
        if not any(node.tracked for node in owners):
            return cells
        moves = np.array([first_cell(self.detach(node)) - first_cell(node) for node in owners])
        return cells + moves[np.searchsorted(indices(owners), node_indices(cells))]

    def terms_at(self, size: int, targets: Cells, terms: Cells, kind: str) -> Cells:
        """A few columns, whose rows add up to the sums of the `terms` with each of `size` targets.

        Many terms are first summed in chunks, so the work is linear even if one target gets most.
        """
        order, zero = np.argsort(targets, kind="stable"), first_cell(self.constant(0, kind))
        targets, terms = targets[order], terms[order]
        while True:
            ranks = np.arange(len(targets)) - np.searchsorted(targets, targets)
            if ranks.max(initial=0) < BRANCHES:
                break
            opens = ranks % BRANCHES == 0
            chunks = np.full((opens.sum(), BRANCHES), zero)
            chunks[opens.cumsum() - 1, ranks % BRANCHES] = terms
            targets, terms = targets[opens], self.cells(self._row_sums(chunks))
        table = np.full((size, ranks.max(initial=0) + 1), zero)
        table[targets, ranks] = terms
        return table

    def sum(self, layer: Node) -> Node:
        return self.pull_back(1, [(np.zeros(layer.width, np.int64), self.cells(layer))])

    def pieces(self, gather: Node, cotangent: Node) -> Iterator[tuple[Node, tuple[Cells, Cells]]]:
        """For each source of `gather`, the sites that it reads and the cotangent of each."""
        cells, terms = np.broadcast_arrays(self.cells(gather), self.cells(cotangent))
        for source in gather.args:
            own = node_indices(cells) == source.index
            yield source, (sites_of(cells[own]), terms[own])

    def pull_back(self, size: int, pieces: Sequence[tuple[Cells, Cells]]) -> Node:
        """The cotangent of a node with `size` sites, from the `pieces` of all its gathers."""
        targets, terms = map(np.concatenate, zip(*pieces, strict=True))
        return self._row_sums(self.terms_at(max(size, 1), targets, terms, self.real))

    def _row_sums(self, table: Cells) -> Node:
        return reduce(add, (self.gather(column, whole=True) for column in table.T))


def shared_scalars(nodes: Sequence[Node]) -> set[Node]:
    """Those of `nodes`, in order, that are made of constants, single parameters and the clock."""
    found: set[Node] = set()
    for node in nodes:
        if not (node.varying or node.width) and found.issuperset(node.args):
            found.add(node)
    return found
