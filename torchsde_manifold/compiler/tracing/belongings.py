"""Finds the Python state that the user's objects lead to, and saves it."""

import queue
import random
import sys
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from itertools import islice, repeat
from types import (
    BuiltinMethodType,
    CellType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    MethodWrapperType,
    ModuleType,
)
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .bytecode import is_installed, is_library, package, usage, with_inner

UNSET = object()
# How an object was reached: as an attribute of this name, as a variable of this code, as an item
# of the container with this id, or in some way that any code may use.
Holder = str | CodeType | int | None
Leads = Iterable[tuple[Any, Holder]]

_INERT = {int, float, complex, str, bytes, bool, type(None), Tensor, nn.Parameter, torch.dtype}
# A long container is taken for data, so only its first items are searched.
_ITEMS_SEARCHED = 64
_LARGEST_ARRAY = 2**16
_UNREPEATABLE = {
    *(f"{name}{unit}" for name in ("time", "perf_counter", "monotonic") for unit in ("", "_ns")),
    *("urandom", "randbelow", "uuid4", "default_rng", "manual_seed", "seed", "input"),
    *("Random", "SystemRandom", "RandomState", "SeedSequence", "PCG64", "MT19937", "Philox"),
}


class Variables(NamedTuple):
    """Values by name. `write` deletes the name if it is given `UNSET`."""

    owner: Any
    saved: dict[Any, Any]
    read: Callable[[Any], dict[Any, Any]]
    write: Callable[[Any, Any, Any], None]


class Contents(NamedTuple):
    """The state of a list, an array or a random generator, which is put back as a whole."""

    owner: Any
    saved: Any
    read: Callable[[Any], Any]
    write: Callable[[Any, Any], Any]
    is_random: bool = False


class Belongings:
    """
    Attributes:
        irreversible: What cannot be put back once it is used, such as an iterator or a clock.
        code: That of all the user's functions that were found, which come from `packages`.
    """

    def __init__(self, owners: Iterable[Any]) -> None:
        self.variables: list[Variables] = []
        self.contents: list[Contents] = []
        self.irreversible: list[Any] = []
        self.code: list[CodeType] = []
        self.packages: set[str] = set()
        self._holders: dict[int, list[Holder]] = defaultdict(list)
        self._found: dict[int, Any] = {}
        pending: list[tuple[Any, Holder]] = [*zip(owners, repeat(None))]
        # Libraries draw from the global generators too, as SciPy's `rvs` does.
        pending.append((random.random.__self__, "rvs"))  # type: ignore[attr-defined]
        if "numpy.random" in sys.modules:
            pending.append((np.random.rand.__self__, "rvs"))  # type: ignore[attr-defined]
        while pending:
            x, holder = pending.pop()
            if type(x) not in _INERT:
                self._holders[id(x)].append(holder)
                if id(x) not in self._found:
                    self._found[id(x)] = x
                    pending += self._save(x)

    def holders(self, x: Any) -> set[Holder]:
        """The names and the code through which `x`, or a container around it, was reached."""
        found: set[Holder] = set()
        pending: list[Holder] = [id(x)]
        while pending:
            if (holder := pending.pop()) not in found:
                found.add(holder)
                pending += self._holders[holder] if isinstance(holder, int) else ()
        return {holder for holder in found if not isinstance(holder, int)}

    def _save(self, x: Any) -> Leads:
        """Save what `x` holds, and return what it leads to."""
        if isinstance(x, dict):
            self.variables.append(Variables(x, dict(x), dict, _set_item))
            return _items(x, list(islice(x.values(), _ITEMS_SEARCHED))) if x else ()
        if isinstance(x, (list, set, deque)):
            self.contents.append(Contents(x, saved := list(x), list, _refill))
            return _items(x, saved)
        if isinstance(x, tuple):
            return _items(x, x)
        if isinstance(x, nn.Module):
            return self._save_object(x)
        if isinstance(x, (MethodType, BuiltinMethodType, MethodWrapperType)) and not isinstance(
            x.__self__, ModuleType
        ):
            # A generator's method is as often a global, such as `random.choice`.
            holder = None if hasattr(x.__self__, "__next__") else id(x)
            return (x.__self__, holder), (getattr(x, "__func__", None), id(x))
        if isinstance(x, partial):
            return zip((x.func, x.args, x.keywords), repeat(None))
        if isinstance(x, (property, staticmethod, classmethod)):
            return [(x.fget if isinstance(x, property) else x.__func__, None)]
        if _is_irreversible(x):
            self.irreversible.append(x)
        elif isinstance(x, FunctionType):
            return () if is_library(x.__module__) else self._save_function(x)
        elif isinstance(x, type):
            return () if is_library(x.__module__) else self._save_class(x)
        elif isinstance(x, np.ndarray):
            if x.nbytes <= _LARGEST_ARRAY and x.flags.writeable and not x.dtype.hasobject:
                self.contents.append(Contents(x, x.tobytes(), np.ndarray.tobytes, _refill_array))
        elif access := _generator_access(x):
            self.contents.append(Contents(x, access[0](x), *access, is_random=True))
        elif not is_library(type(x).__module__) or type(x).__name__.endswith("Namespace"):
            return self._save_object(x)
        return ()

    def _save_object(self, x: Any) -> Leads:
        self.variables.append(Variables(x, saved := _attributes(x), _attributes, _set_attribute))
        return [*zip(saved.values(), saved, strict=True), (type(x), None)]

    def _save_class(self, cls: type) -> Leads:
        self.variables.append(Variables(cls, saved := _namespace(cls), _namespace, _set_attribute))
        members = [(x, name) for name, x in saved.items() if name != "__init__"]
        return [*members, *zip(cls.__bases__, repeat(None))]

    def _save_function(self, function: FunctionType) -> Leads:
        own, scope = function.__code__, function.__globals__
        self.packages.add(package(function.__module__))
        leads: list[tuple[Any, Holder]] = [(function.__defaults__, own)]
        leads += [(function.__kwdefaults__, own), (vars(function), own)]
        cells = dict(zip(own.co_freevars, function.__closure__ or (), strict=True))
        self.variables.append(
            Variables(cells, free := _cell_values(cells), _cell_values, _set_cell)
        )
        for code in with_inner(own):
            self.code.append(code)
            uses = usage(code)
            named = self._save_globals(scope, uses.globals)
            named += [free[name] for name in code.co_freevars if name in free]
            named += [sys.modules.get(name) for name in uses.imports]
            for x in named:  # The list grows by what is read from modules.
                if isinstance(x, ModuleType):
                    members = self._members(x, uses.attributes | uses.assigns)
                    named += [new for new in members if not any(new is old for old in named)]
                else:
                    leads.append((x, code))
                    if isinstance(x, type):
                        leads.append((vars(x).get("__init__"), code))
        return leads

    def _members(self, module: ModuleType, names: frozenset[str]) -> list[Any]:
        scope = vars(module)
        if not (is_library(module.__name__) or is_installed(scope.get("__file__"))):
            return self._save_globals(scope, names)
        members = [scope[name] for name in names if name in scope]
        return [
            x for x in members if not isinstance(x, (FunctionType, type)) or _is_irreversible(x)
        ]

    def _save_globals(self, scope: dict[str, Any], names: frozenset[str]) -> list[Any]:
        def read(scope: dict[str, Any]) -> dict[str, Any]:
            return {name: scope[name] for name in names if name in scope}

        self.variables.append(Variables(scope, saved := read(scope), read, _set_item))
        return [*saved.values()]


