"""Built-in hypersurfaces. Each coefficient may be a number, a tensor or an `nn.Parameter`."""

import torch
from torch import Tensor

from .built_in import BuiltIn
from .coefficients import Coefficient, hold, require_size
from .constraint import Constraint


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
        squares = (offset * offset.conj()).real.sum(-1)
        return squares - self.radius.to(squares).square()

    def _offset(self, y: Tensor) -> Tensor:
        if self.center is None:
            return y
        if self.center.dim():
            require_size(self, y, self.center.shape[-1])
        return y - self.center.to(y)

    def _gradient(self, y: Tensor) -> Tensor:
        return 2 * self._offset(y)

    def _approach(self, y: Tensor) -> Tensor:
        offset = self._offset(y)
        ratio = self.radius.to(y) / torch.linalg.vector_norm(offset, dim=-1)
        scaled = offset * ratio[:, None]
        return scaled if self.center is None else scaled + self.center.to(y)


class Quadric(BuiltIn):
    """yᵀG y + h·y + f0 = 0."""

    G: Tensor
    h: Tensor | None
    f0: Tensor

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
        return (self._plus_h(y @ self.G.to(y)) * y).sum(-1) + self.f0.to(y)

    def _gradient(self, y: Tensor) -> Tensor:
        return self._plus_h(y @ (self.G + self.G.T).to(y))

    def _plus_h(self, v: Tensor) -> Tensor:
        return v if self.h is None else v + self.h.to(v)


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
        weight = self._sign / self.c.to(y).square()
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
        z = y[:, 2:]
        return 2 * torch.cat([y[:, :2], -z.sinh() * z.cosh()], 1)


class PowerSurface(BuiltIn):
    """Σ weightsᵢ·yᵢ^power = 1. A power that is not a whole number acts on |yᵢ|."""

    weights: Tensor | None

    def __init__(self, power: float, weights: Coefficient | None = None) -> None:
        super().__init__()
        if not 1 <= power < float("inf"):
            raise ValueError(f"`power` must be at least 1, but is {power}.")
        self.power = int(power) if power == int(power) else float(power)
        _hold_optional(self, "weights", weights)

    def forward(self, y: Tensor) -> Tensor:
        base = y if isinstance(self.power, int) else y.abs()
        return self._weighted(base**self.power).sum(-1) - 1

    def _gradient(self, y: Tensor) -> Tensor:
        lower = self.power - 1
        slope = y**lower if isinstance(self.power, int) else y.sign() * y.abs() ** lower
        return self._weighted(self.power * slope)

    def _weighted(self, terms: Tensor) -> Tensor:
        if self.weights is None:
            return terms
        if self.weights.dim():
            require_size(self, terms, self.weights.shape[-1])
        return terms * self.weights.to(terms)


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
        return self._from_core(y).square().sum(-1) - self.minor.to(y).square()

    def _gradient(self, y: Tensor) -> Tensor:
        return 2 * self._from_core(y)

    def _from_core(self, y: Tensor) -> Tensor:
        """The offset from the nearest point of the tube's centre line."""
        flat = y[..., :2]
        shrink = 1 - self.major.to(y) / torch.linalg.vector_norm(flat, dim=-1)
        return torch.cat([flat * shrink[..., None], y[..., 2:]], -1)


def _hold_optional(module: Constraint, name: str, value: Coefficient | None) -> None:
    if value is None:
        module.register_buffer(name, None)
    else:
        hold(module, name, value)
