"""What every route is, and where it leaves its results."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import torch
from torch import Tensor

from ...compiler import Kernel
from ..noise import Noise
from .divergence import Divergence


class Outputs:
    """Writes into `room`, until a value needs its graph kept; from then on it gathers a list."""

    def __init__(self, room: Tensor | None, divergence: Divergence | None = None) -> None:
        self.room, self._filled = room, 0
        self.divergence = divergence or Divergence()
        self._tracked: list[Tensor] = []

    def reserve(self, count: int) -> Tensor:
        assert self.room is not None
        self._filled += count
        return self.room[self._filled - count : self._filled]

    def extend(self, values: Tensor) -> None:
        if not len(values):
            return
        if values.requires_grad or self._tracked:
            self._tracked.append(values)
        else:
            self.reserve(len(values)).copy_(values)

    def replace_last(self, value: Tensor) -> None:
        if self._tracked:
            self._tracked[-1] = self._tracked[-1][:-1]
        else:
            self._filled -= 1
        self.extend(value[None])

    def result(self) -> Tensor | None:
        if self.room is None or not self._tracked:
            return self.room
        return torch.cat([self.room[: self._filled], *self._tracked])


class Route(Protocol):
    """One way to take the steps of a job. Making one that does not suit raises `CannotFuseError`.

    Attributes:
        name: Its name in the log, which `summary` puts in words.
        kernels: An entry for each call that a step makes. Until `build` they are interpreted.
    """

    name: str
    summary: str
    kernels: Sequence[Kernel]

    def build(self) -> None:
        """Compile it, or raise `CompilerError`."""

    def run(
        self, noise: Noise, state: Tensor, first: int, last: int, outputs: Outputs
    ) -> Iterator[tuple[int, Tensor]]:
        """Take the steps from `first` up to `last`, and yield now and then how far it has come.

        A failed path is NaN from then on. With `on_failure='nan'` it does not disturb the others.
        """


def route_name(route: Route) -> str:
    return route.name if all(kernel.is_built for kernel in route.kernels) else "interpreted"
