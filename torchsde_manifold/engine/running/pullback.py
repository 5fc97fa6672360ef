"""A backward pass within a backward pass, which leaves the rest of the work to the outer one."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

_muting = threading.RLock()


def pull_back(
    pairs: Sequence[tuple[Tensor, Tensor]], inputs: Sequence[Tensor], create_graph: bool = False
) -> Sequence[Tensor | None]:
    """The gradients of `inputs`, from pairs of a result and its cotangent."""
    pairs = [pair for pair in pairs if pair[0].requires_grad]
    if not pairs:
        return [None] * len(inputs)
    outputs, seeds = zip(*pairs, strict=True)
    with ExitStack() as stack:
        for x in inputs:
            if x.grad_fn is not None:
                stack.enter_context(_stopping_at(x))
            if x._backward_hooks:
                stack.enter_context(_without_hooks(x))
        # The graph is retained because parts of it, made before the solve, serve every segment.
        return torch.autograd.grad(outputs, inputs, seeds, True, create_graph, allow_unused=True)


@contextmanager
def _stopping_at(x: Tensor) -> Iterator[None]:
    """Keep gradients from passing through `x`, such as from a context to its encoder's weights."""

    def block(gradients: Any) -> Any:
        return tuple(None if i == x.output_nr else each for i, each in enumerate(gradients))

    assert x.grad_fn is not None
    hook, retained = x.grad_fn.register_prehook(block), x.grad if x.retains_grad else None
    try:
        yield
    finally:
        hook.remove()
        if x.retains_grad:
            x.grad = retained


@contextmanager
def _without_hooks(x: Tensor) -> Iterator[None]:
    """A hook is for the whole gradient, which only the outer pass has."""
    table: Any = x._backward_hooks
    with _muting:
        hooks = dict(table)
        table.clear()
        try:
            yield
        finally:
            table.update(hooks)
