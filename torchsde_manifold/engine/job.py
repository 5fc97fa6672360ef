"""What is to be solved, before any choice of how."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..torch_internals import leaves_of
from .inputs.grid import Grid
from .noise import Noise
from .randomness import draws_undone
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
        owners: The user's objects besides the SDE whose code a step runs.
    """

    system: System
    grid: Grid
    noise: Noise
    state: Tensor
    observe: Observe | None = None
    one_by_one: bool = False
    repeats: float = 1
    owners: tuple[Any, ...] = ()

    @property
    def y(self) -> Tensor:
        return self.system.unpack(self.state)[0]

    @property
    def masks_failures(self) -> bool:
        return self.system.options.on_failure == "nan"

    @property
    def step_owners(self) -> tuple[Any, ...]:
        """All that a trace of a step must leave unchanged."""
        return self.system.equation.sde, self.system.manifold.source, *self.owners

    def probe(self) -> tuple[Tensor, Sequence[Tensor]]:
        """A copy of the state, and the results of the user's functions for it, with their graph."""
        state = self.state.detach().requires_grad_()  # Or each derivative adds a leaf of its own.
        with draws_undone(state.device):
            return state, self.system.user_code(state, self.example_noise(), *self.example_clock())

    def learnables(self, known: Sequence[Tensor] = ()) -> list[Tensor]:
        """The leaves that the equation's gradient reaches at the start, other than via `known`."""
        state, results = self.probe()
        return list(leaves_of(results, [state, *known]))

    def example_noise(self) -> Tensor:
        return self.state.new_zeros(()).expand(len(self.state), self.system.noise_width)

    def example_clock(self) -> Clock:
        t = self.grid.start_time(self.state)
        one = torch.ones_like(t, dtype=self.state.dtype)
        return t, t, t, one, one

    def needs_gradient(self) -> bool:
        """Whether a gradient is known to flow, before any trace.

        A given `bm` is not asked, since one more query would change its path on some routes only.
        """
        return torch.is_grad_enabled() and (self.state.requires_grad or self.system.learns)
