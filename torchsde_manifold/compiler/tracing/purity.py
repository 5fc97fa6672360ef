"""Keeps a trace from leaving marks on the user's objects."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

from torch import nn

from ..graph.nodes import CannotFuseError

_LIBRARIES = {"torch", "torchsde", "torchsde_manifold", "numpy", *sys.stdlib_module_names}
# A longer list or dict is watched, but taken for data, so its items are not searched.
_LONGEST_SEARCHED = 64
_UNSET = object()


@contextmanager
def unchanged(*owners: Any) -> Iterator[None]:
    """Undo and refuse any change to the user's objects: a kernel would not repeat it each step."""
    state = _State(owners)
    try:
        yield
    finally:
        changed = state.restore()
    if changed:
        raise CannotFuseError("it changes its own attributes or variables")


class _State:
    """The attributes, lists, dicts, closure variables and globals that `owners` lead to."""

    def __init__(self, owners: tuple[Any, ...]) -> None:
        self._tables: list[tuple[Any, Any]] = []
        self._cells: list[tuple[CellType, Any]] = []
        self._globals: list[tuple[dict[str, Any], str, Any]] = []
        pending, seen = list(owners), {}
        while pending:
            if id(x := pending.pop()) not in seen:
                seen[id(x)] = x
                pending += self._watch(x)

    def restore(self) -> bool:
        """Returns whether anything had changed."""
        tables = [(table, old) for table, old in self._tables if not _same_items(table, old)]
        cells = [(cell, old) for cell, old in self._cells if not _same(_content(cell), old)]
        names = [x for x in self._globals if not _same(x[0].get(x[1], _UNSET), x[2])]
        for table, old in tables:
            table.clear()
            table.update(old) if isinstance(table, dict) else table.extend(old)
        for cell, old in cells:
            cell.cell_contents = None if old is _UNSET else old
        for scope, name, old in names:
            scope[name] = old
        return bool(tables or cells or names)

    def _watch(self, x: Any) -> list[Any]:
        """Save what `x` holds, and return what it leads to."""
        if isinstance(x, dict | list):
            self._tables.append((x, dict(x) if isinstance(x, dict) else list(x)))
        if isinstance(x, dict | list | tuple):
            items = x.values() if isinstance(x, dict) else x
            return [*items] if len(x) <= _LONGEST_SEARCHED else []
        if isinstance(x, MethodType):
            return [x.__self__, x.__func__]
        if isinstance(x, partial):
            return [x.func, x.args, x.keywords]
        if isinstance(x, FunctionType):
            return [] if _is_library(x) else self._watch_function(x)
        if isinstance(x, type):
            return [] if _is_library(x) else [*vars(x).values(), *x.__bases__]
        if hasattr(x, "__dict__") and (isinstance(x, nn.Module) or not _is_library(type(x))):
            return [vars(x), type(x)]
        return []

    def _watch_function(self, function: FunctionType) -> list[Any]:
        scope = function.__globals__
        cells = [(cell, _content(cell)) for cell in function.__closure__ or ()]
        names = [(scope, name, scope[name]) for name in _names(function.__code__) if name in scope]
        self._cells += cells
        self._globals += names
        return [function.__defaults__, *(entry[-1] for entry in (*cells, *names))]


def _is_library(definition: Any) -> bool:
    return str(definition.__module__).partition(".")[0] in _LIBRARIES


def _names(code: CodeType) -> set[str]:
    inner = (_names(x) for x in code.co_consts if isinstance(x, CodeType))
    return set(code.co_names).union(*inner)


def _content(cell: CellType) -> Any:
    with suppress(ValueError):
        return cell.cell_contents
    return _UNSET


def _same(x: Any, y: Any) -> bool:
    return x is y or (type(x) in (int, float, str) and type(y) is type(x) and x == y)


def _same_items(a: Any, b: Any) -> bool:
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    return len(a) == len(b) and all(map(_same, a, b))
