"""Writes a program as C++ on the vector types of `runtime.hpp`.

A tile of paths stays in cache through all the steps of a call. It consists of groups, each one
vector of paths. The code is cut into stages, each a loop over the groups. A kernel with layers has
two vectors in place of a tile, and its stages end at the products of matrices, which take both.
Its stages are functions of their own. A very long kernel is written in the same way.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache
from importlib.resources import files

from ...graph.detour import Detour, find_detour
from ...graph.nodes import BOOL, F32, F64, MATRIX, WORD, Node, reachable
from ...graph.program import Program
from .layers import (
    Lifetimes,
    elementwise_args,
    is_activation,
    is_product,
    is_reduction,
    stored_layers,
)
from .schedule import gains_by_stages, instructions, longest_stage, split, steady_nodes, tile_size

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
        copies: The number of vectors that must be taken together.
        tile: How many times that number may be.
        work: The number of vectors in which each thread keeps its tapes and its layers.
    """

    def __init__(self, program: Program) -> None:
        self._program, self._graph = program, program.graph
        live = program.live_nodes()
        self._live, self._longest_stage = set(live), longest_stage(live)
        self._in_functions = self._longest_stage < math.inf or any(node.width for node in live)
        self._stored = stored_layers(live)
        self._staged = not self._in_functions and gains_by_stages(program)
        # Two vectors suit the blocks of a matrix product.
        self.copies = 2 if self._in_functions else 1
        self._detour = None if self._in_functions else find_detour(program)
        self._steady = dict.fromkeys(steady_nodes(program))
        replays = (node.payload.replays for node in live if node.op == "loop")
        self._replayed = self._graph.at(index for index in replays if index is not None)
        # A list among the lines is filled later, with what its stage must save for others.
        self._lines: list[str | list[str]] = []
        self._done: set[Node] = set()
        self._before_stage: set[Node] = set()
        self._homes: dict[Node, list[str]] = {}
        self._saved: dict[Node, Node] = {}  # In whose field each value is found.
        self._fields: dict[Node, None] = {}
        self._table: dict[Node, int] = {}
        self._lifetimes, self._stage_length = Lifetimes(), 0
        self._write_tile()
        body = [x for line in self._lines for x in ([line] if isinstance(line, str) else line)]
        self.table_width, self.work = len(self._table), 0
        self.tile = tile_size(len(self._fields)) if self._staged else 1
        declarations = [*self._declarations()]
        self.text = "\n".join(
            [
                f"#define KERNEL_BITS {self._graph.real[1:]}",
                header("runtime.hpp"),
                f"constexpr int COPIES = {self.copies}, GROUP = LANES * COPIES;",
                f"constexpr int TILE = {self.tile}, WIDTH = {self.table_width};",
                f"constexpr i64 WORK = {self.work};",
                header("layers.hpp") if self._in_functions else "",
                *tabulation([*self._table]),
                "static void advance(const Launch& a, i64 start, int groups, V* work) {",
                *declarations,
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
        for layer, offset in self._lifetimes.offsets().items():
            yield f"constexpr int w{layer.index} = {offset * self.copies};"
            self.work = max(self.work, (offset + layer.width) * self.copies)
        for loop in self._replayed:
            yield f"int turns{loop.index}[TILE * COPIES];"
            for carry in self._graph.at(loop.payload.carries):
                vector = VECTOR_TYPES[carry.kind]
                yield f"{vector}* tape{carry.index} = ({vector}*)work + {self.work};"
                self.work += loop.payload.limit * self.tile * self.copies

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
        self._open_stage()
        yield
        self._close_stage()

    @contextmanager
    def _between_stages(self) -> Iterator[None]:
        self._close_stage()
        yield
        self._open_stage()

    def _open_stage(self) -> None:
        # The compiler's time grows faster than the length of a function.
        self._lines.append(
            "[&]() SEPARATE { FOR_EACH_COPY {" if self._in_functions else "FOR_EACH_GROUP {"
        )
        self._before_stage, self._stage_length = set(self._done), 0

    def _close_stage(self) -> None:
        saves: list[str] = []
        self._lines += [saves, "} }();" if self._in_functions else "}"]
        self._homes.update(dict.fromkeys(self._done - self._before_stage, saves))

    def _write_detour(self, detour: Detour) -> None:
        """All groups get the usual values, and a set of bits marks those that need others.

        A branch for each group would often be mispredicted, and drain the pipeline.
        """
        self._lines.append("u32 stragglers = 0;")
        with self._stages(detour.entries()):
            self._keep(detour.usual)
            self._lines.append(f"stragglers |= u32(any({self._ref(detour.condition)})) << group;")
        # Computed again, it could round otherwise, and then a path would depend on its neighbours.
        self._save(detour.condition)
        lent = {usual: node for node, usual in detour.usual.items() if usual not in self._saved}
        self._saved.update(lent)
        with self._rare_block("FOR_EACH_GROUP_IN(stragglers)"):
            if rest := detour.rest:
                self._define(rest.entries())
                with self._block(f"if (__builtin_expect(!any({self._ref(rest.condition)}), 1))"):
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
            self._lines.append(f"{self._place(node)} = {self._ref(value)};")

    def _store(self, array: int, row: str, nodes: list[Node]) -> None:
        store = "store_by_call" if self._in_functions else "store"
        call = f"{store}(a.arrays[{array}], {row}, {_FIRST}"
        self._lines += [f"{call}, a.paths, {j}, {self._ref(x)});" for j, x in enumerate(nodes)]

    def _store_totals(self) -> None:
        for leaf, node in self._program.totals.items():
            if leaf.op == "parameter":  # The terms of a matrix's total have added themselves.
                total = f"total({_FIRST}, a.paths, {self._ref(node)})"
                self._lines.append(f"totals[{leaf.payload}] += {total};")

    def _pending(self, roots: Iterable[Node]) -> list[Node]:
        return reachable(
            roots, lambda x: x.varying and x not in self._done and x.op not in ("key", "step")
        )

    def _define(self, roots: Iterable[Node]) -> None:
        for node in self._pending(roots):
            self._lifetimes.tick()
            if node in self._done:
                continue
            self._stage_length += instructions(node)
            if self._stage_length > self._longest_stage:
                self._close_stage()
                self._open_stage()
            if node.op == "loop":
                self._write_loop(node)
            elif is_product(node):
                self._write_product(node)
            elif is_reduction(node):
                self._write_reduction(node)
            elif is_activation(node):
                places = f"&{self._ref(node.args[0], 0)}, &{self._ref(node, 0)}"
                self._lines.append(f"apply<{node.width}, op_{node.op}>({places});")
            elif node in self._stored:
                self._write_layer(node)
            elif not node.width and node.kind != MATRIX:
                self._declare(node)
            self._done.add(node)

    def _declare(self, node: Node) -> None:
        self._lines.append(f"{VECTOR_TYPES[node.kind]} {self._ref(node)} = {self._value(node)};")

    def _write_product(self, node: Node) -> None:
        left, right = node.args
        with self._between_stages():
            if node.op == "outer":
                offset, rows, columns = node.payload
                arguments = f"{self._layer(left)}, {self._layer(right)}, a.paths - start"
                self._lines.append(f"add_outer<{rows}, {columns}>({arguments}, totals + {offset});")
            else:
                strides = (1, node.width) if node.payload else (right.width, 1)
                sizes = ", ".join(map(str, (node.width, right.width, *strides)))
                arguments = f"{left.payload.offset}, {self._layer(right)}, {self._layer(node)}"
                self._lines.append(f"multiply<{sizes}>(a.weights + {arguments});")

    def _write_layer(self, node: Node) -> None:
        if node.op == "pack" and len(set(node.args)) > 1:
            self._lines += [
                f"{self._ref(node, j)} = {self._ref(x)};" for j, x in enumerate(node.args)
            ]
            return
        with self._over(node):
            self._declare_elements(node)
            self._lines.append(f"{self._ref(node)} = {self._value(node)};")

    def _write_reduction(self, node: Node) -> None:
        layer, total = node.args[-1], f"v{node.index}"
        weight = f"a.weights[{node.args[0].payload.offset} + j] * " if node.op == "dense" else ""
        self._lines.append(f"V {total} = {{}};")
        with self._over(layer):
            self._declare_elements(node)
            self._lines.append(f"{total} += {weight}{self._ref(layer)};")
        if node.width:
            self._lines.append(f"{self._ref(node, 0)} = {total};")

    def _declare_elements(self, user: Node) -> None:
        """Compute element j of each layer that `user` needs, and that is not in memory."""
        found, pending = set[Node](), elementwise_args(user)
        while pending:
            if (layer := pending.pop()) not in found and layer not in self._stored:
                found.add(layer)
                pending += elementwise_args(layer)
        for layer in sorted(found, key=lambda layer: layer.index):
            self._declare(layer)

    def _value(self, node: Node) -> str:
        if node.op == "column":
            slot, column = node.payload
            row = "step" if slot in self._program.stepped else "0"
            return f"load(a.arrays[{slot}], {row}, {_FIRST}, a.paths, {column})"
        if node.op == "result":
            return self._ref(self._graph.nodes[node.args[0].payload.carries[node.payload]])
        if node.op == "element":
            return self._ref(node.args[0], node.payload)
        if node.op == "dense":  # Of a layer with one element, as a bias is.
            matrix, x = node.args
            factor = self._ref(x.args[0]) if x.op == "pack" else self._ref(x, 0)
            return f"a.weights[{matrix.payload.offset} + j] * {factor}"
        if node.op == "path":
            return f"path_word(a, {_FIRST}, {node.payload})"
        value = formula(node, [self._ref(arg) for arg in node.args])
        return f"narrow({value})" if node.kind == F32 and self._graph.real == F64 else value

    def _write_loop(self, node: Node) -> None:
        """If stages are functions, a loop holds stages. Its carries then live in their fields."""
        graph, loop = self._graph, node.payload
        carries, updates = graph.at(loop.carries), graph.at(loop.updates)
        fields = {carry: carry for carry in carries if self._in_functions and not carry.width}
        self._saved |= fields
        for carry, initial in zip(carries, node.args, strict=False):
            if carry.kind != MATRIX:
                with self._over(carry):
                    declared = "" if self._in_functions else VECTOR_TYPES[carry.kind]
                    self._lines.append(f"{declared} {self._ref(carry)} = {self._ref(initial)};")
        with ExitStack() as stack:
            stack.enter_context(self._between_stages() if self._in_functions else nullcontext())
            stack.enter_context(self._block(self._loop_header(node)))
            stack.enter_context(self._stage() if self._in_functions else nullcontext())
            note = "[turn * TILE * COPIES + group]"
            for carry in carries if node in self._replayed else []:
                self._lines.append(f"tape{carry.index}{note} = {self._ref(carry)};")
            replayed = [] if loop.replays is None else graph.nodes[loop.replays].payload.carries
            self._lines += [f"const auto v{index} = tape{index}{note};" for index in replayed]
            self._done.update(carries, graph.at(replayed))
            self._define(updates)
            self._assign(carries, updates)
        # The carries do not outlast this stage, so all the results are taken now.
        self._saved |= fields
        self._done.add(node)
        results = (graph.result(node, position) for position in range(len(carries)))
        self._define(result for result in results if result in self._live)
        for carry in fields:
            del self._saved[carry]

    def _loop_header(self, node: Node) -> str:
        loop, group = node.payload, "0" if self._in_functions else "group"
        if loop.replays is not None:
            return f"for (int turn = turns{loop.replays}[{group}]; turn--;)"
        active, turn = f"v{loop.carries[0]}", "turn"
        if self._in_functions:
            active = " | ".join(f"saved[{i}].t{loop.carries[0]}" for i in range(self.copies))
        if node in self._replayed:
            turn = f"(turns{node.index}[{group}] = turn)"
        return f"for (int turn = 0; {turn} < {loop.limit} && any({active}); ++turn)"

    def _assign(self, targets: list[Node], values: list[Node]) -> None:
        """All at once, since a scalar may be another's new value. Layers are only running sums."""
        pairs = [pair for pair in zip(targets, values, strict=True) if pair[0].kind != MATRIX]
        for target, value in pairs:
            with self._over(target):
                name = self._ref(target) if target.width else f"const auto next{target.index}"
                self._lines.append(f"{name} = {self._ref(value)};")
        self._lines += [f"{self._ref(x)} = next{x.index};" for x, _ in pairs if not x.width]

    def _ref(self, node: Node, element: int | str = "j") -> str:
        if node in self._stored:
            return f"{self._layer(node)}[group * {node.width} + {element}]"
        if node.op == "step":
            return "word((a.first_step + step) * {} + {})".format(*node.payload)
        if node.op == "key":
            return f"word(a.keys[{node.payload}])"
        self._save(node)
        if node in self._saved:
            return self._place(self._saved[node])
        if node.varying:
            return f"v{node.index}"
        if node.kind == WORD:
            return f"word({node.payload}u)"
        if node.op == "constant":
            value = f"splat({literal(node)})"
        else:
            value = f"splat(row[{self._table.setdefault(node, len(self._table))}])"
        return f"({value} != 0)" if node.kind == BOOL else value

    def _layer(self, node: Node) -> str:
        self._lifetimes.use(node)
        return f"(({VECTOR_TYPES[node.kind]}*)work + w{node.index})"

    def _save(self, node: Node) -> None:
        """If an earlier stage computed it, have that stage keep it."""
        if node in self._homes and node not in self._saved and not node.width:
            self._saved[node] = node
            self._homes[node].append(f"{self._place(node)} = v{node.index};")

    def _place(self, node: Node) -> str:
        self._fields[node] = None
        return f"saved[group].t{node.index}"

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
        with self._lifetimes.repeated():
            yield
        self._lines.append("}")
        # What a block computes is not there for later code, which may compute it again.
        for node in self._done - outer:
            self._homes.pop(node, None)
            self._saved.pop(node, None)
        self._done = outer


_FIRST = "start + group * LANES"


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
