"""A graph with its inputs and outputs: what a kernel computes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from .graph import Graph, Node, indices, reachable


@dataclass
class Program:
    """What a kernel computes for each path, at each step.

    Attributes:
        inputs: For each per-path input tensor, its `column` leaves.
        outputs: For each output tensor, its columns. They are stored at the steps asked for.
        carried: Inputs that the next step sees replaced by these nodes. Their final values are
            outputs too.
        totals: For parameter and matrix leaves, values that are summed over paths.
        total_count: The length of the vector that they are written to, each at its leaf's place.
        stepped: Inputs that have a new row for each step.
    """

    graph: Graph
    inputs: list[list[Node]]
    outputs: list[list[Node]]
    carried: dict[int, list[Node]] = field(default_factory=dict)
    totals: dict[Node, Node] = field(default_factory=dict)
    total_count: int = 0
    stepped: tuple[int, ...] = ()

    def results(self) -> list[list[Node]]:
        return [*self.outputs, *self.carried.values(), [*self.totals.values()]]

    def signature(self) -> tuple[Any, ...]:
        groups = tuple(indices(group) for group in (*self.inputs, *self.results()))
        return self.graph.signature(), groups, len(self.inputs), tuple(self.carried), self.stepped

    def live_nodes(self) -> list[Node]:
        """Every node that a result needs, loop bodies included."""
        live = reachable(node for group in self.results() for node in group)
        updates = [i for node in live if node.op == "loop" for i in node.payload.updates]
        return reachable([*live, *self.graph.at(updates)])

    def downstream(self, is_source: Callable[[Node], bool]) -> set[Node]:
        """The live nodes that are sources, or depend on one."""
        found: set[Node] = set()
        for node in self.live_nodes():
            if is_source(node) or not found.isdisjoint(node.args):
                found.add(node)
        return found

    def carried_leaves(self) -> list[Node]:
        return [leaf for slot in self.carried for leaf in self.inputs[slot]]

    def carried_updates(self) -> list[Node]:
        return [node for nodes in self.carried.values() for node in nodes]

    def stored_nodes(self) -> list[Node]:
        """What a step must compute only if it is asked for its outputs."""
        return [node for nodes in (*self.outputs, self.totals.values()) for node in nodes]


def arithmetic(node: Node) -> int:
    """Roughly the number of scalar operations that a node stands for."""
    if node.op in ("dense", "outer"):  # Their multiply-adds are several times cheaper.
        return (node.width or node.args[0].width) * node.args[1].width // 8
    return max(node.width, 1) if node.varying else 0
