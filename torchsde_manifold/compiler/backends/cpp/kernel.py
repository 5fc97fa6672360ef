"""Runs a program on the CPU, as a compiled C++ kernel."""

import ctypes
from array import array
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property
from pathlib import Path

import torch
from torch import Tensor

from ..evaluator import Evaluator
from ..libraries import NUMPY
from ..protocol import Kernel, Launch
from . import toolchain
from .source import Source

# Below so many scalar operations, a second thread costs more than it saves. OpenMP only wakes one.
_WORK_TO_WAKE, _WORK_TO_START = 300_000, 10_000_000
# Each shard of the batch sums into a row of its own. Short sums are accurate, and few rows cheap.
_ROOM_FOR_TOTALS = 2**15
_GROUPS_PER_SHARD, _TERMS_PER_TOTAL = 256, 4096


class NativeKernel(Kernel):
    """It is evaluated in NumPy until it is built."""

    name, devices, interprets = "cpp", ("cpu",), True
    _library: ctypes.CDLL | None = None

    @property
    def is_built(self) -> bool:
        return self._library is not None

    def build_time(self) -> float:
        if self.is_built or toolchain.is_cached(self.source.text):
            return 0.0
        return 0.2 + 6e-4 * self.statements * self.source.copies

    def build(self) -> None:
        if self._library is None:
            library = toolchain.load(self.source.text)
            lanes = library.lanes()
            for op in {node.op for node in self.program.graph.nodes if node.varying}:
                if hasattr(library, f"vector_{op}"):
                    routine = _vector_routine(op, self.dtype, lanes)
                    ctypes.c_void_p.in_dll(library, f"vector_{op}").value = routine
            library.run.argtypes = library.prepare.argtypes = [ctypes.c_void_p]
            library.work.argtypes = [ctypes.c_void_p, ctypes.c_int]
            self._lanes, self._has_threads = lanes, bool(library.has_threads())
            self._library = library

    def run(self, launch: Launch) -> Tensor | None:
        self._check(launch)
        if (library := self._library) is None:
            return self._evaluator.run(launch)
        paths, steps, source = launch.paths, len(launch.slots), self.source
        least = _WORK_TO_WAKE if self._has_threads else _WORK_TO_START
        threads = torch.get_num_threads() if paths * steps * self.operations > least else 1
        shard, model = self._shard(paths, steps, threads), launch.arrays[0]
        weights = work = totals = launch.parameters  # Any address will do for those not used.
        if source.work:
            weights, work = (
                weights.to(self.dtype),
                model.new_empty(threads, source.work, self._lanes),
            )
        if count := self.program.total_count:
            totals = model.new_zeros(-(-paths // shard), count)
        times = launch.clock
        clock = array("d", times.tolist() if isinstance(times, Tensor) else times)
        table, taken = array("d", bytes(8 * steps * source.table_width)), array("q", [0])
        slots, samples, keys = (array("q", x) for x in (launch.slots, launch.samples, launch.keys))
        rows = None if launch.rows is None else launch.rows.contiguous()
        # The layout of `Launch` in runtime.hpp.
        fields = [paths, steps, threads, launch.first_path, launch.first_step, len(clock) // steps]
        fields += [shard, _address(clock), *map(_address, (slots, samples, keys))]
        fields += [0 if rows is None else rows.data_ptr(), _address(taken), _address(table)]
        fields += [x.data_ptr() for x in (launch.parameters, weights, work, totals)]
        for x in launch.arrays:
            fields += (
                (x.data_ptr(), *x.stride()) if x.dim() == 3 else (x.data_ptr(), 0, *x.stride())
            )
        packed = array("q", fields)
        if threads == 1 or self._has_threads:
            library.run(_address(packed))
        else:
            library.prepare(_address(packed))
            # The threads hold the memory that they use, in case the caller is interrupted.
            memory = (
                launch,
                packed,
                clock,
                table,
                taken,
                slots,
                samples,
                keys,
                rows,
                weights,
                work,
                totals,
            )
            with ThreadPoolExecutor(threads) as pool:
                for thread in range(threads):
                    pool.submit(lambda i, _: library.work(_address(packed), i), thread, memory)
        return totals.sum(0, dtype=torch.float64) if count else None

    @cached_property
    def source(self) -> Source:
        return Source(self.program)

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self.program, NUMPY)

    def _shard(self, paths: int, steps: int, threads: int) -> int:
        group, count = self._lanes * self.source.copies, self.program.total_count
        if not count:
            return group * min(self.source.tile, -(-paths // (group * threads)))
        rows = threads * max(1, _ROOM_FOR_TOTALS // (count * threads))
        most = min(_GROUPS_PER_SHARD, max(1, _TERMS_PER_TOTAL // steps))
        return group * min(most, -(-paths // (group * rows)))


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
