"""SDEs that carry a constraint."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import torchsde
from torch import Tensor, nn

from ..errors import require_function_of_t_and_y
from ..geometry.calculus import record
from ..geometry.coefficients import Coefficient, hold
from ..geometry.constraint import as_constraint

Schedule = Callable[[Tensor], Coefficient]


class ManifoldSDE(torchsde.BaseSDE):
    """An SDE that only a projection method may solve."""

    def __init__(self, constraint: Callable[..., Tensor], noise_type: str, sde_type: str) -> None:
        super().__init__(noise_type=noise_type, sde_type=sde_type)
        self.constraint = as_constraint(constraint)


class ConstrainedSDE(ManifoldSDE):
    """Any torchsde SDE, confined to the manifold `constraint(y) = 0`.

    `torchsde.sdeint` solves it with `'cmp'` by default, and refuses the stock methods, which
    would ignore the constraint. The attributes of `sde` can be read and set through the wrapper.
    Wrapping an SDE that already has one of our constraints, such as a `Diffusion`, intersects them.

    Args:
        sde: An object with `noise_type`, `sde_type`, and a drift and diffusion as for torchsde.
        constraint: A `Constraint`, or a function of the states that returns `(batch, ...)`.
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

    @property
    def has_schedule(self) -> bool:
        return False

    def strength(self, t: Tensor | None = None) -> Tensor:
        raise NotImplementedError

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        strength = self.strength(t)
        sizes = zip(strength.shape[::-1], y.shape[::-1], strict=False)
        if strength.dim() > y.dim() or any(own not in (1, size) for own, size in sizes):
            raise ValueError(
                f"The noise strength has shape {tuple(strength.shape)}, which does not broadcast "
                f"to the states' {tuple(y.shape)}. Give one number, or one for each of the "
                f"{y.shape[1:].numel()} coordinates in the shape {tuple(y.shape[1:])}. For a "
                "matrix, write an SDE with noise_type='general'."
            )
        return strength.to(y.real).expand(y.shape)


class Diffusion(IsotropicSDE):
    """dX = P(X)·(drift dt + σ∘dW). Without a drift, this is Brownian motion on the manifold.

    Under a metric it is the Brownian motion of that metric, with the generator ½σ²Δ + P·drift.

    Args:
        constraint: A `Constraint` or a plain function.
        drift: `drift(t, y)`, of the shape of `y`.
        sigma: A number, or a tensor or `nn.Parameter` that broadcasts against `y`. For states
            `(batch, N, 3)`, the shape `(3,)` gives one strength to each axis, `(N, 1)` one to
            each site and `(batch, 1, 1)` one to each path. It multiplies the noise entry by
            entry, and is never a matrix. A function or module `sigma(t)` that returns any of
            these is a schedule.
    """

    sigma: Tensor | Schedule

    def __init__(
        self,
        constraint: Callable[..., Tensor],
        drift: Callable[[Tensor, Tensor], Tensor] | None = None,
        sigma: Coefficient | Schedule = 1.0,
    ) -> None:
        super().__init__(constraint)
        if drift is not None:
            require_function_of_t_and_y(drift, "`drift`")
        self.drift = drift
        if callable(sigma):
            _require_function_of_t(sigma)
            self.sigma = sigma
        else:
            hold(self, "sigma", sigma)

    @property
    def has_schedule(self) -> bool:
        return callable(self.sigma)

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return torch.zeros_like(y) if self.drift is None else self.drift(t, y)

    def strength(self, t: Tensor | None = None) -> Tensor:
        sigma = self.sigma
        if not callable(sigma):
            return sigma
        if t is None:
            raise ValueError("This noise strength depends on time: pass `t`.")
        # A schedule that works in place must not move the solver's clock.
        value = sigma(t.clone())
        return value if isinstance(value, Tensor) else torch.as_tensor(value, dtype=torch.float64)


class Langevin(IsotropicSDE):
    """dX = P(X)·(−∇V dt + √(2T)∘dW), whose stationary law is exp(−V/T) times surface area.

    Under a metric G the drift is −G⁻¹∇V, the noise is that of `Diffusion`, and the area is the
    Riemannian volume. `f` is still the force −∇V.

    Args:
        constraint: A `Constraint` or a plain function.
        potential: V(y), of shape `(batch,)`.
        temperature: T, a number, a tensor or an `nn.Parameter`, shaped like `Diffusion`'s `sigma`.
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
        return force(self.potential, y)

    def strength(self, t: Tensor | None = None) -> Tensor:
        return (2 * self.temperature).sqrt()


def force(potential: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
    """−∂V/∂y."""
    # The copy lets a potential work in place.
    tape = record(lambda point: (potential(point.clone()),), y)
    energy = tape.outputs[0]
    if energy.shape not in ((len(y),), (len(y), 1)):
        raise ValueError(
            f"The potential must return shape (batch,), but returned {tuple(energy.shape)}. "
            "Reduce over every dimension but the first, as in `.flatten(1).sum(-1)`."
        )
    slope = tape.vjp(torch.full_like(energy, -1))
    if slope is None:
        raise ValueError(
            "The potential is detached from autograd. Compute it from `y` with torch "
            "operations; without a potential, use `Diffusion`."
        )
    return slope


def _require_function_of_t(schedule: Any) -> None:
    try:
        inspect.signature(getattr(schedule, "forward", schedule)).bind("t")
    except ValueError:  # A built-in function may have no signature to read.
        pass
    except TypeError as error:
        raise TypeError(
            "A schedule `sigma` must be a function of t alone. For noise that depends on the "
            "state, write an SDE with a method `g(t, y)`, and wrap it in `ConstrainedSDE`."
        ) from error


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
