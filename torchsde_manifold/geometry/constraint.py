"""`Constraint`: a manifold as the user writes it."""

import sys
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .coefficients import Coefficient
from .level_set import LevelSet
from .points import Points, Time
from .states import Layout


class Constraint(nn.Module):
    """The manifold f(y) = 0. It is an `nn.Module`, and calling it gives f.

    Pass `fn`, or subclass and write `forward`. It maps states `(batch, *shape)` to real values
    `(batch, ...)`, each path on its own. Autograd supplies the Jacobian. A subclass may override
    `jacobian`, `tangent`, `project` and `distance` with closed forms.

    The methods take states of shape `(..., *shape)`, and work under `torch.func`.

    Args:
        fn: `fn(y)`, or `fn(t, y)` if `time_dependent`. A module's parameters become ours.
            A manifold of Geoopt's will do too.
        time_dependent: Whether the manifold moves. The methods then need `t=`, which is one time
            or one for each point.
        ndim: How many trailing axes make one state, for the methods. It is 1 unless a subclass
            sets it. A solve takes it from `y0`.
    """

    ndim: int = 1
    time_dependent: bool = False

    def __init__(
        self,
        fn: Callable[..., Tensor] | None = None,
        time_dependent: bool = False,
        ndim: int | None = None,
    ) -> None:
        super().__init__()
        if fn is None and type(self).forward is Constraint.forward:
            raise TypeError("Pass a function, as in `Constraint(fn)`, or override `forward`.")
        if fn is not None and not callable(fn):
            raise TypeError(f"A constraint must be a function of y, but got {type(fn).__name__}.")
        if ndim is not None:
            if not isinstance(ndim, int) or ndim < 1:
                raise ValueError(f"`ndim` must be a whole number, 1 or more, but is {ndim!r}.")
            self.ndim = ndim
        if is_geoopt_manifold(fn):
            from .from_geoopt import FromGeoopt  # It subclasses `Constraint`.

            fn = FromGeoopt(fn)
        self.fn = fn
        if time_dependent or getattr(fn, "time_dependent", False):
            self.time_dependent = True

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        """f(y), or f(t, y) for a moving constraint."""
        assert self.fn is not None
        return self.fn(*args, **kwargs)

    @property
    def has_metric(self) -> bool:
        """Whether the metric is another than the Euclidean one of the coordinates."""
        return (inner := self._wrapped()) is not None and inner.has_metric

    def jacobian(self, y: Tensor, t: Time = None) -> Tensor:
        """∂f/∂y, of shape `(..., p, *shape)`. For complex y it is ∂f/∂Re y + i ∂f/∂Im y."""
        return Points(self, y, t).jacobian()

    def tangent(self, y: Tensor, v: Tensor, t: Time = None) -> Tensor:
        """The projection of `v` onto the tangent space at `y`, orthogonal in the metric."""
        y, v = torch.broadcast_tensors(y, v.to(y.dtype))
        return Points(self, y, t).tangent(v)

    def project(self, y: Tensor, t: Time = None) -> Tensor:
        """A point of the manifold, reached from `y` along normals. `y` may be far away.

        Raises:
            ProjectionError: If no such point is found.
        """
        return Points(self, y, t).project()

    def distance(self, y: Tensor, t: Time = None) -> Tensor:
        """|y − project(y)|, of shape `(...)`; infinite where the projection fails.

        This is the distance to the manifold, exactly for a sphere and to second order otherwise.
        It is measured in the coordinates, also under a metric.
        """
        return Points(self, y, t).distance()

    def divergence(
        self,
        field: Callable[[Tensor], Tensor],
        y: Tensor,
        probes: int | Tensor | None = None,
        t: Time = None,
    ) -> Tensor:
        """The divergence on the manifold of the tangent part of `field`, tr(P·D(P·field)).

        A metric G that varies adds ½ tr(P G⁻¹ DG[P·field]).

        Args:
            field: A function of `y` with the shape of `y`, which treats each path on its own.
            y: Points of the manifold, `(batch, *shape)`, as for a solve.
            probes: Without it the trace is exact, at one backward pass for each coordinate. A
                number of random probes, or a tensor `(count, batch, *shape)` of probes with mean 0
                and variance 1, gives Hutchinson's estimate at one pass for each.
            t: The time, for a moving constraint.

        Returns:
            A differentiable tensor of shape `(batch,)`.
        """
        return Points(self, y, t, whole=True).divergence(field, probes)

    def on(self, indices: Iterable[int] | slice) -> "Constraint":
        """This constraint on `y[..., indices]` alone. `indices` is a list, a range or a slice."""
        return _combinations().OnCoordinates(self, indices)

    def with_metric(
        self,
        G: Coefficient | Callable[[Tensor], Tensor],
        *,
        diagonal: bool = False,
        ndim: int | None = None,
    ) -> "Constraint":
        """The same points, with the squared length vᵀG v in place of vᵀv.

        Args:
            G: Positive weights that broadcast against the states, such as `(n,)`; or a symmetric
                positive definite matrix `(k, k)` on the last axes that hold k coordinates. It may
                be an `nn.Parameter`. Or a function or module `G(y)` that returns weights, or
                matrices `(batch, n, n)` or `(batch, *copies, k, k)`.
            diagonal: Whether a square tensor `G` holds weights, and is no matrix.
            ndim: How many trailing axes a function `G` needs in one state, as for `Constraint`.
        """
        return _combinations().WithMetric(self, G, diagonal, ndim)

    def __and__(self, other: Callable[..., Tensor]) -> "Constraint":
        """`a & b` is the intersection. One of the two may be a plain function."""
        return _combinations().Intersection(self, as_constraint(other))

    def __rand__(self, other: Callable[..., Tensor]) -> "Constraint":
        return as_constraint(other) & self

    def _axes(self, shape: tuple[int, ...]) -> int:
        """How many trailing axes of `shape` make one state."""
        inner = self._wrapped()
        return self.ndim if inner is None else max(self.ndim, inner._axes(shape))

    def _level_set(self, layout: Layout, device: torch.device) -> LevelSet:
        """The solver's view of this constraint. Built-ins and combinations have their own."""
        inner = self._wrapped()
        return LevelSet(self, layout) if inner is None else inner._level_set(layout, device)

    def _wrapped(self) -> "Constraint | None":
        """`fn`, if it is a constraint that this one only passes on. Its metric must not be lost."""
        fn = getattr(self, "fn", None)
        return fn if isinstance(fn, Constraint) and type(self) is Constraint else None


def is_geoopt_manifold(candidate: Any) -> bool:
    """Geoopt is never imported here: whoever has one of its manifolds has done that."""
    return isinstance(candidate, getattr(sys.modules.get("geoopt"), "Manifold", ()))


def as_constraint(constraint: Callable[..., Tensor]) -> Constraint:
    if isinstance(constraint, type):
        raise TypeError(f"Pass an instance, `{constraint.__name__}(...)`, not the class.")
    if constraint is None:
        raise ValueError("The constraint is None. Pass a function f(y) or a `Constraint`.")
    return constraint if isinstance(constraint, Constraint) else Constraint(constraint)


def _combinations() -> Any:
    from . import combinations  # It subclasses `Constraint`, so it cannot be imported first.

    return combinations


def __getattr__(name: str) -> Any:
    # Pickles of version 0.1 look for the combinations here.
    if name in ("_Intersection", "_OnCoordinates"):
        return getattr(_combinations(), name[1:])
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
