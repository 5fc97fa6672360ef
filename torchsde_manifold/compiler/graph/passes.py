"""Orders a graph of wide nodes into passes over the sites, and finds room for their results."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .nodes import WORD, Node, reachable
from .program import Program
from .sites import Cells, SiteGraph, node_indices, shared_scalars, sites_of

# The most lanes that a vector has.
MOST_LANES = 16


@dataclass
class Pass:
    """One loop over `width` sites.

    Attributes:
        nodes: What it computes, in order.
        loads: What it reads from memory.
        stores: For each node whose memory it fills, the value.
    """

    width: int
    nodes: list[Node]
    loads: list[Node]
    stores: dict[Node, Node] = field(default_factory=dict)


class Load(NamedTuple):
    """Reads an input or a vector of parameters."""

    leaf: Node


class Store(NamedTuple):
    """Writes `node` to one of the launch's arrays: an output's row, or a final value."""

    node: Node
    array: int
    is_output: bool


class Tape(NamedTuple):
    """Copies a carried value to the current iteration's part of `tape`, or `swaps` the two."""

    carry: Node
    tape: Node
    swaps: bool


class Begin(NamedTuple):
    """Opens a block that runs at each 'step', if 'sampled', if 'stored', or as a 'loop'."""

    kind: str
    loop: Node | None = None


class End:
    """Closes the last block."""


Action = Pass | Load | Store | Tape | Begin | End


