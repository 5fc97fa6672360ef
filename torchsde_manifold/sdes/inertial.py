"""Langevin dynamics with inertia."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..geometry.coefficients import Coefficient, Holder, hold, per_coordinate
from .ready import ConstrainedSDE, ManifoldSDE, force


class InertialLangevin(ManifoldSDE, Holder):
    """dq = v dt, and M dv = (−∇V − γMv) dt + √(2γTM) dW plus the forces that keep f(q) = 0.

    A state is `(batch, 2, *shape)`: positions on the manifold, and then velocities that are
    tangent to it. The constraint and the potential see the positions alone, and the noise has a
    channel for each of their coordinates. The method is `'baoab'`, which is the default.

    The stationary law is exp(−(V + ½ vᵀMv)/T). That of the positions is exp(−V/T) times the
    volume that the masses give the manifold.

    Args:
        constraint: A `Constraint` or a plain function, which does not move and has no metric.
        potential: V(q), of shape `(batch,)`.
        temperature: T, a number, a tensor or an `nn.Parameter` that broadcasts against `q`.
        friction: γ, a rate: one number, or one for each path in the shape `(batch, 1, …)`.
            With 0 the method is RATTLE, and conserves the energy.
        mass: M, one number, or a tensor that broadcasts against the positions of one path. For
            positions `(batch, N, 3)`, the shape `(N, 1)` gives a mass to each particle.
    """

    temperature: Tensor
    friction: Tensor
    mass: Tensor

    def __init__(
        self,
        constraint: Callable[..., Tensor],
        potential: Callable[[Tensor], Tensor],
        temperature: Coefficient = 1.0,
        friction: Coefficient = 1.0,
        mass: Coefficient = 1.0,
    ) -> None:
        super().__init__(constraint, "additive", "stratonovich")
        if not callable(potential):
            raise TypeError("`potential` must be a function V(q).")
        self.potential = potential
        hold(self, "mass", mass, positive=True)
        for name, value in (("temperature", temperature), ("friction", friction)):
            hold(self, name, value)
            if (getattr(self, name) < 0).any():
                raise ValueError(f"`{name}` must not be negative, but is {value}.")

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        """The drift without the forces of the constraint."""
        q, v = y.unbind(1)
        acceleration = force(self.potential, q) / per_coordinate(self, "mass", q)
        return torch.stack([v, acceleration - per_coordinate(self, "friction", v) * v], 1)

    def g_prod(self, t: Tensor, y: Tensor, dw: Tensor) -> Tensor:
        """The noise for the increments `dw`, of shape `(batch, channels)`."""
        kick = self._kick(y[:, 1], dw)
        return torch.stack([torch.zeros_like(kick), kick], 1)

    def _kick(self, v: Tensor, dw: Tensor) -> Tensor:
        # Each has a root of its own, so that a factor of zero spoils no other's gradient.
        friction, temperature, mass = (
            per_coordinate(self, name, v).sqrt() for name in ("friction", "temperature", "mass")
        )
        return (2**0.5 * friction * temperature / mass) * dw.reshape(v.shape)

    def _relaxed(self, v: Tensor, dt: Tensor, dw: Tensor) -> Tensor:
        """The exact effect of friction and noise alone, over `dt`."""
        decay = per_coordinate(self, "friction", v) * dt
        safe = torch.where(decay == 0, 1.0, -2 * decay)
        spread = torch.where(decay == 0, 1 - decay, safe.expm1() / safe).sqrt()
        return (-decay).exp() * v + spread * self._kick(v, dw)


def find_inertia(sde: Any) -> InertialLangevin | None:
    """`sde` or the SDE that it wraps, if that has inertia."""
    while isinstance(sde, ConstrainedSDE):
        sde = sde.sde
    return sde if isinstance(sde, InertialLangevin) else None
