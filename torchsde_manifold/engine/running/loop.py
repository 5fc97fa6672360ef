"""The stepping loop: takes a batch through a range of steps, and deals with failed paths."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ...errors import ProjectionError
from ..inputs.preparation import failed_paths, is_finite
from ..job import Job
from ..noise import CounterNoise
from ..randomness import RandomState
from ..routes.choice import choose_route
from .divergence import watched_steps
from .failure import explain

_NOISE_PER_BLOCK = 2**16
_STEPS_PER_BLOCK = 512
# A check for NaN makes the host wait.
_STEPS_PER_CHECK = 8


class Integrator:
    """Steps of one job. With `logqp`, each state has one more column: the KL divergence so far.

    `noise` may be replaced between calls, to run other paths through the same kernel.
    """

    def __init__(self, job: Job, logqp: bool = False) -> None:
        self._route = choose_route(replace(job, one_by_one=job.one_by_one or logqp))
        self._job, self._logqp = job, logqp
        self.noise = job.noise
        self.masks_failures = job.system.options.on_failure == "nan"
        self._diverged: Tensor | float = 0.0
        self._watched = 0

    def advance(
        self, y: Tensor, first: int, last: int, out: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """Take the steps from `first` up to `last`.

        Args:
            out: Room for what is stored at the output times in this range, or None to store
                nothing.

        Returns:
            The last state, and the outputs: `out` itself unless they need gradients.
        """
        outputs = _Outputs(out)
        # A fixed number of iterations needs no synchronisation, so it gets none until the end.
        eager_checks = self._job.system.checks_projection or self._route.scan is not None
        healthy = first, y
        for step, y in self._run(y, first, last, outputs):  # noqa: B020
            due = step == last or (eager_checks and step - healthy[0] >= _STEPS_PER_CHECK)
            if due and not self.masks_failures:
                if not is_finite(y):
                    raise self._locate_failure(*healthy, step, y)
                healthy = step, y
        return y, outputs.result()

    def divergence(self) -> tuple[float, int]:
        """In how many path-steps the midpoint iteration diverged, and how many were looked at."""
        return float(self._diverged), self._watched

    def _run(
        self, y: Tensor, first: int, last: int, outputs: "_Outputs"
    ) -> Iterator[tuple[int, Tensor]]:
        return (self._run_scan if self._route.scan else self._run_steps)(y, first, last, outputs)

    def _run_scan(
        self, y: Tensor, first: int, last: int, outputs: "_Outputs"
    ) -> Iterator[tuple[int, Tensor]]:
        grid, scan, observe = self._job.grid, self._route.scan, self._job.observe
        assert scan is not None
        direct = outputs.room is not None and (observe is None or self._route.observes)
        while first < last:
            stop = min(last, first + scan.steps_per_call)
            count = grid.outputs_by(stop) - grid.outputs_by(first)
            if direct:
                room = outputs.reserve(count)
            elif outputs.room is None:
                room = None
            else:
                room = y.new_empty(count, *y.shape)
            y, diverged, watched = scan.run(grid, self.noise, y, first, stop, room)
            self._diverged, self._watched = self._diverged + diverged, self._watched + watched
            if room is not None and observe is not None and not direct:
                ends = grid.clock(first, stop)[torch.tensor(grid.slots(first, stop)) >= 0, 2]
                for t, state in zip(ends.to(grid.dtype), room, strict=True):
                    outputs.append(observe(t, state))
            first = stop
            yield stop, y

    def _run_steps(
        self, y: Tensor, first: int, last: int, outputs: "_Outputs"
    ) -> Iterator[tuple[int, Tensor]]:
        observe, advance = (
            self._job.observe,
            self._masked_step if self.masks_failures else self._step,
        )
        for step, slot, watch, dw, clock in self._steps(y, first, last):
            y = advance(y, dw, clock, watch)
            if slot >= 0 and outputs.room is not None:
                outputs.append(y if observe is None else observe(clock[2], y))
            yield step + 1, y

    def _steps(
        self, y: Tensor, first: int, last: int
    ) -> Iterator[tuple[int, int, bool, Tensor, tuple[Tensor, ...]]]:
        """Each step's number, output slot, watch, increments and clock, made a block at a time."""
        grid, channels = self._job.grid, self._job.system.equation.channels
        size = max(1, min(_STEPS_PER_BLOCK, _NOISE_PER_BLOCK // (len(y) * max(channels, 1))))
        fast = any(kernel.is_built for kernel in self._route.kernels)
        for start in range(first, last, size):
            stop = min(last, start + size)
            rows = grid.clock(start, stop)
            increments = self.noise.increments(start, rows, y, channels, fast)
            times, dts = rows[:, :3].to(y.device, grid.dtype), rows[:, 3].to(y)
            clocks = zip(*times.unbind(1), dts, strict=True)
            slots, watched = grid.slots(start, stop), watched_steps(start, stop, grid.steps, len(y))
            yield from zip(range(start, stop), slots, watched, increments, clocks, strict=True)

    def _step(
        self,
        state: Tensor,
        dw: Tensor,
        clock: tuple[Tensor, ...],
        watch: bool,
        skip: Tensor | None = None,
    ) -> Tensor:
        y = state[:, :-1] if self._logqp else state
        if self._route.whole_step is not None:
            following, *diverged = self._route.whole_step(y, dw, *clock)
        else:
            following, *diverged = self._route.system.advance(y, dw, *clock, watch=watch, skip=skip)
        if watch:
            self._diverged, self._watched = (
                self._diverged + diverged[0].detach().sum(),
                self._watched + len(y),
            )
        if not self._logqp:
            return following
        system, (start, _, end, dt) = self._job.system, clock
        # The trapezoid rule keeps to points on the manifold, where "normal" has its meaning.
        gain = (system.kl_rate(start, y) + system.kl_rate(end, following)) * (dt / 2)
        return torch.cat([following, state[:, -1:] + gain[:, None]], 1)

    def _masked_step(self, y: Tensor, dw: Tensor, clock: tuple[Tensor, ...], watch: bool) -> Tensor:
        """A failed path borrows a healthy one's state, so that no NaN enters the equation."""

        def attempt(dead: Tensor, watch: bool) -> Tensor:
            donor = (~dead).to(torch.uint8).argmax(0)
            stand_in = torch.where(dead, y.detach().index_select(0, donor), y)
            return self._step(stand_in, dw, clock, watch, skip=dead)

        dead = failed_paths(y)[:, None]
        randomness = RandomState(y.device) if torch.is_grad_enabled() else None
        following = attempt(dead, watch)
        newly_dead = failed_paths(following)[:, None] & ~dead
        dead = dead | newly_dead
        if randomness and following.requires_grad and newly_dead.any():
            # The first attempt's graph holds NaN, which would reach the shared parameters.
            randomness.restore()
            following = attempt(dead, watch=False)
        return following.masked_fill(dead, torch.nan)

    def _locate_failure(self, first: int, y: Tensor, last: int, spoilt: Tensor) -> ProjectionError:
        """Go over the steps again, one at a time, to find the first that fails."""
        with torch.no_grad():
            y, failed = y.detach(), failed_paths(spoilt)
            for step in range(first, last):
                ((_, following),) = self._run(y, step, step + 1, _Outputs(None))
                if not is_finite(following):
                    failed = failed_paths(following)
                    break
                y = following
            ((*_, dw, clock),) = self._steps(y, step, step + 1)
        return explain(
            self._job.system,
            y[:, :-1] if self._logqp else y,
            dw,
            clock,
            float(self._job.grid.clock(step, step + 1)[0, 2]),
            failed,
            self.noise.first_path if isinstance(self.noise, CounterNoise) else 0,
        )


class _Outputs:
    """Writes into `room`, until a value needs its graph kept; from then on it gathers a list."""

    def __init__(self, room: Tensor | None) -> None:
        self.room, self._filled = room, 0
        self._tracked: list[Tensor] = []

    def reserve(self, count: int) -> Tensor:
        assert self.room is not None
        self._filled += count
        return self.room[self._filled - count : self._filled]

    def append(self, value: Tensor) -> None:
        if value.requires_grad or self._tracked:
            self._tracked.append(value)
        else:
            self.reserve(1).copy_(value)

    def result(self) -> Tensor | None:
        if self.room is None or not self._tracked:
            return self.room
        return torch.stack([*self.room[: self._filled], *self._tracked])
