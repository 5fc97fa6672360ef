"""The routes on which the whole step is one kernel."""

import logging
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import TypeGuard, TypeVar

import torch
from torch import Tensor

from ...compiler import (
    LOOPED,
    CannotFuseError,
    Draws,
    Feed,
    Form,
    Fused,
    Kernel,
    Lookups,
    Repeated,
    Scan,
    Sketch,
    unchanged,
)
from ..job import Job, Observe
from ..noise import CounterNoise, Noise
from ..step.bound import Clock
from ..step.kl import KLDivergence
from ..step.system import System
from .divergence import watched_steps
from .route import Outputs, Route
from .stepwise import Stepwise

logger = logging.getLogger("torchsde_manifold")

# One call lasts a few tenths of a second at most, so that Ctrl-C is heard.
_OPERATIONS_PER_CALL = 2e10
_STEPS_PER_CALL = 2048
_NUMBERS_PER_CALL = 2**18
# A GPU gets so many times as much work in a call.
_DEVICE_SPEEDUP = 64
# What is looked up for a step is kept as several Python objects, until the call.
_STEPS_LOOKED_UP, _NUMBERS_LOOKED_UP = 256, 2**22
# The shares of a solve at whose times a function shows what it looks up.
_SAMPLED_SHARES = (0.53, 0.07, 0.29, 0.71, 0.89)

F = TypeVar("F", bound=Fused)


def fused_route(job: Job, form: Form) -> Route:
    if job.one_by_one:
        return FusedSteps(job, form)
    if job.needs_gradient():
        return _with_gradients(job, form)
    route = None
    if job.observe is not None:
        try:
            route = FusedScan(job, form, job.observe)
        except CannotFuseError as error:
            logger.debug("the observables run eagerly, since %s", error)
    route = route or FusedScan(job, form, None)
    learns = route.scan.needs_gradient and torch.is_grad_enabled()
    return _with_gradients(job, form) if learns else route


def _with_gradients(job: Job, form: Form) -> Route:
    # A failed path must be kept out of each step's graph, or its NaN reaches the parameters.
    # And a step of a large state outweighs the cost of a call.
    return FusedSteps(job, form) if job.masks_failures or form is LOOPED else FusedRepeats(job)


def _with_lookups(job: Job) -> tuple[System, Lookups]:
    """The system to trace, in which the user's functions may look things up by the time."""
    grid, equation = job.grid, copy(job.system.equation)

    def times() -> list[Tensor]:
        steps = [int(share * grid.steps) for share in _SAMPLED_SHARES]
        rows = torch.cat([grid.clock(step, step + 1) for step in steps])
        clocks = enumerate(grid.on_device(rows, job.state))
        return [equation.layout.time(clock[1 - i % 2]) for i, clock in clocks]

    lookups = Lookups(len(job.example_clock()), times, job.step_owners)
    functions = equation.functions = copy(equation.functions)
    functions.methods = {name: lookups.serving(x) for name, x in functions.methods.items()}
    return replace(job.system, equation=equation), lookups


def _sketch(system: System, observe: Observe | None = None) -> Sketch:
    """The lookups check that f, g and h repeat themselves, so their derivatives are traced once."""
    has_other_code = not all(isinstance(rider, KLDivergence) for rider in system.riders)

    def user_code(state: Tensor, dw: Tensor, *clock: Tensor) -> Sequence[Tensor]:
        observed = [observe(clock[2], state)] if observe else []
        if has_other_code:
            return *system.user_code(state, dw, *clock), *observed
        return system.manifold.value(clock[0], system.unpack(state)[0]), *observed

    def derived(*args: Tensor) -> Sequence[Tensor]:
        return *(() if has_other_code else system.user_code(*args)), *system.derived(*args)

    return Sketch(("step", system.settings), user_code, derived)


def _fuse_step(job: Job, kind: Callable[..., F]) -> tuple[F, Lookups]:
    system, lookups = _with_lookups(job)
    examples = job.state, job.example_noise(), *job.example_clock()

    def advance(state: Tensor, dw: Tensor, *clock: Tensor) -> Sequence[Tensor]:
        # Otherwise ∂f/∂t would follow a path's own times into its earlier stages.
        return system.advance(state, dw, *(x.detach() for x in clock))

    with unchanged(*job.step_owners):
        return kind(advance, examples, _sketch(system), lookups=lookups), lookups


def _steps_per_call(kernel: Kernel, state: Tensor, columns: int) -> int:
    """For a kernel that is given, or stores, so many columns for each path in each step."""
    work = max(kernel.operations / _OPERATIONS_PER_CALL, columns / _NUMBERS_PER_CALL) * len(state)
    work /= 1 if state.is_cpu else _DEVICE_SPEEDUP
    return int(max(1, 1 / max(work, 1 / _STEPS_PER_CALL)))


def _launches(
    job: Job, lookups: Lookups, like: Tensor, first: int, last: int, size: int
) -> Iterator[tuple[int, int, Tensor, Feed]]:
    """Ranges of steps with their clock. If the feed has no steps, the kernel does not suit them."""
    misses = 0
    if lookups:
        room = _NUMBERS_LOOKED_UP // max(1, lookups.width * len(like))
        size = max(1, min(size, room, _STEPS_LOOKED_UP))
    while first < last:
        clock = job.grid.clock(first, min(last, first + size))
        clocks = job.grid.on_device(clock, like) if lookups else ()
        feed = lookups.feed(clocks, len(clock), like)
        misses = 0 if feed.steps else misses + 1
        stop = min(last, first + (feed.steps or misses))
        yield first, stop, clock[: feed.steps], feed
        first = stop


