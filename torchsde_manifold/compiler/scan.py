"""Many steps of a function in one launch, with its random numbers drawn inside the kernel."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .backends import Launch
from .draws import Counters, Draws
from .forms import Form
from .graph.program import Program
from .kernels import Sketch, lower
from .tracing.lookups import Feed, Lookups

# (state, random numbers, *clock) -> (the next state, a count of shape (batch, 1), what is stored)
Body = Callable[..., Sequence[Tensor]]


class Scan:
    """Repeats `body` on states shaped like `like`, without gradients.

    Args:
        clock: An example of each time that a step gets: all 0-dim, or all (batch, 1).
        noise: What the kernel draws, or the number of columns that the caller supplies instead.

    Raises:
        CannotFuseError: If the kernel would not do what the function does.
    """

    def __init__(
        self,
        body: Body,
        like: Tensor,
        clock: Sequence[Tensor],
        noise: Draws | int,
        sketch: Sketch,
        form: Form,
        lookups: Lookups,
    ) -> None:
        tracer = form.tracer(like, differentiable=False)
        graph = tracer.scope.graph
        state, count = (tracer.path_input((size,), like.dtype) for size in (like.shape[1], 1))

        def per_path(cells: Any) -> Tensor:
            return tracer.per_path(np.array([cells]), like.dtype)

        if isinstance(noise, Draws):
            # The sketch is traced at every call, so it gets stand-ins for the long generator.
            dw = per_path(form.stand_ins(graph, noise.width))
        else:
            dw = tracer.path_input((noise,), like.dtype)

        times = [tracer.time_input(*entry) for entry in enumerate(clock)]
        stepped = tuple(range(2, len(tracer.scope.inputs)))

        def trace() -> Program:
            drawn = per_path(form.increments(graph, *noise)) if isinstance(noise, Draws) else dw
            following, counted, stored = body(state, drawn, *times)
            if stored.dtype != like.dtype:
                tracer.refuse("they are more precise than the state")
            carried = {0: tracer.nodes(following), 1: tracer.nodes(count + counted)}
            outputs = [tracer.nodes(stored)]
            changing = *stepped, *lookups.slots
            return Program(
                graph, tracer.scope.inputs, outputs, carried, stepped=changing, sampled=(1,)
            )

        sketch = Sketch(("scan", noise, sketch.settings), sketch.user_code, sketch.derived)
        self.kernel = lower(tracer, (state, dw, *times), sketch, trace, form, lookups).forward
        self.needs_gradient = tracer.scope.needs_gradient
        self._captured, self._parameters = tracer.scope.bind()

    def run(
        self,
        state: Tensor,
        clock: Tensor,
        noise: Counters | Tensor,
        feed: Feed,
        slots: Sequence[int],
        counted: Sequence[bool],
        out: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """Take a step for each row of `clock`, and store into the row of `out` that its slot names.

        Returns:
            The last state, and for each path the sum of the counts of the steps `counted`.
        """
        final, count = state.new_empty(state.shape), state.new_empty(len(state), 1)
        inputs = [state, state.new_zeros(()).expand_as(count)]
        inputs += [noise] if isinstance(noise, torch.Tensor) else []
        if clock.dim() == 3:
            inputs += clock[..., None].to(state, non_blocking=True).unbind(1)
            clock = clock[:, :, 0]
        arrays = [
            *feed.among([*inputs, *self._captured]),
            final if out is None else out,
            final,
            count,
        ]
        slots, times = [-1] * len(clock) if out is None else slots, clock.flatten().tolist()
        launch = Launch(arrays, len(state), self._parameters, times, slots, samples=counted)
        self.kernel.run(noise.placed(launch) if isinstance(noise, Counters) else launch)
        return final, count
