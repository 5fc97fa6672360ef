"""Every private name of torchsde that the package uses, and the check that they are there."""

import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from types import FunctionType
from typing import Any

import torchsde

SUPPORTED_VERSIONS = ("0.2.5", "0.2.6")
# A `BrownianInterval` divides its span into pieces of about this many steps.
_STEPS_PER_PIECE, _MOST_PIECES = 36, 2**14
_DEEPEST_TREE = 100_000


def _unsupported(detail: str) -> ImportError:
    return ImportError(
        f"torchsde_manifold adapts the internals of torchsde {' and '.join(SUPPORTED_VERSIONS)}, "
        f"but {detail}. Run `pip install 'torchsde=={SUPPORTED_VERSIONS[-1]}'`."
    )


if (_version := getattr(torchsde, "__version__", "unknown")) not in SUPPORTED_VERSIONS:
    raise _unsupported(f"version {_version} is installed")

try:
    ENTRY_POINTS = (
        import_module("torchsde._core.sdeint").sdeint,
        import_module("torchsde._core.adjoint").sdeint_adjoint,
    )
    BaseSDESolver: Any = import_module("torchsde._core.base_solver").BaseSDESolver
    ForwardSDE: Any = import_module("torchsde._core.base_sde").ForwardSDE
except (ImportError, AttributeError) as error:
    raise _unsupported(f"the installed one differs ({error})") from error


def unwrap(sde: Any) -> Any:
    """The user's SDE, or a renamed view of it that shows its constraint."""
    sde = sde._base_sde if isinstance(sde, ForwardSDE) else sde
    inner = getattr(sde, "_base_sde", None)
    if type(sde).__name__ == "RenameMethodsSDE" and hasattr(inner, "constraint"):
        sde.constraint = inner.constraint  # type: ignore[union-attr]
    return sde


def intercept(function: Any, handler: Callable[..., Any]) -> None:
    """Make `function(...)` call `handler(stock, ...)`, where `stock` does what it did before.

    torchsde has no registry of methods. The function object itself is changed, so that this works
    however and whenever it was imported.
    """
    scope, name = function.__globals__, function.__name__
    copy = FunctionType(function.__code__, scope, name, function.__defaults__)
    stock = getattr(function, "__wrapped__", copy)  # This package may be imported anew.
    stock.__doc__, stock.__annotations__ = function.__doc__, function.__annotations__

    def forward(*args: Any, _handler: Any, **named: Any) -> Any:
        return _handler(*args, **named)

    function.__code__, function.__defaults__ = forward.__code__, None
    function.__kwdefaults__, function.__wrapped__ = {"_handler": partial(handler, stock)}, stock


def query(bm: Any, start: Any, end: Any, unusually_short: bool) -> Any:
    """`bm(start, end)`, without two faults of a `BrownianInterval` that was given no `dt`.

    Now and then it divides its whole span to suit the length of the latest query. That recurses
    too deeply in a long solve, and would never end for a query that happens to be very short.
    """
    if not isinstance(bm, torchsde.BrownianInterval) or bm.dt is not None or bm.halfway_tree:
        return bm(start, end)
    length, count = float(end - start), bm._num_evaluations + 1
    if count <= 0 or (length + bm._average_dt * (count - 1)) / count >= bm._tree_dt / 2:
        return bm(start, end)
    limit = sys.getrecursionlimit()
    try:
        if unusually_short and bm._end - bm._start > length * _STEPS_PER_PIECE * _MOST_PIECES:
            bm._dt = length  # With it, this query is left out of the statistics.
        sys.setrecursionlimit(max(limit, _DEEPEST_TREE))
        return bm(start, end)
    finally:
        bm._dt = None
        sys.setrecursionlimit(limit)