class FusedSteps(Stepwise):
    """One call of a kernel for each step, with gradients."""

    name = "fused"
    summary = "each step is one kernel"

    def __init__(self, job: Job, form: Form) -> None:
        super().__init__(job)
        self._step, self._lookups = _fuse_step(job, partial(Fused, sites=form is LOOPED))
        self.kernels = [self._step.kernel]

    def step(
        self, state: Tensor, dw: Tensor, clock: Clock, watch: bool, skip: Tensor | None = None
    ) -> Sequence[Tensor]:
        feed = self._lookups.feed([clock], 1, state)
        if not feed.steps:
            return super().step(state, dw, clock, watch, skip)
        return self._step(state, dw, *clock, feed=feed)


class FusedRepeats:
    """Many steps in one call, and their gradient in another."""

    name = "fused"
    summary = "one kernel takes many steps at a time, and another gives their gradient"

    def __init__(self, job: Job) -> None:
        self._job, (self._steps, self._lookups) = job, _fuse_step(job, Repeated)
        self.kernels: Sequence[Kernel] = [self._steps.kernel]

    def build(self) -> None:
        self._steps.kernel.build()

    def run(
        self, noise: Noise, state: Tensor, first: int, last: int, outputs: Outputs
    ) -> Iterator[tuple[int, Tensor]]:
        job, grid, kernel = self._job, self._job.grid, self._steps.kernel
        size = _steps_per_call(kernel, state, state.shape[1])
        for start, stop, clock, feed in _launches(job, self._lookups, state, first, last, size):
            if not feed.steps:
                *_, (_, state) = Stepwise(job).run(noise, state, start, stop, outputs)
                yield stop, state
                continue
            inputs = [noise.increments(job.system, start, clock, state, kernel.is_built)]
            if grid.per_path:
                inputs += clock[..., None].to(state, non_blocking=True).unbind(1)
                clock = clock[:, :, 0]
            states, diverged = self._steps.run(state, inputs, clock, feed)
            watched = watched_steps(start, stop, grid.steps, len(state))
            outputs.divergence.add(_chosen(diverged, watched).sum(0), sum(watched))
            if outputs.room is not None:
                outputs.extend(_chosen(states, [slot >= 0 for slot in grid.slots(start, stop)]))
            state = states[-1]
            yield stop, state


def _chosen(rows: Tensor, wanted: list[bool]) -> Tensor:
    places = torch.tensor(wanted, device="cpu").nonzero()[:, 0]
    return rows if all(wanted) else rows.index_select(0, places.to(rows.device, non_blocking=True))


class FusedScan:
    """Many steps in one call, with the noise and `observe` inside the kernel."""

    name = "fused"
    summary = "one kernel takes many steps at a time"

    def __init__(self, job: Job, form: Form, observe: Observe | None) -> None:
        self._job, self._observes = job, observe is job.observe
        system, self._lookups = _with_lookups(job)

        def body(state: Tensor, dw: Tensor, *clock: Tensor) -> Sequence[Tensor]:
            state, diverged = system.advance(state, dw, *clock)
            if job.masks_failures:
                # Infinity and NaN both turn the sum into NaN, which then marks the whole path.
                state = state + (state - state).sum(1, keepdim=True)
            return state, diverged, state if observe is None else observe(clock[2], state)

        own = job.noise.draws(system) if self._draws_inside(job.noise) else None
        noise: Draws | int = own or system.noise_width
        sketch = _sketch(system, observe)
        with unchanged(*job.step_owners):
            self.scan = Scan(
                body, job.state, job.example_clock(), noise, sketch, form, self._lookups
            )
        self.kernels: Sequence[Kernel] = [self.scan.kernel]
        self._given = 0 if own else system.noise_width

    def _draws_inside(self, noise: Noise) -> TypeGuard[CounterNoise]:
        return isinstance(noise, CounterNoise) and not self._job.grid.per_path

    def build(self) -> None:
        self.scan.kernel.build()

    def run(
        self, noise: Noise, state: Tensor, first: int, last: int, outputs: Outputs
    ) -> Iterator[tuple[int, Tensor]]:
        job, grid = self._job, self._job.grid
        size = _steps_per_call(self.scan.kernel, state, self._given)
        for start, stop, clock, feed in _launches(job, self._lookups, state, first, last, size):
            if not feed.steps:
                *_, (_, state) = Stepwise(job).run(noise, state, start, stop, outputs)
                yield stop, state
                continue
            drawn = (
                noise.counters(start)
                if self._draws_inside(noise)
                else noise.increments(job.system, start, clock, state, self.kernels[0].is_built)
            )
            learns = state.requires_grad or (isinstance(drawn, Tensor) and drawn.requires_grad)
            if learns and torch.is_grad_enabled():  # A gradient has turned up only now.
                yield from Stepwise(job).run(noise, state, start, last, outputs)
                return
            slots = grid.slots(start, stop)
            count = grid.outputs_by(stop) - grid.outputs_by(start)
            room = None
            if outputs.room is not None:
                direct = self._observes
                room = outputs.reserve(count) if direct else state.new_empty(count, *state.shape)
            watched = watched_steps(start, stop, grid.steps, len(state))
            state, diverged = self.scan.run(state, clock, drawn, feed, slots, watched, room)
            outputs.divergence.add(diverged, sum(watched))
            if room is not None and job.observe is not None and not self._observes:
                ends = grid.on_device(clock[torch.tensor(slots, device="cpu") >= 0], state)
                for times, stored in zip(ends, room, strict=True):
                    outputs.extend(job.observe(times[2], stored)[None])
            yield stop, state
