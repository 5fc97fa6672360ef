"""Reverse-mode differentiation of a program, loops included."""

import heapq
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from .nodes import MATRIX, Graph, Node, Operand
from .program import Program
from .sites import SiteGraph

_ROOT_PI = math.sqrt(math.pi)


def _inverse_square(x: Node, y: Node) -> Node:
    """1 / (x² + y²), and zero at the origin, as in torch."""
    squares = x * x + y * y
    return squares.call("eq", 0).select(0, 1 / squares)


# The partial derivatives of z = op(x, y) with respect to each argument.
_PARTIALS: dict[str, Callable[..., Sequence[Operand]]] = {
    "add": lambda z, x, y: (1, 1),
    "sub": lambda z, x, y: (1, -1),
    "mul": lambda z, x, y: (y, x),
    "div": lambda z, x, y: (1 / y, -z * (1 / y)),
    "neg": lambda z, x: (-1,),
    "abs": lambda z, x: ((x > 0).select(1, (x < 0).select(x.like(-1), 0)),),
    "sqrt": lambda z, x: (0.5 / z,),
    "exp": lambda z, x: (z,),
    "expm1": lambda z, x: (z + 1,),
    "log": lambda z, x: (1 / x,),
    "log1p": lambda z, x: (1 / (x + 1),),
    "sin": lambda z, x: (x.call("cos"),),
    "cos": lambda z, x: (-x.call("sin"),),
    "tan": lambda z, x: (1 + z * z,),
    "asin": lambda z, x: (1 / (1 - x * x).call("sqrt"),),
    "acos": lambda z, x: (-1 / (1 - x * x).call("sqrt"),),
    "atan": lambda z, x: (1 / (1 + x * x),),
    "atan2": lambda z, x, y: (y * _inverse_square(x, y), -x * _inverse_square(x, y)),
    "sinh": lambda z, x: (x.call("cosh"),),
    "cosh": lambda z, x: (x.call("sinh"),),
    "tanh": lambda z, x: (1 - z * z,),
    "sigmoid": lambda z, x: ((1 - z) * z,),
    "softplus": lambda z, x: (x.call("sigmoid"),),
    "asinh": lambda z, x: (1 / (x * x + 1).call("sqrt"),),
    "acosh": lambda z, x: (1 / (x * x - 1).call("sqrt"),),
    "atanh": lambda z, x: (1 / (1 - x * x),),
    "erf": lambda z, x: (2 / _ROOT_PI * (-x * x).call("exp"),),
    "erfc": lambda z, x: (-2 / _ROOT_PI * (-x * x).call("exp"),),
    "pow": lambda z, x, y: (
        y.call("eq", 0).select(0, y * x.call("pow", y - 1)),
        (x.call("eq", 0) & (y >= 0)).select(0, z * x.call("log")),
    ),
    "fmod": lambda z, x, y: (1, -(x / y).call("trunc")),
    **dict.fromkeys(("floor", "ceil", "trunc", "rint"), lambda z, x: (0,)),
}


def gradient_program(forward: Program, parameter_count: int) -> Program:
    """The program that pulls cotangents of `forward`'s outputs back.

    Its inputs are those of `forward`, then a cotangent for each output. Its outputs are the
    gradients of the inputs, and its totals those of the shared parameters.
    """
    graph = forward.graph
    graph.limit = math.inf
    seeds = [
        [graph.leaf("column", graph.real, (slot, j), True, True) for j in range(len(output))]
        for slot, output in enumerate(forward.outputs, len(forward.inputs))
    ]
    pairs = [
        pair
        for output, seed in zip(forward.outputs, seeds, strict=True)
        for pair in zip(output, seed, strict=True)
    ]
    found = _backpropagate(graph, pairs, lambda node: bool(node.args))
    zero = graph.constant(0, graph.real)
    totals = {node: total for node, total in found.items() if node.op in ("parameter", "matrix")}
    outputs = [[found.get(leaf, zero) for leaf in leaves] for leaves in forward.inputs]
    return Program(
        graph, [*forward.inputs, *seeds], outputs, totals=totals, total_count=parameter_count
    )


