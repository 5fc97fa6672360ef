"""Geoopt's manifolds as constraints, each with the metric of its `inner`.

They are known by the names of their classes. A subclass from elsewhere may have another metric, and
is refused.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .coefficients import like
from .combinations import Intersection
from .constraint import Constraint
from .frames import DiagonalFrame, Frame
from .level_set import LevelSet
from .linearization import dot
from .matrices import Stiefel
from .points import Points
from .riemannian import Hyperbolic, PositiveDefinite, Riemannian
from .states import Layout
from .surfaces import Sphere, Unconstrained

Shape = tuple[int, ...]

# `project` brings a point from outside Poincaré's ball to this share of its radius.
_JUST_INSIDE = 0.996


class FromGeoopt(Constraint):
    """Geoopt's manifolds do not know their sizes, so ours is made once the states are known."""

    def __init__(self, manifold: Any) -> None:
        super().__init__(ndim=max(1, manifold.ndim))
        self._has_metric = _translate(manifold, (1, 1)).has_metric
        self.manifold = manifold

    def forward(self, y: Tensor) -> Tensor:
        return Points(self, y, None).value()

    @property
    def has_metric(self) -> bool:
        return self._has_metric

    def _level_set(self, layout: Layout, device: torch.device) -> LevelSet:
        name = type(self.manifold).__name__
        if layout.is_complex or len(layout.shape) < self.ndim:
            raise ValueError(
                f"Geoopt's {name} needs real states with {self.ndim} or more axes after the batch, "
                f"but got {'complex ' * layout.is_complex}states of shape {layout.shape}."
            )
        if (size := getattr(self.manifold, "n_elements", layout.shape[-1])) != layout.shape[-1]:
            raise ValueError(
                f"This {name} needs {size} coordinates on the last axis, but got states of shape "
                f"{layout.shape}."
            )
        return _translate(self.manifold, layout.shape)._level_set(layout, device)


class _Reshaped(Constraint):
    """`part` on the last axis, read row by row as an array of `shape`."""

    fn: Constraint

    def __init__(self, part: Constraint, shape: Shape) -> None:
        super().__init__(part)
        self._shape = shape

    @property
    def has_metric(self) -> bool:
        return self.fn.has_metric

    def _level_set(self, layout: Layout, device: torch.device) -> LevelSet:
        shaped = replace(layout, shape=(*layout.shape[:-1], *self._shape))
        return self.fn._level_set(shaped, device)


class _Lorentz(Hyperbolic):
    def __init__(self, manifold: Any) -> None:
        super().__init__()
        self.manifold = manifold
        _require_one_number(manifold, manifold.k)

    def _radius(self, y: Tensor) -> Tensor:
        return like(self.manifold.k, y).reshape(()).sqrt()


class _PoincareBall(Riemannian):
    """The metric is 4/(1 − c|y|²)² times the Euclidean one, and there is no constraint."""

    _excluded = "it is not inside the ball"
    _limit = "a point that is not inside Poincaré's ball, so use a smaller `dt`, or float64"

    def __init__(self, manifold: Any) -> None:
        super().__init__()
        self.manifold = manifold
        _require_one_number(manifold, manifold.c)

    def forward(self, y: Tensor) -> Tensor:
        return y.new_zeros(*y.shape[:-1], 0)

    def _curvature(self, y: Tensor) -> Tensor:
        return like(self.manifold.c, y).reshape(())

    def _room(self, y: Tensor) -> Tensor:
        return 1 - self._curvature(y) * dot(y, y)

    def _outside(self, y: Tensor) -> Tensor:
        return self._room(y) <= 0

    def _choose_component(self, y: Tensor) -> Tensor:
        astray = self._outside(y)
        if not astray.any():
            return y
        squared = (1 - self._room(y)).clamp_min(1)
        return torch.where(astray, y * (_JUST_INSIDE * squared.rsqrt()), y)

    def _frame(self, y: Tensor) -> Frame:
        return DiagonalFrame(4 / self._room(y).square(), y.shape[-1])

    def _brownian_drift(self, y: Tensor, ito: bool) -> Tensor:
        return y * (self._room(y) * self._curvature(y) * ((y.shape[-1] - 1 - ito) / 4))


