"""Runs a program on the CPU, as a compiled C++ kernel."""

import ctypes
from array import array
from collections.abc import Sequence
from functools import cache, cached_property
from pathlib import Path

import torch
from torch import Tensor

from ...graph.nodes import F64
from ...graph.program import Program
from ..interpreter import Interpreter
from ..launch import Launch
from . import toolchain
from .source import Source

# Below this many scalar operations, waking a second thread costs more than it saves.
_PARALLEL_WORK = 300_000
# Each shard of the batch sums into a row of its own. Short sums are accurate, and few rows cheap.
_ROOM_FOR_TOTALS = 2**15
_GROUPS_PER_SHARD = 256


class NativeKernel:
    """It is interpreted until it is built."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self._source = Source(program)
        self._dtype = torch.float64 if program.graph.real == F64 else torch.float32
        self._library: ctypes.CDLL | None = None
        self.statements, self.operations = self._source.size, self._source.operations

    @property
    def is_built(self) -> bool:
        return self._library is not None

    def build_time(self) -> float:
        """A guess, in seconds, at what `build` would take."""
        if self.is_built or toolchain.is_cached(self._source.text):
            return 0.0
        return 0.2 + 6e-4 * self.statements * self._source.copies

    def build(self) -> None:
        if self._library is None:
            library = toolchain.load(self._source.text)
            lanes = library.lanes()
            for op in {node.op for node in self.program.graph.nodes if node.varying}:
                if hasattr(library, f"vector_{op}"):
                    routine = _vector_routine(op, self._dtype, lanes)
                    ctypes.c_void_p.in_dll(library, f"vector_{op}").value = routine
            library.run.argtypes, library.run.restype = [ctypes.c_void_p], None
            self._lanes, self._library = lanes, library

    def __call__(
        self, inputs: Sequence[Tensor], clock: Sequence[Tensor], parameters: Tensor
    ) -> list[Tensor]:
        """One step. Returns the outputs, then the totals if the program has any."""
        inputs = [x.resolve_neg() for x in inputs]
        model, program = inputs[0], self.program
        paths = model.shape[0]
        outputs = [model.new_empty(paths, len(nodes)) for nodes in program.outputs]
        launch = Launch([*inputs, *outputs], paths, parameters, [t.item() for t in clock], [0])
        totals = self.run(launch)
        return outputs if totals is None else [*outputs, totals]

    def run(self, launch: Launch) -> Tensor | None:
        """Fill the outputs among the arrays. Returns the totals, if the program has any."""
        for x in launch.arrays:
            if x.dtype != self._dtype or not x.is_cpu:
                raise TypeError(f"A CPU kernel for {self._dtype} got {x.dtype} on {x.device}.")
        if self._library is None:
            return self._interpreter.run(launch)
        paths, steps, source = launch.paths, len(launch.slots), self._source
        threads = torch.get_num_threads() if paths * steps * self.operations > _PARALLEL_WORK else 1
        shard, model = self._shard(paths, threads), launch.arrays[0]
        weights = work = totals = launch.parameters  # Any address will do for those not used.
        if source.work:
            weights, work = (
                weights.to(self._dtype),
                model.new_empty(threads, source.work, self._lanes),
            )
        if count := self.program.total_count:
            totals = model.new_zeros(-(-paths // shard), count)
        clock, table = array("d", launch.clock), array("d", bytes(8 * steps * source.table_width))
        slots, samples, keys = (array("q", x) for x in (launch.slots, launch.samples, launch.keys))
        # The layout of `Launch` in runtime.hpp.
        fields = [paths, steps, threads, launch.first_path, launch.first_step, len(clock) // steps]
        fields += [shard, _address(clock), *map(_address, (slots, samples, keys)), _address(table)]
        fields += [x.data_ptr() for x in (launch.parameters, weights, work, totals)]
        for x in launch.arrays:
            fields += (
                (x.data_ptr(), *x.stride()) if x.dim() == 3 else (x.data_ptr(), 0, *x.stride())
            )
        packed = array("q", fields)
        self._library.run(_address(packed))
        return totals.sum(0, dtype=torch.float64) if count else None

    @cached_property
    def _interpreter(self) -> Interpreter:
        return Interpreter(self.program)

    def _shard(self, paths: int, threads: int) -> int:
        group, count = self._lanes * self._source.copies, self.program.total_count
        if not count:
            return group * min(self._source.tile, -(-paths // (group * threads)))
        rows = threads * max(1, _ROOM_FOR_TOTALS // (count * threads))
        return group * min(_GROUPS_PER_SHARD, -(-paths // (group * rows)))


def _address(values: "array[int] | array[float]") -> int:
    return values.buffer_info()[0]


def _vector_routine(op: str, dtype: torch.dtype, lanes: int) -> int | None:
    """The address of SLEEF's routine, accurate to about one unit in the last place."""
    name = f"Sleef_{op}{'d' if dtype == torch.float64 else 'f'}{lanes}"
    for accuracy in ("_u10", "_u15", ""):
        if routine := getattr(_torch_library(), name + accuracy, None):
            return ctypes.cast(routine, ctypes.c_void_p).value
    return None


@cache
def _torch_library() -> ctypes.CDLL | None:
    path = next(Path(torch.__file__).parent.glob("lib/libtorch_cpu.*"), None)
    return None if path is None else ctypes.CDLL(str(path))
