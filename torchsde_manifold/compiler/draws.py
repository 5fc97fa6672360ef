"""Random numbers that depend only on the seed, the path, the step and their column."""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from . import philox
from .backends import Kernel, Launch, backend_for
from .graph.nodes import F32, F64, Graph
from .graph.normals import increment_nodes
from .graph.program import Program

# A kernel unrolls its columns, so more of them would take long to build.
_MOST_IN_A_KERNEL = 256


class Draws(NamedTuple):
    """What a path draws in a step: normals whose variance is the length of the step.

    Attributes:
        substeps: Each normal is the sum of this many of a finer grid's.
    """

    normals: int
    substeps: int = 1

    @property
    def width(self) -> int:
        return self.normals


class Counters(NamedTuple):
    """The seed, and the numbers of the first path and the first step of a call."""

    seed: int = 0
    first_path: int = 0
    first_step: int = 0

    def placed(self, launch: Launch) -> Launch:
        keys = philox.round_keys(self.seed)
        return launch._replace(first_path=self.first_path, first_step=self.first_step, keys=keys)


def draw(draws: Draws, counters: Counters, clock: Tensor, like: Tensor, fast: bool) -> Tensor:
    """Shape (steps, batch, width), for the rows of `clock`. `fast` allows a kernel to be built."""
    backend = backend_for(like.device) if fast else None
    if backend is not None and 0 < draws.width <= _MOST_IN_A_KERNEL:
        out = like.new_empty(len(clock), len(like), draws.width)
        unused = torch.zeros(0, dtype=torch.float64, device=like.device)
        launch = Launch([out], len(like), unused, clock.flatten().tolist(), range(len(clock)))
        _kernel(backend, like.dtype, draws).run(counters.placed(launch))
        return out
    seed, first_path, first_step = counters
    paths = torch.arange(first_path, first_path + len(like), device=like.device)
    steps = torch.arange(first_step * draws.substeps, (first_step + len(clock)) * draws.substeps)
    keys, steps = philox.round_keys(seed), steps.to(like.device)
    normals = philox.normals(keys, paths, steps, draws.normals, like.dtype)
    if draws.substeps > 1:
        normals = normals.unflatten(0, (-1, draws.substeps)).sum(1)
    return normals * (clock[:, 3, None, None] / draws.substeps).sqrt().to(like)


@cache
def _kernel(backend: type[Kernel], dtype: torch.dtype, draws: Draws) -> Kernel:
    graph = Graph(F64 if dtype == torch.float64 else F32)
    graph.limit = math.inf
    kernel = backend(Program(graph, [], [increment_nodes(graph, *draws)]))
    kernel.build()
    return kernel
