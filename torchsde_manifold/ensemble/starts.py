"""The starting points of any range of paths."""

import hashlib
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from ..engine.randomness import borrowed_generators
from ..errors import warn
from ..geometry.states import as_real, check_dtype

# A sampler is always asked for the same blocks, so its points do not depend on the chunks.
_BLOCK = 4096
_LARGEST_SAMPLE = 2**22  # numbers
_REFERENCE_POINTS = 256
_INSPECTED_COORDINATES = 64
_FALSE_ALARM_RATE = 1e-7
_REFUSALS = (ValueError, RuntimeError, IndexError, AssertionError)
_ACCELERATORS: tuple[Any, ...] = (torch.cuda, torch.xpu, torch.mps)


def find_starts(y0: Any, paths: int | None, seed: int) -> "Starts":
    if isinstance(y0, torch.distributions.Distribution):
        return SampledStarts(lambda count: y0.sample((count,)), _needed(paths), seed)
    if callable(y0):
        starts = SampledStarts(y0, _needed(paths), seed)
        starts.adapt_to_sampler()
        return starts
    check_dtype(y0, "y0")
    points = y0.detach()[None] if y0.dim() == 1 else y0.detach()
    if not y0.dim() or not len(points) or (len(points) > 1 and paths not in (None, len(points))):
        raise ValueError(
            f"`y0` has shape {tuple(y0.shape)}, which does not match paths={paths}. Give one point "
            "(n,), all starting points (paths, *shape), or a function `sampler(count)`. One point "
            "with several axes has the shape (1, *shape): use `y0[None]`."
        )
    return GivenStarts(points, _needed(paths) if len(points) == 1 else len(points))


class GivenStarts:
    """One point for all paths, or one for each."""

    is_seeded = True
    sample_size = None

    def __init__(self, points: Tensor, paths: int) -> None:
        self._points, self.paths = points, paths
        self.is_one_point, self.has_all_points = len(points) == 1, len(points) > 1

    def __call__(self, first: int, last: int) -> Tensor:
        if self.is_one_point:
            return self._points.expand(last - first, *self._points.shape[1:])
        return self._points[first:last]

    def reference(self, paths: int) -> Tensor:
        """Points by which the starts of the first `paths` paths are known again."""
        return self._points[:paths]


