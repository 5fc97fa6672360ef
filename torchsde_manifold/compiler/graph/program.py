"""A graph with its inputs and outputs: what a kernel computes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from .nodes import Graph, Node, indices, reachable


@dataclass
class Program:
    """What a kernel computes for each path, at each step.

    Attributes:
        inputs: For each per-path input tensor, its `column` leaves.
        outputs: For each output tensor, its columns. They are stored at the steps asked for.
        carried: Inputs that the next step sees replaced by these nodes. Their final values are
            outputs too.
        totals: For parameter and matrix leaves, values that are summed over all paths and steps.
        total_count: The length of the vector that they are written to, each at its leaf's place.
        stepped: Inputs that have a new row for each step.
        sampled: Carried inputs that only some steps update. No other result may depend on them.
    """

    graph: Graph
    inputs: list[list[Node]]
    outputs: list[list[Node]]
    carried: dict[int, list[Node]] = field(default_factory=dict)
    totals: dict[Node, Node] = field(default_factory=dict)
    total_count: int = 0
    stepped: tuple[int, ...] = ()
    sampled: tuple[int, ...] = ()

    def results(self) -> list[list[Node]]:
        return [*self.outputs, *self.carried.values(), [*self.totals.values()]]

    def signature(self) -> tuple[Any, ...]:
        groups = tuple(indices(group) for group in (*self.inputs, *self.results()))
        roles = len(self.inputs), tuple(self.carried), self.stepped, self.sampled
        return self.graph.signature(), groups, roles, indices(self.totals), self.total_count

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

    def updates(self, sampled: bool) -> dict[Node, Node]:
        """The next value of each carried leaf, of either the sampled inputs or the others."""
        return {
            leaf: node
            for slot, nodes in self.carried.items()
            if (slot in self.sampled) == sampled
            for leaf, node in zip(self.inputs[slot], nodes, strict=True)
        }

    def step_nodes(self) -> list[Node]:
        """What every step must compute."""
        return [*self.updates(sampled=False).values(), *self.totals.values()]

    def stored_nodes(self) -> list[Node]:
        """What a step must compute only if it is asked for its outputs."""
        return [node for nodes in self.outputs for node in nodes]


def arithmetic(node: Node) -> int:
    """Roughly the number of scalar operations that a node stands for."""
    if node.op in ("dense", "outer"):  # Their multiply-adds are several times cheaper.
        return (node.width or node.args[0].width) * node.args[1].width // 8
    return max(node.width, 1) if node.varying else 0
