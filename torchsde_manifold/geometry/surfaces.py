"""Built-in hypersurfaces, on the last axis of a state.

Each coefficient may be a number, a tensor or an `nn.Parameter`.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .built_in import BuiltIn
from .coefficients import Coefficient, hold, like, per_coordinate, per_copy, require_size
from .constraint import Constraint
from .level_set import LevelSet
from .linearization import dot
from .states import Layout


class Unconstrained(Constraint):
    """The whole space: no constraint at all (p = 0)."""

    def __init__(self) -> None:
        super().__init__()

    def forward(self, y: Tensor) -> Tensor:
        return y.real.new_zeros(*y.shape[:-1], 0)


class Sphere(BuiltIn):
    """|y − center|² = radius², in any dimension, real or complex."""

    radius: Tensor
    center: Tensor | None

    def __init__(self, radius: Coefficient = 1.0, center: Coefficient | None = None) -> None:
        super().__init__()
        hold(self, "radius", radius, positive=True)
        _hold_optional(self, "center", center)

    def forward(self, y: Tensor) -> Tensor:
        offset = self._offset(y)
        squares = (offset * offset.conj()).real if y.is_complex() else offset * offset
        return squares.sum(-1) - per_copy(self, "radius", y).square()

    def _offset(self, y: Tensor) -> Tensor:
        return y if self.center is None else y - per_coordinate(self, "center", y)

    def _gradient(self, y: Tensor) -> Tensor:
        return 2 * self._offset(y)

    def _approach(self, y: Tensor) -> Tensor:
        offset = self._offset(y)
        ratio = per_copy(self, "radius", y) / torch.linalg.vector_norm(offset, dim=-1)
        scaled = offset * ratio[..., None]
        return scaled if self.center is None else scaled + like(self.center, y)

    def _approach_along(self, y: Tensor, raised: Callable[[Tensor], Tensor]) -> Tensor:
        """The nearer point at which the normal line through `y` meets the sphere."""
        offset = self._offset(y)
        excess = dot(offset, offset) - per_copy(self, "radius", y).square()[..., None]
        normal = raised(offset)
        normal = normal / dot(normal, offset)
        return y - normal * (excess / (1 + (1 - excess * dot(normal, normal)).sqrt()))

    def _level_set(self, layout: Layout, device: torch.device) -> LevelSet:
        if layout.is_complex and self.center is None and type(self) is Sphere:
            shape = (*layout.shape[:-1], 2 * layout.shape[-1])  # The same sphere, of real pairs.
            layout = replace(layout, shape=shape, is_complex=False)
        return super()._level_set(layout, device)


class Quadric(BuiltIn):
    """yᵀG y + h·y + f0 = 0."""

    G: Tensor
    h: Tensor | None
    f0: Tensor
    _has_sheets = True

    def __init__(
        self, G: Coefficient, h: Coefficient | None = None, f0: Coefficient = -1.0
    ) -> None:
        super().__init__()
        hold(self, "G", G)
        _hold_optional(self, "h", h)
        hold(self, "f0", f0)
        if self.G.dim() != 2 or self.G.shape[0] != self.G.shape[1]:
            raise ValueError(f"`G` must be a square matrix, but has shape {tuple(self.G.shape)}.")
        if self.h is not None and self.h.shape != self.G.shape[:1]:
            raise ValueError(f"`h` must have shape ({len(self.G)},), not {tuple(self.h.shape)}.")

    def forward(self, y: Tensor) -> Tensor:
        require_size(self, y, len(self.G))
        return (self._plus_h(y @ like(self.G, y)) * y).sum(-1) + per_copy(self, "f0", y)

    def _gradient(self, y: Tensor) -> Tensor:
        return self._plus_h(y @ like(self.G + self.G.T, y))

    def _plus_h(self, v: Tensor) -> Tensor:
        return v if self.h is None else v + like(self.h, v)


class _Revolved(BuiltIn):
    """x² + y² ± z²/c² = 1."""

    c: Tensor
    _sign: int

    def __init__(self, c: Coefficient) -> None:
        super().__init__()
        hold(self, "c", c, positive=True)

    def forward(self, y: Tensor) -> Tensor:
        require_size(self, y, 3)
        return (self._weighted(y) * y).sum(-1) - 1

    def _gradient(self, y: Tensor) -> Tensor:
        return 2 * self._weighted(y)

    def _weighted(self, y: Tensor) -> Tensor:
        weight = self._sign / per_copy(self, "c", y).square()
        return torch.cat([y[..., :2], y[..., 2:] * weight[..., None]], -1)


class Spheroid(_Revolved):
    """x² + y² + z²/c² = 1."""

    _sign = 1


class Hyperboloid(_Revolved):
    """x² + y² − z²/c² = 1, the hyperboloid of one sheet."""

    _sign = -1


class Catenoid(BuiltIn):
    """x² + y² − sinh²z = 1."""

    def __init__(self) -> None:
        super().__init__()

    def forward(self, y: Tensor) -> Tensor:
        require_size(self, y, 3)
        return y[..., :2].square().sum(-1) - y[..., 2].sinh().square() - 1

    def _gradient(self, y: Tensor) -> Tensor:
        z = y[..., 2:]
        return 2 * torch.cat([y[..., :2], -z.sinh() * z.cosh()], -1)


class PowerSurface(BuiltIn):
    """Σ weightsᵢ·yᵢ^power = 1. A power that is not a whole number acts on |yᵢ|.

    The power is a fixed number, and cannot be learnt.
    """

    weights: Tensor | None

    def __init__(self, power: float, weights: Coefficient | None = None) -> None:
        super().__init__()
        if not 1 <= power < float("inf"):
            raise ValueError(f"`power` must be at least 1, but is {power}.")
        self.power = int(power) if power == int(power) else float(power)
        _hold_optional(self, "weights", weights)

    def forward(self, y: Tensor) -> Tensor:
        return self._weighted(self._raised(y, self.power)).sum(-1) - 1

    @property
    def _has_sheets(self) -> bool:  # type: ignore[override]
        return self.weights is not None

    def _gradient(self, y: Tensor) -> Tensor:
        slope = self._raised(y, self.power - 1)
        return self._weighted(
            self.power * (slope if isinstance(self.power, int) else y.sign() * slope)
        )

    def _raised(self, y: Tensor, power: float) -> Tensor:
        if isinstance(power, int):
            return y**power
        # High derivatives are infinite at zero, and autograd would multiply them by zeros.
        zero = y == 0
        return (y.abs().masked_fill(zero, 1) ** power).masked_fill(zero, 0)

    def _weighted(self, terms: Tensor) -> Tensor:
        return terms if self.weights is None else terms * per_coordinate(self, "weights", terms)


class Torus(BuiltIn):
    """(√(x² + y²) − major)² + z² = minor², around the z axis."""

    major: Tensor
    minor: Tensor

    def __init__(self, major: Coefficient, minor: Coefficient) -> None:
        super().__init__()
        hold(self, "major", major, positive=True)
        hold(self, "minor", minor, positive=True)
        if not (self.minor < self.major).all():
            raise ValueError("`minor` must be less than `major`, or the torus crosses itself.")

    def forward(self, y: Tensor) -> Tensor:
        require_size(self, y, 3)
        return self._from_core(y).square().sum(-1) - per_copy(self, "minor", y).square()

    def _gradient(self, y: Tensor) -> Tensor:
        return 2 * self._from_core(y)

    def _from_core(self, y: Tensor) -> Tensor:
        """The offset from the nearest point of the tube's centre line."""
        flat = y[..., :2]
        shrink = 1 - per_copy(self, "major", y) / torch.linalg.vector_norm(flat, dim=-1)
        return torch.cat([flat * shrink[..., None], y[..., 2:]], -1)


def _hold_optional(module: Constraint, name: str, value: Coefficient | None) -> None:
    if value is None:
        module.register_buffer(name, None)
    else:
        hold(module, name, value)
