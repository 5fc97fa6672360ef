"""The routes that take one step at a time. The plain one runs the system in eager torch."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ...compiler import Kernel
from ..inputs.states import failed_paths
from ..job import Job
from ..noise import Noise
from ..randomness import RandomState
from ..step.bound import Clock
from .divergence import Divergence, watched_steps
from .route import Outputs

_NOISE_PER_BLOCK = 2**16
_STEPS_PER_BLOCK = 512


class Stepwise:
    name = "eager"
    summary = "each step runs in plain torch"

    def __init__(self, job: Job) -> None:
        self.job, self.system = job, job.system
        self.kernels: Sequence[Kernel] = ()

    def build(self) -> None:
        for kernel in self.kernels:
            kernel.build()

    def step(
        self, state: Tensor, dw: Tensor, clock: Clock, watch: bool, skip: Tensor | None = None
    ) -> Sequence[Tensor]:
        """As `System.advance`."""
        return self.system.advance(state, dw, *clock, watch=watch, skip=skip)

    def run(
        self, noise: Noise, state: Tensor, first: int, last: int, outputs: Outputs
    ) -> Iterator[tuple[int, Tensor]]:
        observe = self.job.observe
        advance = self._masked_step if self.job.masks_failures else self._counted_step
        for step, slot, watch, dw, clock in self.inputs(noise, state, first, last):
            state = advance(state, dw, clock, outputs.divergence if watch else None)
            if slot >= 0 and outputs.room is not None:
                outputs.extend((state if observe is None else observe(clock[2], state))[None])
            yield step + 1, state

    def inputs(
        self, noise: Noise, like: Tensor, first: int, last: int
    ) -> Iterator[tuple[int, int, bool, Tensor, Clock]]:
        """Each step's number, output slot, watch, increments and clock, made a block at a time."""
        grid, numbers = self.job.grid, len(like) * max(self.system.noise_width, 1)
        size = max(1, min(_STEPS_PER_BLOCK, _NOISE_PER_BLOCK // numbers))
        fast = any(kernel.is_built for kernel in self.kernels)
        for start in range(first, last, size):
            stop = min(last, start + size)
            rows, slots = grid.clock(start, stop), grid.slots(start, stop)
            increments = noise.increments(self.system, start, rows, like, fast)
            watched = watched_steps(start, stop, grid.steps, len(like))
            clocks = grid.on_device(rows, like)
            yield from zip(range(start, stop), slots, watched, increments, clocks, strict=True)

    def _counted_step(
        self,
        state: Tensor,
        dw: Tensor,
        clock: Clock,
        divergence: Divergence | None,
        skip: Tensor | None = None,
    ) -> Tensor:
        following, *diverged = self.step(state, dw, clock, divergence is not None, skip)
        if divergence is not None:
            divergence.add(diverged[0], 1)
        return following

    def _masked_step(
        self, state: Tensor, dw: Tensor, clock: Clock, divergence: Divergence | None
    ) -> Tensor:
        """A failed path borrows a healthy one's state, so that no NaN enters the equation."""

        def attempt(dead: Tensor, divergence: Divergence | None) -> Tensor:
            donor = (~dead).to(torch.uint8).argmax(0)
            stand_in = torch.where(dead, state.detach().index_select(0, donor), state)
            return self._counted_step(stand_in, dw, clock, divergence, skip=dead)

        dead = failed_paths(state)[:, None]
        randomness = RandomState(state.device) if torch.is_grad_enabled() else None
        following = attempt(dead, divergence)
        newly_dead = failed_paths(following)[:, None] & ~dead
        dead = dead | newly_dead
        if randomness and following.requires_grad and newly_dead.any():
            # The first attempt's graph holds NaN, which would reach the shared parameters.
            randomness.restore()
            following = attempt(dead, None)
        return following.masked_fill(dead, torch.nan)
