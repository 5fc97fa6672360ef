"""The errors and warnings that the package raises."""

import inspect
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

_LIBRARY_FOLDERS = tuple(
    f"{os.sep}{name}{os.sep}" for name in ("torchsde", "torchsde_manifold", "torch")
)


warnings_issued = 0


class ProjectionError(RuntimeError):
    """Some paths could not be kept on the manifold.

    Attributes:
        time: The end of the step that failed, or None outside a solve.
        indices: The rows of the batch that failed.
        distance: The largest estimated distance of a failed point from the manifold.
        cause: The likely cause, in words.
    """

    def __init__(
        self,
        message: str,
        time: float | None = None,
        indices: Sequence[int] = (),
        distance: float = float("nan"),
        cause: str = "",
    ) -> None:
        super().__init__(message)
        self.time = time
        self.indices = list(indices)
        self.distance = distance
        self.cause = cause


def list_indices(indices: Sequence[int], most: int = 8) -> str:
    shown = ", ".join(str(index) for index in indices[:most])
    return f"[{shown}, ...]" if len(indices) > most else f"[{shown}]"


def require_function_of_t_and_y(function: Any, name: str) -> None:
    try:
        inspect.signature(getattr(function, "forward", function)).bind("t", "y")
    except ValueError:  # A compiled function may have no signature to read.
        pass
    except TypeError as error:
        raise TypeError(
            f"{name} must be a function of (t, y), as in `lambda t, y: ...`."
        ) from error


def warn(message: str) -> None:
    """Issue a `RuntimeWarning` that points at the user's own line."""
    global warnings_issued
    warnings_issued += 1
    level, frame = 1, sys._getframe()
    while frame.f_back and any(name in frame.f_code.co_filename for name in _LIBRARY_FOLDERS):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, RuntimeWarning, stacklevel=level)
