"""Where in a C++ kernel each value is computed and kept.

A step is one long chain of dependent operations, with more live values than there are registers.
So it is cut into stages, each of which runs over a whole tile of paths. A stage fits the
registers, and the processor overlaps its passes over different paths.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import accumulate

from .graph import Node
from .program import Program

# The length of a stage in instructions. Operations other than these take about `_FUNCTION`.
_SHORTEST, _LONGEST, _FUNCTION = 16, 48, 16
_SINGLE = {"add", "sub", "mul", "div", "neg", "abs", "sqrt", "lt", "le", "eq", "ne", "where"}
_SINGLE |= {"and", "or", "xor", "not", "high", "low", "real", "cast", "detach", "result", "scale"}
# What the stages of a tile pass on must fit the first-level cache.
_LARGEST_TILE, _VECTORS_IN_CACHE = 16, 1024
# These read or write a layer as a whole, not element by element.
_WHOLE_LAYER = {"pack", "element", "sum", "dense", "outer", "carry", "loop", "result"}


def gains_by_stages(program: Program) -> bool:
    """A wide state has independent work of its own, and too much would cross each cut."""
    live, width = program.live_nodes(), len((program.inputs or program.outputs)[0])
    return width <= 6 and len(live) <= 2500 and not any(node.width for node in live)


def tile_size(saved: int) -> int:
    return max(1, min(_LARGEST_TILE, _VECTORS_IN_CACHE // max(saved, 1)))


def steady_nodes(program: Program) -> list[Node]:
    """Those that are the same at each of the many steps of a call."""
    if not program.carried:
        return []
    leaves = {x for slot in (*program.carried, *program.stepped) for x in program.inputs[slot]}
    changing = program.downstream(
        lambda x: x in leaves or x.op in ("clock", "step", "carry", "loop")
    )
    return [node for node in program.live_nodes() if node not in changing]


def stored_layers(live: list[Node]) -> dict[Node, None]:
    """Those kept in memory. Any other is computed in the loop of the one layer that uses it."""
    uses = Counter[Node]()
    for node in live:
        for arg in set(node.inputs()):
            uses[arg] += 2 if node.op in _WHOLE_LAYER else 1
    carries = [x for node in live if node.op == "loop" for x in node.graph.at(node.payload.carries)]
    return dict.fromkeys(
        x for x in (*live, *carries) if x.width and (x.op in _WHOLE_LAYER or uses[x] > 1)
    )


def split(nodes: Sequence[Node]) -> list[Sequence[Node]]:
    """Consecutive runs of `nodes`, cut where few values are live."""
    crossing, weights = _crossing(nodes), [0, *accumulate(map(_weight, nodes))]
    stages, start = [], 0
    while weights[-1] - weights[start] > _LONGEST:
        cut = start + 1
        while cut < len(nodes) and weights[cut] - weights[start] < _SHORTEST:
            cut += 1
        for later in range(cut + 1, len(nodes) + 1):
            if weights[later] - weights[start] > _LONGEST and crossing[cut] < len(nodes):
                break
            if crossing[later] <= crossing[cut]:
                cut = later
        stages.append(nodes[start:cut])
        start = cut
    return [*stages, nodes[start:]]


def _weight(node: Node) -> int:
    return 1 if node.op in _SINGLE else _FUNCTION


def _crossing(nodes: Sequence[Node]) -> list[int]:
    """The number of values live before each position. A loop's own variables cannot cross."""
    last_use = {arg: position for position, node in enumerate(nodes) for arg in node.args}
    changes = [0] * (len(nodes) + 1)
    for position, node in enumerate(nodes):
        cost = len(nodes) if node.op == "loop" else 1
        changes[position + 1] += cost
        changes[last_use.get(node, position) + 1] -= cost
    return [*accumulate(changes)]
