"""Checks that the paths of an ensemble can be run apart."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..engine.randomness import borrowed_generators
from ..geometry.inspection import nudge

_CURE = (
    "so the paths cannot be run in chunks. Use `torchsde.sdeint`, or keep all paths together with "
    "`chunk_size=paths` in one process. A per-path constant can instead be an extra coordinate."
)


def require_independent_paths(
    name: str,
    function: Callable[[Tensor, Tensor], Sequence[Tensor]],
    times: Sequence[Tensor],
    y: Tensor,
) -> None:
    """`function(t, y)` must give each row the same values, whatever rows stand beside it."""
    y = y + nudge(y, 0.05)
    rows = [len(y) - 1, 1, 0]
    for t in times:
        with borrowed_generators(y.device):
            together, again, apart = function(t, y), function(t, y), function(t, y[rows])
        if not all(_agree(a, b) for a, b in zip(together, again, strict=True)):
            raise ValueError(f"The {name} draws random numbers (dropout needs `.eval()`), {_CURE}")
        if not all(_agree(a[rows], b) for a, b in zip(together, apart, strict=True)):
            raise ValueError(
                f"The {name} couples paths, or depends on their number or order, {_CURE}"
            )


def per_path_error(error: Exception) -> ValueError:
    return ValueError(
        f"The equation or an observable works on all paths but not on some of them ({error}). "
        f"It holds per-path tensors, {_CURE}"
    )


def _agree(a: Tensor, b: Tensor) -> bool:
    if a.shape != b.shape or not a.numel():
        return a.shape == b.shape
    # Matrix products round differently for different batch sizes.
    slack = torch.finfo(a.dtype).eps ** (2 / 3) * 10 * a.abs().nan_to_num(0, 0, 0).amax()
    return bool((((a - b).abs() <= slack) | (a == b) | (a.isnan() & b.isnan())).all())
