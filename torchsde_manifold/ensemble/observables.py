"""The user's observables, side by side as the columns of one tensor."""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from ..errors import require_function_of_t_and_y
from ..geometry.states import as_complex

Observable = Callable[[Tensor, Tensor], Tensor]


class Observables:
    def __init__(
        self, functions: Mapping[str, Observable], is_complex: bool, t: Tensor, y: Tensor
    ) -> None:
        if not (isinstance(functions, Mapping) and functions):
            raise ValueError(
                "`observables` must be a dict of functions of (t, y), as in "
                "{'x': lambda t, y: y[:, 0]}."
            )
        for name, function in functions.items():
            require_function_of_t_and_y(function, f"The observable {name!r}")
        self._functions, self._is_complex = dict(functions), is_complex
        values = {name: self._value(name, t, y) for name in functions}
        self.shapes = {name: tuple(value.shape[1:]) for name, value in values.items()}
        wide = any(value.dtype == torch.float64 for value in values.values())
        self.dtype = torch.float64 if wide else y.dtype
        self.columns = sum(math.prod(shape) for shape in self.shapes.values())

    def __call__(self, t: Tensor, y: Tensor) -> Tensor:
        """Shape (batch, columns). A failed path gives NaN, even for an indicator."""
        values = []
        for name, shape in self.shapes.items():
            value = self._value(name, t, y)
            if value.shape[1:] != shape:
                raise ValueError(
                    f"The observable {name!r} changed its shape, from {shape} to "
                    f"{tuple(value.shape[1:])} for each path. Its first dimension alone may depend "
                    "on the batch size."
                )
            values.append(value.reshape(len(y), -1).to(self.dtype))
        return torch.cat(values, 1).masked_fill(y[:, :1].isnan(), torch.nan)

    def split(self, table: Tensor) -> dict[str, Tensor]:
        """From (times, columns) to (times, *shape) by name."""
        parts = table.split([math.prod(shape) for shape in self.shapes.values()], 1)
        named = zip(self.shapes.items(), parts, strict=True)
        return {name: part.reshape(len(table), *shape) for (name, shape), part in named}

    def name_of(self, column: int) -> str:
        return [name for name, shape in self.shapes.items() for _ in range(math.prod(shape))][
            column
        ]

    def _value(self, name: str, t: Tensor, y: Tensor) -> Tensor:
        value = self._functions[name](t, as_complex(y) if self._is_complex else y)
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
