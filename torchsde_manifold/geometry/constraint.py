"""`Constraint`, and the ways to combine constraints."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import ProjectionError, list_indices
from .calculus import one_hot_like, record
from .linearization import Linearization, OneRow, RowPlan, dense_linearization
from .memory import require_memory
from .projection import default_tolerance, project_from_afar
from .states import Layout, as_complex, as_real, check_dtype

Time = Tensor | float | None

_DETACHED = (
    "The constraint is detached from autograd, so its gradient is unknown. Compute it from `y` "
    "with torch operations only (no NumPy, `.detach()`, `.item()`, `torch.tensor(...)` or "
    "`torch.no_grad()`), or subclass `Constraint` and override `jacobian`."
)


class Constraint(nn.Module):
    """The manifold f(y) = 0.

    Pass `fn`, or subclass and write `forward`. It maps states `(batch, n)` to real values
    `(batch,)` or `(batch, p)`, each path on its own. Autograd supplies the Jacobian. A subclass
    may override `jacobian`, `tangent`, `project` and `distance` with closed forms.

    The methods take states of shape `(..., n)`. `a & b` is the intersection.

    Args:
        fn: `fn(y)`, or `fn(t, y)` if `time_dependent`. A module's parameters become ours.
        time_dependent: Whether the manifold moves. The methods then need `t=`.
    """

    time_dependent: bool = False

    def __init__(
        self, fn: Callable[..., Tensor] | None = None, time_dependent: bool = False
    ) -> None:
        super().__init__()
        if fn is None and type(self).forward is Constraint.forward:
            raise TypeError("Pass a function, as in `Constraint(fn)`, or override `forward`.")
        if fn is not None and not callable(fn):
            raise TypeError(f"A constraint must be a function of y, but got {type(fn).__name__}.")
        self.fn = fn
        if time_dependent or getattr(fn, "time_dependent", False):
            self.time_dependent = True

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        """f(y), or f(t, y) for a moving constraint."""
        assert self.fn is not None
        return self.fn(*args, **kwargs)

    def jacobian(self, y: Tensor, t: Time = None) -> Tensor:
        """∂f/∂y, of shape `(..., p, n)`. For complex y it is ∂f/∂Re y + i ∂f/∂Im y."""
        real, points, time = self._prepare(y, t)
        rows = real._derive(points, time)[1]
        return _restore(rows, y, (*y.shape[:-1], rows.shape[1], y.shape[-1]))

    def tangent(self, y: Tensor, v: Tensor, t: Time = None) -> Tensor:
        """The orthogonal projection of `v` onto the tangent space at `y`."""
        y, v = torch.broadcast_tensors(y, v.to(y.dtype))
        real, points, time = self._prepare(y, t)
        vectors = as_real(v).reshape(points.shape)
        return _restore(linearize(real, points, time).tangent(vectors), y, y.shape)

    def project(self, y: Tensor, t: Time = None) -> Tensor:
        """A point of the manifold, reached from `y` along normals. `y` may be far away.

        Raises:
            ProjectionError: If no such point is found.
        """
        real, points, time = self._prepare(y, t)
        projected = _land(real, points, time)
        failed = ~projected.isfinite().all(1)
        if failed.any():
            indices = failed.nonzero().flatten().tolist()
            cause = (
                "a singular point, where the constraint's gradient vanishes, or an empty manifold"
                if points[failed].isfinite().all()
                else "NaN or infinity in the points"
            )
            distance = first_order_distance(linearize(real, points, time), failed)
            raise ProjectionError(
                f"Could not project {len(indices)} of {len(points)} points, at indices "
                f"{list_indices(indices)}; the worst distance is about {distance:.3g}. Likely "
                f"cause: {cause}. Start from other points, nearer the manifold.",
                None if time is None else float(time),
                indices,
                distance,
                cause,
            )
        return _restore(projected, y, y.shape)

    def distance(self, y: Tensor, t: Time = None) -> Tensor:
        """|y − project(y)|, of shape `(...)`; infinite where the projection fails.

        This is the distance to the manifold, exactly for a sphere and to second order otherwise.
        """
        real, points, time = self._prepare(y, t)
        gap = points - _land(real, points, time)
        # Squares of very small or very large lengths would leave the range of float32.
        scale = gap.detach().abs().amax(1, keepdim=True).clamp_min(torch.finfo(gap.dtype).tiny)
        distance = torch.linalg.vector_norm(gap / scale, dim=1) * scale.squeeze(1)
        failed = distance.isnan() & points.isfinite().all(1)
        if failed.any():
            distance = distance.masked_fill(failed, torch.inf)
        return distance.reshape(y.shape[:-1])

    def on(self, indices: Iterable[int] | slice) -> "Constraint":
        """This constraint on the coordinates `y[:, indices]`, leaving the others free."""
        return _OnCoordinates(self, indices)

    def __and__(self, other: Callable[..., Tensor]) -> "Constraint":
        return _Intersection(self, as_constraint(other))

    def __rand__(self, other: Callable[..., Tensor]) -> "Constraint":
        return _Intersection(as_constraint(other), self)

    # The rest is for the package. It takes real states (batch, n) and a tensor t or None.

    def _evaluate(self, y: Tensor, t: Tensor | None) -> Tensor:
        """f, of shape (batch, p)."""
        return _checked_columns(self._call(y, t), y)

    def _call(self, y: Tensor, t: Tensor | None) -> Tensor:
        try:
            value = self(t, y) if self.time_dependent else self(y)
        except TypeError as error:
            if self.time_dependent or "missing 1 required positional" not in str(error):
                raise
            raise ValueError(
                f"A constraint is called as f(y) ({error}). For f(t, y), write "
                "`Constraint(f, time_dependent=True)`."
            ) from error
        if not isinstance(value, Tensor):
            joined = "Join several constraints with `torch.stack([...], dim=-1)`."
            cure = joined if isinstance(value, list | tuple) else _DETACHED
            raise ValueError(
                f"The constraint returned {type(value).__name__}, not a tensor. {cure}"
            )
        return value

    def _derive(self, y: Tensor, t: Tensor | None) -> tuple[Tensor, Tensor]:
        """f and its dense Jacobian, ignoring a public override. Built-ins put closed forms here."""
        value, rows = self._autograd_rows(y, t)
        return value, _stack_rows(rows, y)

    def _autograd_rows(self, y: Tensor, t: Tensor | None) -> tuple[Tensor, list[Tensor]]:
        try:
            tape = record(lambda point: (self._call(point, t),), y)
        except RuntimeError as error:
            if "numpy()" in str(error):
                raise ValueError(_DETACHED) from error
            raise
        output = tape.outputs[0]
        value = _checked_columns(output, y)
        count = value.shape[1]
        require_dense_memory(y, count)
        rows = []
        for index in range(count):
            row = tape.vjp(torch.ones_like(output) if count == 1 else one_hot_like(output, index))
            if row is None:
                raise ValueError(_DETACHED)
            rows.append(row)
        return value, rows

    def _value_and_jacobian(self, y: Tensor, t: Tensor | None) -> tuple[Tensor, Tensor]:
        if not self._overrides("jacobian"):
            return self._derive(y, t)
        value = self._evaluate(y, t)
        rows = self._call_override("jacobian", t, y)
        expected = (len(y), value.shape[1], y.shape[1])
        rows = rows[:, None] if rows.dim() == 2 else rows
        if rows.shape != expected:
            raise ValueError(
                f"`jacobian` must return shape (batch, p, n) = {expected}, but returned "
                f"{tuple(rows.shape)}."
            )
        return value, rows.to(y.dtype)

    def _linearize(self, y: Tensor, t: Tensor | None, plan: RowPlan) -> Linearization:
        """For independent rows. Built-ins with structure avoid the dense Jacobian here."""
        if self._overrides("jacobian") or self._overrides("_derive"):
            return dense_linearization(*self._value_and_jacobian(y, t), plan)
        value, rows = self._autograd_rows(y, t)
        if len(rows) == 1:
            return OneRow(value, rows[0], plan)
        return dense_linearization(value, _stack_rows(rows, y), plan)

    def _approach(self, y: Tensor) -> Tensor:
        """A closed form for the limit of Newton's steps, where a built-in has one."""
        return y

    def _choose_component(self, y: Tensor) -> Tensor:
        """Move points that are nearest to an excluded component of f = 0; `y` itself if none is."""
        return y

    def _overrides(self, name: str) -> bool:
        return getattr(type(self), name) is not getattr(Constraint, name)

    def _call_override(self, name: str, t: Tensor | None, *args: Tensor) -> Tensor:
        method = getattr(self, name)
        return method(*args, t=t) if self.time_dependent else method(*args)

    def _prepare(self, y: Tensor, t: Time) -> tuple["Constraint", Tensor, Tensor | None]:
        check_dtype(y, "y")
        if self.time_dependent and t is None:
            raise ValueError("This constraint depends on time: pass `t=`.")
        points = as_real(y)
        time = None if t is None else torch.as_tensor(t, dtype=points.dtype, device=y.device)
        real = RealView(self) if y.is_complex() else self
        return real, points.reshape(-1, points.shape[-1]), time


