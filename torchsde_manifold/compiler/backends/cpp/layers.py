"""Which layers of a network a C++ kernel keeps in memory, and where.

Any other layer is computed, element by element, inside each loop that needs it.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from ...graph.nodes import Node
from .schedule import instructions

# A layer that takes more instructions than this is cheaper to load than to compute again.
_CHEAP = 5
_LONG_FUNCTIONS = {"sigmoid", "softplus", "tanh", "exp", "log", "log1p", "sin", "cos"}


def is_product(node: Node) -> bool:
    """Whether it is a product of matrices, which takes all the vectors of a group at once."""
    return node.op == "outer" or (node.op == "dense" and min(node.width, node.args[1].width) > 1)


def is_activation(node: Node) -> bool:
    """Whether a routine that all such layers share computes it, from a layer in memory."""
    return node.op in _LONG_FUNCTIONS and node.width > 1 and node.kind == node.graph.real


def is_reduction(node: Node) -> bool:
    return node.op == "sum" or (node.op == "dense" and node.width == 1 < node.args[1].width)


def elementwise_args(node: Node) -> list[Node]:
    """The layers that `node` reads one element at a time, in order."""
    if node.op in ("dense", "outer", "element", "loop") and not is_reduction(node):
        return []
    return [arg for arg in node.args if arg.width]


def stored_layers(live: list[Node]) -> set[Node]:
    stored, costly, costs = set[Node](), set[Node](), dict[Node, int]()
    for node in live:
        if node.op == "loop":
            stored.update(node.graph.at(node.payload.carries), node.inputs())
        elif is_product(node) or is_activation(node) or node.op == "element":
            stored.update(node.args, [node])
        elif (
            node.op == "result"
            or is_reduction(node)
            or (node.op == "pack" and len({*node.args}) > 1)
        ):
            stored.add(node)
        elif node.op == "dense" and node.args[1].op != "pack":
            stored.add(node.args[1])
    for node in live:
        if node.width and node not in stored:
            cost = instructions(node) + sum(costs.get(arg, 0) for arg in node.args)
            if cost > _CHEAP:
                costly.add(node)
            else:
                costs[node] = cost
    # For each layer, the stored layers and the sums in whose loops it would be computed.
    loops = defaultdict[Node, set[Node]](set)
    for node in reversed(live):
        if node in costly and len(loops[node]) > 1:
            stored.add(node)
        for arg in elementwise_args(node):
            loops[arg] |= {node} if node in stored else loops[node]
    return {node for node in stored if node.width}


class Lifetimes:
    """When each stored layer is first and last used, so that later ones can take its place."""

    def __init__(self) -> None:
        self._spans: dict[Node, list[int]] = {}
        self._now = 0

    def tick(self) -> None:
        """Layers that are used between two ticks never share a place."""
        self._now += 1

    def use(self, layer: Node) -> None:
        self._spans.setdefault(layer, [self._now] * 2)[1] = self._now

    @contextmanager
    def repeated(self) -> Iterator[None]:
        """What a loop takes from outside must last through all its turns."""
        self.tick()
        start = self._now
        yield
        for span in self._spans.values():
            if span[0] < start <= span[1]:
                span[1] = self._now
        self.tick()

    def offsets(self) -> dict[Node, int]:
        """Only layers of one width and kind share a place, so that their vectors line up."""
        offsets, end = dict[Node, int](), 0
        places = defaultdict[tuple[int, str], dict[int, int]](dict)  # When each is free again.
        for layer, (first, last) in self._spans.items():
            alike = places[layer.width, layer.kind]
            free = [offset for offset, busy in alike.items() if busy < first]
            offsets[layer] = max(free, key=alike.__getitem__, default=end)
            alike[offsets[layer]] = last
            end += 0 if free else layer.width
        return offsets
