"""The exact gradient of a solve in O(√steps) memory, by recomputation from checkpoints."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ..inputs.preparation import solver_modes
from ..job import Job
from ..randomness import RandomState, borrowed_generators
from .loop import Integrator
from .solve import report, room_for_outputs

# A step's graph is many times larger than a checkpoint, so segments are shorter than √steps.
_GRAPH_TO_STATE = 4
# Each segment has a fixed cost, which would dominate shorter ones.
_SHORTEST_SEGMENT = 8

Prepare = Callable[[Tensor], Tensor]


def solve_with_checkpoints(
    job: Job, y0: Tensor, prepare: Prepare, parameters: Sequence[Tensor]
) -> Tensor:
    """As `solve` from `prepare(y0)`, with gradients for `y0` and `parameters` only."""
    return _Checkpointed.apply(job, prepare, y0, *parameters)


class _Checkpointed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: Job, prepare: Prepare, *inputs: Tensor) -> Tensor:
        steps, y = job.grid.steps, job.state
        length = max(_SHORTEST_SEGMENT, round(math.sqrt(steps / _GRAPH_TO_STATE)))
        ctx.job, ctx.prepare = job, prepare
        ctx.segments = [*pairwise([*range(0, steps, length), steps])]
        ctx.save_for_backward(*inputs)
        # One allocation: many small ones that outlive their neighbours fragment the heap.
        ctx.checkpoints, ctx.randomness = y.new_empty(len(ctx.segments) + 1, *y.shape), []
        ys = room_for_outputs(job)
        ys[0] = ctx.checkpoints[0] = y
        integrator = Integrator(job)
        for index, (first, last) in enumerate(ctx.segments):
            ctx.randomness.append(RandomState(y.device))
            y, _ = integrator.advance(y, first, last, ys[_rows(job, first, last)])
            ctx.checkpoints[index + 1] = y
        report(integrator, y)
        return ys

    @staticmethod
    def backward(ctx: Any, cotangents: Tensor) -> Any:
        y0, *parameters = ctx.saved_tensors
        job, higher_order = ctx.job, torch.is_grad_enabled()
        # A gradient with a graph of its own needs the whole solve at once.
        segments = [(0, job.grid.steps)] if higher_order or not ctx.segments else ctx.segments
        flowing, expected = torch.zeros_like(cotangents[0]), ctx.checkpoints[-1]
        totals: list[Tensor | None] = [None] * len(parameters)
        with solver_modes(y0.device), torch.enable_grad(), borrowed_generators(y0.device):
            integrator = Integrator(replace(job, one_by_one=True))
            for index, (first, last) in reversed(list(enumerate(segments))):
                source = ctx.checkpoints[index] if index else y0
                tracked = higher_order and source.requires_grad
                source = source.view_as(source) if tracked else source.detach().requires_grad_()
                start = source if index else ctx.prepare(source)
                if ctx.randomness:
                    ctx.randomness[index].restore()
                seeds = cotangents[_rows(job, first, last)]
                y, outputs = integrator.advance(start, first, last, torch.empty_like(seeds))
                _check_replay(y.detach(), ctx.checkpoints[index], expected)
                pairs: list[Any] = [(y, flowing)]
                pairs += [(outputs, seeds)] if len(seeds) else []
                pairs += [] if index else [(start, cotangents[0])]
                flowing, *gradients = _pull_back(pairs, [source, *parameters], higher_order)
                del y, outputs, pairs
                totals, expected = [*map(_sum, totals, gradients)], ctx.checkpoints[index]
        return None, None, flowing, *totals


def _pull_back(
    pairs: Sequence[tuple[Tensor, Tensor]], inputs: Sequence[Tensor], create_graph: bool
) -> tuple[Tensor, ...]:
    outputs, seeds = zip(*pairs, strict=True)
    with _stopping_at(inputs):
        # The graph is retained because parts of it, made before the solve, serve every segment.
        return torch.autograd.grad(outputs, inputs, seeds, True, create_graph, allow_unused=True)


def _sum(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    return b if a is None else a if b is None else a + b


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
