"""The drift that turns the projected noise P F dW into the Brownian motion of a varying metric.

With the columns eₖ of F, it is ½ F c in Stratonovich's sense, where

    cₖ = tr(P·Deₖ) + ½ tr(P G⁻¹ DG[eₖ]) = tr(P·Deₖ) − tr(P·DF[eₖ]·F⁻¹).

The derivative of P, which the divergence of P eₖ also holds, sums to a normal vector. The drift
that cEP needs has ½ Σₖ Deₖ[P eₖ] more.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .calculus import one_hot_like, record
from .metric import Metric
from .pattern import jacobian_pattern
from .structure import Blocks, find_structure
from .tables import Tables

# Up to this many coordinates, a pass for each costs less than the proof of a pattern.
_FEW_COORDINATES = 11


class Sites(Tables):
    """Groups of coordinates that neither P nor the metric couples. One pass serves all groups."""

    colours: Tensor

    def __init__(self, colours: np.ndarray) -> None:
        super().__init__()
        self.passes, self.key = int(colours.max()) + 1, colours.tobytes()
        self.hold(colours=colours)


def find_sites(metric: Metric, y: Tensor, count: int, blocks: Blocks | None) -> Sites | None:
    """The `blocks` of the `count` constraints, if the metric is proved to keep within them."""
    size = y.shape[1]
    if size <= _FEW_COORDINATES or (count and blocks is None):
        return None
    if (pattern := jacobian_pattern(lambda x: metric.at(x).lowered(x), y)) is None:
        return None
    if blocks is None and (structure := find_structure(pattern)) is not None:
        blocks = structure.blocks
    # A coordinate in no block is a site of its own.
    site, colours = -1 - np.arange(size), np.zeros(size, np.int64)
    if blocks is not None:
        places = blocks.columns.places.cpu().numpy()
        width = len(places) * blocks.passes // len(blocks.rows.places)
        site[places], colours[places] = np.divmod(np.arange(len(places)), width)
    is_local = (site[pattern.rows] == site[pattern.columns]).all()
    return Sites(colours).on(y.device) if is_local else None


def brownian_drift(
    metric: Metric, project: Callable[[Tensor], Tensor], y: Tensor, sites: Sites | None, ito: bool
) -> Tensor:
    """It takes one derivative of the metric for each coordinate of a site, or of the state."""
    frame = metric.at(y)
    entries = frame.entries(y)
    tape = record(lambda x: (metric.at(x).entries(x).values,), y)
    spread = drift = torch.zeros_like(y)
    stretch = torch.zeros_like(entries.values)
    for colour in range(y.shape[1] if sites is None else sites.passes):
        if sites is None:
            unit = one_hot_like(y, colour)
        else:
            unit = torch.ones_like(y) * (sites.colours == colour)
        move = project(unit)
        if (values := tape.jvp(move)) is None:
            return drift
        change = replace(entries, values=values)
        spread = spread + change.transposed_times(unit)
        stretch = stretch + entries.outer(unit, frame.components(move))
        if ito:
            drift = drift + change.times(frame.transposed_times(unit))
    shrink = tape.vjp(stretch)
    assert shrink is not None
    return (drift + frame.times(spread - frame.transposed_times(shrink))) / 2
