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


def increment_nodes(graph: Graph, channels: int, substeps: int) -> list[Node]:
    """`CounterNoise.increments` inside a kernel."""
    keys = [graph.leaf("key", WORD, i, True) for i in range(2 * philox.ROUNDS)]
    path = [graph.leaf("path", WORD, shift, True) for shift in (0, 32)]
    dt = graph.leaf("clock", F64, 3, varying=False)
    arithmetic = NodeArithmetic(graph.cast((dt / substeps).call("sqrt"), graph.real))
    draws = []
    for part in range(substeps):
        step = graph.leaf("step", WORD, (substeps, part), True)
        counters = ((*path, step, graph.constant(i, WORD)) for i in range((channels + 3) // 4))
        draws.append([x for c in counters for x in philox.four_normals(c, keys, arithmetic)])
    return [reduce(add, parts) for parts in zip(*draws, strict=True)][:channels]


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
