"""The one loop whose length depends on data. A fused kernel supplies its own version."""

from collections.abc import Callable
from functools import singledispatch

from torch import Tensor

State = tuple[Tensor, ...]


@singledispatch
def iterate(
    active: Tensor, state: State, body: Callable[..., State], limit: int
) -> tuple[Tensor | None, State]:
    """Repeat `active, *state = body(active, *state)` until no path is active, or `limit` times.

    `body` must leave inactive paths alone, so that no path depends on its neighbours.

    Returns:
        The paths still active, or None if there is known to be none; and the state.
    """
    carried = (active, *state)
    for _ in range(limit):
        if not carried[0].any():
            return None, carried[1:]
        carried = body(*carried)
    return carried[0], carried[1:]


@singledispatch
def spreads_nan_gradients(x: Tensor) -> bool:
    """Whether a NaN in a discarded branch could reach the gradient of `x`."""
    return x.requires_grad
