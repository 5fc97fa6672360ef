"""Runs one step of a program that loops over sites in torch, so that it is differentiable."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..graph.nodes import Node, reachable
from ..graph.program import Program
from ..graph.sites import SiteGraph, node_indices, sites_of
from .libraries import TORCH

# Each has shape (paths, sites), where either may be one.
Values = dict[Node, Tensor]


def evaluate_sites(
    program: Program, inputs: Sequence[Tensor], clock: Sequence[Tensor], parameters: Tensor
) -> list[Tensor]:
    """As a call of a kernel."""
    graph, paths = program.graph, len(inputs[0])
    assert isinstance(graph, SiteGraph)
    # For each loop, the carried values before each iteration, and then the final ones.
    tapes: dict[int, list[Values]] = {}

    def whole(node: Node, values: Values) -> Tensor:
        return values[node].expand(paths, node.width or 1)

    def leaf(node: Node) -> Tensor:
        if node.op == "column":
            return inputs[node.payload[0]]
        if node.op == "vector":
            return parameters[None].narrow(1, *node.payload)
        if node.op == "constant":
            return parameters.new_full((1, 1), node.payload)
        return (clock if node.op == "clock" else parameters)[node.payload].reshape(1, 1)

    def gather(node: Node, values: Values) -> Tensor:
        cells, starts = graph.cells(node), np.zeros(node.index, np.int64)
        starts[[x.index for x in node.args[1:]]] = np.cumsum([x.width or 1 for x in node.args[:-1]])
        places = torch.from_numpy(starts[node_indices(cells)] + sites_of(cells))
        return torch.cat([whole(x, values) for x in node.args], 1).index_select(1, places)

    def repeat(loop: Node, values: Values) -> None:
        carries, updates = graph.at(loop.payload.carries), graph.at(loop.payload.updates)
        replays, limit = loop.payload.replays, loop.payload.limit
        tape = [{carry: values[x] for carry, x in zip(carries, loop.args, strict=False)}]
        for replayed in [{}] * limit if replays is None else tapes[replays][-2::-1]:
            if replays is None and not tape[-1][carries[0]].any():
                break
            inner = compute(updates, values | replayed | tape[-1])
            tape.append({carry: inner[x] for carry, x in zip(carries, updates, strict=True)})
        tapes[loop.index] = tape

    def compute(roots: Iterable[Node], values: Values) -> Values:
        for node in reachable(roots, lambda x: x not in values and x.index not in tapes):
            if node.op == "loop":
                repeat(node, values)
            elif node.op == "result":
                values[node] = [*tapes[node.args[0].index][-1].values()][node.payload]
            elif node.op == "gather":
                values[node] = gather(node, values)
            elif node.op == "cast" or not node.args:
                value = values[node.args[0]] if node.args else leaf(node)
                values[node] = value.to(TORCH.dtypes[node.kind])
            else:
                values[node] = TORCH(node.op)(*(values[x] for x in node.args))
        return values

    values = compute((node for nodes in program.outputs for node in nodes), {})
    return [whole(nodes[0], values) if nodes else inputs[0][:, :0] for nodes in program.outputs]
