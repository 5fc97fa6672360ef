"""The exact gradient of a solve in O(√steps) memory, by recomputation from checkpoints."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ...geometry.calculus import irregular_like
from ..inputs.preparation import solver_modes
from ..job import Job
from ..randomness import RandomState, borrowed_generators, draws_undone
from .loop import Integrator
from .pullback import pull_back
from .snapshot import Snapshot
from .solve import report, room_for_outputs

# A step's graph is many times larger than a checkpoint, so segments are shorter than √steps.
_GRAPH_TO_STATE = 4
# Each segment has a fixed cost, which would dominate shorter ones.
_SHORTEST_SEGMENT = 8
# Beyond this multiple of rounding, the steps of many paths cannot differ by their route alone.
_ROUTES_DIFFER = 1000
_CANNOT_REPLAY = (
    "sdeint_adjoint could not reproduce the forward pass, so its gradient would be wrong. "
)
_WAS_CHANGED = (
    f"{_CANNOT_REPLAY}Before `backward`, change no tensor of the SDE in place, and no other "
    "attribute or variable that it reads. Draw random numbers only from torch's default "
    "generators, in one thread, and use a `bm` that repeats its increments."
)

Start = Callable[[Tensor], Tensor]


def solve_with_checkpoints(
    job: Job, y0: Tensor, start: Start, parameters: Sequence[Tensor]
) -> Tensor:
    """As `solve`, where `job.state` is `start(y0)`, with gradients for `y0` and `parameters`."""
    record = _Record(job, start, parameters)
    outputs = _Checkpointed.apply(record, y0, *parameters)
    record.note_equation()
    return outputs


class _Checkpointed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, record: "_Record", *inputs: Tensor) -> Tensor:
        ctx.record = record
        ctx.save_for_backward(*inputs)
        return record.forward()

    @staticmethod
    def backward(ctx: Any, cotangents: Tensor) -> Any:
        y0, *_ = ctx.saved_tensors  # Reading them checks that none was changed in place.
        return None, *ctx.record.backward(y0, cotangents)


class _Record:
    """What the forward pass keeps, so that the backward pass can take the same steps again."""

    def __init__(self, job: Job, start: Start, parameters: Sequence[Tensor]) -> None:
        self._job, self._start, self._parameters = job, start, parameters
        steps = job.grid.steps
        length = max(_SHORTEST_SEGMENT, round(math.sqrt(steps / _GRAPH_TO_STATE)))
        self._segments = [*pairwise([*range(0, steps, length), steps])]

    def forward(self) -> Tensor:
        job, state = self._job, self._job.state
        # One allocation: many small ones that outlive their neighbours fragment the heap.
        self._checkpoints = state.new_empty(len(self._segments) + 1, *state.shape)
        self._randomness, outputs = [RandomState(state.device)], room_for_outputs(job)
        outputs[0] = self._checkpoints[0] = state
        integrator = Integrator(job)
        for index, (first, last) in enumerate(self._segments):
            state, _ = integrator.advance(state, first, last, outputs[self._rows(first, last)])
            self._checkpoints[index + 1] = state
            self._randomness.append(RandomState(state.device))
        report(integrator, state)
        self._route = integrator.route_name
        return outputs

    def note_equation(self) -> None:
        """Keep the equation as the forward pass has left it."""
        self._slopes = self._slopes_now() if self._segments and self._parameters else []
        self._snapshot = Snapshot(self._job.system.equation.sde)

    def backward(self, y0: Tensor, cotangents: Tensor) -> Sequence[Tensor | None]:
        higher_order = torch.is_grad_enabled()
        with solver_modes(y0.device), torch.enable_grad(), self._snapshot.in_place():
            if self._slopes and self._snapshot.is_stale() and self._slopes_differ():
                raise RuntimeError(_WAS_CHANGED)
            still = self._randomness[0].equals(self._randomness[-1])
            # The generators may have moved for another thread, or for code that draws only later.
            for redraw in [False] if still else [True] if self._draws() else [False, True]:
                with ExitStack() as stack:
                    if redraw:
                        stack.enter_context(borrowed_generators(y0.device))
                    gradients = self._replay(y0, cotangents, higher_order, redraw)
                if gradients is not None:
                    break
            else:
                raise RuntimeError(_WAS_CHANGED)
        pairs = zip(self._slopes, gradients[1:], strict=False)
        if any(slope is not None and x is None for slope, x in pairs):
            raise RuntimeError(
                f"{_CANNOT_REPLAY}One of `adjoint_params` was replaced by another tensor before "
                "`backward`, as `functional_call` does. Register its module on the SDE."
            )
        return gradients

    def _replay(
        self, y0: Tensor, cotangents: Tensor, higher_order: bool, redraw: bool
    ) -> list[Tensor | None] | None:
        """The gradients of `y0` and of the parameters, or None if the steps come out otherwise."""
        # A gradient with a graph of its own needs the whole solve at once.
        whole = higher_order or not self._segments
        segments = [(0, self._job.grid.steps)] if whole else self._segments
        flowing: Any = torch.zeros_like(cotangents[0])
        totals: list[Tensor | None] = [None] * len(self._parameters)
        state = self._job.state.detach().requires_grad_()
        integrator, expected = Integrator(replace(self._job, state=state)), self._checkpoints[-1]
        for index, (first, last) in reversed(list(enumerate(segments))):
            source = self._checkpoints[index] if index else y0
            tracked = higher_order and source.requires_grad
            source = source.view_as(source) if tracked else source.detach().requires_grad_()
            start = source if index else self._start(source)
            if redraw:
                self._randomness[index].restore()
            seeds = cotangents[self._rows(first, last)]
            state, outputs = integrator.advance(start, first, last, torch.empty_like(seeds))
            if not self._agrees(state.detach(), expected, index, last, redraw):
                return None
            pairs: list[Any] = [(state, flowing), (outputs, seeds)]
            pairs += [] if index else [(start, cotangents[0])]
            flowing, *gradients = pull_back(pairs, [source, *self._parameters], higher_order)
            del state, outputs, pairs
            totals, expected = [*map(_sum, totals, gradients)], self._checkpoints[index]
        return [flowing, *totals]

    @torch.no_grad()
    def _agrees(self, found: Tensor, expected: Tensor, index: int, last: int, redraw: bool) -> bool:
        """Whether every path of the segment from the checkpoint `index` ends where it did."""
        start = self._checkpoints[index]
        if not self._differing(found, start, expected, 1).any():
            return True
        if self._differing(found, start, expected, _ROUTES_DIFFER).sum() > max(1, len(start) / 4):
            return False
        # The rounding of another route can tip a rare path another way, so ask the first route.
        choice: Any = {"eager": False, "interpreted": "auto"}.get(self._route, True)
        system = replace(
            self._job.system, options=replace(self._job.system.options, compile=choice)
        )
        again = Integrator(replace(self._job, system=system))
        if redraw:
            self._randomness[index].restore()
        first = self._segments[index][0]
        found, _ = again.advance(start, first, last, None)
        tipped = 0 if again.route_name == self._route else len(start) // 100
        return int(self._differing(found, start, expected, 1).sum()) <= tipped

    def _differing(self, found: Tensor, start: Tensor, expected: Tensor, slack: float) -> Tensor:
        """The paths whose point or cargo is off by more than `slack` times its rounding."""
        eps, differing = torch.finfo(start.dtype).eps, found[:, 0].isnan() != expected[:, 0].isnan()
        parts = map(self._job.system.unpack, (found, start, expected))
        for now, before, then in zip(*parts, strict=True):
            allowed = eps**0.5 * (then - before).abs().amax(1) + 100 * eps * then.abs().amax(1)
            differing |= (now - then).abs().amax(1) > slack * allowed
        return differing

    def _slopes_now(self) -> Sequence[Tensor | None]:
        """The gradient of a fixed mixture of the equation's terms at the start, by parameter."""
        pairs = [(x, irregular_like(x)) for x in self._job.probe()[1] if x.requires_grad]
        return pull_back(pairs, self._parameters)

    def _slopes_differ(self) -> bool:
        """Behind a layer of zeros, a change moves no path, but it does change the gradient."""
        if self._draws():
            return False
        for then, now in zip(self._slopes, self._slopes_now(), strict=True):
            if then is not None and now is not None:
                then, now = then.to_dense(), now.to_dense()
                if (now - then).norm() > torch.finfo(then.dtype).eps ** 0.5 * then.norm():
                    return True
        return False

    def _draws(self) -> bool:
        """Whether the user's code is seen to draw, at the start or at the end."""
        job = self._job
        with torch.no_grad(), draws_undone(job.state.device) as watch:
            for end in (0, -1):
                t = job.grid.time(end, job.state)
                job.system.user_code(self._checkpoints[end], job.example_noise(), t)
        return watch.drew

    def _rows(self, first: int, last: int) -> slice:
        return slice(self._job.grid.outputs_by(first) + 1, self._job.grid.outputs_by(last) + 1)


def _sum(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    return b if a is None else a if b is None else a + b
