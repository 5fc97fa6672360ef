"""The user's methods, however they are named and combined, as functions of real flat states."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..geometry.calculus import one_hot_like
from ..geometry.states import Layout
from .matrices import ComplexDiagonal, Dense, Diagonal, Matrix
from .ready import ConstrainedSDE, IsotropicSDE

_ROLES = {
    "drift": "f",
    "diffusion": "g",
    "prior_drift": "h",
    "diffusion_prod": "g_prod",
    "drift_and_diffusion": "f_and_g",
    "drift_and_diffusion_prod": "f_and_g_prod",
}


class Functions:
    """Calls the methods of `sde` in the user's shapes, and checks what they return.

    Attributes:
        has_product: Whether the user computes B·dw without B.
        ready: The ready SDE whose own `g` is the whole diffusion, if there is one.
    """

    def __init__(
        self, sde: Any, names: Mapping[str, str], t0: Tensor, y0: Tensor, channels: int | None
    ) -> None:
        self.layout, self._noise_type = Layout.of(y0), sde.noise_type
        self.methods = _find_methods(sde, names)
        found = self.methods.keys()
        self.has_product = "f_and_g_prod" in found or {"f", "g_prod"} <= found
        g: Any = self.methods.get("g")
        self._is_isotropic_g = getattr(g, "__func__", None) is IsotropicSDE.g
        plain = self._is_isotropic_g and found <= {"f", "g", "h"}
        self.ready: IsotropicSDE | None = g.__self__ if plain else None
        self._writes_arguments = {"g": False} if self._is_isotropic_g else {}
        device = y0.device.type
        on = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
        self.autocast = torch.get_autocast_dtype(device) if on else None
        self.channels = self._count_channels(sde, t0, y0, channels)

    def drift(self, t: Tensor, y: Tensor) -> Tensor:
        return self._vector("drift", self._call("f", t, y), y)

    def prior_drift(self, t: Tensor, y: Tensor) -> Tensor:
        return self._vector("prior drift", self._call("h", t, y), y)

    def matrix(self, t: Tensor, y: Tensor) -> Matrix:
        if "g" in self.methods and "f_and_g" not in self.methods:
            return self._matrix(self._call("g", t, y), y)
        return self.drift_and_matrix(t, y)[1]

    def drift_and_product(self, t: Tensor, y: Tensor, dw: Tensor) -> tuple[Tensor, Tensor]:
        if "f_and_g_prod" in self.methods:
            drift, product = self._call("f_and_g_prod", t, y, self._increments(dw))
            return self._vector("drift", drift, y), self._vector("diffusion product", product, y)
        if self.has_product:
            return self.drift(t, y), self._product(t, y, dw)
        drift, matrix = self.drift_and_matrix(t, y)
        return drift, matrix.times(dw)

    def drift_and_matrix(self, t: Tensor, y: Tensor) -> tuple[Tensor, Matrix]:
        if "f_and_g" in self.methods:
            drift, matrix = self._call("f_and_g", t, y)
            return self._vector("drift", drift, y), self._matrix(matrix, y)
        if {"f", "g"} <= self.methods.keys():
            return self.drift(t, y), self.matrix(t, y)
        blank = y.new_zeros(len(y), self.channels)
        if self._noise_type == "diagonal":
            drift, values = self.drift_and_product(t, y, torch.ones_like(blank))
            return drift, self._diagonal(values)
        if not self.channels:
            return self.drift_and_product(t, y, blank)[0], Dense(y.new_zeros(*y.shape, 0))
        drift, first = self.drift_and_product(t, y, one_hot_like(blank, 0))
        others = [self._product(t, y, one_hot_like(blank, k)) for k in range(1, self.channels)]
        return drift, Dense(torch.stack([first, *others], 2))

    def _product(self, t: Tensor, y: Tensor, dw: Tensor) -> Tensor:
        if "f_and_g_prod" in self.methods:
            return self.drift_and_product(t, y, dw)[1]
        product = self._call("g_prod", t, y, self._increments(dw))
        return self._vector("diffusion product", product, y)

    def _increments(self, dw: Tensor) -> Tensor:
        shape = self.layout.shape
        return dw.unflatten(1, shape) if self._noise_type == "diagonal" and shape[1:] else dw

    def _call(self, name: str, t: Tensor, y: Tensor, *rest: Tensor) -> Any:
        """A method gets copies of its arguments until it has been seen to leave them alone."""
        args = [self.layout.time(t), self.layout.restore(y), *rest]
        if torch.compiler.is_compiling() or any(x.is_inference() for x in args):
            return self._run(name, [x.clone() for x in args])
        trusted = self._writes_arguments.get(name) is False
        args = args if trusted else [x.clone() for x in args]
        versions = [x._version for x in args]
        result = self._run(name, args)
        wrote = versions != [x._version for x in args]
        if wrote and trusted:
            raise ValueError(
                f"The SDE's `{name}` changed an argument in place, which it did not do at first. "
                "Work on a copy, as in `y = y.clone()`."
            )
        self._writes_arguments.setdefault(name, wrote)
        return result

    def _run(self, name: str, args: list[Tensor]) -> Any:
        if self.autocast is None:
            return self.methods[name](*args)
        # The solver runs with autocast off. Cached casts would lose their graph in a replay.
        with torch.autocast(args[1].device.type, self.autocast, cache_enabled=False):
            return self.methods[name](*args)

    def _vector(self, name: str, value: Any, y: Tensor) -> Tensor:
        return self.layout.flatten(self._checked(name, value, y))

    def _matrix(self, value: Any, y: Tensor) -> Matrix:
        name = f"diffusion, for noise_type={self._noise_type!r},"
        if self._noise_type != "diagonal":
            value = self._checked(name, value, y, self.channels)
            if self.layout.is_complex:
                return Dense(self.layout.flatten(value.movedim(-1, 1)).mT)
            return Dense(value if value.dim() == 3 else value.flatten(1, -2))
        if self._is_isotropic_g and self.layout.is_complex:
            return Diagonal(torch.stack([value, value], -1).flatten(1))
        return self._diagonal(self._vector(name, value, y))

    def _diagonal(self, values: Tensor) -> Matrix:
        return ComplexDiagonal(values) if self.layout.is_complex else Diagonal(values)

    def _checked(self, name: str, value: Any, y: Tensor, *channels: int) -> Tensor:
        shape = (len(y), *self.layout.shape, *channels)
        if not isinstance(value, Tensor) or value.shape != shape:
            got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"The {name} must be a tensor of shape {shape}, but is {got}.")
        if self.layout.is_complex:
            return value.to(y.dtype.to_complex())
        if value.is_complex():
            raise ValueError(f"The {name} is complex, but `y0` is real. Pass a complex `y0`.")
        return value if value.dtype == y.dtype else value.to(y.dtype)

    def _count_channels(self, sde: Any, t0: Tensor, y0: Tensor, given: int | None) -> int:
        if self._noise_type == "diagonal":
            count = self.layout.size if self._is_isotropic_g else math.prod(self.layout.shape)
        elif self._noise_type == "scalar":
            count = 1
        elif name := next((name for name in ("f_and_g", "g") if name in self.methods), None):
            matrix = self._call(name, t0, self.layout.flatten(y0))
            matrix = matrix if name == "g" else matrix[1]
            if not isinstance(matrix, Tensor) or matrix.dim() != y0.dim() + 1:
                sizes = ", ".join(map(str, self.layout.shape))
                raise ValueError(
                    f"For noise_type={self._noise_type!r} the diffusion must have shape (batch, "
                    f"{sizes}, m). For one of shape (batch, {sizes}), use noise_type='diagonal'."
                )
            count = matrix.shape[-1]
        else:
            count = _declared_channels(sde) if given is None else given
        if given not in (None, count):
            raise ValueError(f"`bm` has {given} channels, but the diffusion needs {count}.")
        return count


def _declared_channels(sde: Any) -> int:
    count: Any = getattr(sde, "noise_size", None)
    if count is None:
        raise ValueError(
            "Cannot infer the number of noise channels from `g_prod`. Give the SDE an attribute "
            "`noise_size`, pass `bm`, or define `g`."
        )
    if isinstance(count, bool) or not hasattr(count, "__index__") or count < 0:
        raise ValueError(f"`noise_size` must be a whole number of channels, but is {count!r}.")
    return int(count)


def _member(sde: Any, name: str) -> Any:
    """The attribute of that name, unless it is only what every module has, such as `forward`."""
    value = getattr(sde, name, None)
    if getattr(value, "__func__", sde) is getattr(nn.Module, name, None):
        if isinstance(sde, ConstrainedSDE):
            return _member(sde.sde, name)
        return None if name == "forward" else value
    return value


def _find_methods(sde: Any, names: Mapping[str, str]) -> dict[str, Callable[..., Any]]:
    for role, name in names.items():
        if role not in _ROLES:
            raise ValueError(f"Unknown key {role!r} in `names`; the keys are {list(_ROLES)}.")
        if role != "prior_drift" and _member(sde, name) is None:
            raise ValueError(
                f"`names` gives {name!r} as the {role}, but the SDE has no such method."
            )
    found = {short: _member(sde, names.get(role, short)) for role, short in _ROLES.items()}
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
