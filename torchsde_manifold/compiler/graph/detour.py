"""The part of a step that only stragglers need: their loops, and what serves or follows them."""

import operator
from typing import NamedTuple

from .nodes import Node, reachable
from .program import Program


class Detour(NamedTuple):
    """Paths that do not meet `condition` may skip all that only the keys of `usual` need.

    Attributes:
        usual: For each result of the detour, the earlier node that it equals for those paths.
        rest: The same for the later loops, which few even of the stragglers need.
    """

    condition: Node
    usual: dict[Node, Node]
    rest: "Detour | None" = None

    def entries(self) -> list[Node]:
        return [self.condition, *self.usual.values()]


def find_detour(program: Program) -> Detour | None:
    """None unless it takes in every loop. It cannot where a gradient replays them."""
    roots = [node for nodes in program.results() for node in nodes]
    nodes = reachable(roots)
    loops = [node for node in nodes if node.op == "loop"]
    if not loops or any(loop.payload.replays is not None for loop in loops):
        return None
    condition = loops[0].args[0]
    nodes = nodes[nodes.index(condition) :]
    usual = _usual_values(nodes, condition)
    common = reachable(roots, lambda node: node not in usual)
    used = [*roots, *(arg for node in common for arg in node.args)]
    detour = Detour(condition, {node: usual[node] for node in used if node in usual})
    outside = (*common, *reachable(detour.entries()))
    if any(node.op == "loop" for node in outside):
        return None
    last = loops[-1].args[0]
    early = _usual_values(nodes, last)
    if last is condition or not detour.usual.keys() <= early.keys():
        return detour
    return detour._replace(rest=Detour(last, {node: early[node] for node in detour.usual}))


def _usual_values(nodes: list[Node], condition: Node) -> dict[Node, Node]:
    """The nodes that only repeat an earlier one where `condition` is false."""
    alternatives = reachable([condition], lambda node: node.op == "or")
    false, usual = {condition, *(x for node in alternatives for x in node.args)}, dict[Node, Node]()
    for node in nodes:
        args = [usual.get(arg, arg) for arg in node.args]
        if node.op == "result" and args[0].args[0] in false:
            initial = args[0].args[node.payload]
            if initial in false:
                false.add(node)
            else:
                usual[node] = usual.get(initial, initial)
        elif node.op == "where" and args[0] in false:
            usual[node] = args[2]
        elif _is_false(node.op, args, false):
            false.add(node)
    return usual


def _is_false(op: str, args: list[Node], false: set[Node]) -> bool:
    if op in ("or", "and"):
        return false.issuperset(args) if op == "or" else not false.isdisjoint(args)
    known = op in ("eq", "ne", "lt", "le") and all(arg.op == "constant" for arg in args)
    return known and not getattr(operator, op)(*(arg.payload for arg in args))
