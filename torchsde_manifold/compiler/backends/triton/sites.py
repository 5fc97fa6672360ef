"""Runs the program of a large system on a GPU.

One Triton program takes one path through all the steps of a launch, and its threads share the
sites. As on the CPU, each pass is a function of its own, and sizes and neighbours are data.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...graph.nodes import WORD, Node
from ...graph.passes import Action, Begin, Load, Pass, Plan, Store, Tape
from ...graph.program import Program
from ..protocol import Launch
from ..site_evaluator import SiteEvaluator
from ..site_tables import SiteTables
from . import toolchain
from .formulas import formula, literal
from .kernel import TritonKernel
from .source import Source, _from_real

# With more warps, a thread would have too few registers for a pass.
_MOST_WARPS, _NARROWEST_WARP = 8, 32
# The number of values in the memories of all programs together. Further paths take turns.
_ROOM = 2**26
_HELPERS = "copy, is_set, read_array, use_tape, write_array"


class SiteSource(Source):
    """Its `tape` is the whole memory of a path."""

    def __init__(self, program: Program) -> None:
        self._program, self._graph, self._plan = program, program.graph, Plan(program)
        live = program.live_nodes()
        self.keys = max((node.payload + 1 for node in live if node.op == "key"), default=0)
        ends = [node.payload + 1 for node in live if node.op == "parameter"]
        self.weights = max([0, *ends, *(sum(x.payload) for x in live if x.op == "vector")])
        self._table = {node: place for place, node in enumerate(self._plan.shared)}
        self.tape, self.table_width = self._plan.room, len(self._table)
        passes = [action for action in self._plan.actions if isinstance(action, Pass)]
        self.sites = max(passes, key=lambda x: x.width * len(x.nodes)).width if passes else 1
        needed = max(self.sites - 1, 0) // _NARROWEST_WARP
        self.warps = min(_MOST_WARPS, 1 << needed.bit_length())
        self._tables, self._bodies = SiteTables(self._plan), dict[str, int]()
        self._lines, self._depth, self._defined = [], 0, set()
        self.signatures = self._signatures()
        self.signatures["advance"]["numbers"] = "*i32"
        self._write_advance()
        self._write_tabulate()
        self.numbers = self._tables.tensor()
        self.statements = sum(body.count("\n") for body in self._bodies)
        self.text = "\n".join(
            [
                "import triton\nfrom triton.language import core",  # The interpreter looks for it.
                f"from {__package__}.site_memory import {_HELPERS}",
                f"WIDTH = tl.constexpr({self.table_width})",
                *(f"@triton.jit(noinline=True)\ndef pass{i}{x}" for x, i in self._bodies.items()),
                *self._lines,
                "",
            ]
        )

    def _write_advance(self) -> None:
        with self._function("advance"):
            self._line(f"SITES: tl.constexpr = BLOCK * {self.warps}")
            self._line("path = tl.program_id(0).to(tl.int64)")
            self._line(f"memory = tape + path * {self.tape}")
            with self._block("while path < paths"):
                self._line("number = path")
                with self._block("if numbered != 0"):
                    self._line("number = tl.load(rows + path)")
                self._line("number += first_path")
                self._write_actions(iter(self._plan.actions))
                self._line("path += tl.num_programs(0)")

    def _write_actions(self, actions: Iterator[Action]) -> None:
        """Up to the end of the present block."""
        for action in actions:
            if isinstance(action, Begin):
                with ExitStack() as block:
                    self._open(action, block)
                    self._write_actions(actions)
            elif isinstance(action, Pass | Load | Store | Tape):
                self._line(self._call(action))
            else:
                return

    def _open(self, begin: Begin, block: ExitStack) -> None:
        def enter(opening: str, *closing: str) -> None:
            block.enter_context(self._block(opening))
            block.callback(self._line, "; ".join(closing) or "pass")

        if begin.kind == "step":
            self._line("step = tl.full((), 0, tl.int64)")
            enter("while step < steps", "step += 1")
            self._line("task = tl.load(plan + step)")  # Twice the slot, plus one for a sample.
            self._line(f"copy(memory, table + {self.weights} + step * WIDTH, 1, WIDTH, SITES)")
        elif begin.loop is None:
            enter("if (task & 1) != 0" if begin.kind == "sampled" else "if task >= 0")
        elif (loop := begin.loop.payload).replays is None:
            self._count = f"count{begin.loop.index}"
            active = f"is_set(memory + {self._plan.home(self._graph.nodes[loop.carries[0]])})"
            self._line(f"{self._count} = tl.full((), 0, tl.int32)")
            self._line(f"goes_on = {active}")
            goes_on = f"({self._count} < {loop.limit}) & goes_on"
            enter(f"while {goes_on}", f"{self._count} += 1", f"goes_on = {active}")
        else:
            self._count = f"count{begin.loop.index}"
            self._line(f"{self._count} = count{loop.replays}")
            enter(f"while {self._count} > 0")
            self._line(f"{self._count} -= 1")

    def _call(self, action: Pass | Load | Store | Tape) -> str:
        if isinstance(action, Pass):
            body = _Body(action, self._tables, self._graph.real)
            number = self._bodies.setdefault(body.text, len(self._bodies))
            operands = f"numbers + {self._tables.add(body.operands)}"
            return f"pass{number}({', '.join(['memory', operands, *body.arguments])}, SITES)"
        operands = f"memory, numbers + {self._tables.operands(action)}"
        if isinstance(action, Tape):
            return f"use_tape({operands}, {self._count}, {action.swaps}, SITES)"
        if isinstance(action, Store):
            row = "(task >> 1)" if action.is_output else "0"
            return f"write_array({operands}, numbers, {_row(action.array, row)}, SITES)"
        place = action.leaf.payload[0]
        if action.leaf.op == "vector":
            return f"read_array({operands}, table + {place}, 1, SITES)"
        row = "step" if place in self._program.stepped else "0"
        return f"read_array({operands}, {_row(place, row)}, SITES)"


class SiteKernel(TritonKernel):
    source: SiteSource
    _writer = SiteSource

    def build_time(self) -> float:
        return 0.0 if self.is_built or self._failure else 2 + 4e-3 * self.source.statements

    def _grid(self, functions: toolchain.Functions, launch: Launch) -> tuple[int, int, int]:
        source = self.source
        programs = min(launch.paths, max(1, _ROOM // source.tape))
        block = functions.block(-(-source.sites // source.warps) or 1, launch.parameters.device)
        return programs, block, programs * source.tape

    def _constants(self, device: torch.device) -> list[Tensor]:
        if device not in self._numbers:
            self._numbers[device] = self.source.numbers.to(device)
        return [self._numbers[device]]

    @cached_property
    def _numbers(self) -> dict[torch.device, Tensor]:
        return {}

    @cached_property
    def _evaluator(self) -> SiteEvaluator:  # type: ignore[override]
        return SiteEvaluator(self.program)


class _Body:
    """A pass from its list of arguments on. Nothing in it is named by its place in the graph."""

    def __init__(self, action: Pass, tables: SiteTables, real: str) -> None:
        self._tables, self._setup, self._lines = tables, list[str](), list[str]()
        self.operands, self.arguments = [max(action.width, 1)], {"numbers": None}
        self._names: dict[Node, str] = {}
        self._neighbours: dict[int, str] = {}
        self._loads = set(action.loads)
        for node in action.nodes:
            self._name(node)
        # All is read before anything is written, since a pass may update its own input.
        values = [*map(self._name, action.stores.values())]
        for target, value in zip(action.stores, values, strict=True):
            pointer = self._operand("memory", tables.locate(target)[0])
            self._lines.append(f"tl.store({pointer} + i, {value}.to(tl.float{real[1:]}), valid)")
        loop = [
            "valid = first + tl.arange(0, SITES) < sites",
            "i = tl.minimum(first + tl.arange(0, SITES), sites - 1)",
            *self._lines,
            "first += SITES",
        ]
        lines = [
            f"(memory, operands, {', '.join(self.arguments)}, SITES: tl.constexpr):",
            "sites = tl.load(operands)",
            *self._setup,
            "zero = tl.full((SITES,), 0, tl.int32)",
            "first = 0",
            "while first < sites:",
            *(f"    {line}" for line in loop),
            "tl.debug_barrier()",
        ]
        self.text = "\n    ".join(lines)

    def _name(self, node: Node) -> str:
        if node not in self._names:
            value = self._value(node)
            self._names[node] = f"v{len(self._names)}"
            self._lines.append(f"{self._names[node]} = {value}")
        return self._names[node]

    def _value(self, node: Node) -> str:
        if node.op == "constant":
            return literal(node.payload, node.kind)
        if node in self._loads:
            return _from_real(f"tl.load({self._address(node)})", node.kind)
        if node.kind == WORD and not node.args:
            return self._word(node)
        return formula(node, [*map(self._name, node.args)])

    def _address(self, node: Node) -> str:
        home, sites = self._tables.locate(node)
        pointer = self._operand("memory", home)
        if not node.width or (sites == np.arange(len(sites))).all():
            return f"{pointer} + {'i' if node.width else 'zero'}"
        place = self._tables.add(sites)
        if place not in self._neighbours:
            self._neighbours[place] = name = f"j{len(self._neighbours)}"
            self._lines.append(f"{name} = tl.load({self._operand('numbers', place)} + i)")
        return f"{pointer} + {self._neighbours[place]}"

    def _word(self, leaf: Node) -> str:
        """One of the inputs of the random generator."""
        if leaf.op == "site":
            return f"i.to(tl.uint32) + {literal(leaf.payload[0], WORD)}"
        if leaf.op == "path":
            names, value = ["number"], f"(number >> {leaf.payload})"
        elif leaf.op == "step":
            names = ["first_step", "step"]
            value = "((first_step + step) * {} + {})".format(*leaf.payload)
        else:
            names, value = [f"key{leaf.payload}"], f"key{leaf.payload}"
        self.arguments |= dict.fromkeys(names)
        return f"(zero + {value}).to(tl.uint32)"

    def _operand(self, base: str, number: int) -> str:
        position = len(self.operands)
        self.operands.append(number)
        self._setup.append(f"p{position} = {base} + tl.load(operands + {position})")
        return f"p{position}"


def _row(array: int, row: str) -> str:
    """The address and the stride of one path's values."""
    return f"a{array} + {row} * a{array}_row + path * a{array}_path, a{array}_column"
