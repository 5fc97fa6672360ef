"""The user's SDE, however it is written, as real Stratonovich coefficients in the ambient space."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..geometry.calculus import one_hot_like, record
from ..geometry.constraint import Constraint, RealView, as_constraint
from ..geometry.inspection import autograd_misses_part, couples_paths, nudge, probe_batch
from ..geometry.states import as_complex, as_real
from .ready import ConstrainedSDE, IsotropicSDE, sde_types

Projector = Callable[[Tensor], Tensor]

_ROLES = {
    "drift": "f",
    "diffusion": "g",
    "prior_drift": "h",
    "diffusion_prod": "g_prod",
    "drift_and_diffusion": "f_and_g",
    "drift_and_diffusion_prod": "f_and_g_prod",
}
# Above this size a diagonal diffusion is first tested for acting on each coordinate alone.
_FEW_COORDINATES = 16


class Equation:
    """States are real, (batch, n). B is (batch, n) if `diagonal`, and otherwise (batch, n, m).

    Args:
        channels: The width of the user's Brownian motion, if there is one.
    """

    def __init__(
        self,
        sde: Any,
        names: Mapping[str, str] | None,
        t0: Tensor,
        y0: Tensor,
        channels: int | None,
    ) -> None:
        self.sde = sde
        self.noise_type, sde_type = sde_types(sde)
        self.is_complex = y0.is_complex()
        self.constraint = _find_constraint(sde, self.is_complex)
        self._methods = _find_methods(sde, names or {})
        self._converts = sde_type == "ito" and self.noise_type != "additive"
        inner = sde.sde if isinstance(sde, ConstrainedSDE) else sde
        stock_noise = getattr(self._methods.get("g"), "__func__", None) is IsotropicSDE.g
        self.has_constant_noise = stock_noise and not self._methods.keys() - {"f", "g", "h"}
        self.is_isotropic = self.has_constant_noise and inner.strength().shape[-1:] in ((), (1,))
        self.diagonal = self.noise_type == "diagonal" and (stock_noise or not self.is_complex)
        device = y0.device.type
        on = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
        self._autocast = torch.get_autocast_dtype(device) if on else None
        self.channels = self._count_channels(t0, y0, channels)

    @property
    def has_prior(self) -> bool:
        return "h" in self._methods

    def coefficients(self, t: Tensor, y: Tensor, dw: Tensor) -> tuple[Tensor, Tensor]:
        """The Stratonovich drift a, and B·dw."""
        if self._converts:
            tape = record(lambda point: self._drift_and_matrix(t, point)[::-1], y)
            matrix, drift = tape.outputs
            return drift - self._self_derivative(tape) / 2, self._product(matrix, dw)
        if "f_and_g_prod" in self._methods or {"f", "g_prod"} <= self._methods.keys():
            return self._drift_and_product(t, y, dw)
        drift, matrix = self._drift_and_matrix(t, y)
        return drift, self._product(matrix, dw)

    def terms(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The drift and the noise in some form, to check them with little work on a large batch."""
        if self.has_constant_noise and not self._converts:
            return self._drift_and_matrix(t, y)
        return self.coefficients(t, y, y.new_zeros(()).expand(len(y), self.channels))

    def drift(self, t: Tensor, y: Tensor) -> Tensor:
        """The drift alone, for an equation that `has_constant_noise`."""
        return self._vector("drift", self._call("f", t, y), y)

    def projected_self_derivative(
        self, t: Tensor, y: Tensor, projector_at: Callable[[Tensor], Projector]
    ) -> Tensor:
        """Σₖ D(Pbₖ)[Pbₖ], over the columns bₖ of B."""
        tape = record(lambda x: (self._projected_matrix(t, x, projector_at(x))[1],), y)
        return _sum_of_column_derivatives(tape)

    def kl_rate(self, t: Tensor, y: Tensor, project: Projector) -> Tensor:
        """½|u|² with u = (PB)⁺P(f − h). The Itô terms of the two drifts cancel."""
        drift, matrix, size = self._projected_matrix(t, y, project)
        gap = project(drift - self._vector("prior drift", self._call("h", t, y), y))
        # PB is singular by construction: its normal directions hold rounding, on the scale of B.
        floor = 64 * torch.finfo(y.dtype).eps * size
        matrix = matrix.nan_to_num(0, 0, 0)  # `pinv` would raise for a failed path.
        inverse = torch.linalg.pinv(matrix, atol=floor, rtol=torch.zeros_like(floor))
        return (inverse @ gap[:, :, None]).square().sum((1, 2)) / 2

    def check_differentiable(self, t: Tensor, y: Tensor, for_euler: bool) -> None:
        """The corrections differentiate B, so autograd must see all of it, path by path."""
        if not (self._converts or (for_euler and not self.is_isotropic)):
            return

        def matrix(points: Tensor) -> Tensor:
            return self._drift_and_matrix(t, points)[1].flatten(1)

        with torch.no_grad():
            few = probe_batch(matrix, y)
            few = few + nudge(few, 1e-3)
            fault = (
                "couples paths"
                if couples_paths(matrix, few)
                else "is partly detached from autograd"
                if autograd_misses_part(matrix, few)
                else None
            )
        if fault:
            raise ValueError(
                f"The diffusion {fault}, so its derivative is unknown. An Itô SDE needs that "
                "derivative, and so does 'cep'. Write the SDE in Stratonovich form and use 'cmp'."
            )

    def _call(self, name: str, t: Tensor, y: Tensor, *rest: Tensor) -> Any:
        y = as_complex(y) if self.is_complex else y
        if self._autocast is None:
            return self._methods[name](t, y, *rest)
        # The solver runs with autocast off. Cached casts would lose their graph in a replay.
        with torch.autocast(y.device.type, self._autocast, cache_enabled=False):
            return self._methods[name](t, y, *rest)

    def _drift_and_product(self, t: Tensor, y: Tensor, dw: Tensor) -> tuple[Tensor, Tensor]:
        if "f_and_g_prod" in self._methods:
            drift, product = self._call("f_and_g_prod", t, y, dw)
        else:
            drift, product = self._call("f", t, y), self._call("g_prod", t, y, dw)
        return self._vector("drift", drift, y), self._vector("diffusion product", product, y)

    def _drift_and_matrix(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        if "f_and_g" in self._methods:
            drift, matrix = self._call("f_and_g", t, y)
        elif {"f", "g"} <= self._methods.keys():
            drift, matrix = self._call("f", t, y), self._call("g", t, y)
        elif self.diagonal:
            return self._drift_and_product(t, y, torch.ones_like(y))
        else:
            blank = y.new_zeros(len(y), self.channels)
            pairs = [
                self._drift_and_product(t, y, one_hot_like(blank, k)) for k in range(self.channels)
            ]
            return pairs[0][0], torch.stack([column for _, column in pairs], 2)
        return self._vector("drift", drift, y), self._matrix(matrix, y)

    def _projected_matrix(
        self, t: Tensor, y: Tensor, project: Projector
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The drift, PB and the size of B."""
        drift, matrix = self._drift_and_matrix(t, y)
        matrix = torch.diag_embed(matrix) if self.diagonal else matrix
        projected = torch.stack([project(column) for column in matrix.unbind(2)], 2)
        return drift, projected, torch.linalg.vector_norm(matrix.detach(), dim=(1, 2))

    def _product(self, matrix: Tensor, dw: Tensor) -> Tensor:
        return matrix * dw if self.diagonal else (matrix @ dw[:, :, None]).squeeze(2)

    def _self_derivative(self, tape: Any) -> Tensor:
        """Σₖ Dbₖ[bₖ]."""
        if not self.diagonal:
            return _sum_of_column_derivatives(tape)
        g = tape.outputs[0]
        slopes = tape.vjp(torch.ones_like(g))
        if slopes is None:
            return torch.zeros_like(g)
        if g.shape[1] <= _FEW_COORDINATES or not _is_elementwise(tape, slopes):
            slopes = torch.stack([tape.vjp(one_hot_like(g, i))[:, i] for i in range(g.shape[1])], 1)
        return g * slopes

    def _vector(self, name: str, value: Any, y: Tensor) -> Tensor:
        size = y.shape[1] // 2 if self.is_complex else y.shape[1]
        return as_real(self._checked(name, value, (len(y), size), y))

    def _matrix(self, value: Any, y: Tensor) -> Tensor:
        size = y.shape[1] // 2 if self.is_complex else y.shape[1]
        name = f"diffusion, for noise_type={self.noise_type!r},"
        if self.noise_type != "diagonal":
            value = self._checked(name, value, (len(y), size, self.channels), y)
        elif self.is_complex and self.diagonal:
            return value.repeat_interleave(2, 1)
        else:
            value = self._checked(name, value, (len(y), size), y)
            value = torch.diag_embed(value) if self.is_complex else value
        return as_real(value.mT).mT if self.is_complex else value

    def _checked(self, name: str, value: Any, shape: tuple[int, ...], y: Tensor) -> Tensor:
        if not isinstance(value, Tensor) or value.shape != shape:
            got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"The {name} must be a tensor of shape {shape}, but is {got}.")
        if self.is_complex:
            return value.to(y.dtype.to_complex())
        if value.is_complex():
            raise ValueError(f"The {name} is complex, but `y0` is real. Pass a complex `y0`.")
        return value if value.dtype == y.dtype else value.to(y.dtype)

    def _count_channels(self, t0: Tensor, y0: Tensor, given: int | None) -> int:
        if self.noise_type == "diagonal":
            count = as_real(y0).shape[1] if self.diagonal else y0.shape[1]
        elif self.noise_type == "scalar":
            count = 1
        elif name := next((name for name in ("f_and_g", "g") if name in self._methods), None):
            matrix = self._call(name, t0, as_real(y0))
            matrix = matrix if name == "g" else matrix[1]
            if not isinstance(matrix, Tensor) or matrix.dim() != 3:
                raise ValueError(
                    f"For noise_type={self.noise_type!r} the diffusion must have shape (batch, n, "
                    "m). For one of shape (batch, n), use noise_type='diagonal'."
                )
            count = matrix.shape[2]
        elif given is None:
            raise ValueError(
                "Cannot infer the number of noise channels from `g_prod`. Pass `bm`, or define `g`."
            )
        else:
            count = given
        if given not in (None, count):
            raise ValueError(f"`bm` has {given} channels, but the diffusion needs {count}.")
        return count


def _sum_of_column_derivatives(tape: Any) -> Tensor:
    matrix = tape.outputs[0]
    total = torch.zeros_like(matrix[:, :, 0])
    for k, column in enumerate(matrix.unbind(2)):
        derivative = tape.jvp(column)
        if derivative is None:
            break
        total = total + derivative[:, :, k]
    return total


def _is_elementwise(tape: Any, slopes: Tensor) -> bool:
    """Whether the Jacobian is diagonal here. Powers of two pass through a diagonal one exactly."""
    index = torch.arange(slopes.shape[1], device=slopes.device)
    weights = (2.0 ** (index * index % 13 + index % 3) * (1 - 2 * (index % 2))).to(slopes)
    return torch.equal(tape.vjp(weights.expand_as(slopes)), weights * slopes)


def _find_constraint(sde: Any, is_complex: bool) -> Constraint:
    if getattr(sde, "constraint", None) is None:
        raise ValueError(
            "The SDE has no constraint. Wrap it, as in `torchsde_manifold.ConstrainedSDE(sde, "
            "constraint)`, or give it a `constraint` attribute."
        )
    constraint = as_constraint(sde.constraint)
    return RealView(constraint) if is_complex else constraint


def _find_methods(sde: Any, names: Mapping[str, str]) -> dict[str, Callable[..., Any]]:
    for role, name in names.items():
        if role not in _ROLES:
            raise ValueError(f"Unknown key {role!r} in `names`; the keys are {list(_ROLES)}.")
        if role != "prior_drift" and not hasattr(sde, name):
            raise ValueError(
                f"`names` gives {name!r} as the {role}, but the SDE has no such method."
            )
    found = {short: getattr(sde, names.get(role, short), None) for role, short in _ROLES.items()}
    methods = {short: method for short, method in found.items() if callable(method)}
    # A combined method that was not renamed would silently override a part that was.
    renamed = {_ROLES[role] for role, name in names.items() if name != _ROLES[role]}
    stale = {"f_and_g", "f_and_g_prod"} if renamed - {"h"} else set()
    stale |= {"g_prod"} if renamed & {"g", "f_and_g"} else set()
    methods = {short: method for short, method in methods.items() if short not in stale - renamed}
    if not any(
        needed <= methods.keys()
        for needed in ({"f", "g"}, {"f", "g_prod"}, {"f_and_g"}, {"f_and_g_prod"})
    ):
        raise ValueError(
            "The SDE must define `f` and `g`, `f` and `g_prod`, `f_and_g` or `f_and_g_prod`, but "
            f"has {sorted(methods) or 'none of them'}."
        )
    return methods
