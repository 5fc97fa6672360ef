"""Wiener increments: our own counter-based ones, or those of the user's Brownian motion."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..compiler import Counters, Draws, draw
from .step.system import System


def draw_seed() -> int:
    """From torch's own generator, so that `torch.manual_seed` governs the noise."""
    return int(torch.randint(2**63 - 1, (), device="cpu"))


@dataclass(frozen=True)
class CounterNoise:
    """Increments that depend only on (seed, path, step, channel).

    Attributes:
        substeps: Each increment is the sum of this many of a finer grid's.
    """

    seed: int
    first_path: int = 0
    first_step: int = 0
    substeps: int = 1

    def increments(
        self, system: System, first: int, clock: Tensor, like: Tensor, fast: bool = False
    ) -> Tensor:
        """The `dw` of each row of `clock`, which begins at step `first`."""
        return draw(self.draws(system), self.counters(first), clock, like, fast)

    def draws(self, system: System) -> Draws:
        return Draws(system.equation.channels, self.substeps)

    def counters(self, first: int) -> Counters:
        return Counters(self.seed, self.first_path, self.first_step + first)

    def numbers(self, rows: Tensor) -> list[int]:
        """The numbers of the paths in these rows of the batch."""
        return (rows + self.first_path).tolist()


@dataclass(frozen=True)
class GivenNoise:
    """The increments of a torchsde Brownian motion."""

    bm: Callable[[Tensor, Tensor], Tensor]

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
        return rows.to(like)

    def numbers(self, rows: Tensor) -> list[int]:
        return rows.tolist()


Noise = CounterNoise | GivenNoise
