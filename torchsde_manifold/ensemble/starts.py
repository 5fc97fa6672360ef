"""The starting points of any range of paths."""

import hashlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..engine.randomness import borrowed_generators
from ..geometry.states import check_dtype

# A sampler is always asked for the same blocks, so its points do not depend on the chunks.
_BLOCK = 4096


class Starts:
    """`y0` is one point (n,), all the points (paths, n), a `sampler(count)` or a distribution."""

    def __init__(self, y0: Any, paths: int | None, seed: int) -> None:
        self._sampler: Callable[[int], Tensor] | None = None
        if isinstance(y0, torch.distributions.Distribution):
            self._sampler = lambda count: y0.sample((count,))
        elif callable(y0):
            self._sampler = y0
        else:
            check_dtype(y0, "y0")
            if y0.dim() not in (1, 2) or (
                y0.dim() == 2 and paths not in (None, len(y0)) and len(y0) != 1
            ):
                raise ValueError(
                    f"`y0` has shape {tuple(y0.shape)}, which does not match paths={paths}. "
                    "Give one "
                    "point (n,), all starting points (paths, n), or a function `sampler(count)`."
                )
            self._points = y0.detach().reshape(-1, y0.shape[-1])
        self.is_one_point = self._sampler is None and len(self._points) == 1
        if paths is None and (self._sampler or self.is_one_point):
            raise ValueError("`paths` is needed unless `y0` holds all the starting points.")
        self.paths = paths or len(self._points)
        self._base = int.from_bytes(hashlib.sha256(str(seed).encode()).digest()[:4], "big")
        self._latest: tuple[int, Tensor] | None = None

    def __call__(self, first: int, last: int) -> Tensor:
        if self._sampler is None:
            return (
                self._points.expand(last - first, -1)
                if self.is_one_point
                else self._points[first:last]
            )
        blocks = range(first // _BLOCK, (last - 1) // _BLOCK + 1)
        offset = blocks[0] * _BLOCK
        return torch.cat([self._block(index) for index in blocks])[first - offset : last - offset]

    def _block(self, index: int) -> Tensor:
        if self._latest is None or self._latest[0] != index:
            assert self._sampler is not None
            uses_cuda = torch.cuda.is_initialized()
            with borrowed_generators(torch.device("cuda" if uses_cuda else "cpu")):
                torch.default_generator.manual_seed(self._base + index)
                if uses_cuda:
                    torch.cuda.manual_seed(self._base + index)
                points = self._sampler(_BLOCK)
            if not isinstance(points, Tensor) or points.dim() != 2 or len(points) != _BLOCK:
                got = tuple(points.shape) if isinstance(points, Tensor) else type(points).__name__
                raise ValueError(
                    f"The sampler `y0({_BLOCK})` must return shape ({_BLOCK}, n), not {got}."
                )
            self._latest = index, points.detach()
        return self._latest[1]