def as_constraint(constraint: Callable[..., Tensor]) -> Constraint:
    if isinstance(constraint, type):
        raise TypeError(f"Pass an instance, `{constraint.__name__}(...)`, not the class.")
    if constraint is None:
        raise ValueError("The constraint is None. Pass a function f(y) or a `Constraint`.")
    return constraint if isinstance(constraint, Constraint) else Constraint(constraint)


def linearize(
    constraint: Constraint, y: Tensor, t: Tensor | None, plan: RowPlan | None = None
) -> Linearization:
    """Linearize by `plan`. Without one, look for redundant rows at these very points."""
    if plan is None:
        attempt = constraint._linearize(y, t, RowPlan())
        if not attempt.has_dependent_rows():
            return attempt
        plan = RowPlan(rank=min(attempt.value.shape[1], y.shape[1]))
    if plan.redundant:
        return dense_linearization(*constraint._value_and_jacobian(y, t), plan)
    return constraint._linearize(y, t, plan)


def first_order_distance(here: Linearization, among: Tensor) -> float:
    """The largest |J⁺f| of the paths `among`; infinite if one has no finite estimate."""
    lengths = torch.linalg.vector_norm(here.newton_step().detach()[among], dim=1)
    return float(lengths.nan_to_num(torch.inf, torch.inf).max())


