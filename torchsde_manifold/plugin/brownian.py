"""A torchsde Brownian motion as the increments of a solve."""

from typing import Any

import torchsde
from torch import Tensor

from ..engine.job import Job
from .torchsde_internals import query


class Increments:
    """W(end) − W(start) in the first `channels` channels, for steps in either direction."""

    def __init__(self, bm: Any, channels: int) -> None:
        self._bm, self._channels, self._longest = bm, channels, 0.0

    def __call__(self, start: Tensor, end: Tensor) -> Tensor:
        if end < start:
            return -self(end, start)
        length = float(end - start)
        self._longest = max(self._longest, length)
        increment = query(self._bm, start, end, unusually_short=length < 1e-3 * self._longest)
        return increment[:, : self._channels] if self._bm.shape[1] > self._channels else increment


def refinable_increments(job: Job, entropy: int) -> Increments:
    """Rejected adaptive steps need a path that can be refined, which counters do not give."""
    channels, knots = job.system.equation.channels, job.grid.knots
    size, like = (len(job.state), channels), job.state
    times = float(knots.min()), float(knots.max())
    bm = torchsde.BrownianInterval(*times, size, like.dtype, like.device, entropy)
    return Increments(bm, channels)
