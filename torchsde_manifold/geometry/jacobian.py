"""The Jacobian of a function from (batch, n) to (batch, p), of which nothing else is known."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from .calculus import one_hot_like, record
from .linearization import Linearization, OneRow, RowPlan, dense_linearization
from .memory import require_memory
from .pattern import is_ordinary, jacobian_pattern
from .structure import Blocks, Network, find_structure

Function = Callable[[Tensor], Tensor]

DETACHED = (
    "The constraint is detached from autograd, so its gradient is unknown. Compute it from `y` "
    "with torch operations only (no NumPy, `.detach()`, `.item()`, `torch.tensor(...)` or "
    "`torch.no_grad()`), or subclass `Constraint` and override `jacobian`."
)
# Below these sizes the dense Jacobian is about as quick, and a proof would slow a short solve.
_FEWEST_ROWS, _FEWEST_COORDINATES = 4, 12
_PROOF_PATHS = 3


def plan_function(
    function: Callable[..., Tensor], t: Tensor | None, y: Tensor, plan: RowPlan
) -> RowPlan:
    """`plan`, with the structure that `function(t, y)` is proved to have for every t and y."""
    if y.shape[1] < _FEWEST_COORDINATES or not is_ordinary(y):
        return plan
    t, y, count = _few_paths(function, t, y)
    if count < _FEWEST_ROWS:
        return plan
    pattern = jacobian_pattern(lambda y, t: function(t, y), y, t)
    return replace(plan, pattern=None if pattern is None else find_structure(pattern))


@torch.no_grad()
def _few_paths(
    function: Callable[..., Tensor], t: Tensor | None, y: Tensor
) -> tuple[Tensor | None, Tensor, int]:
    """As few paths as `function` takes, and its number of rows."""
    few, times = y[:_PROOF_PATHS], t[:_PROOF_PATHS] if t is not None and t.dim() else t
    with suppress(Exception):  # With per-path tensors it needs them all.
        return times, few, function(times, few).shape[1]
    return t, y, function(t, y).shape[1]


def linearize_function(function: Function, y: Tensor, plan: RowPlan) -> Linearization:
    if plan.pattern is not None and (form := plan.pattern.form(plan)) is not None:
        form = form.on(y.device)
        return form.linearize(*_rows(function, y, form), plan)
    value, rows = _rows(function, y)
    if len(rows) == 1 and not plan.redundant:
        return OneRow(value, rows[0], plan)
    return dense_linearization(value, _stack(rows, y), plan)


def dense_jacobian(function: Function, y: Tensor) -> tuple[Tensor, Tensor]:
    """The value, and the Jacobian of shape (batch, p, n)."""
    value, rows = _rows(function, y)
    return value, _stack(rows, y)


def checked_columns(value: Tensor, y: Tensor, shape: tuple[int, ...]) -> Tensor:
    """What a constraint returned for the real, flat states `y`, as real columns (batch, p).

    `shape` is that of one state, for the error message.
    """
    if value.shape[:1] != y.shape[:1]:
        raise ValueError(
            f"The constraint must return shape (batch,) or (batch, ...), but for y of shape "
            f"{(len(y), *shape)} it returned {tuple(value.shape)}. Never reduce over the batch: "
            "write `.sum(-1)`, not `.sum()`. Join several constraints with "
            "`torch.stack([...], dim=-1)`."
        )
    if value.dtype != y.dtype:
        if not value.is_floating_point():
            raise ValueError(
                f"The constraint must return real numbers that are zero on the manifold, "
                f"but returned {value.dtype}. Write `a - b` for a = b, and take `.real` or "
                "`.abs()` of complex values."
            )
        value = value.to(y.dtype)
    return (
        value if value.dim() == 2 else value.unsqueeze(1) if value.dim() == 1 else value.flatten(1)
    )


def _rows(
    function: Function, y: Tensor, form: Blocks | Network | None = None
) -> tuple[Tensor, list[Tensor]]:
    """The value, and the gradient of each row, or with a `form` of the sum of each colour."""
    tape = record(lambda point: (function(point),), y)
    output = tape.outputs[0]
    value = checked_columns(output, y, y.shape[1:])
    if form is None:
        _require_dense_memory(y, value.shape[1])
    passes = value.shape[1] if form is None else form.passes
    rows = []
    for index in range(passes):
        if passes == 1:
            seed = torch.ones_like(output)
        elif form is None:
            seed = one_hot_like(value, index).reshape(output.shape)
        else:
            seed = torch.ones_like(output) * (form.colours == index).view(output.shape[1:])
        if (row := tape.vjp(seed)) is None:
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
            "No sparse structure was found in it (see 'Many bodies' in the manual). Use a smaller "
            "batch, or a built-in with structure: `FixedDistances` or `Stiefel`.",
        )
