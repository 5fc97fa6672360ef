"""Many steps in one call of a native kernel, with the noise and the observables fused in."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...compiler.backends.cpp.kernel import NativeKernel
from ...compiler.backends.launch import Launch
from ...compiler.graph.nodes import Node
from ...compiler.graph.normals import increment_nodes
from ...compiler.graph.program import Program
from ...compiler.kernels import Sketch, lower
from ...compiler.tracing.tracer import Tracer
from ..inputs.grid import Grid
from ..noise import CounterNoise, Noise
from ..running.divergence import watched_steps
from ..step.system import System

# (t, y) -> what is stored at an output time, of shape (batch, k)
Observe = Callable[[Tensor, Tensor], Tensor]

# One call lasts a few tenths of a second at most, so that Ctrl-C is heard.
_OPERATIONS_PER_CALL = 2e10
_STEPS_PER_CALL = 2048
_GIVEN_NOISE_PER_CALL = 2**18


class Scan:
    """Raises `CannotFuseError` if the kernel would not do what the system does."""

    def __init__(
        self, system: System, grid: Grid, noise: Noise, like: Tensor, observe: Observe | None
    ) -> None:
        self._channels = channels = system.equation.channels
        tracer = Tracer(like, differentiable=False)
        graph = tracer.scope.graph
        y, diverged = (tracer.path_input((size,), like.dtype) for size in (like.shape[1], 1))
        clock = [tracer.clock_input(dtype) for dtype in (*[grid.dtype] * 3, like.dtype)]
        substeps = noise.substeps if isinstance(noise, CounterNoise) else None

        def per_path(nodes: list[Node]) -> Tensor:
            return tracer.per_path(np.array([nodes], object), like.dtype)

        if substeps:
            # The sketch is traced at every call, so it gets stand-ins for the long generator.
            dw = per_path([graph.leaf("noise", graph.real, j, True) for j in range(channels)])
        else:
            dw = tracer.path_input((channels,), like.dtype)

        def user_code(*args: Tensor) -> tuple[Tensor, ...]:
            return *system.user_code(*args), *([observe(clock[2], y)] if observe else [])

        def trace() -> Program:
            increments = per_path(increment_nodes(graph, channels, substeps)) if substeps else dw
            following, now_diverged = system.advance(y, increments, *clock)
            if system.options.on_failure == "nan":
                # Infinity and NaN both turn the sum into NaN, which then marks the whole path.
                following = following + (following - following).sum(1, keepdim=True)
            stored = following if observe is None else observe(clock[2], following)
            if stored.dtype != like.dtype:
                tracer.refuse("they are more precise than the state")
            carried = {0: tracer.nodes(following), 1: tracer.nodes(diverged + now_diverged)}
            outputs, stepped = [tracer.nodes(stored)], () if substeps else (2,)
            return Program(
                graph, tracer.scope.inputs, outputs, carried, stepped=stepped, sampled=(1,)
            )

        sketch = Sketch(("scan", substeps, system.settings), user_code, system.derived)
        kernel = lower(tracer, (y, dw, *clock), sketch, trace).forward
        self.needs_gradient = tracer.scope.needs_gradient
        assert isinstance(kernel, NativeKernel)
        self.kernel = kernel
        self._captured, self._parameters = tracer.scope.bind()
        steps = min(_STEPS_PER_CALL, _OPERATIONS_PER_CALL / (len(like) * max(kernel.operations, 1)))
        if not substeps:
            steps = min(steps, _GIVEN_NOISE_PER_CALL / (len(like) * channels))
        self.steps_per_call = max(1, int(steps))

    def run(
        self, grid: Grid, noise: Noise, y: Tensor, first: int, last: int, out: Tensor | None
    ) -> tuple[Tensor, Tensor, int]:
        """Fill `out` at the output times.

        Returns:
            The last state, the number of path-steps that diverged, and the number looked at.
        """
        clock = grid.clock(first, last)
        final, diverged = y.new_empty(y.shape), y.new_empty(len(y), 1)
        inputs = [y, y.new_zeros(()).expand_as(diverged)]
        counters: tuple[int, int, list[int]] = (0, 0, [])
        if isinstance(noise, CounterNoise):
            counters = noise.counters(first)
        else:
            inputs.append(noise.increments(first, clock, y, self._channels, fast=False))
        slots = [-1] * (last - first) if out is None else grid.slots(first, last)
        arrays = [*inputs, *self._captured, final if out is None else out, final, diverged]
        times, watched = clock.flatten().tolist(), watched_steps(first, last, grid.steps, len(y))
        self.kernel.run(Launch(arrays, len(y), self._parameters, times, slots, *counters, watched))
        return final, diverged.sum(dtype=torch.float64), len(y) * sum(watched)