def require_dense_memory(y: Tensor, count: int) -> None:
    if count > 1:
        # The rows, their stack, a rescaled copy and |J|; the Gram matrix and its factor.
        size = y.element_size() * y.shape[0] * count * (4 * y.shape[1] + 2 * count)
        require_memory(
            size,
            y.device,
            f"The dense Jacobian of {count} constraints on {y.shape[1]} coordinates for "
            f"{y.shape[0]} paths",
            "Use a smaller batch, or a built-in with structure: `FixedDistances` or `Stiefel`.",
        )


def _checked_columns(value: Tensor, y: Tensor) -> Tensor:
    if value.dim() not in (1, 2) or value.shape[0] != y.shape[0]:
        raise ValueError(
            f"The constraint must return shape (batch,) or (batch, p), but for y of shape "
            f"{tuple(y.shape)} it returned {tuple(value.shape)}. Reduce over the last "
            "dimension only, as in `.sum(-1)`; join several constraints with "
            "`torch.stack([...], dim=-1)`; flatten a matrix with `.flatten(1)`."
        )
    if value.dtype != y.dtype:
        if not value.is_floating_point():
            raise ValueError(
                f"The constraint must return real numbers that are zero on the manifold, "
                f"but returned {value.dtype}. Write `a - b` for a = b, and take `.real` or "
                "`.abs()` of complex values."
            )
        value = value.to(y.real.dtype)
    return value.unsqueeze(1) if value.dim() == 1 else value


def _stack_rows(rows: list[Tensor], y: Tensor) -> Tensor:
    return torch.stack(rows, 1) if rows else y.new_zeros(len(y), 0, y.shape[1])


def _land(constraint: Constraint, y: Tensor, t: Tensor | None) -> Tensor:
    start = constraint._approach(constraint._choose_component(y))
    tol = default_tolerance(y.dtype)
    return project_from_afar(lambda point: linearize(constraint, point, t), start, tol)


def _restore(real: Tensor, like: Tensor, shape: Iterable[int]) -> Tensor:
    return (as_complex(real) if like.is_complex() else real).reshape(tuple(shape))


class _Composite(Constraint):
    """A constraint made of others, which moves if any of them does."""

    def __init__(self, *parts: Constraint) -> None:
        super().__init__(time_dependent=any(part.time_dependent for part in parts))
        self.parts: Any = nn.ModuleList(parts)

    def forward(self, *args: Tensor) -> Tensor:
        t = args[0] if self.time_dependent else None
        y = args[-1]
        value = self._combine(y.reshape(-1, y.shape[-1]), t)
        return value.reshape(*y.shape[:-1], value.shape[1])

    def _combine(self, y: Tensor, t: Tensor | None) -> Tensor:
        raise NotImplementedError


