"""Runs a program in NumPy, with one array of paths for each scalar.

It needs no compiler and starts at once. It is several times faster than eager torch, since the
derivatives are already taken, and NumPy's operations cost less to call.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import Any

import numpy as np
import torch

from ..graph.detour import Detour, find_detour
from ..graph.nodes import BOOL, F32, F64, MATRIX, WORD, Node, reachable
from ..graph.program import Program
from .launch import Launch

Array = Any
# The function, where its result goes, and where its arguments are. A loop takes the registers.
Instruction = tuple[Callable[..., Any], int, list[int]]

_DTYPES: dict[str, Any] = {F32: np.float32, F64: np.float64, BOOL: np.bool_, WORD: np.uint64}
_WORD_BITS, _WORD_MASK = np.uint64(32), np.uint64(2**32 - 1)
# Arrays of this length outweigh the cost of a call, and many of them still fit in the cache.
_LENGTH = 8192
_NOWHERE = -2


def _by_torch(function: Callable[[torch.Tensor], torch.Tensor], x: Array) -> Array:
    return function(torch.from_numpy(np.array(x))).numpy()


def _scale(cotangent: Array, factor: Array) -> Array:
    product = cotangent * factor
    return np.where(cotangent == 0, cotangent, product) if np.isnan(product).any() else product


def _exponent(x: Array) -> Array:
    fraction, power = np.frexp(x)
    return (power - (fraction < 0.5**0.5)).astype(x.dtype)


def _uniform(word: Array, dtype: Any) -> Array:
    return (word.astype(dtype) + 0.5) * 2.0**-32


_FUNCTIONS: dict[str, Callable[..., Array]] = {
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.logical_not,
    "max": np.maximum,
    "min": np.minimum,
    "pow": np.power,
    **{f"a{op}": getattr(np, f"arc{op}") for op in ("sin", "cos", "tan", "tan2")},
    **{f"a{op}": getattr(np, f"arc{op}") for op in ("sinh", "cosh", "tanh")},
    **{op: partial(_by_torch, getattr(torch, op)) for op in ("erf", "erfc")},
    "detach": lambda x: x,
    "scale": _scale,
    "high": lambda a, b: a * b >> _WORD_BITS,
    "low": lambda a, b: a * b & _WORD_MASK,
    "exponent": _exponent,
    "mantissa": lambda x: np.ldexp(x, -_exponent(x).astype(np.int32)),
    "sum": lambda layer: layer.sum(0),
    "outer": lambda left, right: left @ right.T,
}


class Interpreter:
    """A scalar is an array over paths, or 0-dim. A layer has shape (width, paths).

    What does not depend on the state, such as the noise, is computed for many steps at once.
    """

    def __init__(self, program: Program) -> None:
        self._program, self._graph = program, program.graph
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
        self._each_step = self._schedule(self._updates.values(), done)
        self._each_sample = self._schedule(self._samples.values(), set(done))
        self._each_output = self._schedule(program.stored_nodes(), done)

    def run(self, launch: Launch) -> torch.Tensor | None:
        totals = np.zeros(self._program.total_count)
        arrays = [x.detach().numpy() for x in launch.arrays]
        arrays = [x if x.ndim == 3 else x[None] for x in arrays]
        with np.errstate(all="ignore"):
            for first in range(0, launch.paths, _LENGTH):
                paths = range(first, min(launch.paths, first + _LENGTH))
                self._advance(launch, [x[:, first : paths.stop] for x in arrays], paths, totals)
        return torch.from_numpy(totals) if len(totals) else None

    def _advance(self, launch: Launch, arrays: list[Array], paths: range, totals: Array) -> None:
        program = self._program
        inputs, outputs = arrays[: len(program.inputs)], arrays[len(program.inputs) :]
        # One register for each node, one for no result, then the number of paths.
        registers: list[Array] = [*[None] * len(self._graph.nodes), None, len(paths)]
        for leaf in self._carried:
            registers[leaf.index] = _column(inputs, leaf)[0]
        block = _LENGTH // len(paths)
        for start in range(0, len(launch.slots), block):
            steps = range(start, min(len(launch.slots), start + block))
            for leaf in self._leaves:
                registers[leaf.index] = self._read(leaf, launch, inputs, steps, paths)
            _execute(self._ahead, registers)
            tables = {i: registers[i] for i in self._given if registers[i].ndim}
            for row, step in enumerate(steps):
                for index, table in tables.items():
                    registers[index] = table[row % len(table)]
                _execute(self._each_step, registers)
                if self._samples and launch.samples[step]:
                    _execute(self._each_sample, registers)
                    _assign(registers, self._samples)
                if (slot := launch.slots[step]) >= 0:
                    _execute(self._each_output, registers)
                    for nodes, output in zip(program.outputs, outputs, strict=False):
                        _store(registers, nodes, output[slot])
                    self._add_totals(registers, totals)
                _assign(registers, self._updates)
        for slot, final in zip(program.carried, outputs[len(program.outputs) :], strict=False):
            _store(registers, program.inputs[slot], final[0])

    def _read(
        self, leaf: Node, launch: Launch, inputs: list[Array], steps: range, paths: range
    ) -> Array:
        """A matrix, a 0-dim array, or an array that broadcasts to (steps, paths)."""
        op, place, dtype = leaf.op, leaf.payload, _DTYPES.get(leaf.kind, _DTYPES[self._graph.real])
        parameters, rows = launch.parameters.detach().numpy(), slice(steps.start, steps.stop)
        if op == "column":
            return _column(inputs, leaf, rows if place[0] in self._program.stepped else slice(1))
        if op == "clock":
            return np.reshape(launch.clock, (len(launch.slots), -1))[rows, place, None]
        if op == "matrix":
            return parameters[place.span].reshape(place.rows, place.columns).astype(dtype)
        if op == "path":
            numbers = launch.first_path + np.arange(paths.start, paths.stop)[None]
            return (numbers >> place).astype(dtype) & _WORD_MASK
        if op == "step":
            numbers = launch.first_step + np.arange(steps.start, steps.stop)[:, None]
            return (numbers * place[0] + place[1]).astype(dtype) & _WORD_MASK
        value = (
            launch.keys[place] if op == "key" else parameters[place] if op == "parameter" else place
        )
        return np.array(value, dtype)

    def _add_totals(self, registers: list[Array], totals: Array) -> None:
        for leaf, node in self._program.totals.items():
            value = registers[node.index]
            if leaf.op == "matrix":
                totals[leaf.payload.span] += value.ravel()
            else:
                totals[leaf.payload] += np.broadcast_to(value, registers[-1]).sum()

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
        op, payload = node.op, node.payload
        function: Callable[..., Any]
        if op == "loop":
            carries, updates = self._graph.at(payload.carries), self._graph.at(payload.updates)
            body = self._compile(reachable(updates, lambda x: x.inside and x.op != "carry"))
            return partial(_run_loop, node, carries, updates, body), node.index, []
        if op == "pack":
            return _pack, node.index, [-1, *args]
        if op == "result":
            function = lambda loop: loop[0][payload]  # noqa: E731
        elif op == "element":
            function = lambda layer: layer[payload]  # noqa: E731
        elif op == "dense":
            function = (lambda matrix, layer: matrix.T @ layer) if payload else np.matmul
        elif op in ("cast", "uniform"):
            function = partial(np.asarray if op == "cast" else _uniform, dtype=_DTYPES[node.kind])
        else:
            function = _FUNCTIONS.get(op) or getattr(np, op)
        return function, node.index, args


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
            registers[carry.index] = np.full((carry.width, registers[-1]), registers[carry.index])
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


def _column(inputs: list[Array], leaf: Node, rows: slice = slice(1)) -> Array:
    slot, column = leaf.payload
    return np.ascontiguousarray(inputs[slot][rows, :, column])


def _store(registers: list[Array], nodes: list[Node], output: Array) -> None:
    for column, node in enumerate(nodes):
        output[:, column] = registers[node.index]


def _pack(paths: int, *scalars: Array) -> Array:
    layer = np.empty((len(scalars), paths), scalars[0].dtype)
    for row, scalar in zip(layer, scalars, strict=True):
        row[:] = scalar
    return layer
