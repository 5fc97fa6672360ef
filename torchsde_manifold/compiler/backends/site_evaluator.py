"""Runs a program that loops over sites in torch: differentiable, and on any device."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..graph.nodes import Node, reachable
from ..graph.program import Program
from ..graph.sites import SiteGraph, node_indices, sites_of
from ..philox import WORD_MASK
from .libraries import TORCH
from .protocol import Launch

# Each has shape (paths, sites), where either may be one.
Values = dict[Node, Tensor]


class SiteEvaluator:
    def __init__(self, program: Program) -> None:
        self._program = program

    def __call__(
        self, inputs: Sequence[Tensor], clock: Sequence[Tensor], parameters: Tensor
    ) -> list[Tensor]:
        """As a call of a kernel."""
        launch = Launch(inputs, len(inputs[0]), parameters, [], [0])
        step = _Step(self._program, launch, 0, [t.to(parameters) for t in clock])
        return [step.result(nodes) for nodes in self._program.outputs]

    def run(self, launch: Launch) -> None:
        """As `Kernel.run`."""
        program, count = self._program, len(self._program.inputs)
        arrays = [x if x.dim() == 3 else x[None] for x in launch.arrays]
        inputs, results = [x[0] for x in arrays[:count]], arrays[count:]
        clock = torch.as_tensor(launch.clock, dtype=torch.float64, device=arrays[0].device)
        for index, times in enumerate(clock.view(len(launch.slots), -1)):
            for slot in program.stepped:
                inputs[slot] = arrays[slot][index]
            step = _Step(program, launch._replace(arrays=[*inputs]), index, times)
            if launch.slots[index] >= 0:
                for nodes, array in zip(program.outputs, results, strict=False):
                    array[launch.slots[index]] = step.result(nodes)
            for slot, nodes in program.carried.items():
                if slot not in program.sampled or launch.samples[index]:
                    inputs[slot] = step.result(nodes)
        for slot, array in zip(program.carried, results[len(program.outputs) :], strict=True):
            array[0] = inputs[slot]


class _Step:
    """The step `index` of a launch, whose arrays are this step's inputs."""

    def __init__(self, program: Program, launch: Launch, index: int, clock: Any) -> None:
        assert isinstance(program.graph, SiteGraph)
        self._graph, self._launch, self._index, self._clock = program.graph, launch, index, clock
        self._device, self._values = launch.parameters.device, Values()
        # For each loop, the carried values before each iteration, and then the final ones.
        self._tapes: dict[int, list[Values]] = {}

    def result(self, nodes: list[Node]) -> Tensor:
        if not nodes:
            return self._launch.arrays[0][:, :0]
        return self._whole(nodes[0], self._compute(nodes, self._values))

    def _compute(self, roots: Iterable[Node], values: Values) -> Values:
        for node in reachable(roots, lambda x: x not in values and x.index not in self._tapes):
            dtype = TORCH.dtypes[node.kind]
            if node.op == "loop":
                self._repeat(node, values)
            elif node.op == "result":
                values[node] = [*self._tapes[node.args[0].index][-1].values()][node.payload]
            elif node.op == "gather":
                values[node] = self._gather(node, values)
            elif node.op == "uniform":
                values[node] = (values[node.args[0]].to(dtype) + 0.5) * 2.0**-32
            elif node.op == "cast" or not node.args:
                values[node] = (values[node.args[0]] if node.args else self._leaf(node)).to(dtype)
            else:
                values[node] = TORCH(node.op)(*(values[x] for x in node.args))
        return values

    def _leaf(self, node: Node) -> Tensor:
        launch, op, place = self._launch, node.op, node.payload
        if op == "column":
            return launch.arrays[place[0]]
        if op == "vector":
            return launch.parameters[None].narrow(1, *place)
        if op in ("clock", "parameter"):
            return (self._clock if op == "clock" else launch.parameters)[place].reshape(1, 1)
        if op == "site":
            return place[0] + torch.arange(place[1], device=self._device)[None]
        if op == "path":
            in_turn = torch.arange(launch.paths, device=self._device)
            numbers = launch.first_path + (in_turn if launch.rows is None else launch.rows)
            return numbers[:, None] >> place & WORD_MASK
        if op == "step":
            place = ((launch.first_step + self._index) * place[0] + place[1]) & WORD_MASK
        return launch.parameters.new_full((1, 1), launch.keys[place] if op == "key" else place)

    def _whole(self, node: Node, values: Values) -> Tensor:
        return values[node].expand(self._launch.paths, node.width or 1)

    def _gather(self, node: Node, values: Values) -> Tensor:
        cells, starts = self._graph.cells(node), np.zeros(node.index, np.int64)
        starts[[x.index for x in node.args[1:]]] = np.cumsum([x.width or 1 for x in node.args[:-1]])
        places = torch.from_numpy(starts[node_indices(cells)] + sites_of(cells))
        sources = torch.cat([self._whole(x, values) for x in node.args], 1)
        return sources.index_select(1, places.to(self._device, non_blocking=True))

    def _repeat(self, loop: Node, values: Values) -> None:
        carries, updates = map(self._graph.at, (loop.payload.carries, loop.payload.updates))
        replays, limit = loop.payload.replays, loop.payload.limit
        tape = [{carry: values[x] for carry, x in zip(carries, loop.args, strict=False)}]
        for replayed in [{}] * limit if replays is None else self._tapes[replays][-2::-1]:
            if replays is None and not tape[-1][carries[0]].any():
                break
            inner = self._compute(updates, values | replayed | tape[-1])
            tape.append({carry: inner[x] for carry, x in zip(carries, updates, strict=True)})
        self._tapes[loop.index] = tape
