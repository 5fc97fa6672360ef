"""The three algorithms of Joseph, van Rhijn and Drummond, one step of each.

All converge to the Stratonovich equation dX = P(X)·(a dt + B∘dW), with P the orthogonal projector
onto the tangent space: at weak order 1 and, in general, strong order ½.
"""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor


class Step(Protocol):
    """One time step, with its Δt and ΔW already chosen."""

    start: Tensor
    middle: Tensor
    iterations: int

    def tang(self, t: Tensor, x: Tensor) -> Tensor:
        """δ∥ = P(x)·(a(t, x) Δt + B(t, x) ΔW)."""

    def drift_correction(self, t: Tensor, x: Tensor) -> Tensor:
        """½ P Σₖ D(Pbₖ)[Pbₖ] Δt, over the columns bₖ of B. It vanishes for B = σI."""

    def norm(self, x: Tensor) -> Tensor:
        """The normal projection of x onto the manifold, at the end of the step."""


def projected_euler(step: Step, x0: Tensor) -> Tensor:
    """cEP, the combined Euler projection."""
    delta = step.tang(step.start, x0) + step.drift_correction(step.start, x0)
    return step.norm(x0 + delta)


def tangential_midpoint(step: Step, x0: Tensor) -> Tensor:
    """tMP, the tangential midpoint projection. Its paths slowly leave the manifold."""
    delta = step.tang(step.middle, x0)
    for _ in range(step.iterations - 1):
        delta = step.tang(step.middle, x0.add(delta, alpha=0.5))
    return x0 + delta


def projected_midpoint(step: Step, x0: Tensor) -> Tensor:
    """cMP, the combined midpoint projection."""
    return step.norm(tangential_midpoint(step, x0))


Method = Callable[[Step, Tensor], Tensor]

METHODS: dict[str, Method] = {
    "cep": projected_euler,
    "tmp": tangential_midpoint,
    "cmp": projected_midpoint,
}