class RealView(_Composite):
    """A constraint on complex states, as one on their interleaved real and imaginary parts."""

    def _combine(self, y: Tensor, t: Tensor | None) -> Tensor:
        return self.parts[0]._evaluate(as_complex(y), t)


class FlatView(_Composite):
    """A constraint on states of any layout, as one on their flat real coordinates."""

    def __init__(self, part: Constraint, layout: Layout) -> None:
        super().__init__(part)
        self.layout = layout

    def _combine(self, y: Tensor, t: Tensor | None) -> Tensor:
        value = self.parts[0]._call(self.layout.restore(y), t if t is None else self.layout.time(t))
        return _checked_columns(value.flatten(1) if value.dim() > 2 else value, y)


class _Intersection(_Composite):
    def _combine(self, y: Tensor, t: Tensor | None) -> Tensor:
        return torch.cat([part._evaluate(y, t) for part in self.parts], 1)

    def _derive(self, y: Tensor, t: Tensor | None) -> tuple[Tensor, Tensor]:
        values, rows = zip(*(part._value_and_jacobian(y, t) for part in self.parts), strict=True)
        return torch.cat(values, 1), torch.cat(rows, 1)

    def _choose_component(self, y: Tensor) -> Tensor:
        for part in self.parts:
            y = part._choose_component(y)
        return y


class _OnCoordinates(_Composite):
    def __init__(self, part: Constraint, indices: Iterable[int] | slice) -> None:
        super().__init__(part)
        if not isinstance(indices, slice):
            chosen = torch.as_tensor(list(indices))
            if chosen.dim() != 1 or chosen.dtype not in (torch.int32, torch.int64):
                raise ValueError("`on` takes a slice or a non-empty list of integer coordinates.")
            indices = chosen.tolist()
        self._indices = indices

    def _columns(self, y: Tensor) -> Tensor:
        size = y.shape[1]
        if isinstance(self._indices, slice):
            return torch.arange(*self._indices.indices(size), device=y.device)
        columns = [index % size for index in self._indices if -size <= index < size]
        if len(set(columns)) != len(list(self._indices)):
            raise ValueError(
                f"`on({self._indices})` needs distinct indices within the state's {size} "
                "coordinates."
            )
        return torch.tensor(columns, device=y.device)

    def _combine(self, y: Tensor, t: Tensor | None) -> Tensor:
        return self.parts[0]._evaluate(y.index_select(1, self._columns(y)), t)

    def _derive(self, y: Tensor, t: Tensor | None) -> tuple[Tensor, Tensor]:
        columns = self._columns(y)
        value, rows = self.parts[0]._value_and_jacobian(y.index_select(1, columns), t)
        return value, _spread(rows, columns, y.shape[1])

    def _linearize(self, y: Tensor, t: Tensor | None, plan: RowPlan) -> Linearization:
        columns = self._columns(y)
        inner = self.parts[0]._linearize(y.index_select(1, columns), t, plan)
        return _Embedded(inner, columns, y.shape[1])

    def _choose_component(self, y: Tensor) -> Tensor:
        columns = self._columns(y)
        inner = y.index_select(1, columns)
        moved = self.parts[0]._choose_component(inner)
        return y if moved is inner else y.index_copy(1, columns, moved)


class _Embedded(Linearization):
    def __init__(self, inner: Linearization, columns: Tensor, size: int) -> None:
        self.value, self._inner, self._columns, self._size = inner.value, inner, columns, size

    def apply(self, v: Tensor) -> Tensor:
        return self._inner.apply(v.index_select(1, self._columns))

    def solve(self, r: Tensor) -> Tensor:
        return _spread(self._inner.solve(r), self._columns, self._size)

    def sensitivity(self, sizes: Tensor) -> Tensor:
        return self._inner.sensitivity(sizes.index_select(1, self._columns))

    def has_dependent_rows(self) -> bool:
        return self._inner.has_dependent_rows()


def _spread(values: Tensor, columns: Tensor, size: int) -> Tensor:
    return values.new_zeros(*values.shape[:-1], size).index_add(-1, columns, values)
