"""A constraint as the solver sees it: f(t, y) = 0 on real, flat states."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .jacobian import DETACHED, dense_jacobian, linearize_function, plan_function
from .linearization import Linearization, RowPlan, dense_linearization
from .states import Layout


class LevelSet:
    """States have shape (batch, n), and values (batch, p). `t` is None outside a solve.

    This class calls the user's constraint, and differentiates it by autograd. Its subclasses know
    the closed forms of the built-ins, and the parts of the combinations.
    """

    # A closed form for the limit of Newton's steps, where there is one.
    approach: Callable[[Tensor], Tensor] | None = None

    def __init__(self, source: Any, layout: Layout) -> None:
        self.source, self.layout = source, layout
        self.moves: bool = source.time_dependent
        # The public methods for which the user's class has closed forms.
        self.overridden = frozenset(
            name
            for name in ("jacobian", "tangent", "project")
            if not layout.is_complex and sum(name in vars(x) for x in type(source).__mro__) > 1
        )

    def value(self, t: Tensor | None, y: Tensor) -> Tensor:
        times = (self.layout.time(t),) if self.moves and t is not None else ()
        return _checked_columns(self._call(*times, self.layout.restore(y)), y)

    def derive(self, t: Tensor | None, y: Tensor) -> tuple[Tensor, Tensor]:
        """f and its Jacobian (batch, p, n), without the user's `jacobian`, which may call this."""
        return dense_jacobian(partial(self.value, t), y)

    def jacobian(self, t: Tensor | None, y: Tensor) -> tuple[Tensor, Tensor]:
        """f and its Jacobian (batch, p, n)."""
        if "jacobian" not in self.overridden:
            return self.derive(t, y)
        value, rows = self.value(t, y), self.call_override("jacobian", t, y)
        expected = (len(y), value.shape[1], y.shape[1])
        rows = rows[:, None] if rows.dim() == 2 else rows
        if rows.shape != expected:
            raise ValueError(
                f"`jacobian` must return shape (batch, p, n) = {expected}, but returned "
                f"{tuple(rows.shape)}."
            )
        return value, rows.to(y.dtype)

    def plan(self, t: Tensor | None, y: Tensor, plan: RowPlan) -> RowPlan:
        """`plan`, with the structure that `linearize` may rely on throughout a solve."""
        if "jacobian" in self.overridden:
            return plan
        return plan_function(self.value, t, y, plan)

    def linearize(self, t: Tensor | None, y: Tensor, plan: RowPlan) -> Linearization:
        if plan.redundant or "jacobian" in self.overridden:
            return dense_linearization(*self.jacobian(t, y), plan)
        return self._linearize(t, y, plan)

    def choose_component(self, y: Tensor) -> Tensor:
        """Move points that are nearest to an excluded component of f = 0; `y` itself if none is."""
        return y

    def call_override(self, name: str, t: Tensor | None, *states: Tensor) -> Tensor:
        method = getattr(self.source, name)
        return method(*states, t=t) if self.moves else method(*states)

    def _linearize(self, t: Tensor | None, y: Tensor, plan: RowPlan) -> Linearization:
        return linearize_function(partial(self.value, t), y, plan)

    def _call(self, *args: Tensor) -> Tensor:
        try:
            value = self.source(*args)
        except TypeError as error:
            if self.moves or "missing 1 required positional" not in str(error):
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
        return value.flatten(1) if value.dim() > 2 and len(self.layout.shape) > 1 else value


def first_order_distance(here: Linearization, among: Tensor) -> float:
    """The largest |J⁺f| of the paths `among`; infinite if one has no finite estimate."""
    lengths = torch.linalg.vector_norm(here.newton_step().detach()[among], dim=1)
    return float(lengths.nan_to_num(torch.inf, torch.inf).max())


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
        value = value.to(y.dtype)
    return value.unsqueeze(1) if value.dim() == 1 else value
