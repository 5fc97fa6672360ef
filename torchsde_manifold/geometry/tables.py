"""Constant index tensors, and the vectorised arithmetic that plans them."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

Indices = NDArray[np.int64]

_copies: WeakKeyDictionary[nn.Module, dict[torch.device, Any]] = WeakKeyDictionary()


class Tables(nn.Module):
    """Holds index tensors as buffers, which move with their owner but are not in its state."""

    def hold(self, **tables: Any) -> None:
        # Autograd cannot save a tensor that was made in inference mode.
        with torch.inference_mode(False):
            for name, table in tables.items():
                if isinstance(table, slice):
                    setattr(self, name, table)
                else:
                    indices = torch.from_numpy(np.array(table, dtype=np.int64))
                    self.register_buffer(name, indices, persistent=False)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Only the device may change: `type` and `to_empty` would spoil the indices.
        with torch.inference_mode(False):
            return super()._apply(lambda x: x.to(fn(x).device), recurse)

    def on(self, device: torch.device) -> Self:
        """These tables, or a copy that is made once for each other device."""
        if next(self.buffers()).device == device:
            return self
        if (known := _copies.get(self, {}).get(device)) is not None:
            return known
        with torch.inference_mode(False):
            moved = deepcopy(self).to(device)
        if type(next(moved.buffers())) is Tensor:  # Fake tensors must not outlive their mode.
            _copies.setdefault(self, {})[device] = moved
        return moved


def slice_if_regular(indices: Indices) -> Indices | slice:
    """Evenly rising indices as a slice, which `take` reads without a copy."""
    steps = np.diff(indices)
    if len(steps) and steps[0] > 0 and (steps == steps[0]).all():
        return slice(int(indices[0]), int(indices[-1]) + 1, int(steps[0]))
    return indices


def take(x: Tensor, index: Tensor | slice, dim: int = 0) -> Tensor:
    if isinstance(index, slice):
        return x[(slice(None),) * (dim % x.dim()) + (index,)]
    return x.index_select(dim, index)


def distinct(keys: Indices) -> Indices:
    """`np.unique`, in linear time for keys that are nearly in order."""
    keys = np.sort(keys, kind="stable")
    return keys[np.concatenate([[True], keys[1:] != keys[:-1]])[: len(keys)]]


def ranges(starts: Indices, sizes: Indices) -> Indices:
    """The ranges of these starts and sizes, one after the other."""
    return np.arange(sizes.sum()) + np.repeat(starts + sizes - sizes.cumsum(), sizes)


def pairs_within(groups: Indices) -> tuple[Indices, Indices]:
    """All pairs of positions i ≤ j that have the same group."""
    order = np.argsort(groups, kind="stable")
    positions = np.arange(len(groups))
    partners = np.searchsorted(groups[order], groups[order], "right") - positions
    return np.repeat(order, partners), order[ranges(positions, partners)]
