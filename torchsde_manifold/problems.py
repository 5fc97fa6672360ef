"""The six problems of Joseph, van Rhijn and Drummond, with their references.

Each function returns a new `Problem`, in float64. All have unit isotropic noise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .geometry.surfaces import Catenoid, Hyperboloid, PowerSurface, Sphere, Spheroid, Unconstrained
from .sdes.ready import ConstrainedSDE, Diffusion

__all__ = [
    "ALL",
    "PAPER_OPTIONS",
    "Problem",
    "catenoid",
    "hyperboloid",
    "kubo",
    "quartic",
    "sphere10",
    "spheroid",
]

Field = Callable[[Tensor, Tensor], Tensor]

PAPER_OPTIONS = {"midpoint_iterations": 4, "projection_iterations": 3, "drift_correction": False}
"""The `options` that reproduce the paper's tables."""

_C = 0.25
# The paper's caption says 2.5, but its table was computed with 2.
_KUBO_CHIRP = 2.0


@dataclass(frozen=True)
class Problem:
    """An equation with its start, its observable and its reference.

    Attributes:
        sde: The equation, with its constraint.
        y0: The starting point, of shape (n,).
        duration: The last time.
        steps: The two step sizes of the paper's table.
        observable: `observable(t, y)`, of shape (batch,).
        exact: The observable's exact mean at the times given, or None if it is not known.
        intrinsic: The same process and observable in the surface's own coordinates, or None.
    """

    sde: Any
    y0: Tensor
    duration: float
    steps: tuple[float, float]
    observable: Field
    exact: Callable[[Tensor], Tensor] | None = None
    intrinsic: "Problem | None" = None

    def times(self, dt: float) -> Tensor:
        """An output time at every step of size `dt`."""
        return torch.linspace(0, self.duration, round(self.duration / dt) + 1, dtype=torch.float64)


def kubo() -> Problem:
    """The Kubo oscillator: phase diffusion on the circle, at the frequency 2t. Observes x."""

    def rotation(t: Tensor, y: Tensor) -> Tensor:
        return _KUBO_CHIRP * t * torch.stack([-y[:, 1], y[:, 0]], 1)

    def exact(t: Tensor) -> Tensor:
        return torch.exp(-t / 2) * torch.cos(_KUBO_CHIRP * t**2 / 2)

    sde = Diffusion(Sphere(), rotation)
    return Problem(sde, _first_axis(2), 5.0, (0.1, 0.05), lambda t, y: y[:, 0], exact)


def catenoid() -> Problem:
    """Diffusion on a catenoid. As on any complete minimal surface, ⟨|x − x₀|²⟩ = 2t."""
    y0 = _first_axis(3)
    return Problem(
        Diffusion(Catenoid()), y0, 5.0, (0.1, 0.05), _squared_distance(y0), lambda t: 2 * t
    )


def spheroid() -> Problem:
    """Diffusion on a spheroid with c = 0.25, from θ = φ = 1. Observes arccos(xᵀG x₀)."""

    def embed(angles: Tensor) -> Tensor:
        theta, phi = angles.unbind(-1)
        return torch.stack([theta.sin() * phi.cos(), theta.sin() * phi.sin(), _C * theta.cos()], -1)

    def profile(theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return theta.sin(), theta.cos(), -_C * theta.sin()

    angles = torch.ones(2, dtype=torch.float64)
    y0 = embed(angles)
    pole = y0 * y0.new_tensor([1, 1, _C**-2])

    def great_circle(t: Tensor, y: Tensor) -> Tensor:
        return (y @ pole.to(y)).clamp(-1, 1).acos()

    return _revolved(Spheroid(_C), angles, embed, profile, great_circle)


def hyperboloid() -> Problem:
    """Diffusion on a hyperboloid of one sheet with c = 0.25. Observes |x − x₀|²."""

    def embed(point: Tensor) -> Tensor:
        v, theta = point.unbind(-1)
        return torch.stack([v.cosh() * theta.cos(), v.cosh() * theta.sin(), _C * v.sinh()], -1)

    def profile(v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return v.cosh(), v.sinh(), _C * v.cosh()

    origin = torch.zeros(2, dtype=torch.float64)
    return _revolved(Hyperboloid(_C), origin, embed, profile, _squared_distance(embed(origin)))


def quartic() -> Problem:
    """Diffusion on x⁴ + y⁴ + z⁴ = 1, with the drift (0, 0, 2z). Observes |x − x₀|²."""

    def lift(t: Tensor, y: Tensor) -> Tensor:
        return torch.nn.functional.pad(2 * y[:, 2:], (2, 0))

    y0 = _first_axis(3)
    return Problem(Diffusion(PowerSurface(4), lift), y0, 5.0, (0.1, 0.05), _squared_distance(y0))


def sphere10() -> Problem:
    """Diffusion on the unit sphere in ten dimensions. Observes |x − x₀|²."""

    def exact(t: Tensor) -> Tensor:
        return 2 * (1 - torch.exp(-4.5 * t))

    y0 = _first_axis(10)
    return Problem(Diffusion(Sphere()), y0, 5.0, (0.1, 0.05), _squared_distance(y0), exact)


ALL: dict[str, Callable[[], Problem]] = {
    make.__name__: make for make in (kubo, catenoid, spheroid, hyperboloid, quartic, sphere10)
}
"""The six functions, by name."""


class _SurfaceOfRevolution(torch.nn.Module):
    """Brownian motion in the coordinates (u, angle), as in the paper's appendix.

    `profile(u)` gives the radius r, dr/du and dz/du. With E = r′² + z′², the equations are
    du = r′/(2rE) dt + E^(−½)∘dW₁ and d(angle) = dW₂/r.
    """

    noise_type, sde_type = "diagonal", "stratonovich"

    def __init__(self, profile: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]) -> None:
        super().__init__()
        self._profile = profile

    def f_and_g(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        radius, outward, upward = self._profile(y[:, 0])
        metric = outward**2 + upward**2
        drift = torch.stack([outward / (2 * radius * metric), torch.zeros_like(radius)], 1)
        return drift, torch.stack([metric.rsqrt(), 1 / radius], 1)


def _revolved(
    surface: Any, start: Tensor, embed: Callable[[Tensor], Tensor], profile: Any, observable: Field
) -> Problem:
    flat = ConstrainedSDE(_SurfaceOfRevolution(profile), Unconstrained())
    intrinsic = Problem(flat, start, 1.0, (0.02, 0.01), lambda t, y: observable(t, embed(y)))
    return Problem(Diffusion(surface), embed(start), 1.0, (0.02, 0.01), observable, None, intrinsic)


def _first_axis(size: int) -> Tensor:
    return torch.eye(size, dtype=torch.float64)[0].clone()


def _squared_distance(origin: Tensor) -> Field:
    return lambda t, y: (y - origin.to(y)).square().sum(-1)
