"""A constraint as the solver sees it: f(t, y) = 0 on real, flat states."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..torch_internals import transforms_are_active
from .frames import DiagonalFrame, Frame
from .jacobian import DETACHED, checked_columns, dense_jacobian, linearize_function, plan_function
from .linearization import Linearization, RowPlan, dense_linearization
from .metric import Metric
from .oblique import oblique_from_pattern, oblique_from_rows
from .states import Layout
from .structure import Blocks


class LevelSet:
    """States have shape (batch, n), and values (batch, p). `t` is None outside a solve.

    This class calls the user's constraint, and differentiates it by autograd. Its subclasses know
    the closed forms of the built-ins, and the parts of the combinations.
    """

    # A closed form for the limit of Newton's steps, where there is one.
    approach: Callable[[Tensor], Tensor] | None = None
    # A closed form that ends a step along the normals of a diagonal frame, where there is one.
    weighted_approach: Callable[[Tensor, DiagonalFrame], Tensor] | None = None
    # None is the Euclidean metric. `linearize` follows it.
    metric: Metric | None = None
    # Whether a step could land on a part of f = 0 that is not connected with its start.
    has_sheets = True
    # Whether no code of the user's is involved, so that its derivatives need no check.
    is_ours = False
    # Whether the user's function changes its argument in place. Until that is known it gets a copy.
    _writes: bool | None = None

    def __init__(self, source: Any, layout: Layout) -> None:
        self.source, self.layout = source, layout
        self.moves: bool = source.time_dependent
        # The public methods for which the user's class has closed forms.
        self.overridden = frozenset(
            name
            for name in ("jacobian", "tangent", "project")
            if not layout.is_complex and sum(name in vars(x) for x in type(source).__mro__) > 1
        )

    @property
    def support(self) -> tuple[int, ...] | None:
        """The coordinates that f and the metric involve, unless they may be all."""
        return None

    def value(self, t: Tensor | None, y: Tensor) -> Tensor:
        return checked_columns(self._evaluate(t, y), y, self.layout.shape)

    def derive(self, t: Tensor | None, y: Tensor) -> tuple[Tensor, Tensor]:
        """f and its Jacobian (batch, p, n), without the user's `jacobian`, which may call this."""
        return dense_jacobian(partial(self.value, t), y)

    def jacobian(self, t: Tensor | None, y: Tensor) -> tuple[Tensor, Tensor]:
        """f and its Jacobian (batch, p, n)."""
        if "jacobian" not in self.overridden:
            return self.derive(t, y)
        value, rows = self.value(t, y), self.call_override("jacobian", t, y)
        expected = (len(y), value.shape[1], *self.layout.shape)
        if (
            rows.shape[:1] != y.shape[:1]
            or rows.shape[-1] != expected[-1]
            or rows.numel() != math.prod(expected)
        ):
            raise ValueError(
                f"`jacobian` must return shape (batch, p, *shape) = {expected}, but returned "
                f"{tuple(rows.shape)}."
            )
        return value, rows.reshape(*value.shape, y.shape[1]).to(y.dtype)

    def plan(self, t: Tensor | None, y: Tensor, plan: RowPlan) -> RowPlan:
        """`plan`, with the structure that `linearize` may rely on throughout a solve."""
        return plan_function(self.value, t, y, plan) if self.has_autograd else plan

    @property
    def has_autograd(self) -> bool:
        """A user who writes `jacobian` may hide `forward` from autograd."""
        return "jacobian" not in self.overridden

    def linearize(self, t: Tensor | None, y: Tensor, plan: RowPlan) -> Linearization:
        if plan.pattern is not None:
            return linearize_function(partial(self.value, t), y, plan)
        if plan.redundant or "jacobian" in self.overridden:
            return dense_linearization(*self.jacobian(t, y), plan)
        return self._linearize(t, y, plan)

    def linearize_in(
        self, t: Tensor | None, y: Tensor, plan: RowPlan, frame: Frame
    ) -> Linearization:
        """`linearize` under the metric of `frame`. A pattern in `plan` must allow for the frame."""
        if plan.pattern is not None:
            return oblique_from_pattern(partial(self.value, t), y, plan, frame)
        return oblique_from_rows(*self.jacobian(t, y), plan, frame)

    def linearize_weighted(
        self, t: Tensor | None, y: Tensor, plan: RowPlan, frame: DiagonalFrame
    ) -> Linearization:
        """`linearize_in` for a diagonal metric, which keeps closed forms and the same plan."""
        return self.linearize_in(t, y, plan, frame)

    def linearize_euclidean(self, t: Tensor | None, y: Tensor, plan: RowPlan) -> Linearization:
        """`linearize` without the metric, for a level set that `has_sheets`."""
        return self.linearize(t, y, plan)

    def step_approach(self) -> Callable[[Tensor], Tensor] | None:
        """`approach`, or a closed form that holds only near the manifold."""
        return self.approach

    def blocks(self, plan: RowPlan, count: int) -> Blocks | None:
        """The independent blocks of the `count` rows, if they are known to form several."""
        return None if plan.pattern is None else plan.pattern.blocks

    def choose_component(self, y: Tensor) -> Tensor:
        """Move points that are nearest to an excluded component of f = 0; `y` itself if none is."""
        return y

    def exclusion(self, y: Tensor) -> str | None:
        """Why some of the points `y` belong to an excluded component, if they do."""
        return None

    def call_override(self, name: str, t: Tensor | None, *states: Tensor) -> Tensor:
        """The user's closed form `name`. It gets copies, which it may change in place."""
        time = {"t": self.layout.time(t)} if self.moves and t is not None else {}
        result = getattr(self.source, name)(
            *(self.layout.restore(x.clone()) for x in states), **time
        )
        return result if name == "jacobian" else self.layout.flatten(result)

    def _linearize(self, t: Tensor | None, y: Tensor, plan: RowPlan) -> Linearization:
        return linearize_function(partial(self._evaluate, t), y, plan)

    def _evaluate(self, t: Tensor | None, y: Tensor) -> Tensor:
        """f as the user shapes it. Making columns of it under autograd would slow every step."""
        times = (self.layout.time(t),) if self.moves and t is not None else ()
        state = self.layout.restore(y if self._writes is False else y.clone())
        if self._writes is not None or not _counts_writes(state):
            return self._call(*times, state)
        version, value = state._version, self._call(*times, state)
        self._writes = state._version != version
        return value

    def _call(self, *args: Tensor) -> Tensor:
        try:
            value = self.source(*args)
        except TypeError as error:
            if self.moves or not _takes_time(getattr(self.source, "fn", None) or self.source):
                raise
            raise ValueError(
                f"A constraint is called as f(y) ({error}). For f(t, y), write "
                "`Constraint(f, time_dependent=True)`."
            ) from error
        except RuntimeError as error:
            if "numpy()" in str(error):
                raise ValueError(DETACHED) from error
            raise
        if not isinstance(value, Tensor):
            joined = "Join several constraints with `torch.stack([...], dim=-1)`."
            cure = joined if isinstance(value, list | tuple) else DETACHED
            raise ValueError(
                f"The constraint returned {type(value).__name__}, not a tensor. {cure}"
            )
        return value


def first_order_distance(here: Linearization, among: Tensor) -> float:
    """The largest |J⁺f| of the paths `among`; infinite if one has no finite estimate."""
    lengths = torch.linalg.vector_norm(here.newton_step().detach()[among], dim=1)
    return float(lengths.nan_to_num(torch.inf, torch.inf).max())


def _counts_writes(x: Tensor) -> bool:
    return not (torch.compiler.is_compiling() or transforms_are_active() or x.is_inference())


def _takes_time(function: Any) -> bool:
    """Whether it needs two arguments, so that a `TypeError` did not come from its body."""
    try:
        required = inspect.signature(getattr(function, "forward", function)).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(x.default is x.empty and x.kind <= x.POSITIONAL_OR_KEYWORD for x in required) == 2
