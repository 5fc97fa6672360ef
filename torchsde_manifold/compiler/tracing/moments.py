"""How the time of a stage follows from the clock of its step."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .operators import describe

_COPIES = ("clone", "detach", "alias")
_ARITHMETIC = ("add", "sub", "mul", "view", "unflatten")


class Moment(NamedTuple):
    """An operator of numbers and other moments. Without one, `args` holds a place in the clock."""

    func: Any
    args: tuple[Any, ...]

    def at(self, clock: Sequence[Tensor]) -> Tensor:
        if self.func is None:
            return clock[self.args[0]]
        return self.func(*(x.at(clock) if isinstance(x, Moment) else x for x in self.args))


def follow(func: Any, args: Sequence[Any], kwargs: dict[str, Any] | None) -> Moment | None:
    """The moment of an operator's result, if it has one. Its first argument has."""
    op = describe(func)
    if op.name in _COPIES:
        return args[0].moment
    if op.mutates or kwargs or op.name not in _ARITHMETIC:
        return None
    operands = [getattr(x, "moment", None) if isinstance(x, Tensor) else x for x in args]
    if any(x is None for x in operands):
        return None
    return Moment(func, tuple(tuple(x) if isinstance(x, list) else x for x in operands))
