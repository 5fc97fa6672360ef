"""Calls the user's code, which takes one time for all paths, with a time for each path."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

Timed = Callable[[Tensor, Tensor], Tensor]


def at_own_times(
    function: Timed, times: Tensor, timed: bool, may_map: bool = False
) -> Callable[[Tensor], Tensor]:
    """`function` with one of `times` for each row. It takes one call unless it is `timed`."""
    if not timed:
        return partial(function, times[0])

    def call(rows: Tensor) -> Tensor:
        if may_map:
            with suppress(RuntimeError):  # Branching on `t` cannot be mapped.
                return torch.vmap(lambda t, row: function(t, row[None])[0])(times, rows)
        order = times.argsort()
        distinct, counts = times[order].unique_consecutive(return_counts=True)
        groups = rows[order].split(counts.tolist())
        return torch.cat([function(*pair) for pair in zip(distinct, groups, strict=True)])[
            order.argsort()
        ]

    return call


def reads_time(function: Timed, t: Tensor, y: Tensor) -> bool:
    watched = t.as_subclass(_WatchedTime)
    watched.uses = uses = []  # type: ignore[var-annotated]
    function(watched, y)
    return bool(uses)


class _WatchedTime(Tensor):
    uses: list[Any]

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def plain(x: Any) -> Any:
            if isinstance(x, cls):
                x.uses.append(func)
                return x.as_subclass(Tensor)
            return type(x)(map(plain, x)) if type(x) in (list, tuple) else x

        return func(*plain(args), **{key: plain(x) for key, x in (kwargs or {}).items()})
