"""The paths of one chunk at one step size, taken from each output time to the next."""

from dataclasses import replace

import torch
from torch import Tensor

from ..engine.inputs.grid import Grid
from ..engine.inputs.states import failed_paths
from ..engine.job import Job
from ..engine.noise import CounterNoise
from ..engine.running.loop import Integrator
from ..engine.step.system import System
from .boundary import Boundary
from .observables import Observables

# Between two looks for stopped paths, which are dropped from the batch.
_FEWEST_STEPS, _MOST_STEPS = 4, 4096
_SHARE_STOPPED_PER_LOOK = 0.2


class Batch:
    """One `Batch` serves every chunk in turn, so that the step is traced once.

    Attributes:
        y: The flat points of the chunk's paths, now.
    """

    y: Tensor

    def __init__(
        self, system: System, grid: Grid, noise: CounterNoise, observables: Observables
    ) -> None:
        self._system, self._grid, self._noise, self._observables = system, grid, noise, observables
        self._fuses_observables = not (system.riders or observables.use_history)
        self._stopped_at: Tensor | None = None
        self._integrator: Integrator | None = None

    def integrator(self, state: Tensor, repeats: float = 1) -> Integrator:
        """The first call chooses the route, for `repeats` batches like `state`."""
        if self._integrator is None:
            observe = self._observables if self._fuses_observables else None
            owners = (
                *self._observables.functions.values(),
                *(x.until for x in self._system.riders if isinstance(x, Boundary)),
            )
            self._integrator = Integrator(
                Job(
                    self._system,
                    self._grid,
                    self._noise,
                    state,
                    observe,
                    repeats=repeats,
                    owners=owners,
                )
            )
        return self._integrator

    def begin(self, state: Tensor, first_path: int) -> None:
        self.y = self._y0 = self._system.unpack(state)[0]
        self.integrator(state).noise = replace(self._noise, first_path=first_path)

    def observe(self, t: Tensor) -> Tensor:
        return self._observables(t, self.y, self._y0, self._stopped_at)

    def advance(self, knot: int, times: Tensor, out: Tensor) -> None:
        """Go on from the output time `knot`, and write the observables at `times` into `out`."""
        ends = self._grid.ends[knot : knot + len(out) + 1].tolist()
        if self._fuses_observables:
            self.y, _ = self.integrator(self.y).advance(self.y, ends[0], ends[-1], out)
            return
        for first, last, t, room in zip(ends, ends[1:], times, out, strict=False):
            self._take_steps(first, last)
            room.copy_(self.observe(t))

    def _take_steps(self, first: int, last: int) -> None:
        self.y, _ = self.integrator(self.y).advance(self.y, first, last, None)


class StoppingBatch(Batch):
    """Only the paths that still run take steps. Each keeps its own noise, by its number."""

    _stopped_at: Tensor

    @property
    def _boundary(self) -> Boundary:
        (boundary,) = self._system.riders
        assert isinstance(boundary, Boundary)
        return boundary

    def begin(self, state: Tensor, first_path: int) -> None:
        super().begin(state, first_path)
        self.y, self._first_path, self._stride = self.y.clone(), first_path, _FEWEST_STEPS
        t0 = self._grid.start_time(state)
        levels = self._boundary.level(t0, self.y)
        self._boundary.require_defined(levels, t0)
        running = (levels > 0).all(1)
        self._stopped_at = torch.where(running, self._observables.never, t0)
        self._rows = running.nonzero().flatten()
        self._running = state.index_select(0, self._rows)

    def _take_steps(self, first: int, last: int) -> None:
        integrator, stopped = self.integrator(self._running), []
        while first < last and len(self._rows):
            stop = min(last, first + self._stride)
            integrator.noise = replace(self._noise, rows=self._rows + self._first_path)
            state, _ = integrator.advance(self._running, first, stop, None)
            cargo = self._system.unpack(state)[1]
            done = self._boundary.has_stopped(cargo) | state[:, 0].isnan()
            leaving = done.nonzero().flatten()
            self._adjust_stride(len(leaving) / len(state) / (stop - first))
            if len(leaving):
                steps = self._boundary.steps_taken(cargo)[leaving].nan_to_num(1).long() + first
                stopped.append((self._rows[leaving], state.index_select(0, leaving), steps))
                staying = (~done).nonzero().flatten()
                self._rows, state = self._rows[staying], state.index_select(0, staying)
            self._boundary.steps_taken(self._system.unpack(state)[1]).zero_()
            self._running, first = state, stop
        self.y.index_copy_(0, self._rows, self._system.unpack(self._running)[0])
        if stopped:
            rows, states, steps = map(torch.cat, zip(*stopped, strict=True))
            self._settle(rows, states, steps, last)

    def _adjust_stride(self, rate: float) -> None:
        """`rate` is the share of the paths that stopped in each of the last steps."""
        ideal = _SHARE_STOPPED_PER_LOOK / rate if rate else _MOST_STEPS
        self._stride = int(max(_FEWEST_STEPS, min(ideal, 2 * self._stride, _MOST_STEPS)))

    def _settle(self, rows: Tensor, states: Tensor, steps: Tensor, last: int) -> None:
        """Put paths that stopped after `steps` steps on the boundary, and note when they did.

        The steps are all of one length, from there up to step `last`.
        """
        if (failed := failed_paths(states)).any():
            self.y[rows[failed]] = torch.nan
            rows, states, steps = rows[~failed], states[~failed], steps[~failed]
        if not len(rows):
            return
        end, dt = self._grid.clock(last - 1, last)[0, 2:4].tolist()
        ends = (end - (last - steps.cpu()).double() * dt).to(self._stopped_at.dtype).to(rows.device)
        y, cargo = self._system.unpack(states)
        landed, times = self._boundary.land(self._system, y, cargo, ends, dt)
        self.y.index_copy_(0, rows, landed)
        self._stopped_at.index_copy_(0, rows, times)
