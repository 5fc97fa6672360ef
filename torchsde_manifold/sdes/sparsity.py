"""The proved pattern of wide diagonal noise, which lets its channels share backward passes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..geometry.pattern import jacobian_pattern
from ..geometry.sparse import neighbour_sets
from ..geometry.structure import Blocks, colour
from .functions import Functions

# With more entries in a row than this, colours would spare few passes and take long to find.
_MOST_ENTRIES_PER_ROW = 32


@dataclass(frozen=True)
class Sparsity:
    """What holds for every time and state.

    Attributes:
        groups: Rows (groups, m) of ones and zeros. No channel reads another of its own group.
        is_within_blocks: Whether the noise in each block of the constraint reads that block alone.
    """

    groups: Tensor
    is_within_blocks: bool


def find_sparsity(
    functions: Functions, t: Tensor, y: Tensor, blocks: Blocks | None
) -> Sparsity | None:
    # The drift runs too, since the diffusion may use what it has computed.
    def values(x: Tensor, time: Tensor) -> Tensor:
        return functions.drift_and_matrix(time, x)[1].values

    pattern = jacobian_pattern(values, y, t)
    if pattern is None or len(pattern.rows) > _MOST_ENTRIES_PER_ROW * y.shape[1]:
        return None
    width = y.shape[1] // functions.channels
    neighbours = neighbour_sets(functions.channels, pattern.rows // width, pattern.columns // width)
    colours = torch.from_numpy(colour(neighbours))
    groups = (colours == colours.unique()[:, None]).to(y)
    if blocks is None:
        return Sparsity(groups, False)
    places = blocks.columns.split(torch.arange(y.shape[1], device=y.device)[None])
    owners = blocks.columns.join(places[:, :, :1].expand_as(places) + 1)[0].cpu().numpy()
    return Sparsity(groups, bool((owners[pattern.rows] == owners[pattern.columns]).all()))
