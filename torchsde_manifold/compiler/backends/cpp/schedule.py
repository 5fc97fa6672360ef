"""Where in a C++ kernel each value is computed and kept.

A step is one long chain of dependent operations, with more live values than there are registers.
So it is cut into stages, each of which runs over a whole tile of paths. A stage fits the
registers, and the processor overlaps its passes over different paths.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from ...graph.nodes import Node, reachable
from ...graph.program import Program

# The cycles that an instruction takes. Any other operation counts as a function of many.
_LATENCIES = {
    **dict.fromkeys(("cast", "detach", "result", "low"), 0),
    **dict.fromkeys(("neg", "abs", "and", "or", "xor", "not", "where", "lt", "le", "eq", "ne"), 1),
    **dict.fromkeys(("add", "sub", "mul", "mantissa"), 3),
    **dict.fromkeys(("high", "uniform", "exponent", "scale"), 4),
    "div": 13,
    "sqrt": 20,
}
_FUNCTION_LENGTH, _FUNCTION_LATENCY = 24, 60
# The costs of a stage in instructions: its loop, a load, a store, and a cycle's wait for operands.
_LOOP, _LOAD, _STORE, _WAIT = 3, 1, 1, 0.04
_MOST_OPERATIONS = 56
_TWINS = {"sin": "sin", "cos": "sin", "sinh": "sinh", "cosh": "sinh"}
# What a tile's stages pass on must fit the first-level cache, and a bit for each group a word.
_LARGEST_TILE, _VECTORS_IN_CACHE = 16, 1024
# In instructions. The compiler's time grows with about the square of a function's length.
_LONGEST_KERNEL, _LONGEST_PART = 20_000, 500


def longest_stage(nodes: Sequence[Node]) -> float:
    """The instructions after which a stage is cut. Only a very long kernel has such a limit."""
    length = sum(instructions(node) for node in nodes if node.varying)
    return _LONGEST_PART if length > _LONGEST_KERNEL else math.inf


def gains_by_stages(program: Program) -> bool:
    """A wide state has independent work of its own, and too much would cross each cut."""
    live, width = program.live_nodes(), len((program.inputs or program.outputs)[0])
    return width <= 6 and len(live) <= 2500


def tile_size(saved: int) -> int:
    return max(1, min(_LARGEST_TILE, _VECTORS_IN_CACHE // max(saved, 1)))


def steady_nodes(program: Program) -> list[Node]:
    """Those that are the same at each of the many steps of a call."""
    if not program.carried:
        return []
    leaves = {x for slot in (*program.carried, *program.stepped) for x in program.inputs[slot]}
    changing = program.downstream(
        lambda x: x in leaves or x.op in ("clock", "step", "carry", "loop", "outer")
    )
    return [node for node in program.live_nodes() if node not in changing]


def instructions(node: Node) -> int:
    """Roughly how many quick instructions take as long as one element of `node` does."""
    if node.op in ("pack", "dense"):
        return int(node.op == "dense")
    return {"div": 6, "sqrt": 6, "scale": 3}.get(
        node.op, min(_LATENCIES[node.op], 1) if node.op in _LATENCIES else _FUNCTION_LENGTH
    )


def split(nodes: Sequence[Node]) -> list[list[Node]]:
    """The cheapest way to cut `nodes`, in an order that computes them, into runs."""
    units = _units(_noise_first(nodes))
    operations = _operations(units)
    # For each number of units, the least cost of them, and where the last stage then begins.
    best = [(0.0, 0)] + [(math.inf, 0)] * len(units)
    for start in range(len(units)):
        for end, cost in _stage_costs(operations, start):
            if best[start][0] + cost < best[end][0]:
                best[end] = best[start][0] + cost, start
    cuts = [len(units)]
    while len(cuts) == 1 or cuts[0]:
        cuts.insert(0, best[cuts[0]][1])
    return [[x for unit in units[a:b] for x in unit] for a, b in pairwise(cuts)]


class _Operation(NamedTuple):
    """A unit as the cost of a stage sees it. Other units are given by their positions.

    Attributes:
        args: Each argument's position, and the last position before this one that holds it.
        last_uses: The positions of the arguments that nothing later needs.
        earliest_end: A loop's own variables cannot be saved for another stage.
    """

    length: int
    latency: int
    args: list[tuple[int, int]]
    last_uses: list[int]
    earliest_end: int


def _operations(units: list[list[Node]]) -> list[_Operation]:
    places = {node: position for position, unit in enumerate(units) for node in unit}
    last_use = {arg: position for position, unit in enumerate(units) for arg in unit[0].args}
    held, operations = dict(places), []
    for position, (node, *_) in enumerate(units):
        args = [arg for arg in dict.fromkeys(node.args) if arg.varying]
        latency = _LATENCIES.get(node.op, _FUNCTION_LATENCY)
        length = min(latency, 1) if node.op in _LATENCIES else _FUNCTION_LENGTH
        if node.op in ("add", "sub") and any(arg.op == "mul" for arg in args):
            length, latency = 0, 1  # The two become one instruction.
        operations.append(
            _Operation(
                length,
                latency,
                [(places.get(arg, -1), held.get(arg, -1)) for arg in args],
                [places.get(arg, -1) for arg in args if last_use[arg] == position],
                last_use.get(node, 0) if node.op == "loop" else 0,
            )
        )
        held |= dict.fromkeys(args, position)
    return operations


def _stage_costs(operations: list[_Operation], start: int) -> Iterator[tuple[int, float]]:
    """Each end that a stage from `start` may have, with its cost.

    A long stage loads and stores less. But its instructions wait longer for their operands, in a
    queue of limited size, which keeps the processor from starting on the next paths.
    """
    ready: list[int] = []
    cost, earliest_end = float(_LOOP), 0
    for position in range(start, len(operations)):
        length, latency, args, last_uses, end = operations[position]
        wait = 0
        for place, held in args:
            if held < start:
                cost += _LOAD
            elif place >= start and ready[place - start] > wait:
                wait = ready[place - start]
        ready.append(wait + latency)
        cost += length * (1 + _WAIT * (wait + length - 1)) + _STORE
        for place in last_uses:
            cost -= _STORE * (place >= start)
        earliest_end = max(earliest_end, end)
        if position >= earliest_end:
            yield position + 1, cost
            if position - start >= _MOST_OPERATIONS:
                return


def _noise_first(nodes: Sequence[Node]) -> list[Node]:
    """Work on the state that comes earlier would have to be saved across the generator."""
    draws = [node for node in nodes if node.op == "uniform"]
    generator = set(reachable(draws))
    for node in nodes:
        if node.args and all(arg in generator or not arg.varying for arg in node.args):
            generator.add(node)
    return sorted(nodes, key=lambda node: node not in generator)


def _units(nodes: Sequence[Node]) -> list[list[Node]]:
    """Each node alone, or with its twin: the compiler shares their work within a stage."""
    units: dict[Hashable, list[Node]] = {}
    for node in nodes:
        units.setdefault((_TWINS[node.op], node.args) if node.op in _TWINS else node, []).append(
            node
        )
    return [*units.values()]
