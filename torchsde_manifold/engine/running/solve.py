"""A whole solve that keeps every path, as `sdeint` does."""

import torch
from torch import Tensor

from ...errors import list_indices, warn
from ...geometry.memory import require_memory
from ..inputs.states import failed_paths, is_finite
from ..job import Job
from ..routes.divergence import warn_if_diverged
from .loop import Integrator


def solve(job: Job) -> Tensor:
    """The state at every output time, the first included."""
    state, ys, integrator = job.state, room_for_outputs(job), Integrator(job)
    room = ys[1:]
    last, outputs = integrator.advance(state, 0, job.grid.steps, room)
    report(integrator, last)
    assert outputs is not None
    if outputs is not room or state.requires_grad:
        return torch.cat([state[None], outputs])
    ys[0] = state
    return ys


def room_for_outputs(job: Job) -> Tensor:
    state = job.state
    shape = (len(job.grid.outputs) + 1, *state.shape)
    require_memory(
        shape[0] * state.numel() * state.element_size(),
        state.device,
        f"An output of shape {shape}",
        "Ask for fewer output times, or keep only averages with `torchsde_manifold.simulate`.",
    )
    return state.new_empty(shape)


def report(integrator: Integrator, last: Tensor) -> None:
    warn_if_diverged(*integrator.divergence())
    if integrator.job.masks_failures and not is_finite(last):
        failed = failed_paths(last).nonzero().flatten().tolist()
        warn(
            f"{len(failed)} of {len(last)} paths failed, and are NaN from then on: indices "
            f"{list_indices(failed)}. A smaller `dt` may help; options={{'on_failure': 'raise'}} "
            "gives the likely cause."
        )
