"""Random numbers that depend only on the seed, the path, the step and their column."""

import math
from functools import cache, lru_cache
from typing import NamedTuple
from weakref import WeakSet

import torch
from torch import Tensor

from . import philox
from .backends import CompilerError, Kernel, Launch
from .forms import LOOPED, UNROLLED
from .graph.nodes import F32, F64, Graph
from .graph.normals import increment_nodes
from .graph.program import Program
from .graph.site_normals import increment_cells
from .graph.sites import SiteGraph
from .tracing.sites import has_few_paths

# More columns would take long to build unrolled. Where a kernel can loop, it does so sooner.
_MOST_UNROLLED, _FEWEST_LOOPED = 256, 32

_unbuildable: WeakSet[Kernel] = WeakSet()


class Draws(NamedTuple):
    """What a path draws in a step: normals and then signs, each of variance |dt|.

    Attributes:
        substeps: Each normal is the sum of this many of a finer grid's.
    """

    normals: int
    signs: int = 0
    substeps: int = 1

    @property
    def width(self) -> int:
        return self.normals + self.signs


class Counters(NamedTuple):
    """The seed, and the numbers of the first path and the first step of a call. See `Launch`."""

    seed: int = 0
    first_path: int = 0
    first_step: int = 0
    rows: Tensor | None = None

    def placed(self, launch: Launch) -> Launch:
        seed, path, step, rows = self
        keys = philox.round_keys(seed)
        return launch._replace(first_path=path, first_step=step, keys=keys, rows=rows)


def draw(draws: Draws, counters: Counters, clock: Tensor, like: Tensor, fast: bool) -> Tensor:
    """Shape (steps, batch, width). `fast` allows a kernel to be built.

    Entry 3 of each row of `clock` is the step's dt: one number, or one for each path.
    """
    if clock.dim() == 3:
        unit = draw(draws, counters, torch.ones_like(clock[:, :, 0]), like, fast)
        return unit * _beside(clock[:, 3, :, None].abs().sqrt(), like)
    if fast and (kernel := _built_kernel(draws, like)) is not None:
        out = like.new_empty(len(clock), len(like), draws.width)
        unused = torch.zeros(0, dtype=torch.float64, device=like.device)
        launch = Launch([out], len(like), unused, clock.flatten().tolist(), range(len(clock)))
        kernel.run(counters.placed(launch))
        return out
    (seed, first_path, first, rows), (_, _, parts) = counters, draws
    paths = first_path + (torch.arange(len(like), device=like.device) if rows is None else rows)
    steps = torch.arange(first * parts, (first + len(clock)) * parts, device=like.device)
    keys, lengths = philox.round_keys(seed), clock[:, 3, None, None].abs()
    normals = philox.normals(keys, paths, steps, draws.normals, like.dtype)
    normals = normals if parts == 1 else normals.unflatten(0, (len(clock), parts)).sum(1)
    normals = normals * _beside((lengths / parts).sqrt(), like)
    if not draws.signs:
        return normals
    signs = philox.signs(keys, paths, steps[::parts] // parts, draws.signs, like.dtype)
    return torch.cat([normals, signs * _beside(lengths.sqrt(), like)], 2)


def _beside(values: Tensor, like: Tensor) -> Tensor:
    return values.to(like.dtype).to(like.device, non_blocking=True)


def _built_kernel(draws: Draws, like: Tensor) -> Kernel | None:
    kernel = _kernel(draws, like)
    if kernel is None or kernel in _unbuildable:
        return None
    try:
        with torch.cuda.device_of(like):
            kernel.build()
    except CompilerError:  # Torch draws the same numbers.
        _unbuildable.add(kernel)
        return None
    return kernel


def _kernel(draws: Draws, like: Tensor) -> Kernel | None:
    real = F64 if like.dtype == torch.float64 else F32
    if draws.width >= _FEWEST_LOOPED and (backend := LOOPED.backend(like.device)):
        return _looped_kernel(backend, real, draws, has_few_paths(like))
    if 0 < draws.width <= _MOST_UNROLLED and (backend := UNROLLED.backend(like.device)):
        return _unrolled_kernel(backend, real, draws)
    return None


@lru_cache(maxsize=16)
def _looped_kernel(backend: type[Kernel], real: str, draws: Draws, few_paths: bool) -> Kernel:
    graph = SiteGraph(real, few_paths)
    return backend(Program(graph, [], [[graph.gather(increment_cells(graph, *draws), whole=True)]]))


@cache
def _unrolled_kernel(backend: type[Kernel], real: str, draws: Draws) -> Kernel:
    graph = Graph(real)
    graph.limit = math.inf
    return backend(Program(graph, [], [increment_nodes(graph, *draws)]))
