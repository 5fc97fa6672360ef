"""An equation, a manifold and a method, joined into one step."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from ...geometry.linearization import dot
from ...geometry.manifold import Manifold
from ...methods import METHODS
from ...sdes.equation import Equation
from ..inputs.options import Options

# (y, dw, start, middle, end, dt) -> (the next y, 1 where the midpoint iteration diverged)
Advance = Callable[..., tuple[Tensor, ...]]


class Geometry(Protocol):
    """The two projections of `Manifold`, or compiled forms of them."""

    def tangential(
        self, t: Tensor, dt: Tensor, y: Tensor, drift: Tensor, noise: Tensor
    ) -> Tensor: ...

    def normal(self, t: Tensor, y: Tensor, origin: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class System:
    """`learns` is set if the user's functions were seen to use a tensor that needs a gradient."""

    equation: Equation
    manifold: Manifold
    geometry: Geometry
    method: str
    options: Options
    learns: bool

    @property
    def corrects_drift(self) -> bool:
        wanted = self.method == "cep" and self.options.drift_correction
        return wanted and not self.equation.is_isotropic

    @property
    def checks_projection(self) -> bool:
        return self.method != "tmp" and self.options.projection_iterations is None

    @property
    def settings(self) -> Hashable:
        """All that shapes a step, apart from the user's functions."""
        return self.method, replace(self.options, compile=True), self.manifold.settings

    def advance(
        self, y: Tensor, dw: Tensor, *clock: Tensor, watch: bool = True, skip: Tensor | None = None
    ) -> tuple[Tensor, ...]:
        """One step, as `Advance`. The second result needs `watch`; `skip` holds paths still."""
        step = BoundStep(self, y, dw, clock, skip)
        y = METHODS[self.method](step, y)
        return (y, step.diverged()) if watch else (y,)

    def user_code(self, y: Tensor, dw: Tensor, t: Tensor, *_: Tensor) -> tuple[Tensor, ...]:
        """One call of each of the user's functions."""
        return *self.equation.coefficients(t, y, dw), self.manifold.constraint._evaluate(y, t)

    def derived(self, y: Tensor, dw: Tensor, *clock: Tensor) -> tuple[Tensor, ...]:
        """One of each derivative and override that a step takes of the user's functions."""
        correction = BoundStep(self, y, dw, clock).drift_correction(clock[0], y)
        return *self.manifold.derived(clock[0], y), y + correction

    def kl_rate(self, t: Tensor, y: Tensor) -> Tensor:
        return self.equation.kl_rate(t, y, self.manifold.projector(t, y))


class BoundStep:
    """The `Step` that `methods.py` is written against."""

    def __init__(
        self,
        system: System,
        origin: Tensor,
        dw: Tensor,
        clock: tuple[Tensor, ...],
        skip: Tensor | None = None,
    ) -> None:
        self.system, self.origin, self.dw, self._skip = system, origin, dw, skip
        self.start, self.middle, self.end, self.dt = clock
        self.iterations = system.options.midpoint_iterations
        self._deltas: list[Tensor] = []
        self._noise: Tensor | None = None

    def tang(self, t: Tensor, x: Tensor) -> Tensor:
        equation = self.system.equation
        if self._noise is not None and equation.has_constant_noise:
            drift, noise = equation.drift(t, x), self._noise
        else:
            drift, noise = equation.coefficients(t, x, self.dw)
        self._noise = noise
        delta = self.system.geometry.tangential(t, self.dt, x, self._held(drift), self._held(noise))
        self._deltas = [*self._deltas[-1:], delta]
        return delta

    def drift_correction(self, t: Tensor, x: Tensor) -> Tensor:
        if not self.system.corrects_drift:
            return torch.zeros_like(self.dt)
        manifold = self.system.manifold
        total = self.system.equation.projected_self_derivative(
            t, x, lambda point: manifold.projector(t, point)
        )
        return manifold.projector(t, x)(self._held(total)) * (self.dt / 2)

    def norm(self, x: Tensor) -> Tensor:
        return self.system.geometry.normal(self.end, x, self.origin)

    def diverged(self) -> Tensor:
        """1 where the last iteration still changed the step by half of its length."""
        if len(self._deltas) < 2:
            return torch.zeros_like(self.origin[:, :1])
        before, delta, y = (x.detach() for x in (*self._deltas, self.origin))
        change, rounding = delta - before, (100 * torch.finfo(y.dtype).eps) ** 2 * dot(y, y)
        return (dot(change, change) > dot(delta, delta) / 4 + rounding).to(y.dtype)

    def _held(self, move: Tensor) -> Tensor:
        return move if self._skip is None else move.masked_fill(self._skip, 0)
