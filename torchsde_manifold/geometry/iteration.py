"""The one loop whose length depends on data. A fused kernel supplies its own version."""

from collections.abc import Callable
from functools import singledispatch

from torch import Tensor

State = tuple[Tensor, ...]


@singledispatch
def iterate(active: Tensor, state: State, body: Callable[..., State], limit: int) -> State:
    """Repeat `active, *state = body(active, *state)` while a path is active, `limit` times at most.

    `body` must leave inactive paths alone, so that no path depends on its neighbours.

    Returns:
        `(active, *state)`.
    """
    carried = (active, *state)
    for _ in range(limit):
        if not carried[0].any():
            break
        carried = body(*carried)
    return carried


@singledispatch
def may_hold(mask: Tensor) -> bool:
    """False only if `mask` is known to be false for every path."""
    return bool(mask.any())


@singledispatch
def spreads_nan_gradients(x: Tensor) -> bool:
    """Whether a NaN in a discarded branch could reach the gradient of `x`."""
    return x.requires_grad
