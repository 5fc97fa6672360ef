"""Runs one chunk of paths, and reduces its observables on their device as it goes."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..engine.inputs.preparation import Setup
from ..engine.inputs.states import failed_paths, is_finite
from ..engine.noise import CounterNoise
from ..engine.routes.divergence import Divergence
from .batches import Batch, StoppingBatch
from .moments import Moments, Tally, reduce_paths, widest_dtype
from .observables import Observables

# The numbers in a chunk's state, and in its buffer of observed values. A CPU should keep them in
# its cache, whereas a GPU needs some hundred thousand paths to be busy.
_CPU_STATE, _CPU_BUFFER = 2**18, 2**20
_DEVICE_STATE, _DEVICE_BUFFER = 2**23, 2**25
# The numbers in a chunk's noise matrices, which would otherwise outgrow a GPU's memory.
_MATRIX_ENTRIES = 2**28
# A kernel takes a second or so for this many steps of one coordinate.
_WORK_PER_SHORT_CHUNK = 2**27
_FEWEST_PATHS_PER_THREAD = 256


class ChunkRunner:
    """With `paired`, each path runs at dt/2 and at dt on the same Brownian motion."""

    def __init__(
        self, setup: Setup, observables: Observables, seed: int, paired: bool, extrapolate: bool
    ) -> None:
        system, grid = setup
        self._grid, self._observables, self._extrapolate = grid, observables, extrapolate
        equation = system.equation
        self._coordinates = equation.layout.size
        has_matrix = equation.noise_type != "diagonal" and not equation.functions.has_product
        self._matrix_entries = self._coordinates * equation.channels * has_matrix
        # The error of the stopping rule is of first order, whatever the method.
        self._order = 1 if system.riders else system.method.weak_order
        noise = CounterNoise(seed)
        levels = [(grid.halved(), noise), (grid, replace(noise, substeps=2))]
        kind = StoppingBatch if system.riders else Batch
        self._batches = [
            kind(system, *level, observables) for level in (levels if paired else [(grid, noise)])
        ]
        self._buffer = torch.empty(0)
        self._times: Tensor | None = None

    def nothing(self) -> Tally:
        columns = self._observables.columns * len(self._batches)
        return Tally(Moments.empty(len(self._grid.knots), columns))

    def largest_chunk(self, device: torch.device) -> int:
        state, buffer = _limits(device)
        limits = [
            (state, self._coordinates),
            (4 * buffer, self._observables.columns),
            (_MATRIX_ENTRIES, self._matrix_entries),
        ]
        return max(1, min(limit // per_path for limit, per_path in limits if per_path))

    def short_chunk(self, state: Tensor, repeats: float) -> int:
        """At most `len(state)` paths, and fewer if that ends a chunk sooner at no cost in speed."""
        routes = [batch.integrator(state, repeats).route for batch in self._batches]
        if not state.is_cpu or any(
            route.name != "fused" or not all(kernel.is_built for kernel in route.kernels)
            for route in routes
        ):
            return len(state)
        work = max(1, self._grid.steps) * self._coordinates * (2 * len(routes) - 1)
        fewest = _FEWEST_PATHS_PER_THREAD * torch.get_num_threads()
        return min(len(state), max(fewest, _WORK_PER_SHORT_CHUNK // work))

    def run(self, state: Tensor, first_path: int, repeats: float) -> Tally:
        """Without `until`, the host waits for a device once, at the end."""
        if self._times is None:
            self._times = torch.from_numpy(self._grid.knots).to(self._grid.dtype).to(state.device)
        times, batches, columns = self._times, self._batches, self._observables.columns
        integrators = [batch.integrator(state, repeats) for batch in batches]
        for batch, integrator in zip(batches, integrators, strict=True):
            integrator.divergence = Divergence()
            batch.begin(state, first_path)
        parts = [self._reduce(batches[0].observe(times[0]).repeat(len(batches), 1, 1, 1), 0)]
        stride = max(1, _limits(state.device)[1] // max(1, len(state) * columns))
        for knot in range(0, len(times) - 1, stride):
            ahead = times[knot + 1 : knot + 1 + stride]
            values = self._room((len(batches), len(ahead), columns, len(state)), state).mT
            for batch, out in zip(batches, values, strict=True):
                batch.advance(knot, ahead, out)
            parts.append(self._reduce(values, knot + 1))

        table, divergence = torch.cat(parts, 1), integrators[0].divergence
        counts = table.new_zeros(2)
        counts[1] += divergence.diverged
        if not (state.is_cpu and all(is_finite(batch.y) for batch in batches)):
            counts[0] += self._failed().sum()
        numbers = torch.cat([table.flatten(), counts]).cpu()
        table, (failed, diverged) = numbers[:-2].view(table.shape), numbers[-2:].long().tolist()
        self._require_finite(table[4], 0)
        return Tally(Moments.of(table[:4]), len(state), failed, diverged, divergence.watched)

    def _room(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        """Paths lie next to each other, so that stores and sums over them vectorise."""
        size = math.prod(shape)
        if self._buffer.numel() < size:
            self._buffer = like.new_empty(size, dtype=self._observables.dtype)
        return self._buffer[:size].view(shape)

    def _reduce(self, values: Tensor, first_time: int) -> Tensor:
        """The rows of `reduce_paths`, and one that marks a NaN or infinity of a healthy path.

        `values` has shape (step sizes, times, paths, columns).
        """
        has_gaps = not (values.is_cpu and is_finite(values))  # On a device, looking means waiting.
        faults = torch.zeros_like(values[0, :, 0])
        if has_gaps:
            unexplained = values.isinf() | (values.isnan() & ~self._failed()[:, None])
            faults += unexplained.any(2).any(0)
            if values.is_cpu:
                self._require_finite(faults, first_time)
        tables = [values[0]]
        if len(values) == 2:
            fine, coarse = values.to(widest_dtype(values.device))
            correction = (fine - coarse).div_(2**self._order - 1)
            # Multiplying by zero passes on the NaN of a path that failed at either step size.
            tables = [fine + correction * float(self._extrapolate), correction]
        sums = [reduce_paths(table, has_gaps) for table in tables]
        return torch.cat([torch.cat([part, faults[None].to(part)]) for part in sums], 2)

    def _require_finite(self, faults: Tensor, first_time: int) -> None:
        if faults.any():
            time, column = faults.nonzero()[0].tolist()
            raise self._observables.not_finite_error(column, self._grid.knots[first_time + time])

    def _failed(self) -> Tensor:
        return failed_paths(torch.cat([batch.y for batch in self._batches], 1))


def _limits(device: torch.device) -> tuple[int, int]:
    return (_CPU_STATE, _CPU_BUFFER) if device.type == "cpu" else (_DEVICE_STATE, _DEVICE_BUFFER)
