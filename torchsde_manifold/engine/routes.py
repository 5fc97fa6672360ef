"""Chooses how a solve runs: as one fused kernel, with compiled geometry, or eagerly."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from .. import torch_internals
from ..errors import warn
from ..geometry.calculus import leaves_of
from .compiled import CompiledGeometry, FusedGeometry
from .fusion.graph import CannotFuseError
from .fusion.kernels import Fused, Kernel, Sketch, runs_natively
from .fusion.purity import unchanged
from .fusion.toolchain import CompilerError, find_compiler
from .grid import Grid
from .noise import GivenNoise, Noise
from .randomness import borrowed_generators
from .scan import Observe, Scan
from .system import Advance, System

logger = logging.getLogger("torchsde_manifold")

# Rough costs in seconds. They decide only when compiling pays, never a result.
_EAGER_STEP = 1.4e-3
_EAGER_ELEMENT = 6e-8
_TRACE_IN_EAGER_STEPS = 12
_TORCH_COMPILE = 60.0
_MAX_FUSED_SIZE = 100

# The eager time that compiling would have saved so far, by kind of equation.
_forgone: defaultdict[Hashable, float] = defaultdict(float)
_reported: set[str] = set()


@dataclass(frozen=True)
class Route:
    """Either `scan` runs many steps at once, or `whole_step` one, or else `system.advance`."""

    name: str
    system: System
    scan: Scan | None = None
    whole_step: Advance | None = None
    kernels: list[Kernel] = field(default_factory=list)
    observes: bool = False


@dataclass(frozen=True)
class Job:
    """A solve from states like `y`.

    Attributes:
        one_by_one: The caller needs every step, so no kernel may take many at once.
        repeats: How many such batches there will be.
    """

    system: System
    grid: Grid
    noise: Noise
    y: Tensor
    observe: Observe | None = None
    one_by_one: bool = False
    repeats: float = 1

    def learnables(self, known: Sequence[Tensor] = ()) -> list[Tensor]:
        """The leaves that the equation's gradient reaches at the start, other than via `known`."""
        dw = self.y.new_zeros(len(self.y), self.system.equation.channels)
        y = self.y.detach().requires_grad_()  # Otherwise each derivative adds a leaf of its own.
        with borrowed_generators(y.device):
            results = self.system.user_code(y, dw, _example_clock(self)[0])
        return list(leaves_of(results, [y, *known]))


def choose_route(job: Job) -> Route:
    mode = job.system.options.compile
    try:
        route, reason = _choose(job) if mode else (None, "compile=False")
    except CompilerError as error:
        if mode is True:
            raise RuntimeError(f"options={{'compile': True}} cannot be met: {error}.") from error
        route, reason = None, str(error)
        if reason not in _reported:
            _reported.add(reason)
            warn(f"Running eagerly, which is much slower: {reason}.")
    route = route or Route("eager", job.system)
    logger.debug("%s ran on the %s path: %s", job.system.method, route.name, reason)
    return route


def _choose(job: Job) -> tuple[Route | None, str]:
    forced = job.system.options.compile is True
    per_step, eager_time = _eager_cost(job)
    if not job.grid.steps or (not forced and eager_time < _TRACE_IN_EAGER_STEPS * per_step):
        return None, "the solve is too small for compilation to pay"
    route, reason = _best_route(job)
    if route is None:
        return None, reason
    if forced:
        find_compiler()
    else:
        # Compile once the time lost by not compiling reaches its cost: at worst twice the best.
        kind = _kind(job)
        _forgone[kind] += eager_time
        cost = (
            sum(kernel.build_time() for kernel in route.kernels)
            if route.kernels
            else _TORCH_COMPILE
        )
        if cost > _forgone[kind]:
            return None, "the solve is too small for compilation to pay"
        if route.kernels:
            _forgone[kind] = 0.0
    for kernel in route.kernels:
        kernel.build()
    if not (route.kernels and runs_natively(job.y.device)):
        _try_one_step(job, route)
    return route, reason


def _best_route(job: Job) -> tuple[Route | None, str]:
    system, (t, dt) = job.system, _example_clock(job)
    whole, reason = _attempt(job, lambda: _whole_route(job))
    if whole is not None:
        return whole, "the whole step lowers to scalar code"
    geometry, why = _attempt(job, lambda: FusedGeometry(system.manifold, t, dt, job.y))
    if geometry is not None:
        route = Route(
            "fused geometry", replace(system, geometry=geometry), kernels=geometry.kernels
        )
        return route, f"the step cannot be fused whole, since {reason}"
    why = f"the constraint cannot be fused, since {why}"
    if system.options.compile is not True and (_has_gradient_input(job) or job.learnables()):
        return None, f"{why}, and torch.compile would rule out second derivatives"
    return Route("torch.compile", replace(system, geometry=CompiledGeometry(system.manifold))), why


def _whole_route(job: Job) -> Route:
    system, y = job.system, job.y
    if runs_natively(y.device) and not (job.one_by_one or _has_gradient_input(job)):
        scan = None
        if job.observe is not None:
            scan, why = _attempt(job, lambda: Scan(system, job.grid, job.noise, y, job.observe))
            if scan is None:
                logger.debug("the observables run eagerly, since %s", why)
        observes = scan is not None
        scan = scan or Scan(system, job.grid, job.noise, y, None)
        if not scan.needs_gradient:
            return Route("fused", system, scan=scan, kernels=[scan.kernel], observes=observes)
    t, dt = _example_clock(job)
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
    y, (t, dt) = job.y, _example_clock(job)
    dw = y.new_zeros(len(y), job.system.equation.channels)
    try:
        with borrowed_generators(job.y.device):
            if route.whole_step is not None:
                route.whole_step(y, dw, t, t, t, dt * 0)
            else:
                geometry = route.system.geometry
                geometry.normal(t, y + geometry.tangential(t, dt, y, 0 * y, 0 * y), y)
    except Exception as error:
        _forgone[_kind(job)] = -math.inf  # Failing takes long, so 'auto' does not try again.
        raise CompilerError(f"torch.compile failed with {str(error).strip()[:400]}") from error


def _example_clock(job: Job) -> tuple[Tensor, Tensor]:
    t = torch.tensor(job.grid.knots[0], dtype=job.grid.dtype, device=job.y.device)
    return t, job.y.new_ones(())


def _has_gradient_input(job: Job) -> bool:
    if not torch.is_grad_enabled():
        return False
    if job.y.requires_grad:
        return True
    first = job.grid.clock(0, 1)[0]
    return isinstance(job.noise, GivenNoise) and job.noise.bm(first[0], first[2]).requires_grad


def _eager_cost(job: Job) -> tuple[float, float]:
    """Guesses at the overhead of one eager step, and at the time of the whole job."""
    weight = 1 + job.system.manifold.count
    per_element = _EAGER_ELEMENT if job.y.device.type == "cpu" else _EAGER_ELEMENT / 30
    step = weight * (_EAGER_STEP + per_element * job.y.numel())
    return weight * _EAGER_STEP, step * job.grid.steps * job.repeats


def _kind(job: Job) -> tuple[Any, ...]:
    system = job.system
    sde = getattr(system.equation.sde, "sde", system.equation.sde)
    function = getattr(system.manifold.constraint, "fn", None) or system.manifold.constraint
    code = getattr(function, "__code__", type(function))
    return type(sde), code, system.method, job.y.shape[1], job.y.dtype
