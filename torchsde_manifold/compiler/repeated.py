"""Many steps of a function in one launch, and their gradient in another."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..torch_internals import has_data
from .backends import Kernel, Launch
from .backends.evaluator import Evaluator
from .backends.libraries import TORCH
from .graph.nodes import Node
from .graph.program import Program
from .kernels import Backward, Fused, Lowered, Sketch
from .tracing.lookups import Feed, Lookups

_extending_a_graph = threading.Lock()
_scans: "WeakKeyDictionary[Lowered, _Scans]" = WeakKeyDictionary()


class Repeated(Fused):
    """`function(state, *inputs)` gives the next state, and a result that needs no gradient.

    Each input is new at every step: a tensor `(batch, k)`, or a 0-dim one that all paths share.
    Only the states are kept for the backward pass, which computes each step again.
    """

    def __init__(
        self,
        function: Callable[..., Sequence[Tensor]],
        examples: Sequence[Tensor],
        sketch: Sketch,
        lookups: Lookups,
    ) -> None:
        super().__init__(function, examples, sketch, lookups=lookups)
        if self._lowered not in _scans:
            stepped = tuple(range(1, sum(x.dim() > 0 for x in examples)))
            _scans[self._lowered] = _Scans(self._lowered, stepped)
        self.kernel = _scans[self._lowered].forward

    def run(
        self, state: Tensor, inputs: Sequence[Tensor], clock: Tensor, feed: Feed
    ) -> tuple[Tensor, Tensor]:
        """Both results of every step. Each input has a row for each row of the shared `clock`."""
        tensors = feed.among([state, *inputs, *self._captured])
        return _ScanFunction.apply(self._lowered, clock, self._parameters, *tensors)


class _Scans:
    """The program of one step as a scan, and its gradient as scans from the last step back."""

    def __init__(self, lowered: Lowered, stepped: tuple[int, ...]) -> None:
        step = lowered.forward.program
        program = replace(step, carried={0: step.outputs[0]}, stepped=(*stepped, *step.stepped))
        self.forward = type(lowered.forward)(program)
        self._backward: dict[tuple[int, ...], Backward] = {}

    def backward(self, gradient: Program, wanted: tuple[int, ...]) -> Backward:
        """The kernel for the gradients of the first state, of the `wanted` inputs and the totals.

        Its inputs are the step's, the cotangent of the last state, that of the other result, that
        of the state before each step, and a running sum for each wanted input that is not stepped.
        """
        with _extending_a_graph:
            if wanted not in self._backward:
                self._backward[wanted] = Backward(self.forward, self._reversed(gradient, wanted))
        return self._backward[wanted]

    def _reversed(self, gradient: Program, wanted: tuple[int, ...]) -> Program:
        graph, inputs, stepped = gradient.graph, [*gradient.inputs], self.forward.program.stepped
        last_state, earlier_states = len(inputs) - 2, len(inputs)

        def plus_new_input(nodes: list[Node]) -> list[Node]:
            places = ((len(inputs), j) for j in range(len(nodes)))
            inputs.append([graph.leaf("column", graph.real, place, True, True) for place in places])
            return [leaf + node for leaf, node in zip(inputs[-1], nodes, strict=True)]

        carried = {last_state: plus_new_input(gradient.outputs[0])}
        for slot in wanted:
            if slot not in stepped:
                sums = plus_new_input(gradient.outputs[slot])
                carried[len(inputs) - 1] = sums
        outputs = [gradient.outputs[slot] for slot in wanted if slot in stepped]
        changing = 0, *stepped, earlier_states
        return replace(gradient, inputs=inputs, outputs=outputs, carried=carried, stepped=changing)


class _ScanFunction(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, lowered: Lowered, clock: Tensor, *tensors: Tensor) -> Any:
        parameters, *inputs = tensors
        ctx.lowered, ctx.scans, ctx.clock = lowered, _scans[lowered], clock
        states, others, _ = _launch(ctx.scans.forward, inputs, parameters, clock)
        ctx.save_for_backward(*tensors, states)
        ctx.mark_non_differentiable(others)
        return states, others

    @staticmethod
    def backward(ctx: Any, cotangents: Tensor, unused: Tensor) -> Any:
        parameters, first, *inputs, states = ctx.saved_tensors
        stepped = ctx.scans.forward.program.stepped
        wanted = tuple(slot for slot, needed in enumerate(ctx.needs_input_grad[4:], 1) if needed)
        summed = [slot for slot in wanted if slot not in stepped]
        arrays = [
            torch.cat([first[None], states[:-1]]).flip(0),
            *(x.flip(0) if slot in stepped else x for slot, x in enumerate(inputs, 1)),
            cotangents[-1],
            first.new_zeros(()).expand(unused.shape[1:]),
            torch.cat([torch.zeros_like(cotangents[:1]), cotangents[:-1]]).flip(0),
            *(first.new_zeros(()).expand_as(inputs[slot - 1]) for slot in summed),
        ]
        backward, clock = ctx.scans.backward(ctx.lowered.gradient, wanted), ctx.clock.flip(0)
        plain = not torch.is_grad_enabled() and has_data(cotangents)  # Under `vmap` it has none.
        if kernel := plain and backward.kernel():
            results = _launch(kernel, arrays, parameters, clock)
        else:
            launch = Launch(arrays, len(first), parameters, clock.flatten(), range(len(clock)))
            results = Evaluator(backward.program, TORCH).results(launch)
        found = iter(results)
        gradients = {slot: next(found).flip(0) for slot in wanted if slot in stepped}
        gradients |= {slot: next(found)[0] for slot in (0, *summed)}
        return None, None, next(found, None), *map(gradients.get, range(1 + len(inputs)))


def _launch(
    kernel: Kernel, inputs: Sequence[Tensor], parameters: Tensor, clock: Tensor
) -> list[Tensor]:
    """As `Evaluator.results`, with every step stored."""
    program, steps, paths = kernel.program, len(clock), inputs[0].shape[-2]
    results = [inputs[0].new_empty(steps, paths, len(nodes)) for nodes in program.outputs]
    results += [inputs[0].new_empty(1, paths, len(nodes)) for nodes in program.carried.values()]
    arrays = [*(x.resolve_neg() for x in inputs), *results]
    totals = kernel.run(Launch(arrays, paths, parameters, clock.flatten(), range(steps)))
    return results if totals is None else [*results, totals]
