"""Parts that ride along with the steps of a solve, with numbers of their own for each path."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import TYPE_CHECKING

from torch import Tensor

from .bound import BoundStep

if TYPE_CHECKING:
    from .system import System


class Rider(ABC):
    """It is written in plain torch, and so is traced into every kernel.

    Attributes:
        width: The number of columns of its cargo, which must be finite on a healthy path.
        settings: All that shapes `advance`, apart from the user's functions.
        fault: The likely cause, in words, if its cargo is not finite.
    """

    width: int
    settings: Hashable
    fault = "a non-finite value (NaN or infinity) of a function that is evaluated along the path"

    @abstractmethod
    def start(self, t: Tensor, y: Tensor) -> Tensor:
        """The cargo at the first time, of shape (batch, width)."""

    @abstractmethod
    def advance(self, step: BoundStep, following: Tensor, cargo: Tensor) -> tuple[Tensor, Tensor]:
        """The point and the cargo after a step from `step.origin` to `following`."""

    def close(self, system: "System", t: Tensor, y: Tensor, cargo: Tensor) -> Tensor:
        """The cargo after the last step, if it has left work for a step that does not come."""
        return cargo
