"""The exact gradient of a solve in O(√steps) memory, by recomputation from checkpoints."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from .loop import Integrator
from .preparation import solver_modes
from .randomness import RandomState, borrowed_generators
from .routes import Job
from .solve import report, room_for_outputs

# A step's graph is many times larger than a checkpoint, so segments are shorter than √steps.
_GRAPH_TO_STATE = 16


def solve_with_checkpoints(
    job: Job, state: Tensor, logqp: bool, parameters: Sequence[Tensor]
) -> Tensor:
    """As `solve`, with gradients for `state` and `parameters` only."""
    return _Checkpointed.apply(job, logqp, state, *parameters)


class _Checkpointed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: Job, logqp: bool, state: Tensor, *parameters: Tensor) -> Tensor:
        grid, y = job.grid, state.detach()
        length = max(1, round(math.sqrt(grid.steps / _GRAPH_TO_STATE)))
        ctx.job, ctx.logqp, ctx.segments = (
            job,
            logqp,
            [*pairwise([*range(0, grid.steps, length), grid.steps])],
        )
        ctx.save_for_backward(state, *parameters)
        # One allocation: many small ones that outlive their neighbours fragment the heap.
        ctx.checkpoints, ctx.randomness = y.new_empty(len(ctx.segments) + 1, *y.shape), []
        ys = room_for_outputs(job, y)
        ys[0] = ctx.checkpoints[0] = y
        integrator = Integrator(job, logqp)
        for index, (first, last) in enumerate(ctx.segments):
            ctx.randomness.append(RandomState(y.device))
            y, _ = integrator.advance(y, first, last, ys[_rows(job, first, last)])
            ctx.checkpoints[index + 1] = y
        report(integrator, y)
        return ys

    @staticmethod
    def backward(ctx: Any, cotangents: Tensor) -> Any:
        state, *parameters = ctx.saved_tensors
        job, higher_order = ctx.job, torch.is_grad_enabled()
        segments = list(enumerate(ctx.segments))
        if higher_order and segments:  # A gradient with a graph needs the whole solve at once.
            segments = [(0, (0, job.grid.steps))]
        flowing = torch.zeros_like(state)
        totals: list[Tensor | None] = [None] * len(parameters)
        with solver_modes(state.device), torch.enable_grad(), borrowed_generators(state.device):
            integrator = Integrator(replace(job, one_by_one=True), ctx.logqp)
            end = len(ctx.segments)
            for index, (first, last) in reversed(segments):
                ctx.randomness[index].restore()
                tracked = higher_order and state.requires_grad
                start = (
                    state.view_as(state)
                    if tracked
                    else ctx.checkpoints[index].clone().requires_grad_()
                )
                seeds = cotangents[_rows(job, first, last)]
                y, outputs = integrator.advance(start, first, last, torch.empty_like(seeds))
                _check_replay(y.detach(), ctx.checkpoints[index], ctx.checkpoints[end])
                end = index
                assert outputs is not None
                with _stopping_at([start, *parameters]):
                    flowing, *gradients = torch.autograd.grad(
                        (y, outputs) if len(seeds) else y,
                        (start, *parameters),
                        (flowing, seeds) if len(seeds) else flowing,
                        retain_graph=True,  # Parts of the graph, made before the solve, are shared.
                        create_graph=higher_order,
                        allow_unused=True,
                    )
                del y, outputs
                totals = [
                    b if a is None else a if b is None else a + b
                    for a, b in zip(totals, gradients, strict=True)
                ]
        return None, None, flowing + cotangents[0], *totals


def _rows(job: Job, first: int, last: int) -> slice:
    return slice(job.grid.outputs_by(first) + 1, job.grid.outputs_by(last) + 1)


@contextmanager
def _stopping_at(tensors: Sequence[Tensor]) -> Iterator[None]:
    """Keep gradients from passing through one of `tensors` to another, such as from a context to
    its encoder's weights. The outer backward pass takes them that way, and must not do so twice.
    """

    def blocker(position: int) -> Any:
        return lambda grads: tuple(
            torch.zeros_like(grad) if i == position and grad is not None else grad
            for i, grad in enumerate(grads)
        )

    hooks = [x.grad_fn.register_prehook(blocker(x.output_nr)) for x in tensors if x.grad_fn]
    try:
        yield
    finally:
        for hook in hooks:
            hook.remove()


def _check_replay(replayed: Tensor, start: Tensor, expected: Tensor) -> None:
    rounding = 1000 * torch.finfo(start.dtype).eps * expected.abs().amax(1)
    allowed = 1e-3 * (expected - start).abs().amax(1) + rounding
    # Rounding can tip a rare path another way; a changed equation moves many.
    if ((replayed - expected).abs().amax(1) > allowed).to(start.dtype).mean() > 0.25:
        raise RuntimeError(
            "sdeint_adjoint could not reproduce the forward pass, so its gradient would be wrong. "
            "The SDE must not change before `backward`: keep its context, mode and attributes, "
            "draw random numbers only from torch's default generators, and use a `bm` that "
            "repeats its increments."
        )
