"""Parts that ride along with the steps of a solve, with numbers of their own for each path."""

from collections.abc import Hashable
from typing import Protocol

from torch import Tensor

from .bound import BoundStep


class Rider(Protocol):
    """It is written in plain torch, and so is traced into every kernel.

    Attributes:
        width: The number of columns of its cargo, which must be finite on a healthy path.
        settings: All that shapes `advance`, apart from the user's functions.
    """

    width: int
    settings: Hashable

    def start(self, t: Tensor, y: Tensor) -> Tensor:
        """The cargo at the first time, of shape (batch, width)."""

    def advance(self, step: BoundStep, following: Tensor, cargo: Tensor) -> tuple[Tensor, Tensor]:
        """The point and the cargo after a step from `step.origin` to `following`."""
