"""The gradient of a program that loops over sites."""

import math

import numpy as np

from .gradient import _backpropagate
from .nodes import Node
from .program import Program
from .sites import SiteGraph, first_cell


def site_gradient_program(forward: Program, parameter_count: int) -> Program:
    """As `gradient_program`, but the parameters' gradient is a last output, for each path."""
    graph = forward.graph
    assert isinstance(graph, SiteGraph)
    graph.limit = math.inf
    seeds = [
        [graph.wide_leaf("column", graph.real, slot, x.width or 1, True, True) for x in output]
        for slot, output in enumerate(forward.outputs, len(forward.inputs))
    ]
    pairs = [(x[0], seed[0]) for x, seed in zip(forward.outputs, seeds, strict=True) if x]
    found = _backpropagate(graph, pairs, lambda node: bool(node.args))
    zero = graph.constant(0, graph.real)

    def gradient(leaf: Node) -> Node:
        cells = np.broadcast_to(graph.cells(found.get(leaf, zero)), leaf.width or 1)
        return graph.gather(cells, whole=True)

    outputs = [[*map(gradient, leaves)] for leaves in forward.inputs]
    if shared := [leaf for leaf in found if leaf.op in ("parameter", "vector")]:
        cells = np.full(parameter_count, first_cell(zero))
        for leaf in shared:
            start, size = leaf.payload if leaf.op == "vector" else (leaf.payload, 1)
            cells[start : start + size] = graph.cells(found[leaf])
        outputs.append([graph.gather(cells, whole=True)])
    return Program(graph, [*forward.inputs, *seeds], outputs)
