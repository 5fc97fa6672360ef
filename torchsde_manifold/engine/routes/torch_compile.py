"""The route for a constraint that cannot be fused: `torch.compile` of its projections."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import lru_cache
from types import FunctionType
from typing import Any

import torch
from torch import Tensor

from ...compiler import CannotFuseError, CompilerError
from ...geometry.manifold import Manifold
from ...torch_internals import compiling_up_to, mark_undonated
from ..job import Job
from ..randomness import borrowed_generators
from .costs import kind_of_constraint
from .stepwise import Stepwise

# Gradients, modes and sizes each call for a variant. Code that never settles must meet a limit.
_MOST_VARIANTS = 64


class TorchCompiled(Stepwise):
    name = "torch.compile"
    summary = "the projections go to torch.compile"

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        if job.system.options.compile is not True and (job.needs_gradient() or job.learnables()):
            raise CannotFuseError("torch.compile would rule out second derivatives")
        if not isinstance(job.system.manifold, Manifold):
            raise CannotFuseError("the steps of an equation with inertia do not suit torch.compile")
        self._manifold, self.system = job.system.manifold, replace(job.system, geometry=self)
        self._tangential, self._newton_steps = (
            _compiled(function, kind_of_constraint(job))
            for function in (Manifold.tangential, Manifold.newton_steps)
        )

    def build(self) -> None:
        """`torch.compile` works at the first call, so make it here, where it may fail."""
        y, (t, _, _, dt, *_) = self.job.y, self.job.example_clock()
        try:
            with borrowed_generators(y.device):
                self.normal(t, y + self.tangential(t, dt, y, 0 * y, 0 * y), y)
        except Exception as error:
            raise CompilerError(f"torch.compile failed with {str(error).strip()[:400]}") from error

    def tangential(self, t: Tensor, dt: Tensor, y: Tensor, drift: Tensor, noise: Tensor) -> Tensor:
        return self._tangential(self._manifold, t, dt, y, drift, noise)

    def normal(self, t: Tensor, y: Tensor, origin: Tensor) -> Tensor:
        return self._manifold.normal(t, y, origin, self._newton_steps)


@lru_cache(maxsize=256)
def _compiled(function: Any, kind: Hashable) -> Callable[..., Tensor]:
    """Dynamo limits the variants of each code object, so each `kind` gets a copy of its own."""
    code, closure = function.__code__.replace(), function.__closure__
    copy = FunctionType(code, function.__globals__, None, function.__defaults__, closure)
    compiled = torch.compile(copy, options={"fallback_random": True})

    def call(*args: Any, **options: Any) -> Tensor:
        with compiling_up_to(_MOST_VARIANTS):
            result = compiled(*args, **options)
        mark_undonated(result, args)
        return result

    return call
