"""Chooses the route of a solve: the first that suits it, if it pays, and else the eager one."""

import logging
import time
from collections.abc import Callable

import torch

from ... import torch_internals
from ...compiler import CannotFuseError, CompilerError
from ...errors import warn
from ..job import Job
from . import costs
from .forms import in_either_form
from .fused import fused_route
from .fused_geometry import FusedGeometry
from .route import Route, route_name
from .stepwise import Stepwise
from .torch_compile import TorchCompiled

logger = logging.getLogger("torchsde_manifold")

# Each with what it fails to do if it refuses. A job that is `one_by_one` needs a `Stepwise`.
_ROUTES: list[tuple[Callable[[Job], Route], str]] = [
    (in_either_form(fused_route), "The step cannot be fused whole"),
    (in_either_form(FusedGeometry), "The constraint cannot be fused"),
    (TorchCompiled, "Nothing is compiled"),
]
_WOULD_NOT_PAY = "Compilation would not pay for this solve."

_reported: set[str] = set()


def choose_route(job: Job) -> Route:
    reasons: list[str] = []
    route = (_compiled_route(job, reasons) if job.system.options.compile else None) or Stepwise(job)
    text = " ".join([f"{route.summary}.", *reasons])
    logger.debug("%s ran on the %s route: %s", job.system.method.name, route_name(route), text)
    return route


def _compiled_route(job: Job, reasons: list[str]) -> Route | None:
    forced = job.system.options.compile is True
    if not job.grid.steps or not (forced or costs.tracing_pays(job)):
        reasons.append(_WOULD_NOT_PAY)
        return None
    if torch_internals.MISSING:
        reasons.append(f"Nothing is compiled, since {torch_internals.MISSING}.")
        return None
    for make, failure in _ROUTES:
        if not forced and (kernels := costs.postponed(job, make)) is not None:
            reasons.append(_WOULD_NOT_PAY if kernels else f"{failure}, as an earlier call found.")
            if kernels:
                return None
            continue
        began = time.thread_time()
        try:
            route = make(job)
        except CannotFuseError as error:
            reasons.append(f"{failure}, since {error}.")
            costs.postpone(job, make, time.thread_time() - began)
            continue
        seconds = time.thread_time() - began
        if _built(job, route, reasons) or costs.interpreting_pays(job, route.kernels):
            costs.note_trace(job, seconds, route.kernels)
            return route
        if route.kernels:
            costs.postpone(job, make, seconds, route.kernels)
        return None
    return None


def _built(job: Job, route: Route, reasons: list[str]) -> bool:
    forced = job.system.options.compile is True
    if not (forced or costs.compiling_pays(job, route.kernels)):
        reasons.append(_WOULD_NOT_PAY)
        return False
    began = time.perf_counter()
    try:
        with torch.cuda.device_of(job.state):  # Triton builds for the current device.
            route.build()
    except CompilerError as error:
        if forced:
            raise RuntimeError(f"options={{'compile': True}} cannot be met: {error}.") from error
        costs.note_failure(job, time.perf_counter() - began)
        reasons.append(f"Running without compilation, which is much slower: {error}.")
        if reasons[-1] not in _reported:
            _reported.add(reasons[-1])
            warn(reasons[-1])
        return False
    return True
