"""Means and variances in float64, merged by the stable formula of Chan, Golub and LeVeque."""

from dataclasses import dataclass

import torch
from torch import Tensor

_WITHOUT_FLOAT64 = {"mps"}


def widest_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type in _WITHOUT_FLOAT64 else torch.float64


def reduce_paths(values: Tensor, skip_nan: bool) -> Tensor:
    """Sum up `values` (times, paths, columns) on their device, and perhaps overwrite them.

    Returns:
        Shape (4, times, columns): the count, a centre near the mean, and the sums of the
        deviations from that centre and of their squares. Nothing here waits for the device.
    """
    values = values.to(widest_dtype(values.device))
    total = torch.nansum if skip_nan else torch.sum
    sums = total(values, 1)
    count = (~values.isnan()).sum(1).to(sums) if skip_nan else sums.new_full((), values.shape[1])
    centre = sums / count.clamp_min(1)
    deviations = values.sub_(centre[:, None])
    # In float32 the centre is too coarse to be the mean.
    rest = total(deviations, 1) if values.dtype == torch.float32 else torch.zeros_like(sums)
    return torch.stack([count.expand_as(sums), centre, rest, total(deviations.square_(), 1)])


@dataclass(frozen=True)
class Moments:
    """CPU tensors of shape (times, columns). `spread` is the sum of squared deviations."""

    count: Tensor
    mean: Tensor
    spread: Tensor

    @staticmethod
    def empty(times: int, columns: int) -> "Moments":
        return Moments(*torch.zeros(3, times, columns, dtype=torch.float64, device="cpu"))

    @staticmethod
    def of(sums: Tensor) -> "Moments":
        """From the result of `reduce_paths`, once it is on the CPU."""
        count, centre, rest, squares = sums.double()
        shift = rest / count.clamp_min(1)
        return Moments(count, centre + shift, (squares - rest * shift).clamp_min(0))

    def stacked(self) -> Tensor:
        return torch.stack([self.count, self.mean, self.spread])

    def merge(self, other: "Moments") -> "Moments":
        count, shift = self.count + other.count, other.mean - self.mean
        weight = other.count / count.clamp_min(1)
        spread = self.spread + other.spread + shift * (shift * (self.count * weight))
        return Moments(count, self.mean + shift * weight, spread)

    def as_one_sample(self, columns: Tensor) -> "Moments":
        """In the masked `columns` the paths are coupled, so all together count as one sample."""
        count = torch.where(columns, self.count.clamp_max(1), self.count)
        return Moments(count, self.mean, self.spread.masked_fill(columns, 0))

    def average(self) -> Tensor:
        return self.mean.masked_fill(self.count == 0, torch.nan)

    def standard_error(self) -> Tensor:
        variance = self.spread / (self.count * (self.count - 1))
        return variance.sqrt().masked_fill(self.count < 2, torch.nan)


@dataclass(frozen=True)
class Tally:
    """What some paths add up to. With two step sizes, the columns of the step error follow.

    Attributes:
        diverged: In how many of the `watched` path-steps the midpoint iteration diverged.
    """

    moments: Moments
    paths: int = 0
    failed: int = 0
    diverged: int = 0
    watched: int = 0

    def merge(self, other: "Tally") -> "Tally":
        return Tally(
            self.moments.merge(other.moments),
            self.paths + other.paths,
            self.failed + other.failed,
            self.diverged + other.diverged,
            self.watched + other.watched,
        )
