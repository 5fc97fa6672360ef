"""What a solve checks before it relies on the derivative of a diffusion."""

from typing import Any

import torch
from torch import Tensor

from ..geometry.inspection import autograd_misses_part, couples_paths, nudge, probe_batch
from .functions import Functions


@torch.no_grad()
def inspect_diffusion(
    functions: Functions, t: Tensor, y: Tensor, manifold: Any, span: float | Tensor
) -> None:
    def matrix(points: Tensor) -> Tensor:
        return functions.drift_and_matrix(t, points)[1].values.flatten(1)

    few = probe_batch(matrix, y)
    few = few + nudge(few, 1e-3)
    for fault, found in (
        ("couples paths", couples_paths),
        ("is partly detached from autograd", autograd_misses_part),
    ):
        if found(matrix, few):
            raise ValueError(
                f"The diffusion {fault}, so its derivative is unknown. An Itô SDE needs that "
                "derivative, and so does 'cep'. Write the SDE in Stratonovich form and use 'cmp'."
            )
