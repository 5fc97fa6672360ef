"""Writes a program as two Triton functions.

`tabulate` computes what all paths share, in float64, and leaves it in a table in the precision of
the state. In `advance`, one thread then keeps one path in its registers through all the steps.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from ...graph.detour import Detour, find_detour
from ...graph.nodes import BOOL, F32, F64, MATRIX, Node, reachable
from ...graph.program import Program
from . import layers
from .formulas import TYPES, formula, literal

_INTEGER = "i64"
_WARPS_FOR_LAYERS = 4


class Source:
    """The text of a kernel, with the sizes that its caller must know.

    Attributes:
        signatures: For each function, the type of each argument but the last, which is BLOCK.
        weights: How many parameters lie at the start of the table.
        table_width: The length of each row that follows them. There is one for each step.
        tape: How many values of each path its loops keep, for the gradient to replay.
        keys: How many round keys of the noise it takes.
    """

    def __init__(self, program: Program) -> None:
        self._program, self._graph = program, program.graph
        live = program.live_nodes()
        layers.require_fit(live)
        # One warp alone needs no barrier to end a loop.
        self.warps = _WARPS_FOR_LAYERS if any(node.width for node in live) else 1
        self.keys = max((node.payload + 1 for node in live if node.op == "key"), default=0)
        self.weights = max(map(_end_in_parameters, live), default=0)
        self._replayed = {node.payload.replays for node in live if node.op == "loop"}
        self._results = [node for node in live if node.op == "result"]
        self._detour = find_detour(program)
        self._lines: list[str] = []
        self._depth = self.tape = 0
        self._defined: set[Node | str] = set()
        self._table: dict[Node, int] = {}
        self._tapes: dict[int, int] = {}  # Where that of each loop begins.
        self.signatures = self._signatures()
        self._write_advance()
        self.table_width = len(self._table)
        self._write_tabulate()
        sizes = f"WIDTH = tl.constexpr({self.table_width})\nTAPE = tl.constexpr({self.tape})"
        self.text = "\n".join([sizes, *self._lines, ""])

    def _signatures(self) -> dict[str, dict[str, str]]:
        program, real = self._program, f"*fp{self._graph.real[1:]}"
        advance = dict.fromkeys(("table", "tape", "totals"), real)
        advance |= dict.fromkeys(("plan", "rows"), "*i64")
        numbers = ("paths", "steps", "first_path", "first_step", "numbered")
        advance |= dict.fromkeys([*numbers, *(f"key{i}" for i in range(self.keys))], _INTEGER)
        for i in range(len(program.inputs) + len(program.outputs) + len(program.carried)):
            advance[f"a{i}"] = real
            advance |= {f"a{i}_{axis}": _INTEGER for axis in ("row", "path", "column")}
        tabulate = {"table": real, "parameters": "*fp64", "clock": "*fp64"}
        return {"advance": advance, "tabulate": tabulate | {"steps": _INTEGER, "times": _INTEGER}}

    def _write_tabulate(self) -> None:
        with self._function("tabulate"):
            self._line("i = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)")
            mask = f"i < {self.weights}"
            self._line(f"tl.store(table + i, tl.load(parameters + i, {mask}).to(REAL), {mask})")
            self._line("step = tl.minimum(i, steps - 1)")
            for node in reachable(self._table):
                if node.op == "constant":
                    value = literal(node.payload, node.kind)
                elif node.op == "parameter":
                    value = f"tl.broadcast_to(tl.load(parameters + {node.payload}), (BLOCK,))"
                elif node.op == "clock":
                    value = f"read(clock + step * times + {node.payload}, None)"
                else:
                    value = formula(node, [f"s{arg.index}" for arg in node.args])
                self._line(f"s{node.index} = {value}")
            self._line(f"row = table + {self.weights} + i * WIDTH")
            for node, place in self._table.items():
                self._line(f"write(row + {place}, s{node.index}.to(REAL), i < steps)")

    def _write_advance(self) -> None:
        program = self._program
        with self._function("advance"):
            self._line("program = tl.program_id(0).to(tl.int64)")
            self._line(f"sums = totals + program * {program.total_count}")
            self._line("notes = tape + program * TAPE * BLOCK + tl.arange(0, BLOCK)")
            self._line("first = program * BLOCK")
            if not (program.total_count or self._replayed - {None}):
                self._write_block()
                return
            # There is memory only for so many tapes and rows of totals, so blocks take turns.
            with self._block("while first < paths"):
                self._write_block()
                self._line("first += tl.num_programs(0).to(tl.int64) * BLOCK")

    def _write_block(self) -> None:
        program = self._program
        updates, samples = program.updates(sampled=False), program.updates(sampled=True)
        arrays = iter(range(len(program.inputs), len(program.inputs) + len(program.results())))
        self._line("valid = first + tl.arange(0, BLOCK) < paths")
        # Lanes past the end of the batch repeat its last path.
        self._line("path = tl.minimum(first + tl.arange(0, BLOCK), paths - 1)")
        if self.keys:
            self._line("number = path")
            with self._block("if numbered != 0"):
                self._line("number = read(rows + path, None)")
            self._line("number += first_path")
        self._define([*updates, *samples])
        self._line("step = tl.full((), 0, tl.int64)")
        with self._block("while step < steps"):
            self._line(f"row = table + {self.weights} + step * WIDTH")
            self._line("task = tl.load(plan + step)")  # Twice the slot, plus one for a sample.
            self._compute(program.step_nodes())
            for leaf, node in program.totals.items():
                if leaf.op == "parameter":  # The terms of a matrix's total have added themselves.
                    total = f"tl.sum(tl.where(valid, {self._ref(node)}, 0), 0)"
                    self._line(f'tl.atomic_add(sums + {leaf.payload}, {total}, sem="relaxed")')
            if samples:
                with self._block("if (task & 1) != 0"):
                    self._compute([*samples.values()])
                    self._assign(samples)
            with self._block("if task >= 0"):
                self._line("slot = task >> 1")
                self._compute(program.stored_nodes())
                for nodes in program.outputs:
                    self._store(next(arrays), "slot", nodes)
            self._assign(updates)
            self._line("step += 1")
        for slot in program.carried:
            self._store(next(arrays), "0", program.inputs[slot])

    def _store(self, array: int, row: str, nodes: list[Node]) -> None:
        for column, node in enumerate(nodes):
            self._line(f"write({_address(array, row, column)}, {self._ref(node)}, valid)")

    def _compute(self, roots: list[Node]) -> None:
        if self._detour and not self._detour.usual.keys().isdisjoint(self._pending(roots)):
            self._write_detour(self._detour)
        self._define(roots)

    def _write_detour(self, detour: Detour) -> None:
        """A block without stragglers skips their loops, and all that serves them."""
        self._define(detour.entries())
        for node, usual in detour.usual.items():
            self._line(f"u{node.index} = {self._whole(usual, node)}")
        with self._block(f"if {self._any(detour.condition)}"):
            self._define(detour.usual)
            self._lines_for("u{0} = v{0}", detour.usual)
        self._lines_for("v{0} = u{0}", detour.usual)
        self._defined.update(detour.usual)

    def _pending(self, roots: Iterable[Node]) -> list[Node]:
        return reachable(roots, lambda x: x.varying and x not in self._defined)

    def _define(self, roots: Iterable[Node]) -> None:
        for node in self._pending(roots):
            if node.op == "loop":
                self._write_loop(node)
                self._keep_results(node)
            elif node.op == "outer":
                self._line(layers.add_outer(node, *map(self._ref, node.args)))
            elif node.kind != MATRIX and node.op != "result":
                self._line(f"v{node.index} = {self._value(node)}")
            self._defined.add(node)

    def _value(self, node: Node) -> str:
        op, place, args = node.op, node.payload, node.args
        if op == "column":
            row = "step" if place[0] in self._program.stepped else "0"
            return f"read({_address(place[0], row, place[1])}, None)"
        if op == "key":
            return f"key{place}.to(tl.uint32)"
        if op == "path":
            return f"(number >> {place}).to(tl.uint32)"
        if op == "step":
            return f"((first_step + step) * {place[0]} + {place[1]}).to(tl.uint32)"
        if op == "element":
            return self._columns(self._ref(args[0]), layers.padded(args[0].width), place)
        if op == "sum":
            return f"tl.sum({layers.cleared(self._ref(args[0]), args[0].width)}, 1)"
        if op == "dense":
            return layers.dense(node, self._ref(args[1]))
        if op == "pack":
            if len(set(args)) == 1:
                return self._whole(args[0], node)
            zero = self._name(f"tl.full((BLOCK,), 0, {TYPES[node.kind]})", f"zero_{node.kind}")
            return layers.packed([self._whole(arg, arg) for arg in args], zero)
        return formula(node, [self._operand(arg, node) for arg in args])

    def _columns(self, tile: str, width: int, column: int) -> str:
        """One column of a tile, by splitting it into its even and odd columns again and again."""
        if width == 1:
            return f"tl.reshape({tile}, (BLOCK,))"
        if f"{tile}_0" not in self._defined:
            self._defined.add(f"{tile}_0")
            self._line(
                f"{tile}_0, {tile}_1 = tl.split(tl.reshape({tile}, (BLOCK, {width // 2}, 2)))"
            )
        return self._columns(f"{tile}_{column % 2}", width // 2, column // 2)

    def _write_loop(self, node: Node) -> None:
        loop, count = node.payload, f"count{node.index}"
        carries, updates = self._graph.at(loop.carries), self._graph.at(loop.updates)
        self._assign(dict(zip(carries, node.args, strict=False)))
        self._defined.update(carries)
        if loop.replays is None:
            self._line(f"{count} = tl.full((), 0, tl.int32)")
            # Within an `if`, Triton 3.2 refuses a reduction in the condition of a loop.
            self._line(decide := f"more{node.index} = {self._any(carries[0])}")
            with self._block(f"while ({count} < {loop.limit}) & more{node.index}"):
                if node.index in self._replayed:
                    self._tapes[node.index] = self.tape
                    self.tape += loop.limit * len(carries)
                    for carry, note in self._notes(node, count):
                        self._line(f"write({note}, v{carry.index}.to(REAL), None)")
                self._define(updates)
                self._assign(dict(zip(carries, updates, strict=True)))
                self._line(f"{count} += 1")
                self._line(decide)
            return
        self._line(f"{count} = count{loop.replays}")
        with self._block(f"while {count} > 0"):
            self._line(f"{count} -= 1")
            # One thread may have written what another reads, or will write over it later.
            self._line("tl.debug_barrier()")
            replayed = [*self._notes(self._graph.nodes[loop.replays], count)]
            for carry, note in replayed:
                self._line(f"v{carry.index} = {_from_real(f'read({note}, None)', carry.kind)}")
            self._line("tl.debug_barrier()")
            # The forward loop's own values are out of scope, so they are computed again.
            self._define(updates)
            self._assign(dict(zip(carries, updates, strict=True)))

    def _keep_results(self, loop: Node) -> None:
        """Even those that are needed only later, since a replay writes over the carries."""
        for node in self._results:
            if node.args[0] is loop and node.kind != MATRIX:
                self._line(f"v{node.index} = v{loop.payload.carries[node.payload]}")
                self._defined.add(node)

    def _notes(self, loop: Node, count: str) -> Iterator[tuple[Node, str]]:
        """Each carry of a loop, with its address on the tape."""
        carries = self._graph.at(loop.payload.carries)
        for place, carry in enumerate(carries, self._tapes[loop.index]):
            yield carry, f"notes + ({count} * {len(carries)} + {place}) * BLOCK"

    def _assign(self, values: dict[Node, Node]) -> None:
        """All at once, since one target may be another's new value."""
        values = {target: value for target, value in values.items() if target.kind != MATRIX}
        for target, value in values.items():
            self._line(f"n{target.index} = {self._whole(value, target)}")
        self._lines_for("v{0} = n{0}", values)

    def _any(self, mask: Node) -> str:
        return f"tl.max({self._whole(mask, mask)}.to(tl.int32), 0) != 0"

    def _whole(self, node: Node, like: Node) -> str:
        """With the full shape of `like`: a variable must keep its shape through a loop."""
        if node.varying and node.width == like.width:
            return self._ref(node)
        shape = f"(BLOCK, {layers.padded(like.width)})" if like.width else "(BLOCK,)"
        return f"tl.broadcast_to({self._operand(node, like)}, {shape})"

    def _operand(self, node: Node, user: Node) -> str:
        by_path = not node.width and (node.varying or node.kind == BOOL)
        return self._ref(node) + "[:, None]" * bool(user.width and by_path)

    def _ref(self, node: Node) -> str:
        if node.varying:
            return f"v{node.index}"
        source = node.args[0] if node.op == "cast" and node.kind == F32 else node
        if node.op == "constant" and node.kind != BOOL:
            return self._name(literal(node.payload, node.kind), f"s{node.index}")
        if source.op == "parameter":
            value = f"tl.load(table + {source.payload})"
        else:
            value = f"tl.load(row + {self._table.setdefault(node, len(self._table))})"
        if node.kind == BOOL:  # The interpreter cannot broadcast the result of a comparison.
            value = f"tl.broadcast_to({value}, (BLOCK,))"
        return self._name(_from_real(value, node.kind), f"s{node.index}")

    def _name(self, value: str, name: str) -> str:
        if name not in self._defined:
            self._defined.add(name)
            self._line(f"{name} = {value}")
        return name

    def _line(self, text: str) -> None:
        self._lines.append("    " * self._depth + text)

    def _lines_for(self, pattern: str, nodes: Iterable[Node]) -> None:
        for node in nodes:
            self._line(pattern.format(node.index))

    @contextmanager
    def _function(self, name: str) -> Iterator[None]:
        types = self.signatures[name]
        arguments = [x + ": tl.int64" * (kind == _INTEGER) for x, kind in types.items()]
        with self._block(f"def {name}({', '.join(arguments)}, BLOCK: tl.constexpr)"):
            self._line(f"REAL: tl.constexpr = {TYPES[self._graph.real]}")
            for argument in (x for x, kind in types.items() if kind == _INTEGER):
                # The interpreter ignores annotations.
                self._line(f"{argument} = {argument}.to(tl.int64)")
            yield

    @contextmanager
    def _block(self, opening: str) -> Iterator[None]:
        """What a block computes is not there for later code, which may compute it again."""
        outer = set(self._defined)
        self._line(opening + ":")
        start = len(self._lines)
        self._depth += 1
        yield
        self._depth -= 1
        if self._depth:
            self._rename(self._defined - outer, start)
        self._defined = outer

    def _rename(self, values: set[Node | str], start: int) -> None:
        """Triton up to 3.4 crashes if a name from an inner block is later used again in a loop."""
        names = (x if isinstance(x, str) else f"v{x.index}" for x in values)
        new = {name: f"{name}_at{start}" for name in names}
        self._lines[start:] = [
            re.sub(r"\w+", lambda word: new.get(word[0], word[0]), x) for x in self._lines[start:]
        ]


def _address(array: int, row: str, column: int) -> str:
    return f"a{array} + ({row} * a{array}_row + {column} * a{array}_column) + path * a{array}_path"


def _from_real(value: str, kind: str) -> str:
    return f"{value} != 0" if kind == BOOL else value if kind == F64 else f"{value}.to(tl.float32)"


def _end_in_parameters(node: Node) -> int:
    if node.op == "matrix":
        return int(node.payload.span.stop)
    return int(node.payload + 1) if node.op == "parameter" else 0
