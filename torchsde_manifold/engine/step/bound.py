"""The `Step` that `methods.py` is written against."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ...geometry.linearization import dot

if TYPE_CHECKING:
    from .system import System

# The start, the middle and the end of a step, and its length.
Clock = tuple[Tensor, ...]


class BoundStep:
    """A step of `system` from `origin`. The paths marked in `skip` are held still."""

    def __init__(
        self, system: "System", origin: Tensor, dw: Tensor, clock: Clock, skip: Tensor | None = None
    ) -> None:
        self.system, self.origin, self.dw, self._skip = system, origin, dw, skip
        self.start, self.middle, self.end, self.dt = clock
        self.iterations = system.options.midpoint_iterations
        self._deltas: list[Tensor] = []
        self._noise: tuple[Tensor, Tensor] | None = None

    @cached_property
    def at_start(self) -> Any:
        """The equation at the start of the step, evaluated once for all who need it."""
        return self.system.at(self.start, self.origin)

    def tang(self, t: Tensor, x: Tensor) -> Tensor:
        equation = self.system.equation
        if self._noise is not None and self._noise[0] is t and equation.has_constant_noise:
            drift, noise = equation.drift(t, x), self._noise[1]
        else:
            drift, noise = self.system.at(t, x).coefficients(self.dw)
        self._noise = t, noise
        delta = self._move(t, x, drift, noise)
        self._deltas = [*self._deltas[-1:], delta]
        return delta

    def corrected_tang(self) -> Tensor:
        terms = self.at_start.euler_coefficients(self.dw, self.system.options.drift_correction)
        return self._move(self.start, self.origin, *terms)

    def norm(self, x: Tensor) -> Tensor:
        return self.system.geometry.normal(self.end, x, self.origin)

    def diverged(self) -> Tensor:
        """1 where the last iteration still changed the step by half of its length."""
        if len(self._deltas) < 2:
            return torch.zeros_like(self.origin[:, :1])
        before, delta, y = (x.detach() for x in (*self._deltas, self.origin))
        change, rounding = delta - before, (100 * torch.finfo(y.dtype).eps) ** 2 * dot(y, y)
        return (dot(change, change) > dot(delta, delta) / 4 + rounding).to(y.dtype)

    def _move(self, t: Tensor, x: Tensor, drift: Tensor, noise: Tensor) -> Tensor:
        if self._skip is not None:
            drift, noise = drift.masked_fill(self._skip, 0), noise.masked_fill(self._skip, 0)
        return self.system.geometry.tangential(t, self.dt, x, drift, noise)
