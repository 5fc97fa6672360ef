"""Makes `torchsde.sdeint` and `sdeint_adjoint` accept our methods. Stock calls pass through."""

import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from ..engine.inputs.options import parse_method, suitable_methods
from ..errors import warn
from ..geometry.constraint import Constraint, is_geoopt_manifold
from ..geometry.surfaces import Unconstrained
from ..methods import METHODS
from ..sdes.ready import ManifoldSDE
from .solvers import ManifoldSolver, Request, solver_class
from .torchsde_internals import ENTRY_POINTS, intercept

_SOLVER_ARGUMENTS = ("bm", "dt", "adaptive", "rtol", "atol", "dt_min", "options")
_IDLE_ARGUMENTS = ("method", "adaptive", "rtol", "atol", "options")


def register() -> None:
    for function in ENTRY_POINTS:
        intercept(function, partial(_call, inspect.signature(function)))


def _call(signature: inspect.Signature, stock: Callable[..., Any], *args: Any, **named: Any) -> Any:
    try:
        bound = signature.bind(*args, **named)
    except TypeError:
        return stock(*args, **named)
    bound.apply_defaults()
    given = bound.arguments
    kind = _solver_for(given["sde"], given["method"])
    if kind is None:
        _report_ignored_constraint(given["sde"], given["method"])
        return stock(*args, **named)
    if unused := given["unused_kwargs"]:
        warnings.warn(f"`{stock.__name__}`: Unexpected arguments {unused}", stacklevel=3)
    request = Request(given["sde"], given["names"], given["logqp"])
    if "adjoint_params" in given:
        request.adjoint, request.adjoint_params = True, given["adjoint_params"]
        _report_idle_arguments(signature, given, kind.method)
    solver = kind(sde=request, **{name: given[name] for name in _SOLVER_ARGUMENTS})
    *results, extra = solver.sdeint(given["y0"], given["ts"], given["extra_solver_state"])
    results += [extra] if given["extra"] else []
    return tuple(results) if len(results) > 1 else results[0]


def _solver_for(sde: Any, method: Any) -> type[ManifoldSolver] | None:
    if isinstance(method, type) and issubclass(method, ManifoldSolver):
        return method
    if method is None:
        constraint = getattr(sde, "constraint", None)
        ours = isinstance(constraint, Constraint) or is_geoopt_manifold(constraint)
    else:
        ours = isinstance(sde, ManifoldSDE) or str(method).lower() in METHODS
    return solver_class(parse_method(method, sde).name) if ours else None


def _report_ignored_constraint(sde: Any, method: Any) -> None:
    constraint = getattr(sde, "constraint", None)
    if callable(constraint) and not isinstance(constraint, Unconstrained):
        warn(
            f"method={method!r} is one of torchsde's own, which ignores the SDE's `constraint`, so "
            f"the paths will leave the manifold. Pass a method from {suitable_methods(sde)}, or "
            "rename the attribute if it means something else."
        )


def _report_idle_arguments(signature: inspect.Signature, given: dict[str, Any], own: str) -> None:
    values = {f"adjoint_{name}": given[f"adjoint_{name}"] for name in _IDLE_ARGUMENTS}
    values["adjoint_options"] = values["adjoint_options"] or None
    if str(values["adjoint_method"]).lower() == own:
        del values["adjoint_method"]
    if idle := [name for name, x in values.items() if x != signature.parameters[name].default]:
        warn(
            f"{', '.join(idle)} has no effect with method={own!r}: the backward pass "
            "solves no adjoint SDE, but replays the forward steps for their exact gradient."
        )
