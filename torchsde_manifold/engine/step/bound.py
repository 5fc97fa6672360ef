"""The `Step` that `methods.py` is written against."""

from collections import deque
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...geometry.linearization import dot
from ...sdes.point import Point

if TYPE_CHECKING:
    from .system import System

# The start, the middle and the end of a step, its length, and 1 if it starts at an output time.
Clock = tuple[Tensor, ...]


class BoundStep:
    """A step of `system` from `origin`. The paths marked in `skip` are held still."""

    def __init__(
        self, system: "System", origin: Tensor, dw: Tensor, clock: Clock, skip: Tensor | None = None
    ) -> None:
        self.system, self.origin, self._skip = system, origin, skip
        self.dw, self.signs = dw.chunk(2, 1) if system.method.draws_signs else (dw, dw)
        self.start, self.middle, self.end, self.dt, self.opens = clock
        self.iterations = system.options.midpoint_iterations
        self._deltas: deque[Tensor] = deque(maxlen=system.method.evaluations or 2)
        self._noise: tuple[Tensor, Tensor, Tensor] | None = None

    @cached_property
    def at_start(self) -> Point:
        """The equation at the start of the step, evaluated once for all who need it."""
        return self.system.at(self.start, self.origin)

    def time(self, share: float) -> Tensor:
        known = {0: self.start, 0.5: self.middle, 1: self.end}
        return known[share] if share in known else self.start + (self.end - self.start) * share

    def tang(self, t: Tensor, x: Tensor, share: float = 1, dw: Tensor | None = None) -> Tensor:
        equation, dw, last = self.system.equation, self.dw if dw is None else dw, self._noise
        if equation.has_constant_noise and last is not None and last[0] is t and last[1] is dw:
            drift, noise = equation.drift(t, x), last[2]
        else:
            here = self.at_start if t is self.start and x is self.origin else self.system.at(t, x)
            drift, noise = here.coefficients(dw)
        self._noise = t, dw, noise
        delta = self._move(t, self.dt if share == 1 else self.dt * share, x, drift, noise)
        self._deltas.append(delta)
        return delta

    def corrected_tang(self) -> Tensor:
        terms = self.at_start.euler_coefficients(self.dw, self.system.options.drift_correction)
        return self._move(self.start, self.dt, self.origin, *terms)

    def norm(self, x: Tensor) -> Tensor:
        return self.system.geometry.normal(self.end, x, self.origin)

    def diverged(self) -> Tensor:
        """1 where the step is far too long: where the method's defect is half a move or more."""
        defect = self.system.method.defect
        if defect is None or len(self._deltas) < 2:
            return torch.zeros_like(self.origin[:, :1])
        y, (gap, *moves) = self.origin.detach(), defect([x.detach() for x in self._deltas])
        rounding = (100 * torch.finfo(y.dtype).eps) ** 2 * dot(y, y)
        allowed = sum((dot(move, move) / 4 for move in moves), rounding)
        return (dot(gap, gap) > allowed).to(y.dtype)

    def _move(self, t: Tensor, dt: Tensor, x: Tensor, drift: Tensor, noise: Tensor) -> Tensor:
        if self._skip is not None:
            drift, noise = drift.masked_fill(self._skip, 0), noise.masked_fill(self._skip, 0)
        return self.system.geometry.tangential(t, dt, x, drift, noise)
