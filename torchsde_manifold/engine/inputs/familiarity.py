"""Spares an equation that has not changed the checks of its derivatives, at most of its calls.

Those checks only raise or warn. They can depend on what is not compared here, such as the values of
tensors, so they are repeated at the second, fourth, eighth call and so on, and at every 64th.
"""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from types import FunctionType, MethodType
from typing import Any
from weakref import WeakKeyDictionary

from torch import nn

from ... import errors

_LONGEST_GAP = 64
_PLAIN = {bool, int, float, str, type(None)}
_MODULES_OWN = vars(nn.Module()).keys() - {"training"}

# For each SDE, what it last passed with, and how many calls in a row have had that.
_passed: WeakKeyDictionary[Any, tuple[Any, int]] = WeakKeyDictionary()


@contextmanager
def checking(sde: Any, settings: Hashable) -> Iterator[bool]:
    """Whether the checks are due. If the block raises or warns, they are due next time too."""
    inner, before, calls = getattr(sde, "sde", sde), None, 0
    with suppress(TypeError):  # Not every object can be a weak key.
        before, calls = _passed.pop(inner, (None, 0))
    # The first call takes no outline, so that an SDE that is made for one solve pays for none.
    now = (settings, _outline(sde)) if calls else None
    calls = calls + 1 if before in (None, now) else 1
    warnings = errors.warnings_issued
    yield calls & (calls - 1) == 0 or calls % _LONGEST_GAP == 0
    if errors.warnings_issued == warnings:
        with suppress(TypeError):
            _passed[inner] = now, calls


def _outline(sde: Any) -> list[Any]:
    """The classes, code and plain values of the SDE, and of the functions that it leads to."""
    found: list[Any] = []
    pending, seen = [sde, getattr(sde, "sde", None)], set()
    for place, x in enumerate(pending):
        if type(x) in _PLAIN:
            found.append(x)
        elif id(x) not in seen:
            seen.add(id(x))
            found.append(x.__code__ if isinstance(x, FunctionType) else type(x))
            if isinstance(x, MethodType):
                pending += x.__self__, x.__func__
            elif isinstance(x, FunctionType):
                named = map(x.__globals__.get, x.__code__.co_names)
                found += [value for value in named if type(value) in _PLAIN]
                with suppress(ValueError):  # A cell may be empty.
                    pending += [cell.cell_contents for cell in x.__closure__ or ()]
            elif place < 2 or (callable(x) and not isinstance(x, type)):
                held = getattr(x, "__dict__", {})
                pending += [value for name, value in held.items() if name not in _MODULES_OWN]
                pending += held.get("_modules", {}).values()
    return found
