"""Wiener increments: our own counter-based ones, or those of the user's Brownian motion."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..compiler import Counters, Draws, draw
from .step.system import System


@dataclass(frozen=True)
class CounterNoise:
    """Increments that depend only on (seed, path, step, channel).

    Attributes:
        substeps: Each increment is the sum of this many of a finer grid's.
        rows: The number of each path of the batch, counted from `first_path`, if not in order.
    """

    seed: int
    first_path: int = 0
    first_step: int = 0
    substeps: int = 1
    rows: Tensor | None = None

    def increments(
        self, system: System, first: int, clock: Tensor, like: Tensor, fast: bool = False
    ) -> Tensor:
        """The `dw` of each row of `clock`, which begins at step `first`."""
        return draw(self.draws(system), self.counters(first), clock, like, fast)

    def draws(self, system: System) -> Draws:
        channels = system.equation.channels
        return Draws(channels, system.noise_width - channels, self.substeps)

    def counters(self, first: int) -> Counters:
        return Counters(self.seed, self.first_path, self.first_step + first, self.rows)

    def numbers(self, rows: Tensor) -> list[int]:
        """The numbers of the paths in these rows of the batch."""
        return ((rows if self.rows is None else self.rows[rows]) + self.first_path).tolist()


@dataclass(frozen=True)
class GivenNoise:
    """The increments of a torchsde Brownian motion. A method that needs signs gets `own`'s."""

    bm: Callable[[Tensor, Tensor], Tensor]
    own: CounterNoise | None = None

    def increments(
        self, system: System, first: int, clock: Tensor, like: Tensor, fast: bool = False
    ) -> Tensor:
        rows = torch.stack([self.bm(start, end) for start, _, end, *_ in clock])
        shape = len(like), system.equation.channels
        if rows.shape[1:] != shape or not rows.is_floating_point():
            raise ValueError(
                f"`bm` must return real increments of shape {shape}, but returned "
                f"{rows.dtype} of shape {tuple(rows.shape[1:])}."
            )
        rows = rows.to(like.dtype).to(like.device)
        if not system.method.draws_signs:
            return rows
        assert self.own is not None
        signs = draw(Draws(0, shape[1]), self.own.counters(first), clock, like, fast=False)
        return torch.cat([rows, signs], 2)

    def numbers(self, rows: Tensor) -> list[int]:
        return rows.tolist()


Noise = CounterNoise | GivenNoise
