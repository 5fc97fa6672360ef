"""Brownian increments as the nodes of a kernel, with the functions that Box–Muller needs.

Each approximation interpolates at Chebyshev points, with an error under half a rounding.
"""

import math
from collections.abc import Sequence
from functools import reduce
from operator import add

from .. import philox
from .nodes import F32, F64, WORD, Graph, Node

# ln((1 + s) / (1 - s)) / s, in powers of s².
_LOGARITHM = {
    F32: (2, 0.66666815, 0.39974851, 0.2992439),
    F64: (
        *(2, 0.6666666666666765, 0.3999999999930234, 0.2857142876064168),
        *(0.22222197056726048, 0.18183631680229329, 0.1531252814836419, 0.14809710360655276),
    ),
}
# tan(πx) / x for |x| ≤ ½, as a quotient of two polynomials in x².
_TANGENT_ABOVE = {
    F32: (3.1415927170931432, -3.4750103232589913, 0.3447151406982446),
    F64: (
        *(3.141592653589793, -4.2599200931198915, 1.2053434463352541),
        *(-0.08791130900991703, 0.0008953320332417126),
    ),
}
_TANGENT_BELOW = {
    F32: (1, -4.395994323553483, 1.5839777562220674),
    F64: (1, -4.645842813689487, 2.680004157601326, -0.3896960671229376, 0.01265782299774595),
}


def increment_nodes(graph: Graph, normals: int, signs: int = 0, substeps: int = 1) -> list[Node]:
    """What `draw` gives, inside a kernel."""
    blocks = (graph.constant(i, WORD) for i in range(-(-normals // 4)))
    nodes = [x for block in blocks for x in block_of_four(graph, block, substeps)][:normals]
    for j in range(signs):
        number, place = divmod(j, philox.SIGNS_PER_BLOCK)
        if not place:
            words = words_of_signs(
                graph, graph.constant(philox.FIRST_BLOCK_OF_SIGNS + number, WORD)
            )
        nodes.append(scaled_sign(words[place // 32], 2 ** (place % 32)))
    return nodes


def block_of_four(graph: Graph, block: Node, substeps: int) -> list[Node]:
    """The increments of the channels from 4·`block` on."""
    arithmetic = NodeArithmetic(_root_of_step(graph, substeps))
    parts = (_counter_and_keys(graph, block, substeps, part) for part in range(substeps))
    draws = [philox.four_normals(*part, arithmetic) for part in parts]
    return [reduce(add, terms) for terms in zip(*draws, strict=True)]


def words_of_signs(graph: Graph, block: Node) -> tuple[Node, ...]:
    arithmetic = NodeArithmetic(_root_of_step(graph, 1))
    return philox.philox(*_counter_and_keys(graph, block, 1, 0), arithmetic)


def scaled_sign(word: Node, shift: Node | int) -> Node:
    root = _root_of_step(word.graph, 1)
    return philox.sign(word, shift, NodeArithmetic(root)) * root


def _counter_and_keys(
    graph: Graph, block: Node, substeps: int, part: int
) -> tuple[list[Node], list[Node]]:
    keys = [graph.leaf("key", WORD, i, True) for i in range(2 * philox.ROUNDS)]
    path = [graph.leaf("path", WORD, shift, True) for shift in (0, 32)]
    return [*path, graph.leaf("step", WORD, (substeps, part), True), block], keys


def _root_of_step(graph: Graph, substeps: int) -> Node:
    dt = graph.leaf("clock", F64, 3, varying=False)
    return graph.cast((abs(dt) / substeps).call("sqrt"), graph.real)


class NodeArithmetic:
    """Its normals have the standard deviation `scale`."""

    def __init__(self, scale: Node) -> None:
        self._scale = scale

    def wide_product(self, word: Node, factor: int) -> tuple[Node, Node]:
        return word.call("high", factor), word.call("low", factor)

    def uniform(self, word: Node) -> Node:
        return word.graph.apply("uniform", word, kind=word.graph.real)

    def radius(self, uniform: Node) -> Node:
        mantissa = uniform.call("mantissa")
        s = (mantissa - 1) / (mantissa + 1)
        power = uniform.call("exponent")
        rest = s * _polynomial([-2 * c for c in _LOGARITHM[s.kind]], s * s)
        return (power * (-2 * math.log(2)) + rest).call("sqrt")

    def polar(self, radius: Node, turns: Node) -> tuple[Node, Node]:
        # p / q is the tangent of half the opposite angle, which gives both parts at once.
        x = turns - 0.5
        p = x * _polynomial(_TANGENT_ABOVE[x.kind], x * x)
        q = _polynomial(_TANGENT_BELOW[x.kind], x * x)
        factor = radius * self._scale / (p * p + q * q)
        return (p * p - q * q) * factor, p * q * (-2 * factor)


def _polynomial(coefficients: Sequence[float], x: Node) -> Node:
    return reduce(lambda total, c: total * x + c, coefficients[-2::-1], x.like(coefficients[-1]))
