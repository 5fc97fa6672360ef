"""Checks the inputs of a solve, and builds its system and starting state."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from ...errors import list_indices
from ...geometry.calculus import irregular_like, outside_inference_mode
from ...geometry.inspection import inspect_constraint, probe_batch
from ...geometry.linearization import RowPlan
from ...geometry.manifold import Manifold
from ...geometry.projection import default_tolerance
from ...geometry.states import as_real, check_dtype
from ...sdes.equation import Equation
from ...torch_internals import forward_mode_is_on
from ..step.system import System
from .grid import Grid
from .options import Options

_MANY_PATHS = 4096


@contextmanager
def solver_modes(device: torch.device) -> Iterator[None]:
    """Geometry needs autograd and the state's own precision. `Equation` restores autocast."""
    with ExitStack() as stack:
        stack.enter_context(outside_inference_mode())
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        yield


def check_state(y0: Tensor) -> None:
    check_dtype(y0, "y0")
    if y0.dim() != 2 or not y0.numel():
        cure = "`y0.expand(batch, -1)`" if y0.dim() == 1 else "`y0.flatten(1)` for matrices"
        raise ValueError(
            f"`y0` must be 2-dimensional, of shape (batch, n), and not empty, but has shape "
            f"{tuple(y0.shape)}. Use {cure}."
        )
    if not is_finite(y0):
        rows = failed_paths(y0).nonzero().flatten().tolist()
        raise ValueError(f"`y0` holds NaN or infinity, in rows {list_indices(rows)}.")


def is_finite(y: Tensor) -> bool:
    # The sum is several times quicker, and only overflow makes it wrong.
    return bool(y.detach().sum().isfinite() or y.isfinite().all())


def failed_paths(y: Tensor) -> Tensor:
    """A mask of shape (batch,). NaN or infinity in any coordinate marks a path."""
    return ~y.isfinite().all(1)


def build_system(
    sde: Any,
    y0: Tensor,
    grid: Grid,
    method: str,
    options: Options,
    names: Mapping[str, str] | None = None,
    channels: int | None = None,
) -> System:
    if forward_mode_is_on():
        raise NotImplementedError("Forward-mode autograd is not supported; use `backward`.")
    t0 = start_time(grid, y0)
    with _explaining_mixed_dtypes(y0):
        equation = Equation(sde, names, t0, y0.detach(), channels)
        with solver_modes(y0.device):
            y = as_real(y0.detach())
            terms = equation.terms(t0, y)
            constraint, span = equation.constraint, float(grid.knots[-1] - grid.knots[0])
            few = probe_batch(lambda points: constraint._evaluate(points, t0), y)
            value = constraint._evaluate(few, t0)
            count, learns = value.shape[1], any(x.requires_grad for x in (*terms, value))
            plan = inspect_constraint(constraint, few, t0, span) if count else RowPlan()
            tol = max(options.projection_tol or 0, default_tolerance(y.dtype))
            manifold = Manifold(constraint, count, plan, options.projection_iterations, tol)
            system = System(equation, manifold, manifold, method, options, learns)
            equation.check_differentiable(t0, y, system.corrects_drift)
    return system


def starting_state(system: System, grid: Grid, y0: Tensor, as_it_is: bool = False) -> Tensor:
    """The real state at the first time: a tensor of our own, on the manifold unless 'tmp'."""
    y, t0 = as_real(y0).clone(), start_time(grid, y0)
    if as_it_is or system.method == "tmp":
        return y

    def step_length() -> Tensor:
        dt = float(grid.clock(0, 1)[0, 3]) if grid.steps else 0.0
        dw = irregular_like(y.new_empty(system.equation.channels)).expand(len(y), -1) * dt**0.5
        drift, noise = system.equation.coefficients(t0, y, dw)
        move = system.manifold.projector(t0, y)(drift * dt + noise)
        return move.abs().amax(1, keepdim=True).nan_to_num(0, 0, 0)

    if len(y) > _MANY_PATHS and _is_one_exact_point(system.manifold, t0, y):
        return y
    return system.manifold.start(t0, y, step_length)


def _is_one_exact_point(manifold: Manifold, t: Tensor, y: Tensor) -> bool:
    """Large ensembles mostly start from one point, and then a few rows can vouch for all."""
    if y.requires_grad or not torch.equal(y[1:], y[:-1]):
        return False
    few = probe_batch(lambda points: manifold.constraint._evaluate(points, t), y)
    with suppress(ValueError):
        return manifold.start(t, few, lambda: few[:, :1] * 0) is few
    return False


def start_time(grid: Grid, like: Tensor) -> Tensor:
    with outside_inference_mode():
        return torch.tensor(grid.knots[0], dtype=grid.dtype, device=like.device)


@contextmanager
def _explaining_mixed_dtypes(y0: Tensor) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if not any(sign in str(error) for sign in ("same dtype", "expected scalar type")):
            raise
        raise ValueError(
            f"The equation mixes dtypes ({error}). `y0` is {y0.dtype}: convert the SDE and the "
            "tensors that it uses with `.to(y0.dtype)`, and give `ts` the same dtype."
        ) from error
