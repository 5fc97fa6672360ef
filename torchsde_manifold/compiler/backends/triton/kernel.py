"""Runs a program on a GPU, as a Triton kernel."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ....errors import warn
from ...graph.program import Program
from ..evaluator import Evaluator
from ..libraries import TORCH
from ..protocol import CompilerError, Kernel, Launch, columns
from ..trial import find_difference
from . import toolchain
from .source import Source

# The number of values in the tapes and the totals of all programs together.
_ROOM = 2**25


class TritonKernel(Kernel):
    """A launch never waits for the device, except the first, which is checked against torch.

    If that check fails, the kernel warns and carries on in torch's own operations. It then refuses
    to be built, so that later solves take another route.
    """

    name, devices = "triton", ("cuda", "cpu")
    _writer = Source

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self.source = self._writer(program)
        self._functions: toolchain.Functions | None = None
        self._failure: str | None = None
        self._tried: set[torch.device] = set()

    @property
    def is_built(self) -> bool:
        return self._functions is not None

    def build_time(self) -> float:
        if self.is_built or self._failure:
            return 0.0
        return 1 + 2e-3 * self.statements + 2e-3 * self.operations

    def build(self) -> None:
        if self._functions is None and self._failure is None:
            toolchain.import_triton()
            on_gpu = torch.cuda.is_available() and not toolchain.is_interpreting()
            try:
                functions = toolchain.Functions(self.source)
                # Triton compiles and loads a function at its first launch.
                self._launch(functions, self._dummy(torch.device("cuda" if on_gpu else "cpu")))
                self._functions = functions
            except torch.OutOfMemoryError:  # A later call may find room.
                raise
            except Exception as error:
                self._failure = _describe(error)
        if self._failure:
            raise CompilerError(self._failure)

    def run(self, launch: Launch) -> Tensor | None:
        self._check(launch)
        if launch.paths and not self._failure and launch.parameters.device not in self._tried:
            self._try(launch)
        if self._functions is None or not launch.paths:
            return self._evaluator.run(launch)
        return self._launch(self._functions, launch)

    def _try(self, launch: Launch) -> None:
        try:
            self.build()
            functions = self._functions
            assert functions is not None
            if difference := find_difference(
                self.program, lambda few: self._launch(functions, few), self._evaluator.run, launch
            ):
                raise CompilerError(f"a Triton kernel disagrees with torch: {difference}")
            self._tried.add(launch.parameters.device)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            self._functions, self._failure = None, _describe(error)
            warn(f"Running without a GPU kernel, which is much slower: {self._failure}.")

    def _launch(self, functions: toolchain.Functions, launch: Launch) -> Tensor | None:
        source, count, model = self.source, self.program.total_count, launch.arrays[0]
        paths, steps = launch.paths, len(launch.slots)
        programs, block, tapes = self._grid(functions, launch)
        plan, clock = _upload(launch)
        table = model.new_empty(source.weights + steps * source.table_width)
        tape = model.new_empty(tapes) if tapes else table
        totals = model.new_zeros(programs, count) if count else table
        if table.numel():
            entries = -(-max(source.weights, steps) // block)
            shared = [table, launch.parameters.contiguous(), clock, steps, len(clock) // steps]
            functions.launch("tabulate", entries, block, shared)
        rows = plan if launch.rows is None else launch.rows.contiguous()
        arguments = [table, tape, totals, plan, rows, paths, steps]
        arguments += [launch.first_path, launch.first_step, int(launch.rows is not None)]
        arguments += launch.keys[: source.keys]
        for x in launch.arrays:
            arguments += [x, *x.stride()] if x.dim() == 3 else [x, 0, *x.stride()]
        functions.launch("advance", programs, block, arguments + self._constants(model.device))
        return totals.sum(0, dtype=torch.float64) if count else None

    def _grid(self, functions: toolchain.Functions, launch: Launch) -> tuple[int, int, int]:
        """The number of programs, their BLOCK, and the length of all their tapes."""
        block = functions.block(launch.paths, launch.parameters.device)
        programs, tape = -(-launch.paths // block), self.source.tape * block
        if room := self.program.total_count + tape:
            programs = min(programs, max(1, _ROOM // room))
        return programs, block, programs * tape

    def _constants(self, device: torch.device) -> list[Tensor]:
        """The arguments that follow the arrays."""
        return []

    def _dummy(self, device: torch.device) -> Launch:
        """One step of one path, in which everything is zero."""
        program = self.program
        groups = *program.inputs, *program.outputs, *program.carried.values()
        arrays = [torch.zeros(1, columns(x), dtype=self.dtype, device=device) for x in groups]
        parameters = torch.zeros(self.source.weights, dtype=torch.float64, device=device)
        times = max((x.payload + 1 for x in program.graph.nodes if x.op == "clock"), default=0)
        return Launch(arrays, 1, parameters, [0] * times, [0], 0, 0, [0] * self.source.keys, [True])

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self.program, TORCH)


def _upload(launch: Launch) -> tuple[Tensor, Tensor]:
    """The task of each step and the clock, sent to the device in one copy that does not wait."""
    device, steps, clock = launch.parameters.device, len(launch.slots), launch.clock
    tasks = 2 * np.array(launch.slots, np.int64) + np.array(launch.samples or 0, np.int64)
    times = np.array(() if isinstance(clock, Tensor) else clock, np.float64)
    both = torch.from_numpy(np.concatenate([tasks, times.view(np.int64)]))
    if device.type != "cpu":
        both = both.pin_memory().to(device, non_blocking=True)
    if isinstance(clock, Tensor):
        return both, clock.contiguous().to(device, non_blocking=True)
    return both[:steps], both[steps:].view(torch.float64)


def _describe(error: Exception) -> str:
    if isinstance(error, CompilerError):
        return str(error)
    return f"Triton failed with {type(error).__name__}: {str(error).strip()[-400:]}"