class _CanonicalStiefel(Riemannian, Stiefel):
    """The metric is tr Uᵀ(I − ½XXᵀ)V. Its normals are the Euclidean ones."""

    def _frame(self, y: Tensor) -> Frame:
        return _AlongColumns(self._matrix(y))

    def _brownian_drift(self, y: Tensor, ito: bool) -> Tensor:
        # Rotations from either side leave it unchanged, and no tangent field but zero is so.
        return torch.zeros_like(y)


class _AlongColumns(Frame):
    def __init__(self, x: Tensor) -> None:
        self._x = x

    def times(self, v: Tensor) -> Tensor:
        return self._stretched(v, 2**0.5)

    transposed_times = times

    def lowered(self, v: Tensor) -> Tensor:
        return self._stretched(v, 0.5)

    def raised(self, v: Tensor) -> Tensor:
        return self._stretched(v, 2.0)

    def _stretched(self, v: Tensor, factor: float) -> Tensor:
        along = self._x @ (self._x.mT @ v.unflatten(-1, self._x.shape[-2:]))
        return v.add(along.flatten(-2), alpha=factor - 1)


def _sphere(manifold: Any, shape: Shape) -> Constraint:
    if manifold.projector is None:
        return Sphere()
    if manifold.projector.dim() != 2:
        raise _unmatched("a Sphere with a batch of subspaces")
    values, basis = torch.linalg.eigh(manifold.projector.detach())
    normals = basis[:, values < 0.5]
    return Sphere() & (lambda y: y @ like(normals, y)) if normals.numel() else Sphere()


def _positive_definite(manifold: Any, shape: Shape) -> Constraint:
    if (name := getattr(manifold.default_metric, "value", manifold.default_metric)) != "AIM":
        raise _unmatched(f"SymmetricPositiveDefinite with the metric {name!r}")
    return PositiveDefinite(shape[-1])


def _product(manifold: Any, shape: Shape) -> Constraint:
    factors = zip(manifold.manifolds, manifold.shapes, manifold.slices, strict=True)
    parts = [
        _Reshaped(part, tuple(own)).on(place)
        for factor, own, place in factors
        if not isinstance(part := _translate(factor, tuple(own)), Unconstrained)
    ]
    return Intersection(*parts) if len(parts) > 1 else parts[0] if parts else Unconstrained()


_TRANSLATIONS: dict[str, Callable[[Any, Shape], Constraint]] = {
    "Euclidean": lambda manifold, shape: Unconstrained(),
    "Sphere": _sphere,
    "EuclideanStiefel": lambda manifold, shape: Stiefel(*shape[-2:]),
    "CanonicalStiefel": lambda manifold, shape: _CanonicalStiefel(*shape[-2:]),
    "Lorentz": lambda manifold, shape: _Lorentz(manifold),
    "PoincareBall": lambda manifold, shape: _PoincareBall(manifold),
    "SymmetricPositiveDefinite": _positive_definite,
    "ProductManifold": _product,
    "StereographicProductManifold": _product,
}


def _translate(manifold: Any, shape: Shape) -> Constraint:
    kind = type(manifold)
    # An "Exact" class differs only in the retraction that Geoopt's optimisers use.
    translate = _TRANSLATIONS.get(kind.__name__.removesuffix("Exact"))
    if translate is None or not kind.__module__.startswith("geoopt."):
        raise _unmatched(kind.__name__)
    return translate(manifold, shape)


def _require_one_number(manifold: Any, curvature: Tensor) -> None:
    if curvature.numel() != 1:
        raise _unmatched(f"a {type(manifold).__name__} with several curvatures")


def _unmatched(name: str) -> ValueError:
    return ValueError(
        f"Of Geoopt's manifolds, {name} has no exact match here. Those that have one are "
        f"{', '.join(_TRANSLATIONS)}. Write another as `Constraint(f).with_metric(G)`."
    )
