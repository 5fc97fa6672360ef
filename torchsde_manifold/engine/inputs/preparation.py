"""The one way into a solve: checks its inputs, and builds its system, grid and starting state."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...geometry.calculus import irregular_like, outside_inference_mode
from ...geometry.manifold import Manifold, build_manifold
from ...geometry.norm_layers import unseen_by_checkpoints
from ...geometry.phase_space import PhaseSpace
from ...geometry.states import Layout
from ...methods import Method
from ...sdes.equation import Equation, find_constraint
from ...torch_internals import forward_mode_is_on
from ..step.riders import Rider
from ..step.system import System
from .familiarity import checking
from .grid import Grid, make_grid, positive_number
from .inertia import checked_inertia, with_masses
from .options import Options
from .states import check_state


class Setup(NamedTuple):
    system: System
    grid: Grid

    def start(self, y0: Tensor, as_it_is: bool = False) -> Tensor:
        """The state at the first time: a tensor of our own, on the manifold if the method is."""
        system, grid = self
        y = system.equation.layout.flatten(y0).clone()
        t0 = grid.start_time(y)

        def step_length() -> Tensor:
            dt = next(grid.on_device(grid.clock(0, 1), y))[3] if grid.steps else y.new_zeros(())
            dw = irregular_like(y.new_empty(system.equation.channels)).expand(len(y), -1)
            dw = dw * dt.abs().sqrt()
            drift, noise = system.at(t0, y).coefficients(dw)
            move = system.manifold.projector(t0, y)(drift * dt + noise)
            return move.abs().amax(1, keepdim=True).nan_to_num(0, 0, 0)

        if system.method.projects and not as_it_is:
            y = system.manifold.start(t0, y, step_length)
        return system.pack(y, [rider.start(t0, y) for rider in system.riders])


def prepare(
    sde: Any,
    y0: Tensor,
    ts: Any,
    dt: Any,
    method: Method,
    options: Options,
    names: Mapping[str, str] | None = None,
    channels: int | None = None,
    riders: Sequence[Rider] = (),
) -> Setup:
    """Check a solve from points like `y0`. `channels` is the width of a given Brownian motion."""
    if forward_mode_is_on():
        raise NotImplementedError("Forward-mode autograd is not supported; use `backward`.")
    check_state(y0)
    dtype, y0 = y0.real.dtype, y0.detach()
    capped = options.dt_max is not None and options.dt_max < positive_number(dt, "dt")
    grid = make_grid(ts, options.dt_max if capped else dt, dtype)
    if grid.per_path and grid.knots.shape[1] != len(y0):
        raise ValueError(
            f"`ts` has shape {grid.knots.shape}. It must be 1-D, or have shape (times, batch) with "
            f"a column for each of the {len(y0)} paths."
        )
    build = partial(_build_system, sde, y0, method, options, names, channels, (*riders,))
    with _explaining_errors(y0, grid), unseen_by_checkpoints():
        if grid.dtype != dtype and (not isinstance(ts, Tensor) or y0.is_mps):
            # A network or the device may refuse these wider times.
            with suppress(RuntimeError, TypeError):
                return Setup(build(grid), grid)
            grid = replace(grid, dtype=dtype)
        return Setup(build(grid), grid)


def _build_system(
    sde: Any,
    y0: Tensor,
    method: Method,
    options: Options,
    names: Mapping[str, str] | None,
    channels: int | None,
    riders: tuple[Rider, ...],
    grid: Grid,
) -> System:
    constraint, t0 = find_constraint(sde), grid.start_time(y0)
    inertia = checked_inertia(sde, constraint, method, y0, names, channels)
    channels = channels if inertia is None else y0[0, 0].numel()
    span = grid.time(-1, y0) - t0 if grid.per_path else float(grid.knots[-1] - grid.knots[0])
    equation = Equation(sde, names, t0, y0, channels, grid.direction)
    corrected = method.corrects_drift and options.drift_correction
    times = None if grid.per_path else (grid.knots[0], grid.knots[-1])
    settings = corrected, equation.layout, y0.dtype, times, repr(names)
    with solver_modes(y0.device), checking(sde, settings) as due:
        y = equation.layout.flatten(y0)
        learns = any(x.requires_grad for x in equation.terms(t0, y))
        rest = t0, span, options.projection_iterations, options.projection_tol, not due
        space: Manifold | PhaseSpace
        if inertia is None:
            space = manifold = build_manifold(constraint, equation.layout, y, *rest)
            equation.plan(t0, y, manifold, corrected)
            if due:
                equation.check(t0, y, manifold, span, corrected)
        else:
            q = y0[:, 0]
            weighted = with_masses(constraint, inertia, q)
            manifold = build_manifold(weighted, Layout.of(q), q.flatten(1), *rest)
            space = PhaseSpace(manifold)
    return System(equation, space, space, method, options, learns or manifold.learns, riders)


@contextmanager
def solver_modes(device: torch.device) -> Iterator[None]:
    """Geometry needs autograd and the state's own precision. `Equation` restores autocast."""
    with ExitStack() as stack:
        stack.enter_context(outside_inference_mode())
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        yield


@contextmanager
def _explaining_errors(y0: Tensor, grid: Grid) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError, TypeError) as error:
        if not any(sign in str(error) for sign in ("same dtype", "expected scalar type")):
            if grid.per_path:
                error.add_note(
                    "With times for each path, the equation's `t` is no single number. It has "
                    "shape (batch, 1, …), which broadcasts against `y`."
                )
            raise
        raise ValueError(
            f"The equation mixes dtypes ({error}). `y0` is {y0.dtype}: convert the SDE and the "
            "tensors that it uses with `.to(y0.dtype)`, and give `ts` the same dtype."
        ) from error
