"""Where in a C++ kernel each value is computed and kept.

A step is one long chain of dependent operations, with more live values than there are registers.
So it is cut into stages, each of which runs over a whole tile of paths. A stage fits the
registers, and the processor overlaps its passes over different paths.
"""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import accumulate, pairwise

from .graph import Node
from .program import Program

# The length of a stage in instructions. Operations other than these take about `_FUNCTION`.
_SHORTEST, _LONGEST, _FUNCTION = 18, 44, 24
_SINGLE = {"add", "sub", "mul", "div", "neg", "abs", "sqrt", "lt", "le", "eq", "ne", "where"}
_SINGLE |= {"and", "or", "xor", "not", "high", "low", "real", "cast", "detach", "result", "scale"}
_TWINS = {"sin": "sin", "cos": "sin", "sinh": "sinh", "cosh": "sinh"}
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


def split(nodes: Sequence[Node]) -> list[list[Node]]:
    """Runs of `nodes` in an order that computes them, cut where few values are live."""
    units = _units(nodes)
    crossing = _crossing(units)
    lengths = [0, *accumulate(1 if unit[0].op in _SINGLE else _FUNCTION for unit in units)]
    cuts = [0]
    while lengths[-1] - (start := lengths[cuts[-1]]) > _LONGEST:
        allowed = [
            cut
            for cut in range(cuts[-1] + 1, len(lengths))
            if lengths[cut] - start >= _SHORTEST and crossing[cut] < math.inf
        ]
        short = [cut for cut in allowed if lengths[cut] - start <= _LONGEST] or allowed[:1]
        cuts.append(min(reversed(short), key=crossing.__getitem__))
    return [[x for unit in units[a:b] for x in unit] for a, b in pairwise([*cuts, len(units)])]


def _units(nodes: Sequence[Node]) -> list[list[Node]]:
    """Each node alone, or with its twin: the compiler shares their work within a stage."""
    units: dict[Hashable, list[Node]] = {}
    for node in nodes:
        units.setdefault((_TWINS[node.op], node.args) if node.op in _TWINS else node, []).append(
            node
        )
    return [*units.values()]


def _crossing(units: list[list[Node]]) -> list[float]:
    """The number of values live before each unit. A loop's own variables cannot cross."""
    last_use = {arg: position for position, unit in enumerate(units) for arg in unit[0].args}
    crossing = [0.0] * (len(units) + 1)
    for position, unit in enumerate(units):
        for node in unit:
            for cut in range(position + 1, last_use.get(node, position) + 1):
                crossing[cut] += math.inf if node.op == "loop" else 1
    return crossing
