"""Keeps a trace from leaving marks on the user's objects."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

from .graph import CannotFuseError


@contextmanager
def unchanged(*owners: Any) -> Iterator[None]:
    """Undo and refuse any change to the user's objects: a kernel would not repeat it each step."""
    objects = [x for owner in owners for x in _objects_in(owner)]
    tables = [vars(x) for x in objects if hasattr(x, "__dict__")]
    tables += [v for table in tables for v in table.values() if type(v) in (dict, list)]
    saved = [table.copy() for table in tables]
    try:
        yield
    finally:
        changed = [(a, b) for a, b in zip(tables, saved, strict=True) if not _same_items(a, b)]
        for table, before in changed:
            table.clear()
            table.update(before) if isinstance(table, dict) else table.extend(before)
    if changed:
        raise CannotFuseError("it changes its own attributes")


def _objects_in(owner: Any) -> list[Any]:
    objects = list(owner.modules()) if isinstance(owner, nn.Module) else [owner]
    held = [
        vars(x).get(name)
        for x in objects
        if hasattr(x, "__dict__")
        for name in ("sde", "fn", "drift", "potential")
    ]
    others = [getattr(x, "__self__", x) for x in held if x is not None]
    return objects + [y for x in others for y in (x.modules() if isinstance(x, nn.Module) else [x])]


def _same_items(a: Any, b: Any) -> bool:
    def same(x: Any, y: Any) -> bool:
        return x is y or (type(x) in (int, float, str) and type(y) is type(x) and x == y)

    if isinstance(a, dict):
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    return len(a) == len(b) and all(map(same, a, b))
