"""The Jacobian of a function from (batch, n) to (batch, p), of which nothing else is known."""

from collections.abc import Callable

import torch
from torch import Tensor

from .calculus import one_hot_like, record
from .linearization import Linearization, OneRow, RowPlan, dense_linearization
from .memory import require_memory

Function = Callable[[Tensor], Tensor]

DETACHED = (
    "The constraint is detached from autograd, so its gradient is unknown. Compute it from `y` "
    "with torch operations only (no NumPy, `.detach()`, `.item()`, `torch.tensor(...)` or "
    "`torch.no_grad()`), or subclass `Constraint` and override `jacobian`."
)


def plan_function(
    function: Callable[..., Tensor], t: Tensor | None, y: Tensor, plan: RowPlan
) -> RowPlan:
    """`plan`, with what else holds for `function(t, y)` throughout a solve from `y`."""
    return plan


def linearize_function(function: Function, y: Tensor, plan: RowPlan) -> Linearization:
    value, rows = _rows(function, y)
    if len(rows) == 1:
        return OneRow(value, rows[0], plan)
    return dense_linearization(value, _stack(rows, y), plan)


def dense_jacobian(function: Function, y: Tensor) -> tuple[Tensor, Tensor]:
    """The value, and the Jacobian of shape (batch, p, n)."""
    value, rows = _rows(function, y)
    return value, _stack(rows, y)


def _rows(function: Function, y: Tensor) -> tuple[Tensor, list[Tensor]]:
    tape = record(lambda point: (function(point),), y)
    value = tape.outputs[0]
    count = value.shape[1]
    _require_dense_memory(y, count)
    rows = []
    for index in range(count):
        row = tape.vjp(torch.ones_like(value) if count == 1 else one_hot_like(value, index))
        if row is None:
            raise ValueError(DETACHED)
        rows.append(row)
    return value, rows


def _stack(rows: list[Tensor], y: Tensor) -> Tensor:
    return torch.stack(rows, 1) if rows else y.new_zeros(len(y), 0, y.shape[1])


def _require_dense_memory(y: Tensor, count: int) -> None:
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
