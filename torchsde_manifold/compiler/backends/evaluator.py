"""Runs a program on arrays, with one array of paths for each scalar. It needs no compiler.

In NumPy it is several times faster than eager torch, since the derivatives are already taken, and
NumPy's operations cost less to call. In torch it is differentiable, and runs on any device.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..graph.detour import Detour, find_detour
from ..graph.nodes import F64, MATRIX, Node, reachable
from ..graph.program import Program
from ..philox import WORD_MASK
from .libraries import NUMPY, Array, Library
from .protocol import Launch

# The function, where its result goes, and where its arguments are. A loop takes the registers.
Instruction = tuple[Callable[..., Any], int, list[int]]

# Arrays of this length outweigh the cost of a call, and many of them still fit in the cache.
_LENGTH = 8192
_NOWHERE, _PATHS = -2, -1


class Evaluator:
    """A scalar is an array over paths, or 0-dim. A layer has shape (width, paths).

    What does not depend on the state, such as the noise, is computed for many steps at once.
    """

    def __init__(self, program: Program, library: Library) -> None:
        self._program, self._graph, self._library = program, program.graph, library
        live = program.live_nodes()
        self._updates, self._samples = program.updates(sampled=False), program.updates(sampled=True)
        self._carried = {*self._updates, *self._samples}
        results = [node for nodes in program.results() for node in nodes]
        self._uses = Counter([*results, *(x for node in live for x in node.inputs())])
        stepwise = self._carried | program.downstream(
            lambda x: bool(x.width) or x.op in ("carry", "loop") or x in self._carried
        )
        ahead = [node for node in live if node not in stepwise]
        self._leaves = [node for node in ahead if not node.args]
        self._ahead = self._compile(node for node in ahead if node.args)
        used = [x for node in live if node in stepwise for x in node.args]
        self._given = {x.index for x in (*used, *results) if x not in stepwise and x.kind != MATRIX}
        self._detour = find_detour(program)
        done = {node for node in live if node not in stepwise or not node.args}
        self._each_step = self._schedule(program.step_nodes(), done)
        self._each_sample = self._schedule(self._samples.values(), set(done))
        self._each_output = self._schedule(program.stored_nodes(), done)

    def run(self, launch: Launch) -> Tensor | None:
        """As `Kernel.run`."""
        in_numpy, count = self._library is NUMPY, len(self._program.inputs)
        launch, totals = _converted(launch, in_numpy), []
        length = _LENGTH if in_numpy else max(launch.paths, 1)
        with np.errstate(all="ignore"):
            for first in range(0, launch.paths, length):
                paths = range(first, min(launch.paths, first + length))
                for place, row, values in self._advance(launch, paths):
                    if count + place == len(launch.arrays):
                        totals.append(values[0])
                        continue
                    for column, value in enumerate(values):
                        launch.arrays[count + place][row, first : paths.stop, column] = value
        if not totals:
            return None
        return torch.from_numpy(np.sum(totals, 0)) if in_numpy else totals[0]

    def results(self, launch: Launch) -> list[Tensor]:
        """The outputs, the final values and the totals as new, differentiable tensors.

        The arrays of `launch` are the inputs alone. Each result but the totals has the shape
        (rows, paths, columns), with the rows that the launch fills, in the order of their slots.
        """
        program, paths = self._program, launch.paths
        rows: list[dict[int, Tensor]] = [{} for _ in (*program.outputs, *program.carried)]
        totals = []
        for place, row, values in self._advance(_converted(launch, False), range(paths)):
            if place == len(rows):
                totals = values
            else:
                rows[place][row] = torch.stack([x.expand(paths) for x in values], 1)
        return [*(torch.stack([x[row] for row in sorted(x)]) for x in rows), *totals]

    def __call__(
        self, inputs: Sequence[Tensor], clock: Sequence[Tensor], parameters: Tensor
    ) -> list[Tensor]:
        """As a call of a kernel, but differentiable."""
        times: Any = torch.stack([t.to(parameters) for t in clock]) if clock else []
        results = self.results(Launch(inputs, len(inputs[0]), parameters, times, [0]))
        return [x[0] if x.dim() == 3 else x for x in results]

    def _advance(self, launch: Launch, paths: range) -> Iterator[tuple[int, int, list[Array]]]:
        """Each row of a result: the result's place after the inputs, the row, and its columns."""
        program = self._program
        # One register for each node, one for no result, then the number of paths.
        registers: list[Array] = [*[None] * len(self._graph.nodes), None, len(paths)]
        for leaf in self._carried:
            registers[leaf.index] = self._read(leaf, launch, range(1), paths)[0]
        block, sums = max(1, _LENGTH // len(paths)), dict[Node, Array]()
        for start in range(0, len(launch.slots), block):
            steps = range(start, min(len(launch.slots), start + block))
            for leaf in self._leaves:
                registers[leaf.index] = self._read(leaf, launch, steps, paths)
            _execute(self._ahead, registers)
            tables = {i: registers[i] for i in self._given if registers[i].ndim}
            for row, step in enumerate(steps):
                for index, table in tables.items():
                    registers[index] = table[row % len(table)]
                _execute(self._each_step, registers)
                for leaf, node in program.totals.items():
                    sums[leaf] = (
                        registers[node.index] + sums[leaf] if step else registers[node.index]
                    )
                if self._samples and launch.samples[step]:
                    _execute(self._each_sample, registers)
                    _assign(registers, self._samples)
                if (slot := launch.slots[step]) >= 0:
                    _execute(self._each_output, registers)
                    for place, nodes in enumerate(program.outputs):
                        yield place, slot, [registers[node.index] for node in nodes]
                _assign(registers, self._updates)
        for place, slot in enumerate(program.carried, len(program.outputs)):
            yield place, 0, [registers[leaf.index] for leaf in program.inputs[slot]]
        if program.total_count:
            yield len(program.results()) - 1, 0, [self._totals(sums, launch.parameters, len(paths))]

    def _read(self, leaf: Node, launch: Launch, steps: range, paths: range) -> Array:
        """A matrix, a 0-dim array, or an array that broadcasts to (steps, paths)."""
        library, op, place, parameters = self._library, leaf.op, leaf.payload, launch.parameters
        dtype = library.dtypes[self._graph.real if op == "matrix" else leaf.kind]
        when, which = slice(steps.start, steps.stop), slice(paths.start, paths.stop)
        if op in ("constant", "key"):
            return library("constant")(
                launch.keys[place] if op == "key" else place, dtype, parameters
            )
        if op == "column":
            rows = when if place[0] in self._program.stepped else slice(1)
            return library("contiguous")(launch.arrays[place[0]][rows, which, place[1]])
        value: Array
        if op == "clock":
            value = launch.clock[when, place, None]  # type: ignore[call-overload]
        elif op == "matrix":
            value = parameters[place.span].reshape(place.rows, place.columns)
        elif op == "path":
            numbers = (
                library("range")(paths, parameters) if launch.rows is None else launch.rows[which]
            )
            value = (launch.first_path + numbers[None]) >> place & WORD_MASK
        elif op == "step":
            numbers = launch.first_step + library("range")(steps, parameters)[:, None]
            value = (numbers * place[0] + place[1]) & WORD_MASK
        else:
            value = parameters[place]
        return library("cast")(value, dtype)

    def _totals(self, sums: dict[Node, Array], parameters: Array, paths: int) -> Array:
        spread, pieces, end = self._library("broadcast_to"), [], 0
        zeros = self._library("constant")(0, self._library.dtypes[F64], parameters)
        zeros = spread(zeros, (self._program.total_count,))
        places = {x.payload.offset if x.op == "matrix" else x.payload: x for x in sums}
        for start, leaf in sorted(places.items()):
            if leaf.op == "matrix":
                total = spread(sums[leaf], leaf.payload[1:]).reshape(-1)
            else:
                total = spread(sums[leaf], (paths,)).sum()[None]
            pieces += [zeros[end:start], self._library("cast")(total, zeros.dtype)]
            end = start + len(total)
        return self._library("cat")([*pieces, zeros[end:]])

    def _schedule(self, roots: Collection[Node], done: set[Node]) -> list[Instruction]:
        """The instructions for what `roots` need beyond `done`, to which they are added."""

        def pending(targets: Iterable[Node]) -> list[Node]:
            return reachable(targets, lambda node: node not in done)

        instructions, detour = [], self._detour
        if detour and not detour.usual.keys().isdisjoint(pending(roots)):
            instructions = self._schedule(detour.entries(), done)
            rare = self._compile(pending(detour.usual))
            instructions.append((partial(_run_detour, detour, rare), _NOWHERE, []))
            done.update(detour.usual)
        nodes = pending(roots)
        done.update(nodes)
        return instructions + self._compile(nodes)

    def _compile(self, nodes: Iterable[Node]) -> list[Instruction]:
        """A value used only here gives up its register when done, so its memory stays in cache."""
        nodes, instructions = list(nodes), []
        uses = Counter(arg for node in nodes if node.op != "loop" for arg in node.args)
        borrowed: dict[Node, int] = {}
        free: list[int] = []
        for node in nodes:
            function, target, args = self._instruction(
                node, [borrowed.get(x, x.index) for x in node.args]
            )
            for arg in node.args:
                uses[arg] -= 1
                if arg in borrowed and not uses[arg]:
                    free.append(borrowed[arg])
            if uses[node] == self._uses[node] and node.op != "loop":
                target = borrowed[node] = free.pop() if free else target
            instructions.append((function, target, args))
        return instructions

    def _instruction(self, node: Node, args: list[int]) -> Instruction:
        library, op, payload = self._library, node.op, node.payload
        function: Callable[..., Any]
        if op == "loop":
            carries, updates = self._graph.at(payload.carries), self._graph.at(payload.updates)
            body = self._compile(reachable(updates, lambda x: x.inside and x.op != "carry"))
            return partial(_run_loop, library, node, carries, updates, body), node.index, []
        if op == "pack":
            return library(op), node.index, [_PATHS, *args]
        if op == "result":
            function = lambda loop: loop[0][payload]  # noqa: E731
        elif op == "element":
            function = lambda layer: layer[payload]  # noqa: E731
        elif op == "dense":
            function = (lambda matrix, layer: matrix.T @ layer) if payload else library("matmul")
        elif op in ("cast", "uniform"):
            cast = partial(library("cast"), dtype=library.dtypes[node.kind])
            function = cast if op == "cast" else lambda word: (cast(word) + 0.5) * 2.0**-32
        else:
            function = library(op)
        return function, node.index, args


def _converted(launch: Launch, to_numpy: bool) -> Launch:
    """With three axes in each array, a row of the clock for each step, and no tensors for NumPy."""
    convert: Any = (lambda x: x.detach().numpy()) if to_numpy else (lambda x: x)
    clock: Any = launch.clock
    if not (to_numpy or isinstance(clock, Tensor)):
        clock = torch.tensor(clock, dtype=torch.float64, device=launch.parameters.device)
    clock = np.asarray(clock, float) if to_numpy else clock
    return launch._replace(
        arrays=[x if x.ndim == 3 else x[None] for x in map(convert, launch.arrays)],
        parameters=convert(launch.parameters),
        clock=clock.reshape(len(launch.slots), len(clock) // len(launch.slots)),
        rows=None if launch.rows is None else convert(launch.rows),
    )


def _execute(instructions: list[Instruction], registers: list[Array]) -> None:
    for function, target, args in instructions:
        if len(args) == 2:
            registers[target] = function(registers[args[0]], registers[args[1]])
        elif args:
            registers[target] = function(*[registers[arg] for arg in args])
        else:
            registers[target] = function(registers)


def _run_detour(detour: Detour, instructions: list[Instruction], registers: list[Array]) -> None:
    if registers[detour.condition.index].any():
        _execute(instructions, registers)
    else:
        _assign(registers, detour.usual)


def _run_loop(
    library: Library,
    node: Node,
    carries: list[Node],
    updates: list[Node],
    body: list[Instruction],
    registers: list[Array],
) -> tuple[list[Array], list[dict[int, Array]]]:
    """The final values of the carries, and their values at the start of each iteration."""
    loop, tape = node.payload, []
    _assign(registers, dict(zip(carries, node.args, strict=False)))
    for carry in carries:
        if carry.width:
            shape = carry.width, registers[_PATHS]
            registers[carry.index] = library("broadcast_to")(registers[carry.index], shape)
    for replayed in [{}] * loop.limit if loop.replays is None else registers[loop.replays][1][::-1]:
        if loop.replays is None and not registers[carries[0].index].any():
            break
        tape.append({carry.index: registers[carry.index] for carry in carries})
        for index, value in replayed.items():
            registers[index] = value
        _execute(body, registers)
        _assign(registers, dict(zip(carries, updates, strict=True)))
    return [registers[carry.index] for carry in carries], tape


def _assign(registers: list[Array], sources: dict[Node, Node]) -> None:
    for target, value in zip(sources, [registers[x.index] for x in sources.values()], strict=True):
        registers[target.index] = value
