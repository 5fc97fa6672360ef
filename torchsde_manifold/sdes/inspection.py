"""What a solve checks before it relies on the derivative of a diffusion."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from ..errors import warn
from ..geometry.calculus import record
from ..geometry.inspection import autograd_misses_part, couples_paths, nudge, probe_batch
from ..geometry.manifold import Manifold
from .functions import Functions
from .jumps import Blindspots, find_unseen_change

_PILOT_PATHS = 64
_PILOT_STEPS = 6
_MOST_ROUNDS = 4


@torch.no_grad()
def inspect_diffusion(
    functions: Functions, t: Tensor, y: Tensor, manifold: Manifold, duration: float | Tensor
) -> None:
    """Refuse what is wrong at the start, and warn of what the paths are likely to meet later.

    `duration` is negative for decreasing times.
    """

    def values(points: Tensor) -> Tensor:
        return functions.drift_and_matrix(t, points)[1].values.flatten(1)

    few = y if t.dim() else probe_batch(values, y)
    nearby, blindspots = few + nudge(few, 1e-3), Blindspots()
    if couples_paths(partial(blindspots.watch, values), nearby):
        raise _unknown_derivative("couples paths")
    if autograd_misses_part(values, nearby):
        raise _unknown_derivative("is partly detached from autograd")
    fault = None
    if blindspots.found and functions.autocast is None:
        # The pilot's paths are crude, and may go where the equation raises.
        with suppress(Exception):
            if _needs_survey(lambda x: functions.matrix(t, x).values, nearby):
                fault = _survey(functions, t, y, manifold, duration)
    if fault:
        euler = " For an Itô SDE without a constraint, 'cep' needs no derivative."
        warn(
            f"The diffusion {fault} within reach of the paths. The Itô conversion and the "
            "correction of 'cep' need its derivative, so paths that get there gain a false drift. "
            "Compute it from `y` with continuous torch operations, or write the SDE in "
            f"Stratonovich form and use 'cmp'.{euler * (not manifold.count)}"
        )


def _unknown_derivative(fault: str) -> ValueError:
    return ValueError(
        f"The diffusion {fault}, so its derivative is unknown. An Itô SDE needs that derivative, "
        "and so does 'cep'. Write the SDE in Stratonovich form and use 'cmp'."
    )


def _needs_survey(diffusion: Callable[[Tensor], Tensor], y: Tensor) -> bool:
    """Whether the blind spot is the diffusion's own. A random one would seem to jump everywhere."""
    blindspots = Blindspots()
    (values,) = record(lambda x: (blindspots.watch(diffusion, x),), y).outputs
    return blindspots.found and torch.allclose(values, diffusion(y), equal_nan=True)


def _survey(
    functions: Functions, t: Tensor, y: Tensor, manifold: Manifold, duration: float | Tensor
) -> str | None:
    generator = torch.Generator("cpu").manual_seed(0)
    start = y[torch.arange(_PILOT_PATHS, device=y.device) * len(y) // _PILOT_PATHS]
    try:
        manifold.value(t, start), functions.drift_and_matrix(t, start)
    except Exception:  # The equation holds a tensor for each path.
        start = y
    start = y if t.dim() else start
    for _ in range(min(_MOST_ROUNDS, -(-_PILOT_PATHS // len(start)))):
        end = _pilot(functions, t, start, manifold, duration, generator)
        if fault := find_unseen_change(partial(functions.matrix, t + duration / 2), start, end):
            return fault
    return None


def _pilot(
    functions: Functions,
    t: Tensor,
    y: Tensor,
    manifold: Manifold,
    duration: float | Tensor,
    generator: torch.Generator,
) -> Tensor:
    """Roughly where paths from `y` end, by a few long Euler steps, damped for a stiff drift."""
    dt = torch.as_tensor(duration / _PILOT_STEPS).to(y)
    shape = _PILOT_STEPS, len(y), functions.channels
    for dw in torch.randn(shape, generator=generator, device="cpu").to(y):
        drift, noise = functions.drift_and_product(t, y, dw * dt.abs().sqrt())
        move = drift * dt + noise
        change = functions.drift_and_product(t, y + move, dw)[0] - drift
        stiffness = -(change * move * dt).sum(1, True) / move.square().sum(1, True)
        damping = 1 / (1 + stiffness.nan_to_num(0).clamp_min(0))
        following = y + manifold.projector(t, y)(drift * dt * damping + noise * damping.sqrt())
        t = t + duration / _PILOT_STEPS
        following = manifold.newton_steps(t, following, 2 if manifold.count else 0)
        y = torch.where(following.isfinite().all(1, keepdim=True), following, y)
    return y
