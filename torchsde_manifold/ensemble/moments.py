"""Means and variances in float64, merged by the stable formula of Chan, Golub and LeVeque."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Moments:
    """Each field has shape (times, columns). `spread` is the sum of squared deviations."""

    count: Tensor
    mean: Tensor
    spread: Tensor

    @staticmethod
    def empty(times: int, columns: int, device: torch.device) -> "Moments":
        return Moments(*torch.zeros(3, times, columns, dtype=torch.float64, device=device))

    @staticmethod
    def of(values: Tensor, skip_nan: bool) -> "Moments":
        """Of `values` (times, paths, columns), which it may overwrite."""
        values = values.double()
        if not skip_nan:
            mean = values.mean(1, keepdim=True)
            spread = values.sub_(mean).square_().sum(1)
            return Moments(torch.full_like(spread, values.shape[1]), mean.squeeze(1), spread)
        count = (~values.isnan()).sum(1, dtype=torch.float64)
        mean = values.nansum(1) / count.clamp_min(1)
        return Moments(count, mean, values.sub_(mean[:, None]).square_().nansum(1))

    @staticmethod
    def join(parts: list["Moments"], dim: int) -> "Moments":
        return Moments(*torch.cat([part.stacked() for part in parts], dim + 1))

    def stacked(self) -> Tensor:
        return torch.stack([self.count, self.mean, self.spread])

    def merge(self, other: "Moments") -> "Moments":
        count, shift = self.count + other.count, other.mean - self.mean
        weight = other.count / count.clamp_min(1)
        spread = self.spread + other.spread + shift.square() * self.count * weight
        return Moments(count, self.mean + shift * weight, spread)

    def average(self) -> Tensor:
        return self.mean.masked_fill(self.count == 0, torch.nan)

    def standard_error(self) -> Tensor:
        return (
            (self.spread / (self.count * (self.count - 1)))
            .sqrt()
            .masked_fill(self.count < 2, torch.nan)
        )
