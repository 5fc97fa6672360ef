"""What the public methods of `Constraint` compute, for points with any leading axes."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial, wraps
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..errors import ProjectionError, list_indices
from ..torch_internals import transforms_are_active, unwrapped
from .calculus import is_transformed, one_hot_like, record
from .inspection import nudge
from .level_set import LevelSet, first_order_distance
from .linearization import Linearization, RowPlan, dot
from .metric import Metric
from .pattern import is_ordinary
from .projection import default_tolerance, project_from_afar
from .settings import full_precision
from .states import Layout, check_dtype

Time = Tensor | float | None


def _precisely(method: Callable[..., Tensor]) -> Callable[..., Tensor]:
    @wraps(method)
    def run(self: "Points", *args: Any) -> Tensor:
        with _modes(self.flat):
            return method(self, *args)

    return run


class Points:
    """The user's points `y`, as the rows `flat` of one real matrix.

    Args:
        whole: Whether all axes but the first make one state, as in a solve.
    """

    def __init__(self, constraint: Any, y: Tensor, t: Time, whole: bool = False) -> None:
        check_dtype(y, "y")
        if constraint.time_dependent and t is None:
            raise ValueError("This constraint depends on time: pass `t=`.")
        if not y.dim() or y.dim() < (axes := constraint._axes(tuple(y.shape))):
            raise ValueError(f"`y` has shape {tuple(y.shape)}, which is too few axes for a state.")
        first = min(y.dim() - axes, 1) if whole else y.dim() - axes
        self.leading = y.shape[:first]
        self.layout = Layout(tuple(y.shape[first:]), y.is_complex(), (-1, *self.leading[1:]))
        self.level_set: LevelSet = constraint._level_set(self.layout, y.device)
        self.flat = self._flatten(y)
        self.t = self._times(t, y.dim()) if constraint.time_dependent else None
        if self.t is not None:
            self.t = _as_constraint_expects(self.level_set, self.t, self.flat)

    @_precisely
    def value(self) -> Tensor:
        return self._unflatten(self.level_set.value(self.t, self.flat))

    @_precisely
    def jacobian(self) -> Tensor:
        return self._restore(self.level_set.derive(self.t, self.flat)[1])

    @_precisely
    def tangent(self, v: Tensor) -> Tensor:
        self._check_metric()
        return self._restore(self._linearize(self.flat).tangent(self._flatten(v)))

    @_precisely
    def project(self) -> Tensor:
        projected = self._land()
        failed = ~projected.isfinite().all(1)
        if failed.any():
            if transforms_are_active():  # Rows and distances are hidden under `vmap`.
                raise ProjectionError("Could not project some points. Start nearer the manifold.")
            indices = failed.nonzero().flatten().tolist()
            here = self._linearize(self.flat)
            cause = (
                "NaN or infinity in the points"
                if not self.flat[failed].isfinite().all()
                else "a constraint that is NaN or infinite at these points"
                if not here.value[failed].isfinite().all()
                else "a singular point, where the gradient vanishes, or an empty manifold"
                if self.level_set.metric is None
                else "a metric so uneven that its normals pass the manifold by, or a singular point"
            )
            distance = first_order_distance(here, failed)
            raise ProjectionError(
                f"Could not project {len(indices)} of {len(failed)} points, at indices "
                f"{list_indices(indices)}; the worst distance is about {distance:.3g}. Likely "
                f"cause: {cause}. Start from other points, nearer the manifold.",
                None if self.t is None or self.t.numel() > 1 else float(self.t),
                indices,
                distance,
                cause,
            )
        return self._restore(projected)

    @_precisely
    def distance(self) -> Tensor:
        gap = self.flat - self._land()
        # Squares of very small or very large lengths would leave the range of float32.
        scale = gap.detach().abs().amax(1, keepdim=True).clamp_min(torch.finfo(gap.dtype).tiny)
        distance = torch.linalg.vector_norm(gap / scale, dim=1) * scale.squeeze(1)
        failed = distance.isnan() & self.flat.isfinite().all(1)
        return self._unflatten(distance.masked_fill(failed, torch.inf))

    @_precisely
    def divergence(self, field: Callable[[Tensor], Tensor], probes: int | Tensor | None) -> Tensor:
        def projected(flat: Tensor) -> tuple[Tensor]:
            copy = flat.clone()
            if watches:
                copy.register_hook(lambda _: reached.append(True))
            value = field(y := self._restore(copy))
            if not isinstance(value, Tensor) or value.shape != y.shape:
                got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
                raise ValueError(f"`field` must return y's shape {tuple(y.shape)}, but gave {got}.")
            return (self._projector(flat)(self._flatten(value.to(y.dtype))),)

        self._check_metric()
        reached: list[bool] = []
        watches = is_ordinary(self.flat) and not is_transformed()
        project, seeds = self._projector(self.flat), self._seeds(probes)
        metric = self.level_set.metric
        frame = None if metric is None else metric.at(self.flat)
        tape, total = record(projected, self.flat), torch.zeros_like(self.flat[:, :1])
        for seed in seeds:
            # The normal part of a probe would add nothing to the mean, but add to the variance.
            direction = project(seed if frame is None else frame.times(seed))
            row = tape.vjp(direction if frame is None else frame.lowered(direction))
            if row is not None:
                total = total + dot(row, direction)
            if metric is not None and metric.varies:
                total = total + _stretching(metric, self.flat, direction, tape.outputs[0])
        if watches and not reached:
            self._require_constant(field)
        count = 1 if probes is None else probes if isinstance(probes, int) else len(probes)
        return self._unflatten(total.squeeze(1) / count)

    @torch.no_grad()
    def _require_constant(self, field: Callable[[Tensor], Tensor]) -> None:
        moved = self.flat + nudge(self.flat, 1e-2)
        here, there = (field(self._restore(x)) for x in (self.flat.clone(), moved))
        if ((here - there).abs() > 0).any():
            raise ValueError(
                "`field` is detached from autograd, so its derivative is unknown. Compute it from "
                "`y` with torch operations, without `.detach()` or `torch.no_grad()`."
            )

    def _check_metric(self) -> None:
        if self.level_set.metric is not None:
            self.level_set.value(self.t, self.flat)  # Its errors about shapes are the clearest.
            self.level_set.metric.check(self.flat)

    def _seeds(self, probes: int | Tensor | None) -> Iterator[Tensor]:
        flat, shape = self.flat, (*self.leading, *self.layout.shape)
        if probes is None:
            return (one_hot_like(flat, column) for column in range(flat.shape[1]))
        if isinstance(probes, Tensor) and probes.shape[1:] == shape and len(probes):
            dtype = flat.dtype.to_complex() if self.layout.is_complex else flat.dtype
            if probes.is_complex() == self.layout.is_complex:
                return (self._flatten(probe) for probe in probes.to(dtype))
        if isinstance(probes, int) and probes > 0:
            return (2 * torch.randint_like(flat, 2) - 1 for _ in range(probes))
        raise ValueError(
            f"`probes` must be a positive whole number, or a tensor of shape (count, *{shape}) "
            "that is real or complex as `y` is."
        )

    def _projector(self, y: Tensor) -> Callable[[Tensor], Tensor]:
        if "tangent" in self.level_set.overridden:
            return partial(self.level_set.call_override, "tangent", self.t, y)
        return self._linearize(y).tangent

    def _times(self, t: Any, axes: int) -> Tensor:
        """One time, or one for each row: a column if the user's times broadcast against `y`."""
        t = torch.as_tensor(t, dtype=self.flat.dtype, device=self.flat.device)
        if t.dim() == axes > 1:
            return t.expand(self.leading + (1,) * len(self.layout.shape)).reshape(-1, 1)
        return t.expand(self.leading).flatten() if t.dim() and len(self.leading) > 1 else t

    @cached_property
    def _plan(self) -> RowPlan:
        return self.level_set.plan(self.t, self.flat, RowPlan())

    @cached_property
    def _pivoting_plan(self) -> RowPlan:
        return self.level_set.plan(self.t, self.flat, RowPlan(rank=self.layout.size))

    def _linearize(self, y: Tensor) -> Linearization:
        """The points may be anywhere, so look for redundant rows at these very points."""
        attempt = self.level_set.linearize(self.t, y, self._plan)
        if not attempt.has_dependent_rows():
            return attempt
        return self.level_set.linearize(self.t, y, self._pivoting_plan)

    def _land(self) -> Tensor:
        self._check_metric()
        start, approach = self.level_set.choose_component(self.flat), self.level_set.approach
        start = approach(start) if approach else start
        return project_from_afar(self._linearize, start, default_tolerance(start.dtype))

    def _flatten(self, y: Tensor) -> Tensor:
        return self.layout.flatten(y).reshape(-1, self.layout.size)

    def _unflatten(self, rows: Tensor) -> Tensor:
        return rows.reshape(self.leading + rows.shape[1:])

    def _restore(self, rows: Tensor) -> Tensor:
        return self._unflatten(self.layout.restore(rows))