class Plan:
    """What a kernel does for one path, or for one vector of paths.

    Attributes:
        shared: The scalars that all paths share and that are read from memory. They lie first.
        room: The number of values in the memory.
    """

    def __init__(self, program: Program) -> None:
        assert isinstance(program.graph, SiteGraph)
        self.graph = program.graph
        self.actions: list[Action] = []
        live = program.live_nodes()
        self._scalars = shared_scalars(live)
        self._done = set(self._scalars)
        self._replayed = {node.payload.replays for node in live if node.op == "loop"}
        self._order(program, live)
        read = dict.fromkeys(x for action in self.actions for x in self._reads(action))
        for action in self.actions:
            if isinstance(action, Pass):
                action.stores |= {node: node for node in action.nodes if node in read}
        self.shared = [node for node in read if node in self._scalars]
        self._homes = np.zeros(len(self.graph.nodes), np.int64)
        self.room = 0
        self._allocate()

    def home(self, node: Node) -> int:
        return int(self._homes[node.index])

    def places(self, node: Node) -> Cells:
        """Where each of its sites lies in the memory."""
        cells = self.graph.cells(node)
        return self._homes[node_indices(cells)] + sites_of(cells)

    def _order(self, program: Program, live: list[Node]) -> None:
        carried = [leaf for slot in program.carried for leaf in program.inputs[slot]]
        leaves = dict.fromkeys([*carried, *(x for x in live if x.op in ("column", "vector"))])
        stepped = [x for x in leaves if x.op == "column" and x.payload[0] in program.stepped]
        self._done.update(leaves)
        arrays = iter(range(len(program.inputs), len(program.inputs) + len(program.results())))
        updates, samples = program.updates(sampled=False), program.updates(sampled=True)
        self.actions += [Load(leaf) for leaf in leaves if leaf not in stepped]
        with self._block(Begin("step")):
            self.actions += map(Load, stepped)
            self._compute(updates.values())
            if samples:
                with self._block(Begin("sampled")):
                    self._assign(samples)
            with self._block(Begin("stored")):
                self._compute(node for nodes in program.outputs for node in nodes)
                for nodes, array in zip(program.outputs, arrays, strict=False):
                    self.actions += [Store(node, array, True) for node in nodes]
            self._assign(updates)
        for slot, array in zip(program.carried, arrays, strict=False):
            self.actions += [Store(leaf, array, False) for leaf in program.inputs[slot]]

    @contextmanager
    def _block(self, begin: Begin) -> Iterator[None]:
        """It may not run, so later passes cannot count on what it computes."""
        outer = set(self._done)
        self.actions.append(begin)
        yield
        self.actions.append(End())
        self._done = outer

    def _pending(self, roots: Iterable[Node]) -> list[Node]:
        return reachable(roots, lambda node: node not in self._done and node.kind != WORD)

    def _compute(self, roots: Iterable[Node]) -> None:
        roots = list(roots)
        while loops := [node for node in self._pending(roots) if node.op == "loop"]:
            self._repeat(loops[0])
        # Each node is computed as late as it can be, so that it is seldom stored before its use.
        nodes, depths = self._pending(roots), defaultdict[Node, int](int)
        for node in reversed(nodes):
            for arg in node.args:
                crosses = node.op == "gather" or (arg.op != "gather" and arg.width != node.width)
                depths[arg] = max(depths[arg], depths[node] + crosses)
        groups = defaultdict(list)
        for node in nodes:
            if node.op != "gather":
                groups[-depths[node], node.width].append(node)
        for (_, width), group in sorted(groups.items()):
            # Random bits are never stored. Each pass makes those that it needs.
            words = reachable((x for node in group for x in node.args), lambda x: x.kind == WORD)
            group = sorted([*group, *words], key=lambda node: node.index)
            known = set(group)
            args = (x for node in group for x in node.args if x not in known)
            self.actions.append(Pass(width, group, _variables(args)))
        self._done.update(nodes)

    def _repeat(self, loop: Node) -> None:
        carries, updates = self.graph.at(loop.payload.carries), self.graph.at(loop.payload.updates)
        self._assign(dict(zip(carries, loop.args, strict=False)))
        self._done.update(carries)
        # What only the body needs is left to the body, which seldom runs.
        with self._block(Begin("loop", loop)):
            if loop.index in self._replayed:
                self.actions += self._tapes(loop, swaps=False)
            # The replayed loop's results lie where it carried them, so they are swapped back.
            replays = loop.payload.replays
            swaps = [] if replays is None else self._tapes(self.graph.nodes[replays], swaps=True)
            self.actions += swaps
            self._assign(dict(zip(carries, updates, strict=True)))
            self.actions += swaps
        self._done.update([loop, *(self.graph.result(loop, i) for i in range(len(carries)))])

    def _tapes(self, loop: Node, swaps: bool) -> list[Tape]:
        def tape(carry: Node) -> Node:
            size = loop.payload.limit * (carry.width or 1)
            return self.graph.wide_leaf("tape", carry.kind, carry.index, size, True)

        return [Tape(carry, tape(carry), swaps) for carry in self.graph.at(loop.payload.carries)]

    def _assign(self, values: dict[Node, Node]) -> None:
        """All at once: a value that reads another place among the targets is copied first."""
        graph, targets = self.graph, [target.index for target in values]
        copies = defaultdict[int, dict[Node, Node]](dict)
        for target, value in values.items():
            cells = graph.cells(value)
            overlaps = (
                np.isin(node_indices(cells), targets) & (cells != graph.cells(target))
            ).any()
            if value is not target:
                copies[target.width][target] = graph.apply("cast", value) if overlaps else value
        self._compute(value for stores in copies.values() for value in stores.values())
        for width, stores in copies.items():
            self.actions.append(Pass(width, [], _variables(stores.values()), stores))

    def _reads(self, action: Action) -> list[Node]:
        """The nodes whose memory it reads."""
        nodes = []
        if isinstance(action, Pass):
            nodes = action.loads
        elif isinstance(action, Store):
            nodes = [action.node]
        elif isinstance(action, Tape):
            nodes = [action.carry, action.tape]
        elif isinstance(action, Begin) and action.loop and action.loop.payload.replays is None:
            nodes = self.graph.at(action.loop.payload.carries[:1])
        sources = (x for node in nodes for x in (node.args if node.op == "gather" else [node]))
        return [self._keeper(node) for node in sources]

    def _keeper(self, node: Node) -> Node:
        """The result of a loop lies where the loop carried it."""
        if node.op == "result":
            return self.graph.nodes[node.args[0].payload.carries[node.payload]]
        return node

    def _lifetimes(self) -> dict[Node, list[int]]:
        """The first and the last action that needs each node's memory."""
        spans = {node: [0, len(self.actions)] for node in self.shared}
        blocks: list[tuple[int, list[Node]]] = []
        for time, action in enumerate(self.actions):
            used = self._reads(action)
            if isinstance(action, Pass):
                used += action.stores
            elif isinstance(action, Load):
                used.append(action.leaf)
            elif isinstance(action, Begin):
                blocks.append((time, []))
            elif isinstance(action, End):  # A block may run again, and read the same values.
                begun, inside = blocks.pop()
                used = [node for node in inside if spans[node][0] < begun]
            for node in used:
                span = spans.setdefault(node, [time, time])
                span[1] = max(span[1], time)
            if blocks:
                blocks[-1][1].extend(used)
        return spans

    def _allocate(self) -> None:
        """Memory that has just been given up is taken first, since it is still in the cache."""
        unit = MOST_LANES if self.graph.few_paths else 1
        spans = self._lifetimes()
        events = [(time, ends, x) for x, span in spans.items() for ends, time in enumerate(span)]
        free = defaultdict[int, list[int]](list)
        for _, ends, node in sorted(events, key=lambda event: event[:2]):
            # Odd sizes spread the nodes over the sets of the cache.
            size = 1 if node in self._scalars else (-(-node.width // unit) | 1) * unit
            if ends:
                free[size].append(self._homes[node.index])
            elif free[size]:
                self._homes[node.index] = free[size].pop()
            else:
                self._homes[node.index], self.room = self.room, self.room + size
        for node in self.graph.nodes:
            self._homes[node.index] = self._homes[self._keeper(node).index]


def _variables(nodes: Iterable[Node]) -> list[Node]:
    return [node for node in dict.fromkeys(nodes) if node.op != "constant"]
