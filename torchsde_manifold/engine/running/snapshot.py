"""Which tensors an equation's modules hold, so that a replay can use those of the forward pass."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from torch import Tensor, nn

_ABSENT = object()


def modules_of(sde: Any, through_closures: bool = False) -> list[nn.Module]:
    """The modules that the SDE and its constraint are, hold, or take their functions from."""
    found: dict[int, Any] = {}
    pending = [sde]
    while pending:
        x = pending.pop()
        x = getattr(x, "__self__", x)
        if id(x) in found:
            continue
        found[id(x)] = x
        if isinstance(x, nn.Module):
            pending += x.children()
        if x is sde or isinstance(x, nn.Module):
            # A plain object that a wrapper holds is searched one level down.
            held = [*_attributes(x), *_attributes(_attributes_by_name(x).get("sde"))]
            pending += filter(callable, held)
        elif through_closures:
            for cell in getattr(x, "__closure__", None) or ():
                with suppress(ValueError):
                    pending += filter(callable, [cell.cell_contents])
    return [x for x in found.values() if isinstance(x, nn.Module)]


def _attributes_by_name(x: Any) -> dict[str, Any]:
    return getattr(x, "__dict__", {})


def _attributes(x: Any) -> list[Any]:
    return [*_attributes_by_name(x).values()]


class Snapshot:
    """`functional_call` puts the old weights back before `backward`, and a second solve may set a
    new context. This holds no copies, and so does not undo a change in place.
    """

    def __init__(self, sde: Any) -> None:
        held: list[tuple[Any, str, Any]] = [
            (table, name, value)
            for module in modules_of(sde, through_closures=True)
            for table in (module._parameters, module._buffers, vars(module))
            for name, value in table.items()
        ]
        self._entries = [x for x in held if isinstance(x[2], Tensor) or x[1] == "training"]
        self._numbers = [x for x in held if isinstance(x[2], int | float) and x[1] != "training"]
        self._versions = self._versions_now()

    def is_stale(self) -> bool:
        """Whether something has changed that `in_place` does not put back."""
        return self._versions != self._versions_now() or any(
            table.get(name) is not then for table, name, then in self._numbers
        )

    def _versions_now(self) -> list[int]:
        tensors = (x for *_, x in self._entries if isinstance(x, Tensor))
        return [x._version for x in tensors if not x.is_inference()]

    @contextmanager
    def in_place(self) -> Iterator[None]:
        changed = [
            (table, name, then, now)
            for table, name, then in self._entries
            if (now := table.get(name, _ABSENT)) is not then and now is not _ABSENT
        ]
        for table, name, then, _ in changed:
            table[name] = then
        try:
            yield
        finally:
            for table, name, _, now in changed:
                table[name] = now
