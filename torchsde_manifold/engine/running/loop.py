"""The stepping loop: takes a batch through a range of steps, and looks out for failed paths."""

import math

import torch
from torch import Tensor

from ...errors import ProjectionError
from ..inputs.states import failed_paths, is_finite
from ..job import Job
from ..routes.choice import choose_route
from ..routes.divergence import Divergence
from ..routes.route import Outputs, route_name
from .failure import explain

# A check for NaN makes the host wait.
_STEPS_PER_CHECK = 8


class Integrator:
    """Steps of one job. `noise` may be replaced, to run other paths through the same kernel."""

    def __init__(self, job: Job) -> None:
        self.job, self.route, self.noise = job, choose_route(job), job.noise
        self.route_name, self.divergence = route_name(self.route), Divergence()

    def advance(
        self, state: Tensor, first: int, last: int, out: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """Take the steps from `first` up to `last`.

        Args:
            out: Room for what is stored at the output times in this range, or None to store
                nothing.

        Returns:
            The last state, and the outputs: `out` itself unless they need gradients.
        """
        outputs, healthy = Outputs(out, self.divergence), (first, state)
        # A fixed number of iterations needs no synchronisation, so it gets none until the end.
        often = self.job.system.checks_projection
        for step, state in self.route.run(self.noise, state, first, last, outputs):  # noqa: B020
            due = step == last or (often and step - healthy[0] >= _STEPS_PER_CHECK)
            if due and not self.job.masks_failures:
                if not (math.isfinite(self.divergence.read_with(state)) or is_finite(state)):
                    raise self._locate_failure(*healthy, step, state)
                healthy = step, state
        if first < last == self.job.grid.steps and self.job.system.riders:
            state = self._close(state, outputs)
        return state, outputs.result()

    def _close(self, state: Tensor, outputs: Outputs) -> Tensor:
        job = self.job
        closed = job.system.close(job.grid.time(-1, state), state)
        if closed is not state:
            if not is_finite(closed):
                raise explain(job, self.noise, state, job.grid.steps - 1, failed_paths(closed))
            if outputs.room is not None:
                outputs.replace_last(closed)
        return closed

    @torch.no_grad()
    def _locate_failure(
        self, first: int, state: Tensor, last: int, spoilt: Tensor
    ) -> ProjectionError:
        """Go over the steps again, one at a time, to find the first that fails."""
        state, failed = state.detach(), failed_paths(spoilt)
        for step in range(first, last):
            ((_, following),) = self.route.run(self.noise, state, step, step + 1, Outputs(None))
            if not is_finite(following):
                failed = failed_paths(following)
                break
            state = following
        return explain(self.job, self.noise, state, step, failed)
