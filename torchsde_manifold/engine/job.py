"""What is to be solved, before any choice of how."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..torch_internals import leaves_of
from .inputs.grid import Grid
from .noise import GivenNoise, Noise
from .randomness import borrowed_generators
from .step.bound import Clock
from .step.system import System

# (t, state) -> what is stored at an output time, of shape (batch, k)
Observe = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Job:
    """A solve from states like `state`.

    Attributes:
        one_by_one: The caller needs every step, so no kernel may take many at once.
        repeats: How many such batches there will be.
    """

    system: System
    grid: Grid
    noise: Noise
    state: Tensor
    observe: Observe | None = None
    one_by_one: bool = False
    repeats: float = 1

    @property
    def y(self) -> Tensor:
        return self.system.unpack(self.state)[0]

    @property
    def masks_failures(self) -> bool:
        return self.system.options.on_failure == "nan"

    def learnables(self, known: Sequence[Tensor] = ()) -> list[Tensor]:
        """The leaves that the equation's gradient reaches at the start, other than via `known`."""
        state = self.state.detach().requires_grad_()  # Or each derivative adds a leaf of its own.
        with borrowed_generators(state.device):
            results = self.system.user_code(state, self.example_noise(), *self.example_clock())
        return list(leaves_of(results, [state, *known]))

    def example_noise(self) -> Tensor:
        return self.state.new_zeros(()).expand(len(self.state), self.system.noise_width)

    def example_clock(self) -> Clock:
        t = self.grid.start_time(self.state)
        return t, t, t, self.state.new_ones(())

    def needs_gradient(self) -> bool:
        """Whether a gradient is known to flow, before any trace."""
        if not torch.is_grad_enabled():
            return False
        if self.state.requires_grad or self.system.learns:
            return True
        if not isinstance(self.noise, GivenNoise):
            return False
        start, _, end, *_ = self.grid.clock(0, 1)[0]
        return self.noise.bm(start, end).requires_grad
