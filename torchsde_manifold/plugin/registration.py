"""Makes `torchsde.sdeint` and `sdeint_adjoint` accept our methods.

torchsde has no registry. Both functions look up their helpers in module globals on every call, so
wrapping those helpers works however the functions were imported. Stock calls pass through as is.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import torch
import torchsde
from torch import Tensor

from ..engine.inputs.options import parse_method
from ..engine.inputs.preparation import check_state
from ..errors import warn
from ..geometry.constraint import Constraint
from ..sdes.ready import ManifoldSDE
from .solvers import SOLVERS, ManifoldSolver, Request
from .torchsde_internals import adjoint_module, methods_module, sdeint_module


def register() -> None:
    _wrap(sdeint_module, "check_contract", _check_contract)
    _wrap(methods_module, "select", _select)
    _wrap(adjoint_module, "_select_default_adjoint_method", _select_adjoint_method)
    stock = adjoint_module._SdeintAdjointMethod
    apply = functools.partial(_apply_adjoint, stock.apply)
    # A subclass, so that torchsde's own backward pass finds the same class attributes.
    adjoint_module._SdeintAdjointMethod = type(
        stock.__name__, (stock,), {"apply": staticmethod(apply)}
    )


def _wrap(module: Any, name: str, wrapper: Callable[..., Any]) -> None:
    stock = getattr(module, name)
    setattr(module, name, functools.wraps(stock)(functools.partial(wrapper, stock)))


def _solver_for(sde: Any, method: Any) -> type[ManifoldSolver] | None:
    if isinstance(method, type) and issubclass(method, ManifoldSolver):
        return method
    if method is None:
        return SOLVERS["cmp"] if isinstance(getattr(sde, "constraint", None), Constraint) else None
    if isinstance(sde, ManifoldSDE) or str(method).lower() in SOLVERS:
        return SOLVERS[parse_method(method)]
    return None


def _check_contract(
    stock: Any,
    sde: Any,
    y0: Any,
    ts: Any,
    bm: Any,
    method: Any,
    adaptive: bool,
    options: Any,
    names: Any,
    logqp: bool,
) -> tuple[Any, ...]:
    solver = _solver_for(sde, method)
    if solver is None:
        return stock(sde, y0, ts, bm, method, adaptive, options, names, logqp)
    if not (isinstance(y0, Tensor) and y0.dim() == 2):
        check_state(y0)
    if logqp and y0.is_complex():
        raise NotImplementedError("logqp=True needs a real state. Use `torch.view_as_real`.")
    if logqp:  # torchsde splits this column off the result.
        y0 = torch.cat([y0, y0.new_zeros(len(y0), 1)], 1)
    if not hasattr(ts, "__getitem__") or getattr(ts, "ndim", 1) != 1 or not len(ts):
        raise ValueError("`ts` must be a 1-D tensor, array or list of output times, as in [0, 1].")
    return Request(sde, names, logqp), y0, ts, bm, solver, options


def _select(stock: Any, method: Any, sde_type: str) -> Any:
    return _solver_for(None, method) or stock(method=method, sde_type=sde_type)


def _select_adjoint_method(stock: Any, sde: Any, method: Any, adjoint_method: Any) -> Any:
    return adjoint_method if isinstance(sde, Request) else stock(sde, method, adjoint_method)


def _apply_adjoint(stock: Any, *args: Any) -> tuple[Any, ...]:
    if not isinstance(args[0], Request):
        return stock(*args)
    _, ts, _, _, solver, _, method, adaptive, rtol, atol, _, options, extras, y0, *rest = args
    given = {
        "adjoint_method": None if str(method).lower() == solver.method else method,
        "adjoint_adaptive": adaptive,
        "adjoint_rtol": rtol,
        "adjoint_atol": atol,
        "adjoint_options": options or None,
    }
    defaults = inspect.signature(torchsde.sdeint_adjoint).parameters
    if idle := [name for name, value in given.items() if value != defaults[name].default]:
        warn(
            f"{', '.join(idle)} has no effect with method={solver.method!r}: the backward pass "
            "solves no adjoint SDE, but replays the forward steps for their exact gradient."
        )
    parameters = list({id(parameter): parameter for parameter in rest[extras:]}.values())
    ys, extra = solver._integrate(y0, ts, tuple(rest[:extras]), parameters)
    return ys, *extra
