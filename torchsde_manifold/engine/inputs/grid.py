"""The times of the steps: counted in integers, kept in float64, and exact at every output time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...geometry.calculus import outside_inference_mode

# The noise counts steps in 32 bits, and an error estimate doubles them.
_MAX_STEPS = 2**31 - 1
# Times that lie this many spans or steps from zero lose too many of float32's digits.
_MOST_SPANS, _MOST_STEPS = 16, 10**5


@dataclass(frozen=True)
class Grid:
    """Each interval between two `knots` is split into equal steps.

    Attributes:
        knots: Of shape (count,), or (count, batch) if each path has its own times.
        ends: The number of steps taken on reaching each knot.
        outputs: The same, for those knots after the first that are output times.
        dtype: The dtype of the `t` that the equation sees.
    """

    knots: NDArray[np.float64]
    ends: NDArray[np.int64]
    outputs: NDArray[np.int64]
    dtype: torch.dtype

    @classmethod
    def through(cls, knots: list[float], outputs: list[int], dtype: torch.dtype) -> "Grid":
        """One step from each knot to the next."""
        return cls(np.array(knots), np.arange(len(knots)), np.array(outputs, np.int64), dtype)

    @property
    def steps(self) -> int:
        return int(self.ends[-1])

    @property
    def per_path(self) -> bool:
        return self.knots.ndim == 2

    @property
    def direction(self) -> int:
        return -1 if (self.knots[-1] < self.knots[0]).any() else 1

    def halved(self) -> "Grid":
        return Grid(self.knots, 2 * self.ends, 2 * self.outputs, self.dtype)

    def clock(self, first: int, last: int) -> Tensor:
        """A row for each step from `first` up to `last`, with a last axis for per-path times.

        A row holds the start, the middle, the end, dt, and 1 if the start is an output time.
        """
        step = np.arange(first, last)
        knot = np.searchsorted(self.ends, step, side="right") - 1
        opens = (step == 0) | (self.outputs[np.searchsorted(self.outputs, step)] == step)
        before, after = self.knots[knot].T, self.knots[knot + 1].T
        taken, count = step - self.ends[knot], self.ends[knot + 1] - self.ends[knot]
        dt = (after - before) / count
        start, middle, end = (before + (taken + part) * dt for part in (0, 0.5, 1))
        columns = [start, middle, np.where(taken + 1 == count, after, end), dt, opens + 0 * dt]
        return torch.from_numpy(np.stack([column.T for column in columns], 1))

    def on_device(self, rows: Tensor, like: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """The rows of `clock` as the equation sees them: 0-dim, or (batch, 1) for each path."""
        rows = rows[..., None] if self.per_path else rows
        times, rest = rows[:, :3].to(self.dtype), rows[:, 3:].to(like.dtype)
        times, rest = (x.to(like.device, non_blocking=True) for x in (times, rest))
        return zip(*times.unbind(1), *rest.unbind(1), strict=True)

    def time(self, knot: int, like: Tensor) -> Tensor:
        value = self.knots[knot, :, None] if self.per_path else self.knots[knot]
        with outside_inference_mode():
            return torch.tensor(value, dtype=self.dtype, device="cpu").to(
                like.device, non_blocking=True
            )

    def start_time(self, like: Tensor) -> Tensor:
        return self.time(0, like)

    def outputs_by(self, step: int) -> int:
        """How many output times after the first are reached in `step` steps."""
        return int(np.searchsorted(self.outputs, step, side="right"))

    def slots(self, first: int, last: int) -> list[int]:
        """For each step, its position among the outputs of this range, or -1."""
        reached = self.outputs[self.outputs_by(first) : self.outputs_by(last)]
        slots = np.full(last - first, -1)
        slots[reached - first - 1] = np.arange(len(reached))
        return slots.tolist()


def make_grid(ts: Any, dt: Any, state_dtype: torch.dtype) -> Grid:
    """The fewest equal steps no longer than `dt`, up to the rounding already in `ts` and `dt`."""
    times, size = parse_times(ts), positive_number(dt, "dt")
    ratios = np.abs(np.diff(times, axis=0)) / size
    if not (steps := ratios.sum(0).max()) + len(ratios) <= _MAX_STEPS:
        raise ValueError(f"dt={size:g} would take {steps:.3g} steps. Use a larger `dt`.")
    reach = np.maximum(np.abs(times[:-1]), np.abs(times[1:])) / size
    slack = 2 * _epsilon(ts) * reach + 2 * _epsilon(dt) * ratios
    with np.errstate(over="ignore"):
        if (times.astype(np.float32) == times).all():  # These may have been float32 once.
            slack = np.maximum(slack, np.minimum(2.0**-22 * reach, 1e-4 * ratios))
    nearest = np.round(ratios)
    counts = np.where(np.abs(ratios - nearest) <= slack, nearest, np.ceil(ratios)).clip(min=1)
    counts = counts.max(1) if times.ndim == 2 else counts
    ends = np.concatenate([[0], counts.astype(np.int64).cumsum()])
    return Grid(times, ends, ends[1:], _time_dtype(ts, times, size, state_dtype))


def _time_dtype(ts: Any, times: NDArray[np.float64], dt: float, state: torch.dtype) -> torch.dtype:
    if times.ndim == 2:  # A wider column of times would widen all that it is combined with.
        return state
    if isinstance(ts, Tensor):
        return torch.promote_types(ts.dtype, state)
    span = abs(times[-1] - times[0])
    too_far = span and np.abs(times).max() > min(_MOST_SPANS * span, _MOST_STEPS * dt)
    return torch.float64 if too_far else state


def positive_number(value: Any, name: str, or_zero: bool = False) -> float:
    if isinstance(value, Tensor) and value.requires_grad:
        raise ValueError(f"Argument {name} must not require gradient.")
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not (0 < number < math.inf or (or_zero and number == 0)):
        raise ValueError(f"`{name}` must be a positive, finite number, but is {value}.")
    return number


def parse_times(ts: Any) -> NDArray[np.float64]:
    if isinstance(ts, Tensor):
        if ts.requires_grad:
            raise ValueError("Argument ts must not require gradient.")
        ts = ts.cpu().double().numpy()
    try:
        times = np.array(ts, dtype=np.float64)
    except (TypeError, ValueError):
        times = np.array(math.nan)
    if times.ndim not in (1, 2) or not times.size:
        raise ValueError(
            "`ts` must be a 1-D tensor, array or list of output times, as in [0, 1], or have shape "
            "(times, batch) to give each path its own."
        )
    if not np.isfinite(times).all():
        raise ValueError("The times `ts` must be finite.")
    signs = np.sign(np.diff(times, axis=0))
    if signs.any() and signs.max() - signs.min() == 2:
        raise ValueError("The times `ts` must all be increasing, or all be decreasing.")
    if times.ndim == 1 and not signs.all():  # One path among others may stand still.
        raise ValueError(
            f"The times `ts` must be strictly increasing or decreasing, but "
            f"{times[1:][signs == 0][0]:g} is repeated. If they differed, use float64 for them."
        )
    return times


def _epsilon(value: Any) -> float:
    single = str(getattr(value, "dtype", "")).endswith("float32")
    return 2.0**-23 if single else 2.0**-52
