"""The route for a constraint that cannot be fused: `torch.compile` of its projections."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ...compiler import CannotFuseError, CompilerError
from ...geometry.manifold import Manifold
from ..job import Job
from ..randomness import borrowed_generators
from . import costs
from .stepwise import Stepwise


class TorchCompiled(Stepwise):
    name = "torch.compile"
    summary = "the projections go to torch.compile"

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        if job.system.options.compile is not True and (job.needs_gradient() or job.learnables()):
            raise CannotFuseError("torch.compile would rule out second derivatives")
        self._manifold, self.system = job.system.manifold, replace(job.system, geometry=self)

    def build(self) -> None:
        """`torch.compile` works at the first call, so make it here, where it may fail."""
        y, (t, _, _, dt, *_) = self.job.y, self.job.example_clock()
        try:
            with borrowed_generators(y.device):
                self.normal(t, y + self.tangential(t, dt, y, 0 * y, 0 * y), y)
        except Exception as error:
            costs.never_compile(self.job)  # Failing takes long.
            raise CompilerError(f"torch.compile failed with {str(error).strip()[:400]}") from error

    def tangential(self, t: Tensor, dt: Tensor, y: Tensor, drift: Tensor, noise: Tensor) -> Tensor:
        return _compiled(Manifold.tangential)(self._manifold, t, dt, y, drift, noise)

    def normal(self, t: Tensor, y: Tensor, origin: Tensor) -> Tensor:
        return self._manifold.normal(t, y, origin, _compiled(Manifold.newton_steps))


@cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compile(function, options={"fallback_random": True})
