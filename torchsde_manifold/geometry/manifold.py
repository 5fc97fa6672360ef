"""A constraint as one solve uses it: the paper's `tang` and `norm`, and the starting point."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..errors import list_indices
from .brownian import Sites, brownian_drift, find_sites
from .calculus import irregular_like, record
from .constraint import Constraint
from .diagnosis import cause_of_failure, fault_of_function, fault_of_metric
from .inspection import inspect_level_set, probe_rows, time_derivative
from .level_set import LevelSet, first_order_distance
from .linearization import Linearization, RowPlan
from .metric import Metric
from .projection import default_tolerance, project_after_step, project_from_afar
from .settings import full_precision
from .sheets import Departure, SheetCheck
from .states import Layout
from .structure import Blocks
from .substitution import with_derivatives_of

# Starting points this near, relative to their size, are float32 data or rounded decimals.
_START_TOLERANCE = 1e-5
# A whole batch rarely arrives sooner, so checking these Newton steps would be wasted.
_UNCHECKED_STEPS = 3
_MANY_PATHS = 4096


@dataclass(frozen=True)
class Manifold:
    """States are real, of shape (batch, n). `count` is the number of constraints.

    `learns` is set if the constraint was seen to use a tensor that needs a gradient. `departure`
    is there if steps are checked for jumps to another sheet, and `blocks` if the Jacobian is
    known to fall into independent blocks. `sites` is there if a varying metric keeps within those.
    """

    source: Constraint
    level_set: LevelSet
    count: int
    plan: RowPlan
    iterations: int | None
    tol: float
    learns: bool = False
    departure: Departure | None = None
    blocks: Blocks | None = None
    sites: Sites | None = None

    @property
    def metric(self) -> Metric | None:
        """None is the Euclidean one."""
        return self.level_set.metric

    @property
    def blocks_bend_alone(self) -> bool:
        """Whether the normals of each of the `blocks` depend on its own coordinates only."""
        metric = self.metric
        return metric is None or not metric.varies or metric.knows_drift or self.sites is not None

    def value(self, t: Tensor, y: Tensor) -> Tensor:
        """f, of shape (batch, count)."""
        with full_precision(y):
            return self.level_set.value(t, y)

    def distance(self, t: Tensor, y: Tensor, among: Tensor) -> float:
        """The largest first-order distance from the manifold of the paths marked in `among`."""
        return first_order_distance(self.linearize(t, y), among)

    def cause_of_failure(self, t: Tensor, y: Tensor, origin: Tensor, among: Tensor) -> str | None:
        """Why `normal` failed for the paths `among`, unless curvature alone explains it."""
        with full_precision(y):
            if self.metric is not None and (cause := fault_of_metric(self.metric, y, among)):
                return cause
            return cause_of_failure(self, t, y, origin, among) if self.count else None

    @property
    def settings(self) -> Hashable:
        """All that shapes the projections, apart from the user's functions."""
        forms = self.level_set.moves, self.level_set.overridden, self.level_set.approach is None
        return (
            self.plan,
            self.iterations,
            self.tol,
            self.level_set.layout,
            self.departure is None,
            None if self.metric is None else (self.metric.varies, self.metric.knows_drift),
            self.sites and self.sites.key,
            *forms,
        )

    def derived(self, t: Tensor, y: Tensor) -> list[Tensor]:
        """One of each derivative and override that the projections take of the constraint."""
        here, closed_form = self.linearize(t, y), self._closed_form(t)
        results = [here.solve(here.apply(y))]
        if self.metric is not None:
            results += self._derived_of_metric(self.metric, y)
            with torch.no_grad():  # The checks read a learnt metric without its gradient.
                results.append(self.linearize(t, y).newton_step())
        if "tangent" in self.level_set.overridden or self.level_set.moves:
            results.append(self.tangential(t, t.to(y), y, y, y))
        return [*results, closed_form(y)] if closed_form else results

    def _derived_of_metric(self, metric: Metric, y: Tensor) -> list[Tensor]:
        frame, marks = metric.at(y), metric.outside(y)
        results = [frame.times(y), frame.lowered(y), frame.raised(y)]
        results += [] if marks is None else [y.masked_fill(marks, 0)]
        if metric.varies and metric.knows_drift:
            results.append(metric.brownian_drift(y, False))
        elif metric.varies:
            slope = record(lambda x: (metric.at(x).lowered(x),), y).jvp(y)
            results += [] if slope is None else [slope]
        return results

    def brownian_drift(self, t: Tensor, y: Tensor, ito: bool) -> Tensor:
        """What a varying metric adds to its noise P F dW, in Stratonovich's sense or for cEP."""
        assert self.metric is not None
        with full_precision(y):
            if self.metric.knows_drift:
                return self.metric.brownian_drift(y, ito)
            return brownian_drift(self.metric, self._projector(t, y), y, self.sites, ito)

    def linearize(self, t: Tensor, y: Tensor) -> Linearization:
        return self.level_set.linearize(t, y, self.plan)

    def projector(self, t: Tensor, y: Tensor) -> Callable[[Tensor], Tensor]:
        """v ↦ P v at `y`."""
        with full_precision(y):
            project = self._projector(t, y)

        def precisely(v: Tensor) -> Tensor:
            with full_precision(v):
                return project(v)

        return precisely

    def _projector(self, t: Tensor, y: Tensor, steps: bool = False) -> Callable[[Tensor], Tensor]:
        if "tangent" in self.level_set.overridden:
            return partial(self.level_set.call_override, "tangent", t, y)
        here = self.linearize(t, y)
        if steps and self.departure is not None:
            self.departure.note(y, here)
        return here.tangent

    def tangential(self, t: Tensor, dt: Tensor, y: Tensor, drift: Tensor, noise: Tensor) -> Tensor:
        """P·(drift·dt + noise), plus the −J⁺(∂f/∂t)·dt that a moving manifold carries `y`."""
        with full_precision(y):
            move = self._projector(t, y, steps=True)(torch.addcmul(noise, drift, dt))
            if self.level_set.moves and (rate := time_derivative(self.level_set, t, y)) is not None:
                move = move - self.linearize(t, y).solve(rate * dt)
        return move

    def newton_steps(self, t: Tensor, y: Tensor, count: int) -> Tensor:
        for _ in range(count):
            y = y - self.linearize(t, y).newton_step()
        return y

    def normal(
        self,
        t: Tensor,
        y: Tensor,
        origin: Tensor,
        newton_steps: Callable[..., Tensor] = newton_steps,
    ) -> Tensor:
        """Project `y`, which a step has carried from `origin`. NaN marks failure."""
        with full_precision(y):
            if self.iterations is None:
                unchecked = partial(newton_steps, self, t, count=_UNCHECKED_STEPS)
                landed = self._land(t, y, origin, self._closed_form(t) or unchecked)
            else:
                landed = newton_steps(self, t, y, self.iterations)
            marks = None if self.metric is None else self.metric.outside(landed)
            return landed if marks is None else landed.masked_fill(marks, torch.nan)

    def _land(
        self, t: Tensor, y: Tensor, origin: Tensor, approach: Callable[[Tensor], Tensor]
    ) -> Tensor:
        linearize, sheets, ruler = partial(self.linearize, t), None, None
        if self.departure is not None:
            outward = self.departure.take(origin, linearize)
            euclidean = partial(self.level_set.linearize_euclidean, t, plan=self.plan)
            sheets = SheetCheck(partial(self.value, t), euclidean, origin, outward)
        if self.metric is not None and self.count:
            ruler = self.metric.ruler(origin.detach())
        return project_after_step(linearize, approach, y, origin, self.tol, sheets, ruler)

    def _closed_form(self, t: Tensor) -> Callable[[Tensor], Tensor] | None:
        if "project" in self.level_set.overridden:
            return partial(self.level_set.call_override, "project", t)
        return self.level_set.step_approach()

    def start(self, t: Tensor, y: Tensor, step_length: Callable[[], Tensor]) -> Tensor:
        """Project `y` if it is within rounding of the manifold, and refuse it otherwise.

        A point at the origin has no size to round against, so `step_length()` stands in for it.
        """
        with full_precision(y):
            if len(y) > _MANY_PATHS and self._is_one_exact_point(t, y):
                return y
            return self._start(t, y, step_length)

    def _is_one_exact_point(self, t: Tensor, y: Tensor) -> bool:
        """Large ensembles mostly start from one point, and then a few rows can vouch for all."""
        if y.requires_grad or (t.dim() and self.level_set.moves) or not torch.equal(y[1:], y[:-1]):
            return False
        few = y[probe_rows(lambda rows: self.value(t, y[rows]), len(y))]
        with suppress(ValueError):
            return self._start(t, few, lambda: few[:, :1] * 0) is few
        return False

    def _start(self, t: Tensor, y: Tensor, step_length: Callable[[], Tensor]) -> Tensor:
        if reason := self.level_set.exclusion(y):
            raise ValueError(
                f"`y0` is not on the manifold: {reason}. Use `constraint.project(y0)`."
            )
        metric = self.metric
        if metric is not None and (marks := metric.outside(y)) is not None and marks.any():
            raise ValueError(f"`y0` holds {metric.limit}.")
        here, tol = self.linearize(t, y), default_tolerance(y.dtype)
        with torch.no_grad():
            exact = (here.value.abs() <= here.sensitivity(tol * y.abs())).all(1, keepdim=True)
        if exact.all():
            if not (torch.is_grad_enabled() and (y.requires_grad or here.value.requires_grad)):
                return y
            # One step would give only the first derivative.
            projected = self.newton_steps(t, y - here.newton_step(), 1)
        else:
            with torch.no_grad():
                self._refuse_distant(t, here, y, step_length)
            projected = project_from_afar(partial(self.linearize, t), y, tol)
        singular = ~projected.isfinite().all(1)
        if singular.any():
            raise ValueError(
                f"`y0` is at a singular point of the constraint, where its gradient vanishes, in "
                f"rows {list_indices(singular.nonzero().flatten().tolist())}. Start elsewhere, "
                "or rewrite the constraint (f, not f²)."
            )
        # Exact points keep their value, and take the projection's derivative.
        return torch.where(exact, with_derivatives_of(projected, y), projected)

    def _refuse_distant(
        self, t: Tensor, here: Linearization, y: Tensor, step_length: Callable[[], Tensor]
    ) -> None:
        def beyond(size: Tensor) -> Tensor:
            slack = here.sensitivity(_START_TOLERANCE * size.expand_as(y))
            return ~(here.value.abs() <= slack).all(1)

        constrained = here.solve(here.apply(irregular_like(y[0]).expand_as(y))) != 0
        far = beyond((y.abs() * constrained).amax(1, keepdim=True))
        if far.any():
            far = far & beyond(step_length())
        if far.any():
            indices = far.nonzero().flatten().tolist()
            if fault := fault_of_function(self, t, y, far):
                raise ValueError(f"`y0` is no start, in rows {list_indices(indices)}: {fault}.")
            raise ValueError(
                f"`y0` is not on the manifold: {len(indices)} of {len(y)} points, in rows "
                f"{list_indices(indices)}, are up to {first_order_distance(here, far):.3g} away. "
                "Start from `constraint.project(y0)`; for a plain function f that is "
                "`torchsde_manifold.Constraint(f).project(y0)`."
            )


