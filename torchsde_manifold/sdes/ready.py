"""SDEs that carry a constraint."""

from collections.abc import Callable
from typing import Any

import torch
import torchsde
from torch import Tensor, nn

from ..errors import require_function_of_t_and_y
from ..geometry.calculus import record
from ..geometry.coefficients import Coefficient, hold
from ..geometry.constraint import as_constraint


class ManifoldSDE(torchsde.BaseSDE):
    """An SDE that only a projection method may solve."""

    def __init__(self, constraint: Callable[..., Tensor], noise_type: str, sde_type: str) -> None:
        super().__init__(noise_type=noise_type, sde_type=sde_type)
        self.constraint = as_constraint(constraint)


class ConstrainedSDE(ManifoldSDE):
    """Any torchsde SDE, confined to the manifold `constraint(y) = 0`.

    `torchsde.sdeint` solves it with `'cmp'` by default, and refuses the stock methods, which
    would ignore the constraint. The attributes of `sde` can be read and set through the wrapper.

    Args:
        sde: An object with `noise_type`, `sde_type`, and a drift and diffusion as for torchsde.
        constraint: A `Constraint`, or a function from `(batch, n)` to `(batch,)` or `(batch, p)`.
    """

    def __init__(self, sde: Any, constraint: Callable[..., Tensor]) -> None:
        if isinstance(sde, ManifoldSDE):
            constraint = sde.constraint & constraint
        super().__init__(constraint, *sde_types(sde))
        self.sde = sde

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name == "sde" or name.startswith("_"):
                raise
        return getattr(self.sde, name)

    def __setattr__(self, name: str, value: Any) -> None:
        # Setting a context on the wrapper alone would leave the equation with a stale one.
        own = name in ("sde", "constraint") or name in vars(self) or name.startswith("_")
        if not own and hasattr(self, "sde") and hasattr(self.sde, name):
            setattr(self.sde, name, value)
        else:
            super().__setattr__(name, value)


class IsotropicSDE(ManifoldSDE):
    """Diagonal Stratonovich noise that does not depend on the state, in every real direction."""

    def __init__(self, constraint: Callable[..., Tensor]) -> None:
        super().__init__(constraint, "diagonal", "stratonovich")

    def strength(self) -> Tensor:
        raise NotImplementedError

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        strength = self.strength()
        if strength.shape[-1:] not in ((), (1,), y.shape[1:]):
            raise ValueError(
                f"The noise strength has shape {tuple(strength.shape)}. Give one number, or one "
                f"for each of the {y.shape[1]} coordinates."
            )
        return strength.to(y.real).expand(y.shape)


class Diffusion(IsotropicSDE):
    """dX = P(X)·(drift dt + σ∘dW). Without a drift, this is Brownian motion on the manifold.

    Args:
        constraint: A `Constraint` or a plain function.
        drift: `drift(t, y)`, of the shape of `y`.
        sigma: A number, one for each coordinate, or an `nn.Parameter`.
    """

    sigma: Tensor

    def __init__(
        self,
        constraint: Callable[..., Tensor],
        drift: Callable[[Tensor, Tensor], Tensor] | None = None,
        sigma: Coefficient = 1.0,
    ) -> None:
        super().__init__(constraint)
        if drift is not None:
            require_function_of_t_and_y(drift, "`drift`")
        self.drift = drift
        hold(self, "sigma", sigma)

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return torch.zeros_like(y) if self.drift is None else self.drift(t, y)

    def strength(self) -> Tensor:
        return self.sigma


class Langevin(IsotropicSDE):
    """dX = P(X)·(−∇V dt + √(2T)∘dW), whose stationary law is exp(−V/T) times surface area.

    Args:
        constraint: A `Constraint` or a plain function.
        potential: V(y), from `(batch, n)` to `(batch,)`.
        temperature: T, a number or an `nn.Parameter`.
    """

    temperature: Tensor

    def __init__(
        self,
        constraint: Callable[..., Tensor],
        potential: Callable[[Tensor], Tensor],
        temperature: Coefficient = 1.0,
    ) -> None:
        super().__init__(constraint)
        if not callable(potential):
            raise TypeError("`potential` must be a function V(y).")
        self.potential = potential
        hold(self, "temperature", temperature)
        if (self.temperature < 0).any():
            raise ValueError(f"`temperature` must not be negative, but is {temperature}.")

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        tape = record(lambda point: (self.potential(point),), y)
        energy = tape.outputs[0]
        if energy.shape not in ((len(y),), (len(y), 1)):
            raise ValueError(
                f"The potential must return shape (batch,), but returned {tuple(energy.shape)}. "
                "Reduce over the last dimension only, as in `.sum(-1)`."
            )
        force = tape.vjp(torch.full_like(energy, -1))
        if force is None:
            raise ValueError(
                "The potential is detached from autograd. Compute it from `y` with torch "
                "operations; without a potential, use `Diffusion`."
            )
        return force

    def strength(self) -> Tensor:
        return (2 * self.temperature).sqrt()


def sde_types(sde: Any) -> tuple[str, str]:
    """The checked `noise_type` and `sde_type` of `sde`."""
    choices = {
        "noise_type": ("diagonal", "scalar", "additive", "general"),
        "sde_type": ("ito", "stratonovich"),
    }
    for name, allowed in choices.items():
        if getattr(sde, name, None) not in allowed:
            wrapped = isinstance(sde, nn.parallel.DistributedDataParallel)
            hint = " Call `sdeint` inside the `forward` of the module that DDP wraps." * wrapped
            raise ValueError(
                f"The SDE needs an attribute `{name}`, one of {allowed}, but has "
                f"{getattr(sde, name, None)!r}.{hint}"
            )
    return sde.noise_type, sde.sde_type
