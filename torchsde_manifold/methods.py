"""The methods, one step of each. cEP, tMP and cMP are those of Joseph, van Rhijn and Drummond.

Those without inertia converge to the Stratonovich equation dX = P(X)·(a dt + B∘dW), with P the
orthogonal projector onto the tangent space.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor


class Step(Protocol):
    """One time step, with its Δt and ΔW already chosen.

    Attributes:
        signs: For a method that draws them, ±√|Δt| for each channel, independent of `dw`.
    """

    middle: Tensor
    dw: Tensor
    signs: Tensor
    iterations: int

    def time(self, share: float) -> Tensor:
        """The time after this share of the step."""

    def tang(self, t: Tensor, x: Tensor, share: float = 1, dw: Tensor | None = None) -> Tensor:
        """δ∥ = P(x)·(a(t, x) Δt + B(t, x) ΔW), or that for a share of Δt and another increment."""

    def corrected_tang(self) -> Tensor:
        """δ∥ at the start, plus ½ P Σₖ D(Pbₖ)[Pbₖ] Δt over the columns bₖ of B."""

    def norm(self, x: Tensor) -> Tensor:
        """The normal projection of x onto the manifold, at the end of the step."""


class InertialStep(Step, Protocol):
    """One time step of positions and velocities. Only their tangent part moves the positions."""

    def kick(self, t: Tensor, x: Tensor) -> Tensor:
        """B: the force acts on the velocities, for Δt/2."""

    def coast(self, x: Tensor) -> Tensor:
        """A: free motion along the manifold, for Δt/2."""

    def relax(self, x: Tensor) -> Tensor:
        """O: friction and noise act on the velocities, for Δt."""

    def settle(self, x: Tensor) -> Tensor:
        """x, with the tangent part of its velocities."""


Formula = Callable[[Any, Tensor], Tensor]


@dataclass(frozen=True)
class Method:
    """A formula, with what it needs and promises.

    Attributes:
        evaluations: How often a step evaluates the drift; None for `Step.iterations` times.
        projects: Whether each step ends on the manifold.
        corrects_drift: Whether it is an Euler method, which must differentiate the diffusion.
        draws_signs: Whether it needs a random sign for each channel, besides ΔW.
        inertial: Whether it takes an `InertialStep`, and so is for `InertialLangevin` alone.
        defect: From the results of a step's calls of `tang`, a combination of them that vanishes
            for a short step, followed by those that it is to be compared with.
    """

    name: str
    formula: Formula
    evaluations: int | None
    weak_order: int
    strong_order: float = 0.5
    projects: bool = True
    corrects_drift: bool = False
    draws_signs: bool = False
    inertial: bool = False
    defect: Callable[[list[Tensor]], list[Tensor]] | None = None


METHODS: dict[str, Method] = {}


def _method(name: str, **declared: Any) -> Callable[[Formula], Formula]:
    def register(formula: Formula) -> Formula:
        METHODS[name] = Method(name, formula, **declared)
        return formula

    return register


def _last_change(deltas: list[Tensor]) -> list[Tensor]:
    return [deltas[-1] - deltas[-2], deltas[-1]]


def _first_bend(deltas: list[Tensor]) -> list[Tensor]:
    start, _, middle, end = deltas[:4]
    return [start - 2 * middle + end, start, middle, end]


@_method("cep", evaluations=1, weak_order=1, corrects_drift=True)
def projected_euler(step: Step, x0: Tensor) -> Tensor:
    """cEP, the combined Euler projection."""
    return step.norm(x0 + step.corrected_tang())


@_method("tmp", evaluations=None, weak_order=1, projects=False, defect=_last_change)
def tangential_midpoint(step: Step, x0: Tensor) -> Tensor:
    """tMP, the tangential midpoint projection. Its paths slowly leave the manifold."""
    delta = step.tang(step.middle, x0)
    for _ in range(step.iterations - 1):
        delta = step.tang(step.middle, x0.add(delta, alpha=0.5))
    return x0 + delta


@_method("cmp", evaluations=None, weak_order=1, defect=_last_change)
def projected_midpoint(step: Step, x0: Tensor) -> Tensor:
    """cMP, the combined midpoint projection."""
    return step.norm(tangential_midpoint(step, x0))


@_method("crk", evaluations=8, weak_order=2, draws_signs=True, defect=_first_bend)
def projected_runge_kutta(step: Step, x0: Tensor) -> Tensor:
    """cRK: the two flows of Ninomiya and Ninomiya (2009), each by one Runge–Kutta step of order 4.

    The signs stand in for the Lévy areas. `benchmarks/schemes.py` compares this rule with others.
    """
    x, half, xi = x0, step.dw / 2, step.signs * 0.5**0.5
    for begun, dw in ((0, half + xi), (0.5, half - xi)):
        k1 = step.tang(step.time(begun), x, 0.5, dw)
        k2 = step.tang(step.time(begun + 1 / 8), x.add(k1, alpha=1 / 4), 0.5, dw)
        k3 = step.tang(step.time(begun + 1 / 4), x.add(k2, alpha=1 / 2), 0.5, dw)
        k4 = step.tang(step.time(begun + 1 / 2), (x + k1).add(k3 - k2, alpha=2), 0.5, dw)
        x = x.add((k1 + k4).add(k3, alpha=4), alpha=1 / 6)
    return step.norm(x)


@_method("baoab", evaluations=2, weak_order=2, strong_order=1.0, inertial=True)
def geodesic_baoab(step: InertialStep, x0: Tensor) -> Tensor:
    """The geodesic BAOAB of Leimkuhler and Matthews (2016)."""
    x = step.coast(step.kick(step.time(0), x0))
    x = step.coast(step.relax(x))
    return step.settle(step.kick(step.time(1), x))
