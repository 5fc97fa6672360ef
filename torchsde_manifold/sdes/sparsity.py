"""The proved pattern of wide diagonal noise, which lets its channels share backward passes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..geometry.pattern import jacobian_pattern
from ..geometry.sparse import neighbour_sets
from ..geometry.structure import Blocks, colour
from ..geometry.tables import Indices
from .functions import Functions

# With more entries in a row than this, colours would spare few passes and take long to find.
_MOST_ENTRIES_PER_ROW = 32


@dataclass(frozen=True)
class Sparsity:
    """What holds for every time and state.

    Attributes:
        groups: Rows (groups, m) of ones and zeros. No channel reads another of its own group.
        block_groups: Rows (groups, n) that mark whole blocks of the constraint, if it has blocks.
            No block's noise reads another block of its own group.
    """

    groups: Tensor
    block_groups: Tensor | None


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
    groups = _groups(functions.channels, pattern.rows // width, pattern.columns // width).to(y)
    if blocks is None:
        return Sparsity(groups, None)
    places = blocks.columns.split(torch.arange(y.shape[1], device=y.device)[None])
    owners = blocks.columns.join(places[:, :, :1].expand_as(places) + 1)[0].cpu().numpy()
    readers, read = owners[pattern.rows], owners[pattern.columns]
    inside = (readers > 0) & (read > 0)  # Zero stands for the coordinates outside all blocks.
    block_groups = _groups(len(owners) + 1, readers[inside], read[inside])
    return Sparsity(groups, block_groups[:, owners].to(y))


def _groups(size: int, readers: Indices, read: Indices) -> Tensor:
    colours = torch.from_numpy(colour(neighbour_sets(size, readers, read)))
    return colours == colours.unique()[:, None]