def _items(container: Any, items: Any) -> Leads:
    return zip(items[:_ITEMS_SEARCHED], repeat(id(container)))


def _is_irreversible(x: Any) -> bool:
    if isinstance(x, (FunctionType, BuiltinMethodType, type)) or "cython" in type(x).__name__:
        return getattr(x, "__name__", None) in _UNREPEATABLE and is_library(x.__module__)
    if isinstance(x, Iterator):  # One of the user's own class is saved like any other object.
        step = type(x).__next__
        return not isinstance(step, FunctionType) or is_library(step.__module__)
    return isinstance(x, (random.SystemRandom, queue.Queue, queue.SimpleQueue))


def _generator_access(x: Any) -> tuple[Callable[[Any], Any], Callable[[Any, Any], Any]] | None:
    if isinstance(x, random.Random):
        return type(x).getstate, type(x).setstate
    if isinstance(x, torch.Generator):
        return torch.Generator.get_state, torch.Generator.set_state
    if "numpy.random" not in sys.modules:
        return None
    if isinstance(x, np.random.RandomState):
        return partial(type(x).get_state, legacy=False), type(x).set_state
    if isinstance(x, (np.random.Generator, np.random.BitGenerator)):
        bits: Any = getattr(x, "bit_generator", x)
        return lambda _: bits.state, lambda _, state: setattr(bits, "state", state)
    return None


@lru_cache(maxsize=1024)
def _slots(cls: type) -> list[str]:
    members = (
        item for base in cls.__mro__ if "__slots__" in vars(base) for item in vars(base).items()
    )
    return [name for name, member in members if isinstance(member, MemberDescriptorType)]


def _attributes(x: Any) -> dict[str, Any]:
    found = dict(getattr(x, "__dict__", ()))
    for name in _slots(type(x)):  # type: ignore[arg-type]
        with suppress(AttributeError):
            found[name] = object.__getattribute__(x, name)
    return found


def _namespace(cls: type) -> dict[str, Any]:
    return dict(vars(cls))


def _cell_values(cells: dict[str, CellType]) -> dict[str, Any]:
    found = {}
    for name, cell in cells.items():
        with suppress(ValueError):
            found[name] = cell.cell_contents
    return found


def _set_item(table: dict[Any, Any], key: Any, value: Any) -> None:
    if value is UNSET:
        table.pop(key, None)
    else:
        table[key] = value


def _set_attribute(x: Any, name: str, value: Any) -> None:
    base: Any = type if isinstance(x, type) else object
    if not isinstance(x, type) and name not in _slots(type(x)):  # type: ignore[arg-type]
        _set_item(vars(x), name, value)
    elif value is UNSET:
        base.__delattr__(x, name)
    else:
        base.__setattr__(x, name, value)


def _set_cell(cells: dict[str, CellType], name: str, value: Any) -> None:
    if value is UNSET:
        del cells[name].cell_contents
    else:
        cells[name].cell_contents = value


def _refill(container: Any, items: list[Any]) -> None:
    container.clear()
    container.update(items) if isinstance(container, set) else container.extend(items)


def _refill_array(array: Any, data: bytes) -> None:
    array[...] = np.frombuffer(data, array.dtype).reshape(array.shape)
