"""Writes a program as C++ on the vector types of `runtime.hpp`.

A tile of paths stays in cache through all the steps of a call. It consists of groups, each of one
or two vectors of paths. In the text that is written for each vector, "@" stands for its number.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib.resources import files

from ...graph.detour import Detour, find_detour
from ...graph.nodes import BOOL, F32, F64, MATRIX, WORD, Node, reachable
from ...graph.program import Program
from .schedule import gains_by_stages, split, steady_nodes, stored_layers, tile_size

VECTOR_TYPES = {F32: "V", F64: "V", BOOL: "M", WORD: "W", MATRIX: "V"}
SCALAR_TYPES = {F32: "float", F64: "double", BOOL: "bool"}
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}
_INFIX |= {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_PATTERNS = {
    **{op: f"{{0}} {symbol} {{1}}" for op, symbol in _INFIX.items()},
    "neg": "-{0}",
    "not": "!{0}",
    "where": "{0} ? {1} : {2}",
    "cast": "{0}",
    "detach": "{0}",
    "pack": "{0}",
}


@cache
def header(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


class Source:
    """The text of a kernel, with the sizes that its caller must know.

    Attributes:
        copies: The number of vectors in a group.
        tile: The number of groups in a tile.
        work: The number of vectors in which each thread keeps its layers.
    """

    def __init__(self, program: Program) -> None:
        self._program, self._graph = program, program.graph
        live = program.live_nodes()
        self._stored, self._staged = stored_layers(live), gains_by_stages(program)
        self.copies = 2 if self._stored else 1  # Two vectors suit the blocks of a matrix product.
        self.work = self.copies * sum(layer.width for layer in self._stored)
        self._replayed = {node.payload.replays for node in live if node.op == "loop"}
        self._detour = None if self._stored else find_detour(program)
        self._steady = dict.fromkeys(steady_nodes(program))
        # A list among the lines is filled later, with what its stage must save for others.
        self._lines: list[str | list[str]] = []
        self._done: set[Node] = set()
        self._homes: dict[Node, list[str]] = {}
        self._saved: dict[Node, Node] = {}  # In whose field each value is found.
        self._fields: dict[Node, None] = {}
        self._table: dict[Node, int] = {}
        self._write_tile()
        body = [x for line in self._lines for x in ([line] if isinstance(line, str) else line)]
        self.table_width = len(self._table)
        self.tile = tile_size(len(self._fields)) if self._staged else 1
        self.text = "\n".join(
            [
                f"#define KERNEL_BITS {self._graph.real[1:]}",
                header("runtime.hpp"),
                f"constexpr int COPIES = {self.copies}, GROUP = LANES * COPIES;",
                f"constexpr int TILE = {self.tile}, WIDTH = {self.table_width};",
                f"constexpr i64 WORK = {self.work};",
                header("layers.hpp") if self._stored else "",
                *tabulation([*self._table]),
                "static void advance(const Launch& a, i64 start, int groups, V* work) {",
                *self._declarations(),
                *body,
                "}",
                header("entry.hpp"),
            ]
        )

    def _declarations(self) -> Iterator[str]:
        yield "const real* row = a.table;"
        yield f"real* totals = a.totals + start / a.shard * {self._program.total_count};"
        fields = (f"{VECTOR_TYPES[node.kind]} t{node.index};" for node in self._fields)
        yield f"struct {{ {' '.join(fields)} }} saved[TILE * COPIES];"
        offset = 0
        for layer in self._stored:
            vector = VECTOR_TYPES[layer.kind]
            yield f"{vector}* w{layer.index} = ({vector}*)work + {offset};"
            offset += layer.width * self.copies

    def _write_tile(self) -> None:
        program = self._program
        arrays = iter(range(len(program.inputs), len(program.inputs) + len(program.results())))
        updates, samples = program.updates(sampled=False), program.updates(sampled=True)
        with self._stage():
            self._define([*updates, *samples, *self._steady])
        with self._block("for (i64 step = 0; step < a.steps; ++step, row += WIDTH)"):
            with self._stages(program.step_nodes()):
                self._store_totals()
            if samples:
                with self._rare_block("if (a.samples[step])"), self._stages([*samples.values()]):
                    self._assign([*samples], [*samples.values()])
            with (
                self._block("if (const i64 slot = a.slots[step]; slot >= 0)"),
                self._stages(program.stored_nodes()),
            ):
                for nodes in program.outputs:
                    self._store(next(arrays), "slot", nodes)
            with self._stage():
                self._assign([*updates], [*updates.values()])
        with self._stage():
            for slot in program.carried:
                self._store(next(arrays), "0", program.inputs[slot])

    @contextmanager
    def _stages(self, roots: list[Node]) -> Iterator[None]:
        """Define `roots`, and stay in the last stage that this takes."""
        if self._detour and not self._detour.usual.keys().isdisjoint(self._pending(roots)):
            self._write_detour(self._detour)
        pending = self._pending(roots)
        *earlier, last = split(pending) if self._staged else [pending]
        for nodes in earlier:
            with self._stage():
                self._define(nodes)
        with self._stage():
            self._define(last)
            yield

    @contextmanager
    def _stage(self) -> Iterator[None]:
        self._lines.append("FOR_EACH_GROUP {")
        saves: list[str] = []
        before = set(self._done)
        yield
        self._lines += [saves, "}"]
        self._homes.update(dict.fromkeys(self._done - before, saves))

    def _write_detour(self, detour: Detour) -> None:
        """All groups get the usual values, and a set of bits marks those that need others.

        A branch for each group would often be mispredicted, and drain the pipeline.
        """
        self._lines.append("u32 stragglers = 0;")
        with self._stages(detour.entries()):
            self._keep(detour.usual)
            self._lines.append(f"stragglers |= u32({self._any(detour.condition)}) << group;")
        # Computed again, it could round otherwise, and then a path would depend on its neighbours.
        self._save(detour.condition)
        lent = {usual: node for node, usual in detour.usual.items() if usual not in self._saved}
        self._saved.update(lent)
        with self._rare_block("FOR_EACH_GROUP_IN(stragglers)"):
            if rest := detour.rest:
                self._define(rest.entries())
                with self._block(f"if (__builtin_expect(!{self._any(rest.condition)}, 1))"):
                    self._keep(rest.usual)
                    self._lines.append("continue;")
            self._define(detour.usual)
            self._keep({node: node for node in detour.usual})
        for usual in lent:
            del self._saved[usual]
        self._saved.update({node: node for node in detour.usual})
        self._done.update(detour.usual)

    def _keep(self, values: dict[Node, Node]) -> None:
        for node, value in values.items():
            self._each(f"{self._place(node)} = {self._ref(value)};")

    def _any(self, mask: Node) -> str:
        return f"any({' | '.join(self._copies_of(self._ref(mask)))})"

    def _store(self, array: int, row: str, nodes: list[Node]) -> None:
        for column, node in enumerate(nodes):
            self._each(
                f"store(a.arrays[{array}], {row}, {_FIRST}, a.paths, {column}, {self._ref(node)});"
            )

    def _store_totals(self) -> None:
        for leaf, node in self._program.totals.items():
            if leaf.op == "parameter":  # The terms of a matrix's total have added themselves.
                self._each(
                    f"totals[{leaf.payload}] += total({_FIRST}, a.paths, {self._ref(node)});"
                )

    def _pending(self, roots: Iterable[Node]) -> list[Node]:
        return reachable(
            roots, lambda x: x.varying and x not in self._done and x.op not in ("key", "step")
        )

    def _define(self, roots: Iterable[Node]) -> None:
        for node in self._pending(roots):
            if node.op == "loop":
                self._write_loop(node)
            elif node.op in ("sum", "outer"):
                self._write_reduction(node)
            elif not node.width:
                self._declare(node)
            elif node in self._stored:
                self._write_layer(node)
            self._done.add(node)

    def _declare(self, node: Node) -> None:
        self._each(f"{VECTOR_TYPES[node.kind]} {self._ref(node)} = {self._value(node)};")

    def _write_layer(self, node: Node) -> None:
        if node.op == "dense":
            (matrix, x), name = node.args, f"w{node.index}"
            strides = (1, node.width) if node.payload else (x.width, 1)
            sizes = ", ".join(map(str, (node.width, x.width, *strides)))
            weights = f"a.weights + {matrix.payload.offset}"
            self._lines.append(f"multiply<{sizes}>({weights}, w{x.index}, (real*){name});")
        elif node.op == "pack" and len(set(node.args)) > 1:
            for j, arg in enumerate(node.args):
                self._each(f"{self._ref(node, j)} = {self._ref(arg)};")
        else:
            with self._over(node):
                for part in reachable(node.args, lambda x: bool(x.width) and x not in self._stored):
                    self._declare(part)
                self._each(f"{self._ref(node)} = {self._value(node)};")

    def _write_reduction(self, node: Node) -> None:
        self._each(f"V {self._ref(node)} = {{}};")
        if node.op == "sum":
            with self._over(node.args[0]):
                self._each(f"{self._ref(node)} += {self._ref(node.args[0])};")
        else:
            (offset, rows, columns), (left, right) = node.payload, node.args
            factors = f"w{left.index}, w{right.index}, a.paths - start"
            self._lines.append(f"add_outer<{rows}, {columns}>({factors}, totals + {offset});")

    def _value(self, node: Node) -> str:
        if node.op == "column":
            slot, column = node.payload
            row = "step" if slot in self._program.stepped else "0"
            return f"load(a.arrays[{slot}], {row}, {_FIRST}, a.paths, {column})"
        if node.op == "result":
            return self._ref(self._graph.nodes[node.args[0].payload.carries[node.payload]])
        if node.op == "element":
            return self._ref(node.args[0], node.payload)
        if node.op == "path":
            return f"path_word(a, {_FIRST}, {node.payload})"
        value = formula(node, [self._ref(arg) for arg in node.args])
        return f"narrow({value})" if node.kind == F32 and self._graph.real == F64 else value

    def _write_loop(self, node: Node) -> None:
        loop, count = node.payload, f"count{node.index}"
        carries, updates = self._graph.at(loop.carries), self._graph.at(loop.updates)
        for carry, initial in zip(carries, node.args, strict=False):
            with self._over(carry):
                declared = "" if carry.width else VECTOR_TYPES[carry.kind]
                self._each(f"{declared} {self._ref(carry)} = {self._ref(initial)};")
        taped = carries if node.index in self._replayed else []
        for carry in taped:
            self._each(f"{VECTOR_TYPES[carry.kind]} tape_{self._ref(carry)}[{loop.limit}];")
        if loop.replays is None:
            self._lines.append(f"int {count} = 0;")
            opening = f"for (; {count} < {loop.limit} && {self._any(carries[0])}; ++{count})"
            replayed = []
        else:
            opening = f"for (int {count} = count{loop.replays}; {count}--;)"
            replayed = self._graph.at(self._graph.nodes[loop.replays].payload.carries)
        with self._block(opening):
            for carry in taped:
                self._each(f"tape_{self._ref(carry)}[{count}] = {self._ref(carry)};")
            for carry in replayed:
                self._each(f"const auto {self._ref(carry)} = tape_{self._ref(carry)}[{count}];")
            self._done.update(carries, replayed)
            self._define(updates)
            self._assign(carries, updates)

    def _assign(self, targets: list[Node], values: list[Node]) -> None:
        """All at once, since a scalar may be another's new value. Layers are only running sums."""
        for target, value in zip(targets, values, strict=True):
            with self._over(target):
                name = self._ref(target) if target.width else f"const auto next{target.index}_@"
                self._each(f"{name} = {self._ref(value)};")
        for target in targets:
            if not target.width:
                self._each(f"{self._ref(target)} = next{target.index}_@;")

    def _ref(self, node: Node, element: int | str = "j") -> str:
        if node in self._stored:
            return f"w{node.index}[{element} * COPIES + @]"
        if node.op == "step":
            return "word((a.first_step + step) * {} + {})".format(*node.payload)
        if node.op == "key":
            return f"word(a.keys[{node.payload}])"
        self._save(node)
        if node in self._saved:
            return self._place(self._saved[node])
        if node.varying:
            return f"v{node.index}_@"
        if node.kind == WORD:
            return f"word({node.payload}u)"
        if node.op == "constant":
            value = f"splat({literal(node)})"
        else:
            value = f"splat(row[{self._table.setdefault(node, len(self._table))}])"
        return f"({value} != 0)" if node.kind == BOOL else value

    def _save(self, node: Node) -> None:
        """If an earlier stage computed it, have that stage keep it."""
        if node in self._homes and node not in self._saved and not node.width:
            self._saved[node] = node
            self._homes[node] += self._copies_of(f"{self._place(node)} = v{node.index}_@;")

    def _place(self, node: Node) -> str:
        self._fields[node] = None
        return f"saved[group * COPIES + @].t{node.index}"

    def _copies_of(self, text: str) -> list[str]:
        return [text.replace("@", str(copy)) for copy in range(self.copies)]

    def _each(self, line: str) -> None:
        self._lines += self._copies_of(line)

    @contextmanager
    def _over(self, node: Node) -> Iterator[None]:
        """A loop over the elements j of a layer; nothing for a scalar."""
        self._lines += [f"for (int j = 0; j < {node.width}; ++j) {{"] if node.width else []
        yield
        self._lines += ["}"] if node.width else []

    @contextmanager
    def _rare_block(self, opening: str) -> Iterator[None]:
        """It repeats part of a short stage rather than have every step save a value for it."""
        unsaved = [x for x in self._homes if x not in self._saved and x.args and self._staged]
        homes = {node: self._homes.pop(node) for node in unsaved if node not in self._steady}
        self._done -= homes.keys()
        with self._block(opening):
            yield
        self._homes |= homes
        self._done |= homes.keys()

    @contextmanager
    def _block(self, opening: str) -> Iterator[None]:
        outer = set(self._done)
        self._lines.append(opening + " {")
        yield
        self._lines.append("}")
        # What a block computes is not there for later code, which may compute it again.
        for node in self._done - outer:
            self._homes.pop(node, None)
            self._saved.pop(node, None)
        self._done = outer


_FIRST = "start + group * GROUP + @ * LANES"


def tabulation(shared: list[Node]) -> Iterator[str]:
    """What all paths share is computed once a step, as a row of a table."""
    yield "static void tabulate(const Launch& a, i64 step, real* row) {"
    for node in reachable(shared):
        if node.op == "constant":
            value = literal(node)
        elif node.op == "parameter":
            value = f"a.parameters[{node.payload}]"
        elif node.op == "clock":
            value = f"a.clock[step * a.clock_width + {node.payload}]"
        else:
            value = formula(node, [f"s{arg.index}" for arg in node.args])
        yield f"const {SCALAR_TYPES[node.kind]} s{node.index} = {value};"
    yield from (f"row[{slot}] = s{node.index};" for slot, node in enumerate(shared))
    yield "}"


def formula(node: Node, args: list[str]) -> str:
    if node.op in _PATTERNS:
        return _PATTERNS[node.op].format(*args)
    return f"op_{node.op}({', '.join(args)})"


def literal(node: Node) -> str:
    value = float(node.payload)
    if math.isfinite(value):
        return value.hex()
    return '__builtin_nan("")' if math.isnan(value) else f"{'-' * (value < 0)}__builtin_inf()"