@torch.no_grad()
def _as_constraint_expects(level_set: LevelSet, t: Tensor, y: Tensor) -> Tensor:
    """A time for each point, as a vector or a column: the other could broadcast across points."""
    is_per_point = t.dim() and t.numel() == len(t) == len(y) > 1
    if torch.compiler.is_compiling() or not is_per_point:
        return t

    def shape(times: Tensor, points: int) -> tuple[int, ...] | None:
        with suppress(Exception):  # With per-path tensors it needs all the points.
            return tuple(level_set.value(torch.cat([times[:1]] * points), y[[0] * points]).shape)
        return None

    if (alone := shape(t, 1)) is None or alone[0] != 1:
        return t
    # So many points cannot be mistaken for an axis of the state.
    points = min({*range(5, 6 + len(level_set.layout.shape))} - {*level_set.layout.shape})
    for times in (t, t.flatten() if t.dim() > 1 else t[:, None]):
        if shape(times, points) == (points, alone[1]):
            return times
    if shape(t, points) is None:
        return t
    raise ValueError(
        "With a time for each point, the constraint mixes the points: a value of shape (batch,) "
        "meets one of shape (batch, 1). Reduce with `keepdim=True`, and slice as in `y[:, :1]`."
    )


def _stretching(metric: Metric, y: Tensor, direction: Tensor, flow: Tensor) -> Tensor | float:
    """Half the rate at which the squared length of a fixed `direction` grows along `flow`."""
    # The direction was computed from `y`. A new name for it keeps that out of the derivative.
    tape = record(lambda x: (metric.at(x).squared_length(direction),), y.view_as(y))
    slope = tape.vjp(torch.ones_like(tape.outputs[0]))
    return 0.0 if slope is None else dot(slope, flow) / 2


@contextmanager
def _modes(y: Tensor) -> Iterator[None]:
    """The state's own precision, and loops that `vmap` can run."""
    with full_precision(y), ExitStack() as stack:
        device = y.device.type
        if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
            stack.enter_context(torch.autocast(device, enabled=False))
        if not torch.compiler.is_compiling() and transforms_are_active():
            stack.enter_context(_AcrossVmap())
        yield


class _AcrossVmap(TorchFunctionMode):
    """Lets `if mask.any()` see the points that `vmap` hides, as it sees the others of a batch."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (Tensor.any, Tensor.all) and len(args) == 1 and not kwargs:
            args = (unwrapped(args[0]),)
        return func(*args, **(kwargs or {}))
