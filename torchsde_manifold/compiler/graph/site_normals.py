"""The random numbers of `normals.py` as wide nodes, with one site for each block of Philox."""

import numpy as np

from .. import philox
from .nodes import WORD, Node
from .normals import block_of_four, scaled_sign, words_of_signs
from .sites import Cells, SiteGraph


def increment_cells(graph: SiteGraph, normals: int, signs: int = 0, substeps: int = 1) -> Cells:
    """As `increment_nodes`."""

    def blocks(first: int, count: int, per_block: int) -> Node:
        return graph.wide_leaf("site", WORD, first, -(-count // per_block), True)

    def interleaved(nodes: list[Node], count: int) -> Cells:
        return np.stack([graph.cells(node) for node in nodes], 1).ravel()[:count]

    cells = interleaved(block_of_four(graph, blocks(0, normals, 4), substeps), normals)
    if not signs:
        return cells
    first, per_block = philox.FIRST_BLOCK_OF_SIGNS, philox.SIGNS_PER_BLOCK
    words = words_of_signs(graph, blocks(first, signs, per_block))
    bits = [scaled_sign(word, 2**place) for word in words for place in range(32)]
    return np.concatenate([cells, interleaved(bits, signs)])


def stand_in_cells(graph: SiteGraph, count: int) -> Cells:
    """Unknown values in place of the generator's, for a trace that is only compared with others."""
    return graph.cells(graph.wide_leaf("noise", graph.real, 0, count, True))[:count]
