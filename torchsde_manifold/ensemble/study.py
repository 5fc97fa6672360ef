"""The checked inputs of `simulate`, and what can be learnt about them by trying them out."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..engine.inputs.preparation import Setup, solver_modes
from ..engine.inputs.states import check_state
from ..engine.randomness import borrowed_generators, draws_undone
from ..geometry.calculus import irregular_like
from ..geometry.inspection import nudge
from ..geometry.phase_space import PhaseSpace
from ..geometry.states import Layout
from .boundary import Boundary
from .fingerprint import Fingerprint, Probed, probe_function, probe_start, tolerance_for
from .independence import (
    dependence,
    has_memory,
    is_repeatable,
    shares_randomness,
    with_same_draws,
    without_side_effects,
)
from .observables import Observable, Observables
from .own_times import Timed
from .starts import Starts

_PROBE_PATHS = 11
_LARGEST_DIAGNOSIS = 2**24  # numbers in the whole ensemble's state
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_EQUATION = "the equation"
_CURE = (
    "Use `torchsde.sdeint`, or keep all paths together with `chunk_size=paths` in one process. A "
    "per-path constant can instead be an extra coordinate."
)
_MEMORY_CURE = "For a path's start or stopping time, take the keyword `y0` or `stopped_at`."


class NotSeparableError(ValueError):
    """The paths of an ensemble cannot be run apart."""


class _Part(NamedTuple):
    """One of the user's functions. `name` is set for an observable."""

    subject: str
    function: Probed
    owners: Sequence[Any]
    name: str | None = None


