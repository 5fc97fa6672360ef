"""Where the elements of a traced tensor lie, with its batch axis collapsed to a single path.

Storage has the form (outer, batch, inner), of which one path's (outer, inner) cells are kept.
Any view of it is known by its sizes, strides and offset, so one rule serves every view operator.
The batch axis may be merged with the next, as `matmul` does; it then keeps that one's length.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..graph.nodes import CannotFuseError

Cells = NDArray[Any]  # of nodes
Shape = tuple[int, ...]


@dataclass
class Storage:
    cells: Cells
    inner: int | None  # The stride from one path to the next; None if all paths share the cells.
    is_byproduct: bool = False  # A later result of its operator, such as a normalisation's mean.
    is_mirrored: bool = False  # Other cells stand for a view of these, and would miss a write.


@lru_cache(maxsize=4096)
def contiguous_strides(shape: Shape) -> Shape:
    return tuple(max(1, math.prod(shape[i + 1 :])) for i in range(len(shape)))


def collapse(shape: Sequence[int], axis: int | None, batch: int, largest: int) -> Shape:
    collapsed = tuple(size // batch if i == axis else size for i, size in enumerate(shape))
    if math.prod(collapsed) > largest:
        raise CannotFuseError(f"a tensor of shape {tuple(shape)} is too large to unroll")
    return collapsed


@lru_cache(maxsize=4096)
def locate(
    shape: Shape, strides: Shape, offset: int, inner: int | None, batch: int, largest: int
) -> tuple[NDArray[np.intp], int | None]:
    """The cell of each of one path's elements in a view, and the view's batch axis."""
    dims = list(enumerate(zip(shape, strides, strict=True)))
    if inner is None or 0 in shape:
        repeated = (
            i for i, (size, step) in dims if size % batch == 0 and (step == 0 or 0 in shape)
        )
        axis = next((i for i in repeated if shape[i]), None) if batch > 1 else None
        return _cell_indices(collapse(shape, axis, batch, largest), strides, offset), axis
    period = inner * batch
    axis = next(
        (i for i, (size, step) in dims if size % batch == 0 and size * step == period), None
    )
    sizes = collapse(shape, axis, batch, largest)
    extent = sum(
        (size - 1) * step for size, step in zip(sizes, strides, strict=True) if step < period
    )
    ragged = any(
        step > period and step % period
        for size, step in zip(sizes, strides, strict=True)
        if size > 1
    )
    if axis is None or ragged or offset % period + extent >= inner:
        raise CannotFuseError("it indexes or reshapes the batch dimension")
    steps = tuple(step if step < period else step // batch for step in strides)
    return _cell_indices(sizes, steps, offset // period * inner + offset % period), axis


def _cell_indices(sizes: Shape, strides: Shape, offset: int) -> NDArray[np.intp]:
    indices = np.array(offset, dtype=np.intp)
    for size, stride in zip(sizes, strides, strict=True):
        indices = indices[..., None] + stride * np.arange(size)
    return indices
