"""Runs a program on the CPU, as a compiled C++ kernel."""

import ctypes
from array import array
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from . import toolchain
from .cpp import Source
from .graph import F64, Program

# Below this many scalar operations, waking a second thread costs more than it saves.
_PARALLEL_WORK = 300_000
_ONLY_SLOT = array("q", [0])


class NativeKernel:
    def __init__(self, program: Program) -> None:
        self.program = program
        self._source = Source(program)
        self._dtype = torch.float64 if program.graph.real == F64 else torch.float32
        self._library: ctypes.CDLL | None = None
        self.size = self._source.size

    def build_time(self) -> float:
        """A guess, in seconds, at what `build` would take."""
        if self._library is not None or toolchain.is_cached(self._source.text):
            return 0.0
        return 0.2 + 5e-4 * self.size * self._source.copies

    def build(self) -> None:
        if self._library is None:
            library = toolchain.load(self._source.text)
            lanes = library.lanes()
            for op in {node.op for node in self.program.graph.nodes if node.varying}:
                if hasattr(library, f"vector_{op}"):
                    routine = _vector_routine(op, self._dtype, lanes)
                    ctypes.c_void_p.in_dll(library, f"vector_{op}").value = routine
            library.run.argtypes, library.run.restype = [ctypes.c_void_p], None
            self._group, self._library = lanes * self._source.copies, library

    def __call__(
        self, inputs: Sequence[Tensor], clock: Sequence[Tensor], parameters: Tensor
    ) -> list[Tensor]:
        """One step. Returns the outputs, then the totals if the program has any."""
        self.build()
        inputs = [x.resolve_neg() for x in inputs]
        model, program = inputs[0], self.program
        paths = model.shape[0]
        outputs = [model.new_empty(paths, len(nodes)) for nodes in program.outputs]
        if program.totals:
            outputs.append(model.new_zeros(-(-paths // self._group), len(program.totals)))
        times = array("d", [time.item() for time in clock])
        self._launch([*inputs, *outputs], paths, 1, parameters, _address(times), 0, _ONLY_SLOT)
        if program.totals:
            outputs[-1] = outputs[-1].sum(0, dtype=torch.float64)
        return outputs

    def scan(
        self,
        arrays: Sequence[Tensor],
        paths: int,
        clock: Tensor,
        parameters: Tensor,
        slots: Sequence[int],
        counters: tuple[int, int, Sequence[int]],
    ) -> None:
        """A step for each row of `clock`, writing into the outputs among `arrays`.

        Args:
            arrays: Inputs, outputs and final carried values.
            slots: For each step, the row of the outputs that it fills, or -1.
            counters: The first path, the first step and the round keys of the noise.
        """
        self.build()
        steps, width = clock.shape
        self._launch(arrays, paths, steps, parameters, clock.data_ptr(), width, slots, *counters)

    def _launch(
        self,
        arrays: Sequence[Tensor],
        paths: int,
        steps: int,
        parameters: Tensor,
        clock: int,
        clock_width: int,
        slots: Sequence[int],
        first_path: int = 0,
        first_step: int = 0,
        keys: Sequence[int] = (),
    ) -> None:
        assert self._library is not None
        threads = torch.get_num_threads() if paths * steps * self.size > _PARALLEL_WORK else 1
        table = array("d", bytes(8 * steps * self._source.table_width))
        slot_array, key_array = array("q", slots), array("q", keys)
        # The layout of `Launch` in runtime.hpp.
        fields = [paths, steps, threads, first_path, first_step, clock_width, parameters.data_ptr()]
        fields += [clock, _address(slot_array), _address(key_array), _address(table)]
        for x in arrays:
            if x.dtype != self._dtype or not x.is_cpu:
                raise TypeError(f"A CPU kernel for {self._dtype} got {x.dtype} on {x.device}.")
            fields += (
                (x.data_ptr(), *x.stride()) if x.dim() == 3 else (x.data_ptr(), 0, *x.stride())
            )
        launch = array("q", fields)
        self._library.run(_address(launch))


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
