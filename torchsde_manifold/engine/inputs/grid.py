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


@dataclass(frozen=True)
class Grid:
    """Each interval between two `knots` is split into equal steps.

    Attributes:
        ends: The number of steps taken on reaching each knot.
        outputs: The same, for those knots after the first that are output times.
        dtype: The dtype of the `t` that the equation sees.
    """

    knots: NDArray[np.float64]
    ends: NDArray[np.int64]
    outputs: NDArray[np.int64]
    dtype: torch.dtype

    @property
    def steps(self) -> int:
        return int(self.ends[-1])

    def halved(self) -> "Grid":
        return Grid(self.knots, 2 * self.ends, 2 * self.outputs, self.dtype)

    def clock(self, first: int, last: int) -> Tensor:
        """A row (start, middle, end, dt) for each step from `first` up to `last`."""
        step = np.arange(first, last)
        knot = np.searchsorted(self.ends, step, side="right") - 1
        dt = (self.knots[knot + 1] - self.knots[knot]) / (self.ends[knot + 1] - self.ends[knot])
        taken = step - self.ends[knot]
        start, middle, end = (self.knots[knot] + (taken + part) * dt for part in (0, 0.5, 1))
        end = np.where(step + 1 == self.ends[knot + 1], self.knots[knot + 1], end)
        return torch.from_numpy(np.stack([start, middle, end, dt], 1))

    def on_device(self, rows: Tensor, like: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """The rows of `clock` as the equation sees them."""
        times, rest = rows[:, :3].to(self.dtype), rows[:, 3:].to(like.dtype)
        return zip(*times.to(like.device).unbind(1), *rest.to(like.device).unbind(1), strict=True)

    def start_time(self, like: Tensor) -> Tensor:
        with outside_inference_mode():
            return torch.tensor(self.knots[0], dtype=self.dtype, device=like.device)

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
    times = parse_times(ts)
    dtype = torch.promote_types(ts.dtype, state_dtype) if isinstance(ts, Tensor) else state_dtype
    size = positive_number(dt, "dt")
    ratios = np.diff(times) / size
    if not ratios.sum() + len(ratios) <= _MAX_STEPS:
        raise ValueError(f"dt={size:g} would take {ratios.sum():.3g} steps. Use a larger `dt`.")
    reach = np.maximum(np.abs(times[:-1]), np.abs(times[1:])) / size
    slack = 2 * _epsilon(ts) * reach + 2 * _epsilon(dt) * ratios
    with np.errstate(over="ignore"):
        if (times.astype(np.float32) == times).all():  # These may have been float32 once.
            slack = np.maximum(slack, np.minimum(2.0**-22 * reach, 1e-4 * ratios))
    nearest = np.round(ratios)
    counts = np.where(np.abs(ratios - nearest) <= slack, nearest, np.ceil(ratios)).clip(min=1)
    ends = np.concatenate([[0], counts.astype(np.int64).cumsum()])
    return Grid(times, ends, ends[1:], dtype)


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
    if times.ndim != 1 or not len(times):
        raise ValueError("`ts` must be a 1-D tensor, array or list of output times, as in [0, 1].")
    if not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise ValueError("The times `ts` must be finite and strictly increasing.")
    return times


def _epsilon(value: Any) -> float:
    single = str(getattr(value, "dtype", "")).endswith("float32")
    return 2.0**-23 if single else 2.0**-52
