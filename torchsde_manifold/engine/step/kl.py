"""`logqp`: the KL divergence from the prior process, integrated along each path."""

from collections.abc import Hashable

import torch
from torch import Tensor

from .bound import BoundStep


class KLDivergence:
    width = 1
    settings: Hashable = "KL"

    def start(self, t: Tensor, y: Tensor) -> Tensor:
        return torch.zeros_like(y[:, :1])

    def advance(self, step: BoundStep, following: Tensor, cargo: Tensor) -> tuple[Tensor, Tensor]:
        # The trapezoid rule keeps to points on the manifold, where "normal" has its meaning.
        rates = step.at_start.kl_rate() + step.system.at(step.end, following).kl_rate()
        return following, cargo + rates[:, None] * (step.dt / 2)
