"""The methods as torchsde solvers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from ..engine.inputs.grid import parse_times
from ..engine.inputs.options import parse_options
from ..engine.inputs.preparation import prepare, solver_modes
from ..engine.inputs.states import check_state
from ..engine.job import Job
from ..engine.noise import CounterNoise, GivenNoise, Noise
from ..engine.randomness import draw_seed
from ..engine.running.adaptive import adapt_grid
from ..engine.running.adjoint import solve_with_checkpoints
from ..engine.running.solve import solve
from ..engine.step.kl import KLDivergence
from ..errors import warn
from ..methods import METHODS
from .brownian import Increments, refinable_increments
from .parameters import adjoint_parameters
from .torchsde_internals import BaseSDESolver, unwrap

Extra = tuple[Tensor, ...]


@dataclass
class Request:
    """What `sdeint` was asked, beyond the arguments of a torchsde solver."""

    sde: Any
    names: Mapping[str, str] | None = None
    logqp: bool = False
    adjoint: bool = False
    adjoint_params: Any = None


class ManifoldSolver(BaseSDESolver):
    """Steps exactly onto each output time, so that no output is interpolated off the manifold."""

    method: str
    sde_type = "stratonovich"
    noise_types = ("additive", "diagonal", "general", "scalar")
    levy_area_approximations = ("none", "space-time", "davie", "foster")

    def __init_subclass__(cls) -> None:
        method = METHODS[cls.method]
        cls.strong_order, cls.weak_order = method.strong_order, float(method.weak_order)

    # The base class's constructor insists on a `bm` and on one `sde_type`; we need neither.
    def __init__(
        self,
        sde: Any,
        bm: Any = None,
        dt: float | Tensor = 1e-3,
        adaptive: bool = False,
        rtol: float = 1e-5,
        atol: float = 1e-4,
        dt_min: float = 1e-5,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self._request = sde if isinstance(sde, Request) else Request(unwrap(sde))
        self.sde, self.bm, self.dt, self.adaptive = self._request.sde, bm, dt, adaptive
        self.rtol, self.atol, self.dt_min, self.options = rtol, atol, dt_min, options
        self._options = parse_options(options)
        self._resumes = True
        if bm is not None and not (callable(bm) and len(getattr(bm, "shape", ())) == 2):
            raise ValueError("`bm` must be a Brownian motion of shape (batch, noise_channels).")

    def init_extra_solver_state(self, t0: Any, y0: Tensor) -> Extra:
        """The seed of our own noise, if any is needed, and the number of steps drawn from it."""
        self._resumes = False
        return (_position(draw_seed(), 0),) if self._draws() else ()

    def step(self, t0: Any, t1: Any, y0: Tensor, extra0: Extra) -> tuple[Tensor, Extra]:
        """One step from `t0` to `t1`."""
        times = [float(t0), float(t1)]
        dt = 2 * abs(times[1] - times[0])
        single = type(self)(self._request, self.bm, dt, options=self.options)
        ys, extra = single.integrate(y0, times, extra0)
        return ys[-1], extra

    def integrate(self, y0: Tensor, ts: Any, extra0: Extra) -> tuple[Tensor, Extra]:
        """The states at the times `ts`, and the extra state that continues the solve."""
        ys, extra = self._solve(y0, ts, extra0)
        return ys, extra

    def sdeint(self, y0: Tensor, ts: Any, extra0: Extra | None) -> tuple[Any, ...]:
        """The states, what `logqp` adds, and the extra state."""
        if extra0 is None:
            check_state(y0)
            extra0 = self.init_extra_solver_state(parse_times(ts)[0], y0)
        plain = not (self._request.logqp or self._request.adjoint)
        return (self.integrate if plain else self._solve)(y0, ts, extra0)

    def _solve(self, y0: Tensor, ts: Any, extra0: Extra) -> tuple[Any, ...]:
        request, options, method = self._request, self._options, METHODS[self.method]
        riders = [KLDivergence(defers=options.on_failure == "raise")] if request.logqp else []
        channels = self._given_channels(y0)
        setup = prepare(self.sde, y0, ts, self.dt, method, options, request.names, channels, riders)
        system, grid = setup
        if riders and not system.equation.has_prior:
            raise ValueError("logqp=True needs a prior drift: give the SDE a method `h(t, y)`.")
        if grid.per_path and (self.adaptive or self.bm is not None):
            raise ValueError(
                "Times for each path, `ts` of shape (times, batch), cannot be used with `bm` or "
                "`adaptive=True`, under which all paths share their steps. Leave those out."
            )
        # Unchecked projections leave paths off the manifold, and a continued solve starts there.
        start = partial(setup.start, as_it_is=self._resumes and not system.checks_projection)
        own = _resume_noise(extra0) if self._draws() else None
        noise: Noise | None = own
        if noise is None or self.bm is not None:
            noise = GivenNoise(Increments(self.bm, system.equation.channels), own)
        with solver_modes(y0.device):
            job = Job(system, grid, noise, start(y0))
            job = self._adapt(job) if self.adaptive and grid.steps else job
            if request.adjoint and torch.is_grad_enabled():
                parameters = adjoint_parameters(job, request.adjoint_params)
                states = solve_with_checkpoints(job, y0, start, parameters)
            else:
                states = solve(job)
        ys, *cargoes = system.unpack(states)
        divergences = [rider.by_interval(x) for rider, x in zip(riders, cargoes, strict=True)]
        extra = () if own is None else (_position(own.seed, own.first_step + job.grid.steps),)
        return system.equation.layout.restore(ys), *divergences, extra

    def _draws(self) -> bool:
        return self.bm is None or METHODS[self.method].draws_signs

    def _given_channels(self, y0: Tensor) -> int | None:
        if self.bm is None:
            return None
        check_state(y0)
        batch, channels = self.bm.shape
        if batch != len(y0):
            raise ValueError(f"`bm` has batch size {batch}, but `y0` has {len(y0)}.")
        # For `logqp`, torchsde's own methods need one more channel of diagonal noise, unused.
        spare = self._request.logqp and getattr(self.sde, "noise_type", None) == "diagonal"
        return channels - (spare and not y0.is_complex() and channels == y0[0].numel() + 1)

    def _adapt(self, job: Job) -> Job:
        if job.system.method.corrects_drift:
            warn("With adaptive steps an Euler method may converge to the wrong law. Use 'cmp'.")
        if isinstance(own := job.noise, CounterNoise):
            increments = refinable_increments(job, own.seed + (own.first_step << 64))
            job = replace(job, noise=GivenNoise(increments, own))
        return replace(job, grid=adapt_grid(job, self.dt, self.rtol, self.atol, self.dt_min))


class ProjectedMidpoint(ManifoldSolver):
    """`method='cmp'`: the midpoint rule in the tangent space, then a normal projection.

    It converges to dX = P(X)·(a dt + B∘dW) at weak order 1 and strong order ½, and at order 2
    without noise. Paths stay on the manifold to rounding.
    """

    method = "cmp"


class ProjectedEuler(ManifoldSolver):
    """`method='cep'`: an Euler step in the tangent space, then a normal projection.

    It converges to the same process as `ProjectedMidpoint`, at weak order 1 and strong order ½,
    with one evaluation a step and a larger error. Paths stay on the manifold to rounding.
    """

    method = "cep"


class TangentialMidpoint(ManifoldSolver):
    """`method='tmp'`: the midpoint rule in the tangent space, with no normal projection.

    It converges to the same process as `ProjectedMidpoint`, at weak order 1 and strong order ½,
    but its paths leave the manifold by an amount of order dt. `y0` is taken as it is.
    """

    method = "tmp"


class ProjectedRungeKutta(ManifoldSolver):
    """`method='crk'`: two Runge–Kutta flows in the tangent space, then a normal projection.

    It converges to the same process as `ProjectedMidpoint`, at weak order 2 and strong order ½.
    Paths stay on the manifold to rounding.
    """

    method = "crk"


@cache
def solver_class(method: str) -> type[ManifoldSolver]:
    """The class above for this method, or a plain one if it has none."""
    named = (kind for kind in ManifoldSolver.__subclasses__() if kind.method == method)
    return next(named, None) or type("Solver", (ManifoldSolver,), {"method": method})


def _position(seed: int, step: int) -> Tensor:
    return torch.tensor([seed, step], device="cpu")


def _resume_noise(extra: Extra) -> CounterNoise:
    if not len(extra):
        return CounterNoise(draw_seed())
    state = extra[0]
    if (
        len(extra) != 1
        or not isinstance(state, Tensor)
        or state.shape != (2,)
        or state.is_floating_point()
    ):
        raise ValueError("`extra_solver_state` must be what a solve with `extra=True` returned.")
    seed, step = state.tolist()
    return CounterNoise(seed, first_step=step)
