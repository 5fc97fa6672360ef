"""The `options` of a solve."""

import difflib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

from ...methods import METHODS, Method
from ...sdes.inertial import find_inertia
from .grid import positive_number


@dataclass(frozen=True)
class Options:
    midpoint_iterations: int = 4
    projection_iterations: int | None = None
    projection_tol: float | None = None
    on_failure: str = "raise"
    drift_correction: bool = True
    compile: bool | str = "auto"
    dt_max: float | None = None


def parse_options(given: Mapping[str, Any] | None) -> Options:
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise ValueError(f"`options` must be a dict, but is {type(given).__name__}.")
    known = [field.name for field in fields(Options)]
    for key in given:
        if key not in known:
            raise ValueError(f"Unknown option {key!r}.{_suggestion(key, known)}")
    options = Options(**given)
    if options.dt_max is not None and options.dt_max != math.inf:
        options = replace(options, dt_max=positive_number(options.dt_max, "dt_max"))
    count, tol = options.projection_iterations, options.projection_tol
    demands = {
        "midpoint_iterations": (_is_count(options.midpoint_iterations, 1), "an integer, 1 or more"),
        "projection_iterations": (
            count is None or _is_count(count, 0),
            "None or an integer, 0 or more",
        ),
        "projection_tol": (
            tol is None or (isinstance(tol, Real) and 0 < tol < 1),
            "between 0 and 1",
        ),
        "on_failure": (options.on_failure in ("raise", "nan"), "'raise' or 'nan'"),
        "drift_correction": (isinstance(options.drift_correction, bool), "True or False"),
        "compile": (
            isinstance(options.compile, bool) or options.compile == "auto",
            "'auto', True or False",
        ),
    }
    for name, (met, demand) in demands.items():
        if not met:
            raise ValueError(f"The option {name!r} must be {demand}, but is {given[name]!r}.")
    if count is not None and tol is not None:
        raise ValueError(
            "A fixed number of 'projection_iterations' is not checked against 'projection_tol'. "
            "Give only one of the two."
        )
    return options


def parse_method(method: Any, sde: Any = None) -> Method:
    """The method of this name. None stands for the one that suits `sde`."""
    if isinstance(method, type):  # A solver class names its method.
        method = getattr(method, "method", method)
    if method is None:
        method = "cmp" if find_inertia(sde) is None else "baoab"
    if not isinstance(method, str) or method.lower() not in METHODS:
        advice = _suggestion(method, suitable_methods(sde))
        raise ValueError(f"method={method!r} would ignore the constraint.{advice}")
    return METHODS[method.lower()]


def suitable_methods(sde: Any) -> list[str]:
    inertial = find_inertia(sde) is not None
    return [name for name, method in METHODS.items() if method.inertial == inertial]


def _is_count(value: Any, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def _suggestion(word: Any, choices: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(str(word), list(choices), n=1)
    return f"{f' Did you mean {nearest[0]!r}?' if nearest else ''} Choose from {list(choices)}."