class SampledStarts:
    """The points of a `sampler(count)`, drawn in blocks that each have their own seed.

    Attributes:
        is_seeded: False if the sampler's random numbers are not torch's, so `seed` has no say.
        sample_size: `paths`, if the points would be others for another number of paths.
    """

    is_one_point = has_all_points = False

    def __init__(self, sampler: Callable[[int], Tensor], paths: int, seed: int) -> None:
        self._sampler, self.paths = sampler, paths
        self._base = int.from_bytes(hashlib.sha256(str(seed).encode()).digest()[:4], "big")
        self._size, self._cuts_last, self._shuffles = _BLOCK, True, False
        self.is_seeded = False
        self.sample_size: int | None = None
        self._first = self._draw(self._base, _BLOCK)
        self._latest = 0, self._first

    def __call__(self, first: int, last: int) -> Tensor:
        blocks = range(first // self._size, (last - 1) // self._size + 1)
        parts = [
            self._block(i)[max(0, first - i * self._size) : last - i * self._size] for i in blocks
        ]
        return torch.cat(parts)

    def reference(self, paths: int) -> Tensor:
        """Points by which this sampler is known again, whatever the seed."""
        if self.is_seeded:
            with suppress(*_REFUSALS):
                return self._draw(0, _REFERENCE_POINTS)
        return self._first

    def adapt_to_sampler(self) -> None:
        """Ask for all points at once, if blocks of them are not like independent draws.

        A grid, a stratified sample or a sampler that seeds itself treats `count` as the whole
        ensemble. Part of one block, or many blocks, would then have the wrong distribution.
        """
        blocks = [_coordinates(self._block(i)) for i in range(1 + (self.paths > _BLOCK))]
        constant = bool((blocks[0] == blocks[0][0]).all())
        repeats = len(blocks) == 2 and torch.equal(*blocks)
        ordered = _order_matters(torch.cat(blocks))
        if not (constant or repeats or ordered):
            return
        pieces = math.ceil(self.paths / max(_BLOCK, _LARGEST_SAMPLE // self._first[0].numel()))
        size = math.ceil(self.paths / pieces)
        try:
            whole = self._draw(self._base, size)
        except _REFUSALS:
            # It cannot make that many, so a random part of a block has to do.
            self._shuffles, self.sample_size = True, self.paths
            return
        if constant and torch.equal(whole, self._first[:1].expand_as(whole)):
            return
        self._size, self._cuts_last, self.sample_size = size, False, self.paths
        self._first, self._latest = whole, (0, whole)
        self.is_seeded = self.is_seeded or torch.equal(whole, self._draw(self._base, size))
        if repeats and pieces > 1 and not ordered and len(blocks[0].unique(dim=0)) > _BLOCK / 2:
            warn(
                f"The sampler returns the same points at every call, so only {size:,} paths start "
                "differently, and the sampling error is too small. Let it draw from torch's "
                "default generator, without seeding it."
            )

    def _block(self, index: int) -> Tensor:
        left = self.paths - index * self._size
        if index and self._latest[0] != index:
            # A generator of the sampler's own must pass over the points of other paths.
            for skipped in range(index if self.is_seeded else self._latest[0] + 1, index):
                self._draw(self._base + skipped, self._size)
            count = self._size if self._cuts_last else min(self._size, left)
            self._latest = index, self._draw(self._base + index, count)
        points = self._latest[1] if index else self._first
        if self._shuffles and left < self._size:
            generator = torch.Generator().manual_seed(self._base)
            return points[torch.randperm(len(points), generator=generator, device="cpu")]
        return points

    def _draw(self, seed: int, count: int) -> Tensor:
        awake = _awake_accelerators()
        with _seeded(seed, awake):
            before = torch.get_rng_state()
            points = self._sampler(count)
            used_torch = not torch.equal(before, torch.get_rng_state())
        if woken := [module for module in _awake_accelerators() if module not in awake]:
            for module in woken:  # The sampler started this device, so it drew without our seed.
                module.manual_seed_all(module.initial_seed())
            return self._draw(seed, count)
        if not isinstance(points, Tensor) or points.dim() < 2 or len(points) != count:
            got = tuple(points.shape) if isinstance(points, Tensor) else type(points).__name__
            raise ValueError(
                f"The sampler `y0({count})` must return shape ({count}, *shape), not {got}."
            )
        check_dtype(points, "y0")
        self.is_seeded |= used_torch or not points.is_cpu
        return points.detach()


Starts = GivenStarts | SampledStarts


def _needed(paths: int | None) -> int:
    if paths is None:
        raise ValueError("`paths` is needed unless `y0` holds all the starting points.")
    return paths


def _coordinates(points: Tensor) -> Tensor:
    flat = as_real(points.flatten(1))
    return flat[:, :: flat.shape[1] // _INSPECTED_COORDINATES + 1].cpu().double()


def _order_matters(points: Tensor) -> bool:
    """Whether the level or the spread of a coordinate changes along the rows, beyond chance.

    For rows in random order, the running sum of standardised values is a Brownian bridge.
    """
    deviations = (points - points.mean(0)).T.contiguous()
    sizes = deviations.abs()
    series = torch.cat([deviations, sizes - sizes.mean(1, keepdim=True)])
    bound = math.sqrt(math.log(2 * len(series) / _FALSE_ALARM_RATE) / 2)
    rounding = 1e-12 * len(points) * points.abs().amax(0).repeat(2)
    return bool((series.cumsum(1).abs().amax(1) > bound * series.norm(dim=1) + rounding).any())


def _awake_accelerators() -> list[Any]:
    return [m for m in _ACCELERATORS if getattr(m, "is_initialized", m.is_available)()]


@contextmanager
def _seeded(seed: int, accelerators: list[Any]) -> Iterator[None]:
    """Seed the generators of the CPU and of every device, and put them back afterwards."""
    saved = [(m, i, m.get_rng_state(i)) for m in accelerators for i in range(m.device_count())]
    try:
        with borrowed_generators(torch.device("cpu")):
            torch.default_generator.manual_seed(seed)
            for module in accelerators:
                getattr(module, "manual_seed_all", module.manual_seed)(seed)
            yield
    finally:
        for module, device, state in saved:
            module.set_rng_state(state, device)
