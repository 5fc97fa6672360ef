"""The energy distance, a loss that compares two samples."""

import torch
from torch import Tensor


def energy_distance(a: Tensor, b: Tensor) -> Tensor:
    """An unbiased estimate of 2E|A − B| − E|A − A′| − E|B − B′|; zero only for equal laws."""
    return 2 * torch.cdist(a, b).mean() - torch.pdist(a).mean() - torch.pdist(b).mean()
