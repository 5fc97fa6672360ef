"""What is to be solved, before any choice of how."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..torch_internals import leaves_of
from .inputs.grid import Grid
from .inputs.preparation import start_time
from .noise import GivenNoise, Noise
from .randomness import borrowed_generators
from .routes.scan import Observe
from .step.system import System


@dataclass(frozen=True)
class Job:
    """A solve from states like `y`.

    Attributes:
        one_by_one: The caller needs every step, so no kernel may take many at once.
        repeats: How many such batches there will be.
    """

    system: System
    grid: Grid
    noise: Noise
    y: Tensor
    observe: Observe | None = None
    one_by_one: bool = False
    repeats: float = 1

    def learnables(self, known: Sequence[Tensor] = ()) -> list[Tensor]:
        """The leaves that the equation's gradient reaches at the start, other than via `known`."""
        dw = self.y.new_zeros(len(self.y), self.system.equation.channels)
        y = self.y.detach().requires_grad_()  # Otherwise each derivative adds a leaf of its own.
        with borrowed_generators(y.device):
            results = self.system.user_code(y, dw, start_time(self.grid, y))
        return list(leaves_of(results, [y, *known]))

    def example_clock(self) -> tuple[Tensor, Tensor]:
        """A time and a step size."""
        return start_time(self.grid, self.y), self.y.new_ones(())

    def needs_gradient(self) -> bool:
        """Whether a gradient is known to flow, before any trace."""
        if not torch.is_grad_enabled():
            return False
        if self.y.requires_grad or self.system.learns:
            return True
        if not isinstance(self.noise, GivenNoise):
            return False
        start, _, end, _ = self.grid.clock(0, 1)[0]
        return self.noise.bm(start, end).requires_grad
