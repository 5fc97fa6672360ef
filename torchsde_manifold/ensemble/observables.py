"""The user's observables, side by side as the columns of one tensor."""

import inspect
import math
from collections.abc import Callable, Mapping
from functools import partial

import torch
from torch import Tensor

from ..errors import require_function_of_t_and_y
from ..geometry.states import Layout
from .record import in_column_order

Observable = Callable[..., Tensor]

_KEYWORDS = ("y0", "stopped_at")


class Observables:
    """They are first called at the time `t` and the flat points `y`, to learn their shapes.

    Attributes:
        never: The `stopped_at` of a running path: infinity, in the direction of time.
    """

    def __init__(
        self,
        functions: Mapping[str, Observable],
        layout: Layout,
        t: Tensor,
        y: Tensor,
        never: float,
    ) -> None:
        if not (isinstance(functions, Mapping) and functions):
            raise ValueError(
                "`observables` must be a dict of functions of (t, y), as in "
                "{'x': lambda t, y: y[:, 0]}."
            )
        self.functions, self._layout, self.never = dict(functions), layout, never
        self._keywords = {name: _keywords(name, function) for name, function in functions.items()}
        self.use_history = any(self._keywords.values())
        values = {name: self._value(name, t, y) for name in functions}
        self.shapes = {name: tuple(value.shape[1:]) for name, value in values.items()}
        wide = any(value.dtype == torch.float64 for value in values.values())
        self.dtype = torch.float64 if wide else y.dtype
        self.columns = sum(math.prod(shape) for shape in self.shapes.values())

    def __call__(
        self, t: Tensor, y: Tensor, y0: Tensor | None = None, stopped_at: Tensor | None = None
    ) -> Tensor:
        """Shape (batch, columns). A failed path gives NaN, even for an indicator."""
        values = {name: self.column(name, t, y, y0, stopped_at) for name in self.shapes}
        table = torch.cat([values[name] for name in in_column_order(values)], 1)
        return table.masked_fill(y[:, :1].isnan(), torch.nan)

    def column(
        self, name: str, t: Tensor, y: Tensor, y0: Tensor | None, stopped_at: Tensor | None
    ) -> Tensor:
        """The columns of one observable."""
        value = self._value(name, t, y, y0, stopped_at)
        if value.shape[1:] != self.shapes[name]:
            raise ValueError(
                f"The observable {name!r} changed its shape, from {self.shapes[name]} to "
                f"{tuple(value.shape[1:])} for each path. Its first dimension alone may depend "
                "on the batch size."
            )
        return value.reshape(len(y), -1).to(self.dtype)

    def _value(
        self,
        name: str,
        t: Tensor,
        y: Tensor,
        y0: Tensor | None = None,
        stopped_at: Tensor | None = None,
    ) -> Tensor:
        """By default the paths have just started. It gets copies, which it may change."""
        keywords = {}
        if "y0" in self._keywords[name]:
            keywords["y0"] = self._layout.restore(y if y0 is None else y0)
        if "stopped_at" in self._keywords[name]:
            if stopped_at is None:
                stopped_at = t.new_full((len(y),), self.never)
            keywords["stopped_at"] = stopped_at
        copies = {key: x.clone() for key, x in keywords.items()}
        value = self.functions[name](t.clone(), self._layout.restore(y).clone(), **copies)
        if not isinstance(value, Tensor) or value.shape[:1] != y.shape[:1]:
            got = (
                f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            )
            raise ValueError(
                f"The observable {name!r} must return a tensor of shape (batch, ...), with a value "
                f"for each path, but for {len(y)} paths it returned {got}. "
                "`simulate` does the averaging."
            )
        if value.is_complex():
            raise ValueError(
                f"The observable {name!r} is complex. "
                "Return `torch.view_as_real(...)` of it, or a part."
            )
        return value

    def not_finite_error(self, column: int, time: float) -> ValueError:
        names = in_column_order(self.shapes)
        name = [name for name in names for _ in range(math.prod(self.shapes[name]))][column]
        cure = (
            "`stopped_at` is infinite while a path runs, so use `torch.minimum(stopped_at, t)`"
            if "stopped_at" in self._keywords[name]
            else "Guard its domain, as in `x.clamp(-1, 1).acos()`"
        )
        return ValueError(
            f"The observable {name!r} gave NaN or infinity at t={time:g}, on a path that has not "
            f"failed. {cure}."
        )


def _keywords(name: str, function: Observable) -> list[str]:
    """Which of `_KEYWORDS` it asks for, by a parameter after (t, y) that has no default."""
    function = getattr(function, "forward", function)
    try:
        signature = inspect.signature(function)
        given = signature.bind_partial("t", "y").arguments
    except (TypeError, ValueError):
        wanted = []
    else:
        wanted = [
            key
            for key, parameter in signature.parameters.items()
            if key in _KEYWORDS and key not in given and parameter.default is parameter.empty
        ]
    rest = partial(function, **dict.fromkeys(wanted)) if wanted else function
    require_function_of_t_and_y(rest, f"The observable {name!r}")
    return wanted
