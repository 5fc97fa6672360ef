"""Runs the program of a large system on the CPU, as loops over its sites.

Each pass is a small function, written once for all passes that compute the same formulas. Sizes,
places in memory and lists of neighbours are data, so the text hardly grows with the system.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from torch import Tensor

from ...graph.nodes import BOOL, F32, F64, WORD, Node
from ...graph.passes import MOST_LANES, Action, Begin, End, Pass, Plan, Store, Tape
from ...graph.program import Program
from ...graph.sites import Cells
from ..protocol import Launch
from ..site_evaluator import SiteEvaluator
from ..site_tables import SiteTables
from . import toolchain
from .kernel import NativeKernel
from .schedule import split
from .source import VECTOR_TYPES, formula, header, literal, tabulation

# A pass with more values than this for each site has enough independent work without stages.
_MOST_STAGED_LOADS = 24
_OPENINGS = {
    "step": "for (; g.step < a.steps; ++g.step) {\nbegin_step(g);",
    "sampled": "if (a.samples[g.step]) {",
    "stored": "if (a.slots[g.step] >= 0) {",
}


class SiteKernel(NativeKernel):
    """Until it is built, it can take only single steps, in torch."""

    interprets = False

    @cached_property
    def source(self) -> "SiteSource":  # type: ignore[override]
        return SiteSource(self.program)

    def build_time(self) -> float:
        if self.is_built or toolchain.is_cached(self.source.text):
            return 0.0
        return 0.3 + 4e-4 * self.source.statements * (2 if self.source.few_paths else 1)

    def __call__(
        self, inputs: Sequence[Tensor], clock: Sequence[Tensor], parameters: Tensor
    ) -> list[Tensor]:
        if self.is_built:
            return super().__call__(inputs, clock, parameters)
        return [x.clone() for x in SiteEvaluator(self.program)(inputs, clock, parameters)]

    def run(self, launch: Launch) -> Tensor | None:
        self.build()
        numbers = self.source.numbers.view(self.dtype)[None]
        return super().run(launch._replace(arrays=[*launch.arrays, numbers]))

    def _shard(self, paths: int, steps: int, threads: int) -> int:
        return 1 if self.source.few_paths else self._lanes


class SiteSource:
    """The text of a kernel, with the `numbers` that it reads as the last array of a launch."""

    copies = tile = 1

    def __init__(self, program: Program) -> None:
        self._program, self._plan = program, Plan(program)
        self.few_paths = self._plan.graph.few_paths
        self.work, self.table_width = self._plan.room, len(self._plan.shared)
        self._tables = SiteTables(self._plan)
        self._bodies: dict[str, int] = {}
        actions = [*map(self._statement, self._plan.actions)]
        self.statements = sum(body.count("\n") for body in self._bodies)
        self.numbers = self._tables.tensor()
        last_array = len(program.inputs) + len(program.outputs) + len(program.carried)
        signature = "(const Group& g, const int* operands, int first, int last)"
        self.text = "\n".join(
            [
                f"#define KERNEL_BITS {program.graph.real[1:]}",
                f"#define FEW_PATHS {self.few_paths:d}",
                header("runtime.hpp"),
                f"constexpr int TILE = 1, WIDTH = {self.table_width};",
                f"constexpr i64 WORK = {self.work};",
                header("sites.hpp"),
                *tabulation(self._plan.shared),
                *(f"static void pass{i}{signature} {{\n{x}\n}}" for x, i in self._bodies.items()),
                "static void advance(const Launch& a, i64 start, int, V* work) {",
                f"Group g = begin_group(a, a.arrays[{last_array}], start, work);",
                *actions,
                "}",
                header("entry.hpp"),
            ]
        )

    def _statement(self, action: Action) -> str:
        if isinstance(action, Pass):
            body = _Body(action, self._tables, self.few_paths)
            number = self._bodies.setdefault(body.text, len(self._bodies))
            cost = len(action.nodes) + len(action.loads) + len(action.stores)
            operands = f"g.numbers + {self._tables.add(body.operands)}"
            return f"run_pass(g, pass{number}, {cost}, {operands});"
        if isinstance(action, Begin):
            return _OPENINGS[action.kind] if action.loop is None else self._opening(action.loop)
        if isinstance(action, End):
            return "}"
        operands = f"g.numbers + {self._tables.operands(action)}"
        if isinstance(action, Tape):
            return f"use_tape(g, {action.swaps:d}, count, {operands});"
        if isinstance(action, Store):
            row = "a.slots[g.step]" if action.is_output else "0"
            return f"write_array(g, a.arrays[{action.array}], {row}, {operands});"
        if action.leaf.op == "vector":
            return f"read_parameters(g, {operands});"
        place = action.leaf.payload[0]
        row = "g.step" if place in self._program.stepped else "0"
        return f"read_array(g, a.arrays[{place}], {row}, {operands});"

    def _opening(self, loop: Node) -> str:
        if loop.payload.replays is not None:
            return f"for (int count = count{loop.payload.replays}; count--;) {{"
        active = self._plan.home(loop.graph.nodes[loop.payload.carries[0]])
        goes_on = f"count < {loop.payload.limit} && any(read_scalar(g.memory + {active}) != 0)"
        name = f"count{loop.index}"
        return f"int {name} = 0;\nfor (int& count = {name}; {goes_on}; ++count) {{"


class _Body:
    """The text of a pass, in which nothing is named by its place in the graph."""

    def __init__(self, action: Pass, tables: SiteTables, few_paths: bool) -> None:
        self._numbers, self._few_paths, self._lines = tables, few_paths, list[str]()
        self.operands = [max(action.width, 1)]
        self._tables: dict[int, str] = {}
        self._reads = {node: self._read(node) for node in action.loads}
        self._writes: dict[Node, list[str]] = {}
        for target, value in action.stores.items():
            self._writes.setdefault(value, []).append(self._pointer(tables.locate(target)[0]))
        nodes = [node for node in action.nodes if node.args]
        self._names = {node: f"v{i}" for i, node in enumerate(nodes)}
        staged = nodes and action.width and len(action.loads) <= _MOST_STAGED_LOADS
        stages = split(nodes) if staged else [nodes]
        self._saved = {x for stage in stages for node in stage for x in {*node.args} - {*stage}}
        self._lines += [
            "for (; first < last; first += SITES_PER_TILE) {",
            "const int end = first + SITES_PER_TILE < last ? first + SITES_PER_TILE : last;",
            *(
                f"{VECTOR_TYPES[node.kind]} saved_{self._names[node]}[SITES_PER_TILE / STRIDE];"
                for node in nodes
                if node in self._saved
            ),
        ]
        for stage in stages:
            self._lines += self._stage(stage)
        self.text = "\n".join([*self._lines, "}"])

    def _stage(self, nodes: list[Node]) -> Iterator[str]:
        yield "for (int i = first, k = 0; i < end; i += STRIDE, ++k) {"
        known = {node: self._names[node] for node in nodes}
        # A pass that computes nothing copies what it reads.
        values = [x for x in self._writes if x in known or not nodes]
        used = dict.fromkeys([*(arg for node in nodes for arg in node.args), *values])
        for node in used:
            if node not in known:
                known[node] = f"u{len(known)}"
                yield f"const {VECTOR_TYPES[node.kind]} {known[node]} = {self._fetch(node)};"
        for node in nodes:
            value = formula(node, [known[arg] for arg in node.args])
            if node.kind == F32 and node.graph.real == F64:
                value = f"narrow({value})"
            yield f"const {VECTOR_TYPES[node.kind]} {known[node]} = {value};"
        yield from (f"saved_{known[x]}[k] = {known[x]};" for x in nodes if x in self._saved)
        for node in values:
            value = f"{known[node]} ? splat(1) : splat(0)" if node.kind == BOOL else known[node]
            yield from (f"write({pointer} + i, {value});" for pointer in self._writes[node])
        yield "}"

    def _fetch(self, node: Node) -> str:
        if node in self._names:
            return f"saved_{self._names[node]}[k]"
        if node.kind == WORD:
            return _word(node)
        value = f"splat({literal(node)})" if node.op == "constant" else self._reads[node]
        return f"{value} != 0" if node.kind == BOOL else value

    def _read(self, node: Node) -> str:
        home, sites = self._numbers.locate(node)
        pointer = self._pointer(home)
        if not node.width:
            return f"read_scalar({pointer})"
        if (sites == np.arange(len(sites))).all():
            return f"read({pointer} + i)"
        # The lanes past the last site read it again.
        padded = np.pad(sites, (0, -len(sites) % MOST_LANES), "edge")
        place = self._numbers.add(padded)
        if place not in self._tables:
            self._tables[place] = self._operand("const int*", "g.numbers", place)
        function = "shift" if self._few_paths and _is_shift(padded) else "gather"
        return f"{function}({pointer}, {self._tables[place]} + i)"

    def _pointer(self, home: int) -> str:
        return self._operand("Cell*", "g.memory", home)

    def _operand(self, kind: str, base: str, number: int) -> str:
        position = len(self.operands)
        self.operands.append(number)
        self._lines.append(f"{kind} const p{position} = opaque({base} + operands[{position}]);")
        return f"p{position}"


def _is_shift(sites: Cells) -> bool:
    """Whether most sites follow the one before, and the ends of each vector tell if all do."""
    for lanes in (4, 8, MOST_LANES):
        vectors = sites.reshape(-1, lanes)
        seem_so = vectors[:, -1] - vectors[:, 0] == lanes - 1
        if (np.diff(vectors[seem_so]) != 1).any():
            return False
    return bool((np.diff(sites) == 1).mean() > 0.8)


def _word(leaf: Node) -> str:
    """One of the inputs of the random generator."""
    if leaf.op == "site":
        return f"site_word(i + {leaf.payload[0]}u)"
    if leaf.op == "path":
        return f"g.path[{leaf.payload // 32}]"
    if leaf.op == "step":
        return "word((g.a.first_step + g.step) * {} + {})".format(*leaf.payload)
    return f"word(g.a.keys[{leaf.payload}])" if leaf.op == "key" else f"word({leaf.payload}u)"
