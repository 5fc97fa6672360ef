"""Finds out whether the user's functions treat each path by itself, and each call by itself."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..compiler import CannotFuseError, unchanged
from ..engine.randomness import draws_undone
from ..geometry.calculus import irregular_like
from ..geometry.inspection import couples_paths, nudge
from ..torch_internals import DispatchMode, is_mutable
from .fingerprint import Probed, far_points


def dependence(function: Probed, times: Sequence[Tensor], y: Tensor) -> str | None:
    """Why a row's values depend on more than that row and the time, in words, or None."""
    rows = torch.tensor([len(y) - 1, 1, 0], device=y.device)
    for t in times:
        together, apart = function(t, y), function(t, y[rows])
        if not _agree([x[rows] for x in together], apart):
            if _agree(function(t, y), function(t, y)):
                return "couples paths, or depends on their number or order"
            return "draws random numbers (dropout needs `.eval()`)"
    return None


def has_memory(function: Probed, times: Sequence[Tensor], y: Tensor) -> bool:
    """Whether its values depend on the calls before. It may not be fit for use afterwards."""
    # A record of the extremes may change only far away, where a GPU could not survive an error.
    detour = far_points(min(len(y), 64), y)[torch.arange(len(y)) % 64] if y.is_cpu else y.flip(0)
    function(times[0], y)
    before = [x.clone() for x in function(times[-1], y)]
    function(times[0], y.roll(1, 0))
    for points in (detour, -detour) if y.is_cpu else (detour,):
        with suppress(Exception), np.errstate(all="ignore"):  # They may be outside its domain.
            function(times[len(times) // 2], points)
    return not _agree(before, function(times[-1], y))


def with_same_draws(function: Probed) -> Probed:
    """`function`, drawing the same numbers from torch's generators at every call."""

    def call(t: Tensor, y: Tensor) -> Sequence[Tensor]:
        with draws_undone(y.device):
            return function(t, y)

    return call


def is_repeatable(function: Probed, t: Tensor, y: Tensor) -> bool:
    return _agree(function(t, y), function(t, y))


def shares_randomness(function: Probed, times: Sequence[Tensor], y: Tensor) -> bool:
    """Whether the paths in `y` are correlated, through each other or through common noise.

    A tensor with a row for each path, or a random number for each, leaves them independent.
    """
    repeating = with_same_draws(function)
    kept = irregular_like(y[:, 0]) > 0
    kept[0], kept[-1] = True, False
    for t in times:
        if _draws_common_noise(function, t, y):
            return True
        if not is_repeatable(repeating, t, y):  # Its random numbers are not torch's.
            if couples_paths(lambda x, t=t: _table(repeating(t, x)), y):  # type: ignore[misc]
                return True
            continue
        values = repeating(t, y)
        for rows, size in ((kept, 0.1), (~kept, -0.1)):
            others_moved = torch.where(rows[:, None], y, y + nudge(y, size) + size * y)
            moved = repeating(t, others_moved)
            if not _agree([x[rows] for x in values], [x[rows] for x in moved], exactly=True):
                return True
    return False


def _draws_common_noise(function: Probed, t: Tensor, y: Tensor) -> bool:
    twins = y[:1].repeat(len(y), 1)
    with draws_undone(y.device):
        change = _table(function(t, twins)) - _table(function(t, twins))
    return bool(((change == change[0]).all(0) & (change[0] != 0)).any())


def without_side_effects(function: Probed, owners: Sequence[Any]) -> Probed:
    """`function`, with its changes to `owners` undone. A write into their tensors raises."""

    def call(t: Tensor, y: Tensor) -> Sequence[Tensor]:
        with _undoing_changes(owners), _NoOutsideWrites():
            results = function(t, y.clone())
        return results

    return call


@contextmanager
def _undoing_changes(owners: Sequence[Any]) -> Iterator[None]:
    with suppress(CannotFuseError), unchanged(*owners):
        yield


class _NoOutsideWrites(DispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self._made: set[int] = set()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if is_mutable(func) and not _addresses(kwargs.get("out", args[0])) <= self._made:
            raise RuntimeError("it writes into a tensor that outlives the call")
        result = func(*args, **kwargs)
        if not func.is_view or func is torch.ops.aten.lift_fresh.default:
            self._made |= _addresses(result)
        return result


def _addresses(value: Any) -> set[int]:
    items = value if isinstance(value, list | tuple) else [value]
    dense = (x for x in items if isinstance(x, Tensor) and x.layout == torch.strided)
    return {x.untyped_storage().data_ptr() for x in dense}


def _table(values: Sequence[Tensor]) -> Tensor:
    return torch.cat([x.reshape(len(x), -1) for x in values], 1)


def _agree(first: Sequence[Tensor], second: Sequence[Tensor], exactly: bool = False) -> bool:
    for a, b in zip(first, second, strict=True):
        if a.shape != b.shape:
            return False
        if torch.equal(a, b):
            continue
        # Matrix products round differently for different batch sizes.
        slack = torch.finfo(a.dtype).eps ** (1 if exactly else 2 / 3) * 10
        slack = slack * a.abs().nan_to_num(0, 0, 0).amax()
        if not (((a - b).abs() <= slack) | (a == b) | (a.isnan() & b.isnan())).all():
            return False
    return True
