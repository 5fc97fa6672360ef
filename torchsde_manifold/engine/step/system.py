"""An equation, a manifold and a method, joined into one step."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from operator import is_
from typing import Any

import torch
from torch import Tensor

from ...geometry.manifold import Manifold
from ...geometry.phase_space import PhaseSpace
from ...methods import Method
from ...sdes.equation import Equation
from ...sdes.point import Point
from ..inputs.options import Options
from .bound import BoundStep
from .inertial import BoundInertialStep
from .riders import Rider

# (state, dw, *clock) -> (the next state, 1 where the step was too long to settle)
Advance = Callable[..., Sequence[Tensor]]


@dataclass(frozen=True)
class System:
    """A state is a point `y`, real and flat, followed by the cargo of each rider.

    Attributes:
        geometry: `manifold`, or an object with other forms of its `operations`.
        learns: Whether the user's functions were seen to use a tensor that needs a gradient.
    """

    equation: Equation
    manifold: Manifold | PhaseSpace
    geometry: Any
    method: Method
    options: Options
    learns: bool
    riders: tuple[Rider, ...] = ()

    @property
    def evaluations(self) -> int:
        return self.method.evaluations or self.options.midpoint_iterations

    @property
    def checks_projection(self) -> bool:
        return self.method.projects and self.options.projection_iterations is None

    @property
    def noise_width(self) -> int:
        """The number of columns of `dw`: the increments, and then any signs."""
        return self.equation.channels * (2 if self.method.draws_signs else 1)

    @property
    def settings(self) -> Hashable:
        """All that shapes a step, apart from the user's functions."""
        options = replace(self.options, compile=True, dt_max=None)
        riders = (rider.settings for rider in self.riders)
        return self.method, options, self.equation.direction, self.manifold.settings, *riders

    def operations(self, t: Tensor, dt: Tensor, y: Tensor) -> list[tuple[str, Any, int]]:
        """The methods of `geometry` that a step calls, with example arguments, and how often."""
        if self.method.inertial:
            return [("coast", (t, dt, y), 2), ("settle", (t, y), 1)]
        return [("tangential", (t, dt, y, y, y), self.evaluations), ("normal", (t, y, y), 1)]

    def at(self, t: Tensor, y: Tensor) -> Point:
        space = self.manifold
        return self.equation.at(t, y, space.positions if isinstance(space, PhaseSpace) else space)

    def pack(self, y: Tensor, cargoes: Sequence[Tensor]) -> Tensor:
        return torch.cat([y, *cargoes], -1) if cargoes else y

    def unpack(self, state: Tensor) -> Sequence[Tensor]:
        """The point, and then the cargo of each rider."""
        widths = [rider.width for rider in self.riders]
        return state.split([self.equation.layout.size, *widths], -1) if widths else (state,)

    def advance(
        self,
        state: Tensor,
        dw: Tensor,
        *clock: Tensor,
        watch: bool = True,
        skip: Tensor | None = None,
    ) -> tuple[Tensor, ...]:
        """One step, as `Advance`. The second result needs `watch`; `skip` holds paths still."""
        y, *cargoes = self.unpack(state)
        step = (BoundInertialStep if self.method.inertial else BoundStep)(self, y, dw, clock, skip)
        state = self._carry(step, self.method.formula(step, y), cargoes)
        return (state, step.diverged()) if watch else (state,)

    def close(self, t: Tensor, state: Tensor) -> Tensor:
        """The state after the last step: `state` itself, unless a rider has work left."""
        y, *cargoes = self.unpack(state)
        closed = [x.close(self, t, y, cargo) for x, cargo in zip(self.riders, cargoes, strict=True)]
        return state if all(map(is_, closed, cargoes)) else self.pack(y, closed)

    def user_code(self, state: Tensor, dw: Tensor, *clock: Tensor) -> tuple[Tensor, ...]:
        """One call of each of the user's functions. A time alone will do for the clock."""
        (y, *cargoes), t = self.unpack(state), clock[0]
        one = torch.ones_like(t, dtype=y.dtype)
        step = BoundStep(self, y, dw, clock if len(clock) > 1 else (t, t, t, one, one))
        if self.method.corrects_drift:
            terms = step.at_start.euler_coefficients(step.dw, self.options.drift_correction)
        else:
            terms = step.at_start.coefficients(step.dw)
        carried = [self._carry(step, y, cargoes)] if cargoes else []
        metric = self.manifold.metric if isinstance(self.manifold, Manifold) else None
        measured = [] if metric is None else [metric.at(y).times(y)]
        return *terms, self.manifold.value(t, y), *carried, *measured

    def derived(self, state: Tensor, dw: Tensor, *clock: Tensor) -> tuple[Tensor, ...]:
        """One of each derivative and override that a step takes of the user's functions."""
        return (*self.manifold.derived(clock[0], self.unpack(state)[0]),)

    def _carry(self, step: BoundStep, y: Tensor, cargoes: list[Tensor]) -> Tensor:
        for index, rider in enumerate(self.riders):
            y, cargoes[index] = rider.advance(step, y, cargoes[index])
        return self.pack(y, cargoes)
