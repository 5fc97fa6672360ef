"""Runs one chunk of paths, and reduces its observables as it goes."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..engine.inputs.grid import Grid
from ..engine.inputs.preparation import failed_paths, is_finite, start_time
from ..engine.job import Job
from ..engine.noise import CounterNoise
from ..engine.running.loop import Integrator
from ..engine.step.system import System
from .moments import Moments
from .observables import Observables

# Observed values wait in a buffer of about this many numbers, which should stay in cache.
BUFFERED_VALUES = 2**20


@dataclass(frozen=True)
class Tally:
    """What some paths add up to. With two step sizes, the columns of the difference follow."""

    moments: Moments
    paths: int = 0
    failed: int = 0

    def merge(self, other: "Tally") -> "Tally":
        moments = self.moments.merge(other.moments)
        return Tally(moments, self.paths + other.paths, self.failed + other.failed)


class ChunkRunner:
    """With `paired`, each path runs at dt/2 and at dt on the same Brownian motion."""

    def __init__(
        self,
        system: System,
        grid: Grid,
        observables: Observables,
        seed: int,
        paired: bool,
        extrapolate: bool,
    ) -> None:
        self._system, self._observables, self._extrapolate = system, observables, extrapolate
        self._levels = [(grid, CounterNoise(seed))]
        if paired:
            self._levels = [
                (grid.halved(), CounterNoise(seed)),
                (grid, CounterNoise(seed, substeps=2)),
            ]
        self._integrators: dict[int, list[Integrator]] = {}
        self._buffer = torch.empty(0)

    def nothing(self, device: torch.device) -> Tally:
        times, columns = len(self._levels[0][0].knots), self._observables.columns
        return Tally(Moments.empty(times, columns * len(self._levels), device))

    def divergence(self) -> tuple[float, float]:
        counts = [level[0].divergence() for level in self._integrators.values()]
        return sum(diverged for diverged, _ in counts), sum(watched for _, watched in counts)

    def run(self, y: Tensor, first_path: int, paths_left: int) -> Tally:
        grid, levels = self._levels[0][0], len(self._levels)
        if len(y) not in self._integrators:
            self._integrators[len(y)] = [
                Integrator(
                    Job(self._system, *level, y, self._observables, repeats=paths_left / len(y))
                )
                for level in self._levels
            ]
        integrators = self._integrators[len(y)]
        for integrator, (_, noise) in zip(integrators, self._levels, strict=True):
            integrator.noise = replace(noise, first_path=first_path)
        states, columns = [y] * levels, self._observables.columns
        initial = self._observables(start_time(grid, y), y)
        parts = [self._reduce(initial.repeat(levels, 1, 1, 1), states, 0)]
        stride = max(1, BUFFERED_VALUES // (len(y) * columns))
        for knot in range(0, len(grid.outputs), stride):
            stop = min(knot + stride, len(grid.outputs))
            values = self._room((levels, stop - knot, columns, len(y)), y).mT
            for i, (integrator, (steps, _)) in enumerate(
                zip(integrators, self._levels, strict=True)
            ):
                first, last = int(steps.ends[knot]), int(steps.ends[stop])
                states[i], _ = integrator.advance(states[i], first, last, values[i])
            parts.append(self._reduce(values, states, knot + 1))
        failed = 0 if all(map(is_finite, states)) else int(_failed(states).sum())
        return Tally(Moments.join(parts, 0), len(y), failed)

    def _room(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        """Paths lie next to each other, so that stores and sums over them vectorise."""
        size = torch.Size(shape).numel()
        if self._buffer.numel() < size:
            self._buffer = like.new_empty(size, dtype=self._observables.dtype)
        return self._buffer[:size].view(shape)

    def _reduce(self, values: Tensor, states: list[Tensor], first_time: int) -> Moments:
        """`values` has shape (levels, times, paths, columns)."""
        has_gaps = not is_finite(values)
        if has_gaps:
            unexplained = values.isinf() | (values.isnan() & ~_failed(states)[:, None])
            if unexplained.any():
                _, time, _, column = unexplained.nonzero()[0].tolist()
                raise ValueError(
                    f"The observable {self._observables.name_of(column)!r} gave NaN or infinity at "
                    f"t={self._levels[0][0].knots[first_time + time]:g}, on a path that has not "
                    "failed. Guard its domain, as in `x.clamp(-1, 1).acos()`."
                )
        if len(values) == 1:
            return Moments.of(values[0], has_gaps)
        fine, coarse = values.double()
        difference = fine - coarse
        # Multiplying by zero passes on the NaN of a path that failed at either step size.
        estimate = fine + difference * float(self._extrapolate)
        return Moments.join([Moments.of(estimate, has_gaps), Moments.of(difference, has_gaps)], 1)


def _failed(states: list[Tensor]) -> Tensor:
    return failed_paths(torch.cat(states, 1))