class Study:
    """If the paths stay `together` in one batch, they may be coupled, and are not tried out first.

    Args:
        prepare: The engine's `prepare`, with all but `y0` and `riders` given.
    """

    setup: Setup
    observables: Observables

    def __init__(
        self,
        prepare: Callable[..., Setup],
        starts: Starts,
        observables: Mapping[str, Observable],
        until: Timed | None,
        together: bool,
    ) -> None:
        self.starts, self._together = starts, together
        first = starts(0, min(starts.paths, _PROBE_PATHS))
        check_state(first)
        self.device, self.dtype, self.layout = first.device, first.dtype, Layout.of(first)
        self._boundary = None if until is None else Boundary(until, self.layout)
        self.examples = first[torch.arange(_PROBE_PATHS, device=first.device) % len(first)]
        self._few = _spread_out(self.layout.flatten(self.examples))

        def build(y0: Tensor) -> None:
            self.setup = prepare(y0=y0, riders=[self._boundary] if self._boundary else [])
            if self.setup.grid.per_path:
                raise ValueError(
                    "`simulate` averages at common times, so `ts` must be 1-D. For a time of each "
                    "path's own, use `torchsde.sdeint`."
                )
            knots, y = self.setup.grid.knots, self.layout.flatten(y0)
            self._times = self._clock(knots[[0, len(knots) // 2, -1]])
            never = math.copysign(math.inf, knots[-1] - knots[0])
            self.observables = Observables(observables, self.layout, self._times[0], y, never)
            if self._boundary:
                self._boundary.level(self._times[0], y)

        if together:
            build(starts(0, starts.paths))
            if self._boundary:
                self.require_separable("`until` cannot drop the stopped paths", observables=False)
        else:
            self._build_for_chunks(build)
        if self._boundary:
            with solver_modes(self.device):
                self._boundary.check_sign(self._times, self._few)

    def _build_for_chunks(self, build: Callable[[Tensor], None]) -> None:
        """Build from a few paths, and find out why if that fails."""
        starts = self.starts
        try:
            build(self.examples)
            self._require_independence(self._parts(), "the paths cannot be run in chunks")
        except NotSeparableError:
            raise
        except (RuntimeError, ValueError, IndexError) as error:
            if starts.paths * self.layout.size > _LARGEST_DIAGNOSIS:
                if str(starts.paths) not in str(error):
                    raise
            else:
                build(starts(0, starts.paths))  # If this fails too, the fault is another one.
                if "changed its shape" in str(error):
                    raise
            raise _per_path_error(error, "the paths cannot be run in chunks") from error

    def start(self, first: int, last: int) -> Tensor:
        """The engine's state for these paths."""
        y0 = self.starts(first, last)
        check_state(y0)
        return self.setup.start(y0)

    def require_separable(self, otherwise: str, observables: bool = True) -> None:
        """For paths that were meant to stay together, and have to part after all."""
        parts = [part for part in self._parts() if observables or part.name is None]
        try:
            self._require_independence(parts, otherwise)
        except (RuntimeError, IndexError) as error:
            raise _per_path_error(error, otherwise) from error

    def require_no_memory(self) -> None:
        """At two step sizes the calls for two sets of paths alternate."""
        for part in self._parts(guarded=False) if self._together else ():
            function, y = with_same_draws(part.function), _spread_out(self._everyone())
            if part.name is None and not is_repeatable(function, self._times[0], y):
                continue
            if has_memory(function, self._times, y):
                raise _memory_error(part, "it would mix up the runs at `dt` and `dt/2`")

    def require_finite_start(self) -> None:
        y = self.setup.system.unpack(self.setup.start(self.examples))[0]
        faults = (~self.observables(self._times[0], y).isfinite()).nonzero()
        if len(faults) and not self._boundary:
            raise self.observables.not_finite_error(int(faults[0, 1]), float(self._times[0]))

    def coupled_observables(self) -> list[str]:
        """Those whose values on different paths are not independent."""
        names = []
        for part in self._parts() if self._together else ():
            # It may refuse a few paths, and still leave them independent.
            with suppress(Exception), draws_undone(self.device):
                if dependence(part.function, self._times, self._few) is None:
                    continue
            with suppress(Exception):
                if shares_randomness(part.function, self._times, _spread_out(self._everyone())):
                    if part.name is None:
                        return list(self.observables.shapes)
                    names.append(part.name)
        return names

    def fingerprint(self, paths: int, thorough: bool) -> Fingerprint:
        """Of the functions, and of the starts of the first `paths` paths."""
        reference = self.layout.flatten(self.starts.reference(paths))
        probes = probe_start(reference, self.starts.is_seeded)
        knots = self.setup.grid.knots
        parts_of_span = np.arange(24 if thorough else 3) * _GOLDEN_RATIO % 1
        between = self._clock(knots[0] + (knots[-1] - knots[0]) * parts_of_span)
        everyone = self._everyone() if self._together else None
        for subject, function, _, name in self._parts():
            times = between if name is None else self._times
            with borrowed_generators(self.device) if self._together else nullcontext():
                if self._together:  # Only then may the functions draw random numbers.
                    torch.default_generator.manual_seed(0)
                probes |= probe_function(subject, function, times, reference[:1], everyone)
        probes |= probe_function(
            "the metric", self._lowered, self._times[:1], reference[:1], everyone
        )
        return Fingerprint(probes, tolerance_for(reference.dtype))

    def _require_independence(self, parts: list[_Part], otherwise: str) -> None:
        with solver_modes(self.device):
            for part in parts:
                try:
                    fault = dependence(part.function, self._times, self._few)
                except (RuntimeError, ValueError, IndexError):
                    self._refuse_memory(part, otherwise)
                    raise
                if (
                    not fault
                    and part.name is not None
                    and has_memory(part.function, self._times, self._few)
                ):
                    raise _memory_error(part, otherwise)
                if fault:
                    self._refuse_memory(part, otherwise)
                    subject = part.subject[0].upper() + part.subject[1:]
                    raise NotSeparableError(f"{subject} {fault}, so {otherwise}. {self._cure()}")

    def _cure(self) -> str:
        return "Use `torchsde.sdeint`." if self._together or self._boundary else _CURE

    def _refuse_memory(self, part: _Part, otherwise: str) -> None:
        remembers = False
        with suppress(RuntimeError, ValueError, IndexError):
            remembers = has_memory(with_same_draws(part.function), self._times, self._few)
        if remembers:
            raise _memory_error(part, otherwise) from None

    def _parts(self, guarded: bool = True) -> list[_Part]:
        """Only paths that stay together may have functions with memory, which need the guard."""
        system = self.setup.system
        noise = irregular_like(self._few.new_empty(system.equation.channels))

        def equation(t: Tensor, y: Tensor) -> tuple[Tensor, ...]:
            dw = noise.expand(len(y), -1)
            return *system.equation.coefficients(t, y, dw), system.manifold.value(t, y)

        parts = [_Part(_EQUATION, equation, (system.equation.sde, system.manifold.source))]
        if boundary := self._boundary:
            parts.append(_Part("`until`", lambda t, y: (boundary.level(t, y),), [boundary.until]))
        for name, function in self.observables.functions.items():
            observe = partial(self._observe, name)
            parts.append(_Part(f"the observable {name!r}", observe, [function], name))
        if not (guarded and self._together):
            return parts
        return [x._replace(function=without_side_effects(x.function, x.owners)) for x in parts]

    def _lowered(self, t: Tensor, y: Tensor) -> tuple[Tensor]:
        """G·v for a fixed v. The metric decides how a user's own drift and noise are projected."""
        space = self.setup.system.manifold
        if isinstance(space, PhaseSpace):  # Its metric is that of the masses.
            space, y = space.positions, y.chunk(2, 1)[0]
        metric = space.metric
        v = irregular_like(y[0]).expand_as(y)
        return (v if metric is None else metric.at(y).lowered(v),)

    def _observe(self, name: str, t: Tensor, y: Tensor) -> tuple[Tensor]:
        """An observable, with a start and a stopping time that are made up from each row."""
        y0 = stopped_at = None
        if self.observables.use_history:
            wave = (37 * y).sin()
            y0, part = y * (1 + wave / 32), wave[:, 0].abs()
            stopped_at = torch.where(
                part > 0.8, self.observables.never, self._times[0].lerp(t, part.to(t))
            )
        return (self.observables.column(name, t, y, y0, stopped_at),)

    def _everyone(self) -> Tensor:
        return self.layout.flatten(self.starts(0, self.starts.paths))

    def _clock(self, times: Any) -> tuple[Tensor, ...]:
        return torch.from_numpy(times).to(self.setup.grid.dtype).to(self.device).unbind()


def _spread_out(y: Tensor) -> Tensor:
    return y + nudge(y, 0.05)


def _per_path_error(error: Exception, otherwise: str) -> ValueError:
    return NotSeparableError(
        f"The equation or an observable works on all paths but not on some of them ({error}). "
        f"It holds per-path tensors, so {otherwise}. {_CURE}"
    )


def _memory_error(part: _Part, otherwise: str) -> ValueError:
    return NotSeparableError(
        f"The result of {part.subject} depends on its earlier calls: it has a memory, or draws "
        f"random numbers outside torch. So {otherwise}. {_MEMORY_CURE} Otherwise use "
        "`torchsde.sdeint`, or `chunk_size=paths` at one step size."
    )
