"""Recognises the user's functions and starts in another process, by what they compute.

Names, source text and addresses say nothing reliable about a closure or a network. So each function
is evaluated at fixed points, and two runs match if the values agree to rounding.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..geometry.settings import uncompiled

Array = NDArray[np.float64]
# (t, flat states) -> values of shape (batch, ...)
Probed = Callable[[Tensor, Tensor], Sequence[Tensor]]

START = "the start `y0`"
_NEAR_POINTS, _FAR_POINTS = 13, 24
_ROWS, _COLUMNS = 61, 8
_SIGNS = {
    **dict.fromkeys(["gt", "ge", "greater", "greater_equal", "__gt__", "__ge__"], 1),
    **dict.fromkeys(["lt", "le", "less", "less_equal", "__lt__", "__le__"], -1),
}


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """`probes` holds arrays of shape (times, points, columns), by subject and kind of probe."""

    probes: dict[tuple[str, str], Array] = field(default_factory=dict)
    tolerance: float = 0.0

    def difference(self, other: "Fingerprint", same_start: bool) -> str | None:
        """What differs, in words. A probe that only one of them could take is passed over."""
        shared = [key for key in self.probes if key in other.probes]
        unequal = [key for key in shared if not self._agree(self.probes[key], other.probes[key])]
        if (START, "points") in unequal:
            key = START, "statistics"
            alike = key in shared and _same_law(self.probes[key], other.probes[key])
            if same_start and not alike:
                return f"{START} differs"
            # The other probes lie about the start.
            unequal = [key for key in unequal if key[1] == "far"]
        subjects = [subject for subject, kind in unequal if kind != "statistics"]
        return f"{subjects[0]} differs" if subjects else None

    def _agree(self, a: Array, b: Array) -> bool:
        a, b = a[: len(b)], b[: len(a)]  # A checkpoint looks at more times.
        if a.shape != b.shape or not a.size:
            return a.shape == b.shape
        with np.errstate(all="ignore"):
            # A value that is small by cancellation rounds as the typical ones do.
            typical = np.median(np.abs(a), 1, keepdims=True)
            typical += self.tolerance * typical.max(2, keepdims=True)
            return bool(
                ((np.abs(a - b) <= self.tolerance * (np.abs(a) + typical)) | (a == b)).all()
            )


def tolerance_for(dtype: torch.dtype) -> float:
    """Wide enough for another processor's rounding."""
    return 2 * torch.finfo(dtype).eps ** (2 / 3)


def probe_start(points: Tensor, is_seeded: bool) -> dict[tuple[str, str], Array]:
    """Of flat starting points. Those of a generator that we cannot seed match by their law."""
    probes = {(START, "points"): _array(_fold(_fold(points, 0, _ROWS), 1, _COLUMNS))[None]}
    if not is_seeded:
        columns = _array(_fold(points, 1, _COLUMNS))
        samples = np.concatenate([columns, np.abs(columns - columns.mean(0))], 1)
        summary = samples.mean(0), samples.std(0) / math.sqrt(len(samples))
        probes[START, "statistics"] = np.stack(summary)[None]
    return probes


def probe_function(
    subject: str,
    function: Probed,
    times: Sequence[Tensor],
    centre: Tensor,
    everyone: Tensor | None,
) -> dict[tuple[str, str], Array]:
    """Evaluate `function` near the start `centre` (1, n), and far from it where it allows that.

    Args:
        everyone: All starting points, for a function that holds a tensor with a row for each.
    """
    near = centre + _scale(centre) * _scatter(_NEAR_POINTS, centre, 0.01, 0.05)
    batches = [near] if everyone is None else [near, everyone + (near[-1] - centre)]
    if centre.is_cpu:  # On a GPU, an index out of range would end the process.
        batches.insert(0, torch.cat([near, far_points(_FAR_POINTS, centre)]))
    for points in batches:
        with suppress(Exception):  # These points may lie outside the function's domain.
            rows = [_evaluate(function, t, points) for t in times]
            values, margins = (_array(torch.stack(part)) for part in zip(*rows, strict=True))
            probes = {"near": values[:, :_NEAR_POINTS], "thresholds": margins}
            if centre.is_cpu and points is batches[0]:
                probes["far"] = values[:, _NEAR_POINTS:]
            return {(subject, kind): array for kind, array in probes.items()}
    return {}


def far_points(count: int, like: Tensor) -> Tensor:
    """Points of many sizes about the origin. Every third has positive coordinates only."""
    points = _scatter(count, like, 0.03, 30)
    points[::3].abs_()
    return points


def _evaluate(function: Probed, t: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    # Under a mode, a module that the user has compiled would be compiled again.
    with uncompiled(), np.errstate(all="ignore"), _Thresholds(points) as thresholds:
        results = function(t, points.clone())
    values = torch.cat([x.reshape(len(points), -1).to(points.dtype) for x in results], 1)
    return _fold(_fold(values.nan_to_num(0, 0, 0), 1, _COLUMNS), 0, _ROWS), thresholds.margins


class _Thresholds(TorchFunctionMode):
    """Adds up by how much each comparison holds or fails.

    The values of `y > 0.5` and `y > 0.51` agree at nearly every point, but their margins do not.
    """

    def __init__(self, points: Tensor) -> None:
        super().__init__()
        self._batch = len(points)
        self.margins = points.new_zeros(_NEAR_POINTS, 1)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        sign = _SIGNS.get(getattr(func, "__name__", ""))
        if sign and len(args) == 2 and isinstance(result, Tensor) and result.numel():
            a, b = (torch.as_tensor(x, dtype=self.margins.dtype).detach() for x in args)
            margin = (sign * (a - b)).to(self.margins.device).nan_to_num(0, 0, 0)
            if margin.shape[:1] == (self._batch,):
                self.margins += margin[:_NEAR_POINTS].reshape(_NEAR_POINTS, -1).mean(1, True)
            elif margin.dim() == 0:
                self.margins += margin
        return result


def _fold(x: Tensor, dim: int, size: int) -> Tensor:
    """Shorten the axis `dim` of a matrix to `size`, by adding its pieces with unequal weights."""
    if x.shape[dim] <= size:
        return x
    x = x.movedim(dim, 0)
    pieces, rest = divmod(len(x), size)
    weights = torch.linspace(1, 2, pieces, dtype=x.dtype, device=x.device)[:, None, None]
    folded = (x[: pieces * size].unflatten(0, (pieces, size)) * weights).sum(0)
    folded[:rest] += 2.5 * x[pieces * size :]
    return folded.movedim(0, dim)


def _scale(centre: Tensor) -> Tensor:
    sizes = centre.abs()
    return torch.where(sizes > 0, sizes, torch.where(sizes.sum() > 0, sizes.mean(), 1.0))


def _scatter(count: int, like: Tensor, least: float, most: float) -> Tensor:
    offsets = _fixed_offsets(count, like.shape[1], least, most)
    return torch.tensor(offsets, dtype=like.dtype, device=like.device)


@lru_cache(maxsize=8)
def _fixed_offsets(count: int, size: int, least: float, most: float) -> Array:
    # NumPy promises never to change the stream of this generator.
    directions = np.random.RandomState(0).uniform(-1, 1, (count, size))
    return directions * np.geomspace(least, most, count)[:, None]


def _same_law(a: Array, b: Array) -> bool:
    if a.shape != b.shape or a.shape[:2] != (1, 2):
        return False
    return bool((np.abs(a[0, 0] - b[0, 0]) <= 6 * np.hypot(a[0, 1], b[0, 1])).all())


def _array(x: Tensor) -> Array:
    return x.detach().cpu().double().numpy().copy()
