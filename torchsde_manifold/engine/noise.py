"""Wiener increments: our own counter-based ones, or those of the user's Brownian motion."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..compiler import philox
from ..compiler.backends.cpp.kernel import NativeKernel
from ..compiler.backends.launch import Launch
from ..compiler.graph.nodes import F32, F64, Graph
from ..compiler.graph.normals import increment_nodes
from ..compiler.graph.program import Program


def draw_seed() -> int:
    """From torch's own generator, so that `torch.manual_seed` governs the noise."""
    return int(torch.randint(2**63 - 1, (), device="cpu"))


@dataclass(frozen=True)
class CounterNoise:
    """Increments that depend only on (seed, path, step, channel).

    Attributes:
        substeps: Each increment is the sum of this many of a finer grid's.
    """

    seed: int
    first_path: int = 0
    first_step: int = 0
    substeps: int = 1

    def increments(
        self, first: int, clock: Tensor, like: Tensor, channels: int, fast: bool
    ) -> Tensor:
        """Shape (steps, batch, channels), for the rows of `clock`, which begin at step `first`."""
        if fast and like.device.type == "cpu":
            out = like.new_empty(len(clock), len(like), channels)
            kernel = _noise_kernel(like.dtype, channels, self.substeps)
            times, slots = clock.flatten().tolist(), range(len(clock))
            kernel.run(Launch([out], len(like), clock, times, slots, *self.counters(first)))
            return out
        first_path, first_step, keys = self.counters(first)
        paths = torch.arange(first_path, first_path + len(like), device=like.device)
        steps = torch.arange(len(clock) * self.substeps, device=like.device)
        draw = _compiled_normals() if fast else philox.normals
        words: Any = torch.tensor(keys, device=like.device) if fast else keys
        draws = draw(words, paths, steps + first_step * self.substeps, channels, like.dtype)
        sums = draws if self.substeps == 1 else draws.unflatten(0, (-1, self.substeps)).sum(1)
        return sums * (clock[:, 3, None, None] / self.substeps).sqrt().to(like)

    def counters(self, first: int) -> tuple[int, int, list[int]]:
        return self.first_path, self.first_step + first, philox.round_keys(self.seed)


@dataclass(frozen=True)
class GivenNoise:
    """The increments of a torchsde Brownian motion."""

    bm: Callable[[Tensor, Tensor], Tensor]

    def increments(
        self, first: int, clock: Tensor, like: Tensor, channels: int, fast: bool
    ) -> Tensor:
        rows = torch.stack([self.bm(start, end) for start, _, end, _ in clock])
        if rows.shape[1:] != (len(like), channels) or not rows.is_floating_point():
            raise ValueError(
                f"`bm` must return real increments of shape {(len(like), channels)}, but returned "
                f"{rows.dtype} of shape {tuple(rows.shape[1:])}."
            )
        return rows.to(like)


Noise = CounterNoise | GivenNoise


@cache
def _noise_kernel(dtype: torch.dtype, channels: int, substeps: int) -> NativeKernel:
    graph = Graph(F64 if dtype == torch.float64 else F32)
    graph.limit = math.inf
    kernel = NativeKernel(Program(graph, [], [increment_nodes(graph, channels, substeps)]))
    kernel.build()
    return kernel


@cache
def _compiled_normals() -> Callable[..., Any]:
    return torch.compile(philox.normals, dynamic=True)
