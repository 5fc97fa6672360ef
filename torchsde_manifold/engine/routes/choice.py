"""Chooses how a solve runs: as one fused kernel, with compiled geometry, or eagerly."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from ... import torch_internals
from ...compiler.backends.cpp.toolchain import CompilerError, find_compiler
from ...compiler.graph.nodes import CannotFuseError
from ...compiler.kernels import Fused, Kernel, Sketch
from ...compiler.tracing.purity import unchanged
from ...compiler.tracing.values import runs_natively
from ...errors import warn
from ..job import Job
from ..randomness import borrowed_generators
from ..step.system import Advance, System
from . import costs
from .compiled import CompiledGeometry, FusedGeometry
from .scan import Scan

logger = logging.getLogger("torchsde_manifold")

_MAX_FUSED_SIZE = 100

_reported: set[str] = set()


@dataclass(frozen=True)
class Route:
    """Either `scan` runs many steps at once, or `whole_step` one, or else `system.advance`.

    `kernels` has an entry for each call that a step makes.
    """

    name: str
    system: System
    scan: Scan | None = None
    whole_step: Advance | None = None
    kernels: list[Kernel] = field(default_factory=list)
    observes: bool = False


def choose_route(job: Job) -> Route:
    route, reason = _choose(job) if job.system.options.compile else (None, "compile=False")
    route = route or Route("eager", job.system)
    name = route.name if all(kernel.is_built for kernel in route.kernels) else "interpreted"
    logger.debug("%s ran on the %s path: %s", job.system.method, name, reason)
    return route


def _choose(job: Job) -> tuple[Route | None, str]:
    forced = job.system.options.compile is True
    if not job.grid.steps or not (forced or costs.tracing_pays(job)):
        return None, "the solve is too small for compilation to pay"
    route, reason = _best_route(job)
    if route is None:
        return None, reason
    if not (forced or costs.compiling_pays(job, route.kernels)):
        reason += ", but the solve is too small for compilation to pay"
    else:
        try:
            _compile(job, route)
            return route, reason
        except CompilerError as error:
            if forced:
                raise RuntimeError(
                    f"options={{'compile': True}} cannot be met: {error}."
                ) from error
            reason = str(error)
        if reason not in _reported:
            _reported.add(reason)
            warn(f"Running without compilation, which is much slower: {reason}.")
    return route if costs.interpreting_pays(job, route.kernels) else None, reason


def _compile(job: Job, route: Route) -> None:
    if job.system.options.compile is True:
        find_compiler()
    for kernel in route.kernels:
        kernel.build()
    if not (route.kernels and runs_natively(job.y.device)):
        _try_one_step(job, route)


def _best_route(job: Job) -> tuple[Route | None, str]:
    system, (t, dt) = job.system, job.example_clock()
    whole, reason = _attempt(job, lambda: _whole_route(job))
    if whole is not None:
        return whole, "the whole step lowers to scalar code"
    geometry, why = _attempt(job, lambda: FusedGeometry(system.manifold, t, dt, job.y))
    if geometry is not None:
        evaluations = 1 if system.method == "cep" else system.options.midpoint_iterations
        kernels = [geometry.tangential_kernel] * evaluations + [geometry.normal_kernel]
        route = Route("fused geometry", replace(system, geometry=geometry), kernels=kernels)
        return route, f"the step cannot be fused whole, since {reason}"
    why = f"the constraint cannot be fused, since {why}"
    if system.options.compile is not True and (job.needs_gradient() or job.learnables()):
        return None, f"{why}, and torch.compile would rule out second derivatives"
    return Route("torch.compile", replace(system, geometry=CompiledGeometry(system.manifold))), why


def _whole_route(job: Job) -> Route:
    system, y = job.system, job.y
    if runs_natively(y.device) and not (job.one_by_one or job.needs_gradient()):
        scan = None
        if job.observe is not None:
            scan, why = _attempt(job, lambda: Scan(system, job.grid, job.noise, y, job.observe))
            if scan is None:
                logger.debug("the observables run eagerly, since %s", why)
        observes = scan is not None
        scan = scan or Scan(system, job.grid, job.noise, y, None)
        if not scan.needs_gradient:
            return Route("fused", system, scan=scan, kernels=[scan.kernel], observes=observes)
    t, dt = job.example_clock()
    dw = y.new_empty(()).expand(len(y), system.equation.channels)
    sketch = Sketch(("step", system.settings), system.user_code, system.derived)
    step = Fused(system.advance, (y, dw, t, t, t, dt), sketch)
    return Route("fused", system, whole_step=step, kernels=[step.kernel])


def _attempt(job: Job, build: Callable[[], Any]) -> tuple[Any, str]:
    if torch_internals.MISSING:
        return None, torch_internals.MISSING
    if job.y.shape[1] > _MAX_FUSED_SIZE:
        return None, f"the state has more than {_MAX_FUSED_SIZE} coordinates"
    try:
        with unchanged(job.system.equation.sde, job.system.manifold.constraint):
            return build(), ""
    except CannotFuseError as error:
        return None, str(error)


def _try_one_step(job: Job, route: Route) -> None:
    """`torch.compile` works at the first call, so make it here, where a failure can be handled."""
    y, (t, dt) = job.y, job.example_clock()
    dw = y.new_zeros(len(y), job.system.equation.channels)
    try:
        with borrowed_generators(job.y.device):
            if route.whole_step is not None:
                route.whole_step(y, dw, t, t, t, dt * 0)
            else:
                geometry = route.system.geometry
                geometry.normal(t, y + geometry.tangential(t, dt, y, 0 * y, 0 * y), y)
    except Exception as error:
        costs.never_compile(job)  # Failing takes long.
        raise CompilerError(f"torch.compile failed with {str(error).strip()[:400]}") from error