def _backpropagate(
    graph: Graph, seeds: Iterable[tuple[Node, Node]], enter: Callable[[Node], bool]
) -> dict[Node, Node]:
    """The cotangent of each node at which the pass stops. Cotangents have the state's kind."""
    cotangents: dict[Node, Node] = {}
    by_element: dict[Node, list[Node]] = {}
    gathered: dict[Node, list[Any]] = {}
    queue: list[int] = []
    zero = graph.constant(0, graph.real)

    def visit(node: Node) -> None:
        if node not in cotangents:
            cotangents[node] = zero
            if enter(node):
                heapq.heappush(queue, -node.index)

    def add(node: Node, cotangent: Node) -> None:
        if node.tracked and not cotangent.equals(0):
            if cotangent.width and not node.width:
                cotangent = graph.sum(cotangent)
            visit(node)
            cotangents[node] += cotangent

    def collect(node: Node) -> None:
        assert isinstance(graph, SiteGraph)
        cotangents[node] += graph.pull_back(node.width, gathered.pop(node))

    for node, seed in seeds:
        add(node, seed)
    while queue:
        node = graph.nodes[-heapq.heappop(queue)]
        if node in by_element:
            cotangents[node] += graph.pack(by_element[node])
        if node in gathered:
            collect(node)
        cotangent = cotangents[node]
        if node.op == "result":
            visit(node.args[0])  # The loop reads the cotangents of all its results at once.
        elif node.op == "element":
            layer = node.args[0]
            by_element.setdefault(layer, [zero] * layer.width)[node.payload] = cotangent
            visit(layer)
        elif node.op == "gather" and isinstance(graph, SiteGraph):
            for source, piece in graph.pieces(node, cotangent):
                if source.tracked:
                    gathered.setdefault(source, []).append(piece)
                    visit(source)
        elif node.op in ("pack", "sum", "dense"):
            for arg, pulled in _reverse_layer(graph, node, cotangent):
                add(arg, pulled)
        elif node.op == "loop":
            for arg, pulled in _reverse_loop(graph, node, cotangents):
                add(arg, pulled)
        elif node.op == "cast":
            add(node.args[0], cotangent)
        elif node.op == "where":
            condition, if_true, if_false = node.args
            add(if_true, condition.select(cotangent, 0))
            add(if_false, condition.select(0, cotangent))
        elif node.op in ("max", "min"):
            # As in torch, the loser gets a true zero, even from an infinite cotangent.
            x, y = node.args
            share = x.call("eq", y).select(cotangent / 2, cotangent)
            for arg, other in ((x, y), (y, x)):
                add(arg, (arg < other if node.op == "max" else other < arg).select(0, share))
        else:
            shares = [cotangent] * len(node.args)
            if node.op == "pow":  # The base of a power of zero gets a true zero too.
                shares[0] = node.args[1].call("eq", 0).select(0, cotangent)
            partials = _PARTIALS[node.op](node, *node.args)
            for arg, share, partial in zip(node.args, shares, partials, strict=True):
                factor = graph.cast(node.like(partial), graph.real)
                # `scale` keeps a zero cotangent zero, so a discarded NaN spoils no gradient.
                add(arg, share.call("scale" if factor.varying else "mul", factor))
    for node in [*gathered]:
        collect(node)
    return {node: cotangent for node, cotangent in cotangents.items() if not enter(node)}


def _reverse_layer(graph: Graph, node: Node, cotangent: Node) -> Iterable[tuple[Node, Node]]:
    if node.op == "sum":
        return [(node.args[0], graph.pack([cotangent] * node.args[0].width))]
    if node.op == "dense":
        matrix, layer = node.args
        # As with `scale`, a discarded NaN must spoil no gradient.
        counts = graph.sum(abs(cotangent)).call("ne", 0) | (abs(layer) < math.inf)
        factors = [
            cotangent,
            counts.select(layer, 0) if any(x.varying for x in layer.args) else layer,
        ]
        outer = graph.outer(matrix, *(factors[::-1] if node.payload else factors))
        return [(matrix, outer), (layer, graph.dense(matrix, cotangent, not node.payload))]
    if len(set(node.args)) == 1:
        return [(node.args[0], cotangent)]
    return zip(node.args, graph.elements(cotangent), strict=True)


def _reverse_loop(
    graph: Graph, loop: Node, cotangents: dict[Node, Node]
) -> Iterable[tuple[Node, Node]]:
    carries, updates = graph.at(loop.payload.carries), graph.at(loop.payload.updates)
    positions = [i for i, carry in enumerate(carries) if carry.tracked]
    invariants = [node for node in loop.args[len(carries) :] if node.tracked]
    zero = graph.constant(0, graph.real)
    flowing = [graph.carry(graph.real, True, carries[i].width) for i in positions]
    sums = [
        graph.carry(MATRIX if x.kind == MATRIX else graph.real, True, x.width) for x in invariants
    ]
    found = _backpropagate(
        graph,
        zip((updates[i] for i in positions), flowing, strict=True),
        lambda node: node.inside and node.op != "carry",
    )
    results = graph.loop(
        [cotangents.get(graph.result(loop, i), zero) for i in positions] + [zero] * len(sums),
        flowing + sums,
        [found.get(carries[i], zero) for i in positions]
        + [total + found.get(node, zero) for total, node in zip(sums, invariants, strict=True)],
        replays=loop,
    )
    return zip([loop.args[i] for i in positions] + invariants, results, strict=True)