def build_manifold(
    constraint: Constraint,
    layout: Layout,
    y: Tensor,
    t0: Tensor,
    span: float | Tensor,
    iterations: int | None,
    tol: float | None,
    checked: bool = False,
) -> Manifold:
    """Check the user's `constraint` near the flat real states `y`, and plan its projections.

    `checked` skips what could only raise an error, for a constraint that has passed before.
    """
    level_set, y = constraint._level_set(layout, y.device), y.detach()

    def part(x: Any, rows: slice) -> Any:
        return x[rows] if isinstance(x, Tensor) and x.dim() else x

    def evaluate(rows: slice) -> Tensor:
        values.append(level_set.value(part(t0, rows), y[rows]))
        if metric is not None:
            metric.at(y[rows])
        return values[-1]

    values: list[Tensor] = []
    metric = level_set.metric
    with full_precision(y):
        if metric is not None:
            level_set.value(t0, y)  # The constraint's own errors about shapes are the clearest.
            with torch.no_grad():
                metric.prepare(y, checked)
        if (rows := probe_rows(evaluate, len(y))) == slice(None):
            value = level_set.value(t0, y)
        else:
            value, t0, y, span = values[0], part(t0, rows), y[rows], part(span, rows)
        count = value.shape[1]
        plan = inspect_level_set(level_set, t0, y, span, checked) if count else RowPlan()
    tol = max(tol or 0, default_tolerance(y.dtype))
    # Of redundant rows only some are raised by a move, so a turned normal cannot be told.
    checks_sheets = count and level_set.has_sheets and iterations is None and not plan.redundant
    departure = Departure() if checks_sheets else None
    blocks = level_set.blocks(plan, count)
    blocks = blocks and blocks.on(y.device)
    learns, sites = value.requires_grad, None
    if metric is not None:
        learns = learns or metric.at(y).lowered(y).requires_grad
        if metric.varies and not metric.knows_drift:
            sites = find_sites(metric, y, count, blocks)
    return Manifold(
        constraint, level_set, count, plan, iterations, tol, learns, departure, blocks, sites
    )
