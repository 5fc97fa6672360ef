"""`logqp`: the KL divergence from the prior process, integrated along each path."""

import torch
from torch import Tensor

from .bound import BoundStep
from .riders import Rider
from .system import System


class KLDivergence(Rider):
    """The trapezoid rule, which keeps to points on the manifold, where "normal" has its meaning.

    If it `defers`, a step leaves the rate at its end to the next step, which evaluates the equation
    there anyway. That needs the next step to succeed, so it does not suit masked failures.

    The cargo is the sum since the last output time, the weight of the rate that is still missing
    from it, and the finished sum of the interval before.
    """

    width = 3
    fault = "a non-finite KL rate. Check the prior drift `h` there, and the size of the diffusion"

    def __init__(self, defers: bool) -> None:
        self._defers, self.settings = defers, ("KL", defers)

    def start(self, t: Tensor, y: Tensor) -> Tensor:
        return y.new_zeros(len(y), self.width)

    def advance(self, step: BoundStep, following: Tensor, cargo: Tensor) -> tuple[Tensor, Tensor]:
        total, missing, finished = cargo.split(1, 1)
        rate, weight = step.at_start.kl_rate()[:, None], step.dt.abs() / 2
        total, opens = torch.addcmul(total, missing, rate), step.opens > 0
        finished = torch.where(opens, total, finished)
        total = torch.addcmul(torch.where(opens, 0.0, total), weight, rate)
        cargo = torch.cat([total, weight.expand_as(total), finished], 1)
        if self._defers:
            return following, cargo
        return following, _completed(step.system, step.end, following, cargo)

    def close(self, system: System, t: Tensor, y: Tensor, cargo: Tensor) -> Tensor:
        return _completed(system, t, y, cargo) if self._defers else cargo

    def by_interval(self, cargoes: Tensor) -> Tensor:
        """The divergences (times − 1, batch), from the cargo at each output time."""
        totals, _, finished = cargoes[1:].unbind(-1)
        return torch.cat([finished[1:], totals[-1:]]) if self._defers else totals.contiguous()


def _completed(system: System, t: Tensor, y: Tensor, cargo: Tensor) -> Tensor:
    total, missing, finished = cargo.split(1, 1)
    total = torch.addcmul(total, missing, system.at(t, y).kl_rate()[:, None])
    return torch.cat([total, torch.zeros_like(missing), finished], 1)
