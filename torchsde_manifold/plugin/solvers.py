"""The methods as torchsde solvers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import torch
import torchsde
from torch import Tensor, nn

from ..engine.inputs.grid import parse_times, positive_number
from ..engine.inputs.options import parse_options
from ..engine.inputs.preparation import prepare, solver_modes
from ..engine.inputs.states import check_state
from ..engine.job import Job
from ..engine.noise import CounterNoise, GivenNoise, Noise, draw_seed
from ..engine.running.adaptive import adapt_grid
from ..engine.running.adjoint import solve_with_checkpoints
from ..engine.running.solve import solve
from ..engine.step.kl import KLDivergence
from ..errors import warn
from ..methods import METHODS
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

    def parameters(self) -> list[Tensor]:
        """The default `adjoint_params`: those of the SDE and of its constraint, however held."""
        constraint = getattr(self.sde, "constraint", None)
        functions = (constraint, getattr(constraint, "fn", None), getattr(self.sde, "drift", None))
        owners = [self.sde, *(getattr(function, "__self__", function) for function in functions)]
        return [p for owner in owners if isinstance(owner, nn.Module) for p in owner.parameters()]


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
        """Without a `bm`: the seed of the noise, and the number of steps drawn from it."""
        self._resumes = False
        return () if self.bm is not None else (torch.tensor([draw_seed(), 0], device="cpu"),)

    def step(self, t0: Any, t1: Any, y0: Tensor, extra0: Extra) -> tuple[Tensor, Extra]:
        """One step from `t0` to `t1`."""
        times = [float(t0), float(t1)]
        single = type(self)(self._request, self.bm, 2 * (times[1] - times[0]), options=self.options)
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
        request, channels = self._request, None if self.bm is None else self.bm.shape[1]
        riders = [KLDivergence()] if request.logqp else []
        method, options = METHODS[self.method], self._options
        setup = prepare(self.sde, y0, ts, self.dt, method, options, request.names, channels, riders)
        system, grid = setup
        if self.bm is not None and self.bm.shape[0] != len(y0):
            raise ValueError(f"`bm` has batch size {self.bm.shape[0]}, but `y0` has {len(y0)}.")
        if riders and not system.equation.has_prior:
            raise ValueError("logqp=True needs a prior drift: give the SDE a method `h(t, y)`.")
        # Unchecked projections leave paths off the manifold, and a continued solve starts there.
        start = partial(setup.start, as_it_is=self._resumes and not system.checks_projection)
        own = None if self.bm is not None else _resume_noise(extra0)
        with solver_modes(y0.device):
            job = Job(system, grid, own or GivenNoise(self.bm), start(y0))
            job = self._adapt(job) if self.adaptive and grid.steps else job
            if not (request.adjoint and torch.is_grad_enabled()):
                states = solve(job)
            else:
                given = request.adjoint_params
                listed = request.parameters() if given is None else given
                parameters = [*{id(x): x for x in listed if x.requires_grad}.values()]
                if given is None and (missed := job.learnables(parameters)):
                    warn(
                        f"The equation uses {len(missed)} tensors that require gradients but are "
                        "not parameters of the SDE, and sdeint_adjoint gives them none. Register "
                        "them on the module, or list what you want in `adjoint_params`."
                    )
                states = solve_with_checkpoints(job, y0, start, parameters)
        ys, *totals = system.unpack(states)
        results = system.equation.layout.restore(ys), *(x[..., 0].diff(dim=0) for x in totals)
        if own is None:
            return *results, ()
        return *results, (torch.tensor([own.seed, own.first_step + job.grid.steps], device="cpu"),)

    def _adapt(self, job: Job) -> Job:
        if job.system.method.corrects_drift:
            warn("With adaptive steps an Euler method may converge to the wrong law. Use 'cmp'.")
        noise: Noise = job.noise
        if isinstance(noise, CounterNoise):
            # Rejected steps need a path that can be refined, which counters do not give.
            noise = GivenNoise(
                torchsde.BrownianInterval(
                    t0=float(job.grid.knots[0]),
                    t1=float(job.grid.knots[-1]),
                    size=(len(job.y), job.system.equation.channels),
                    dtype=job.y.dtype,
                    device=job.y.device,
                    entropy=noise.seed + (noise.first_step << 64),
                )
            )
        job = replace(job, noise=noise)
        limits = {"rtol": self.rtol, "atol": self.atol, "dt_min": self.dt_min}
        checked = {name: positive_number(x, name, name != "dt_min") for name, x in limits.items()}
        return replace(job, grid=adapt_grid(job, float(self.dt), **checked))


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


@cache
def solver_class(method: str) -> type[ManifoldSolver]:
    """The class above for this method, or a plain one if it has none."""
    named = (kind for kind in ManifoldSolver.__subclasses__() if kind.method == method)
    return next(named, None) or type("Solver", (ManifoldSolver,), {"method": method})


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
