"""The metrics that a user gives to `with_metric`: their shapes, and what is refused."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..errors import list_indices
from .coefficients import like
from .frames import DenseFrame, DiagonalFrame, Frame, cholesky
from .inspection import autograd_misses_part, couples_paths, nudge, probe_batch
from .metric import Metric
from .pattern import is_ordinary
from .states import Layout

_ASYMMETRY = 1e-5  # Of entries that were computed in float32, against those on the diagonal.
_EXPAND = "Expand weights with `.expand_as(y)`, and a matrix with `.expand(len(y), -1, -1)`."


class ConstantMetric(Metric):
    """The tensor `source.metric`: one matrix, or weights that broadcast against the states."""

    varies = False

    def __init__(self, source: Any, layout: Layout) -> None:
        self._source, self._layout = source, layout
        self._fixed: dict[torch.device, Frame] = {}

    def at(self, y: Tensor) -> Frame:
        if y.device in self._fixed:
            return self._fixed[y.device]
        values, shape = like(self._source.metric, y), self._layout.shape
        if values.dim() == 1 and len(values) > 1 and (axes := axes_of(len(values), shape)):
            values = values.reshape(shape[-axes:])
        frame = None
        if not self._source.is_matrix:
            frame = _diagonal_frame(values, self._layout, len(y))
        elif axes_of(len(values), shape):
            frame = _dense_frame(values, self._layout)
        if frame is None:
            raise ValueError(
                f"The metric has shape {tuple(values.shape)}, which does not suit states of shape "
                f"{shape}. Give weights that broadcast against a state, or a matrix with a row for "
                "each coordinate of its last axes."
            )
        return frame

    def check(self, y: Tensor) -> None:
        if is_ordinary(self._source.metric):
            check_constant(self._source.metric, self._source.is_matrix)

    def prepare(self, y: Tensor, checked: bool) -> None:
        """Unless the metric is learnt or differs between paths, one frame serves the solve."""
        self.check(y)
        values, is_matrix = self._source.metric, self._source.is_matrix
        is_shared = is_matrix or values.dim() <= len(self._layout.shape)
        if is_shared and is_ordinary(values) and not values.requires_grad:
            frame = self._fixed[y.device] = self.at(y)
            frame.entries(y)  # It is computed now, so that no trace is left in it.

    def is_same_as(self, other: Metric) -> bool:
        if not isinstance(other, ConstantMetric):
            return False
        ours, theirs = self._source.metric, other._source.metric
        if self._source.is_matrix != other._source.is_matrix:
            return False
        are_fixed = not (ours.requires_grad or theirs.requires_grad)
        return ours is theirs or (are_fixed and torch.equal(ours, theirs.to(ours)))


class FunctionMetric(Metric):
    """The user's function of the states."""

    def __init__(self, function: Callable[[Tensor], Tensor], layout: Layout) -> None:
        self._function, self._layout = function, layout

    def at(self, y: Tensor) -> Frame:
        values, shape = self._call(y), self._layout.shape
        if not isinstance(values, Tensor) or not values.is_floating_point():
            got = values.dtype if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(f"The metric must return a tensor of real numbers, but gave {got}.")
        frame = self._frame(values.to(y.dtype), len(y)) if values.shape[:1] == y.shape[:1] else None
        if frame is None:
            raise ValueError(
                f"For states of shape {(len(y), *shape)} the metric must return weights that "
                f"broadcast to that shape, or matrices {(len(y), *[math.prod(shape)] * 2)}, but "
                f"returned shape {tuple(values.shape)}. {_EXPAND}"
            )
        return frame

    def _call(self, y: Tensor) -> Tensor:
        # The copy lets the function work in place.
        return self._function(self._layout.restore(y.clone()))

    def _require_batch_axis(self, y: Tensor) -> None:
        """With as many paths as coordinates, one metric for all looks like one for each path."""
        paths, shape = len(y), self._layout.shape
        if paths == 1 or not (paths in shape or axes_of(paths, shape)):
            return
        longer: tuple[int, ...] = ()
        with suppress(Exception):  # A function with per-path tensors takes no other batch.
            longer = tuple(self._call(torch.cat([y, y[:1]])).shape)
        if longer[:1] == (paths,) and (len(longer) <= len(shape) or longer == (paths, paths)):
            raise ValueError(
                f"The metric returns shape {longer} for any number of paths, so its first axis "
                f"could be the {paths} paths or an axis of the states {shape}. {_EXPAND}"
            )

    def _frame(self, values: Tensor, paths: int) -> Frame | None:
        shape, own = self._layout.shape, tuple(values.shape[1:])
        for first in range(len(shape)):
            if own == (*shape[:first], *[size := math.prod(shape[first:])] * 2) and size > 1:
                return _dense_frame(values.reshape(paths, -1, size, size), self._layout)
        if math.prod(own) == 1:
            values = values.reshape(paths, *[1] * len(shape))
        elif own == (math.prod(shape),):
            values = values.reshape(paths, *shape)
        elif len(own) != len(shape):
            return None
        positive = values.masked_fill(values <= 0, torch.nan)
        return _diagonal_frame(positive, Layout(shape, self._layout.is_complex), paths)

    def check(self, y: Tensor) -> None:
        if not is_ordinary(y):
            return
        with torch.no_grad():
            frame = self.at(y)
            self._require_batch_axis(y)
            faults = _faults(_values(frame), isinstance(frame, DenseFrame))
        for fault, marks in faults.items():
            if (rows := marks.reshape(len(y), -1).any(1) & y.isfinite().all(1)).any():
                indices = list_indices(rows.nonzero().flatten().tolist())
                raise ValueError(f"The metric is not {fault} at the points in rows {indices}.")

    def prepare(self, y: Tensor, checked: bool) -> None:
        self.check(y)
        if checked or not is_ordinary(y):
            return

        def values(points: Tensor) -> Tensor:
            return _values(self.at(points)).flatten(1)

        few = probe_batch(values, y)
        nearby = few + nudge(few, 1e-3)
        if not torch.allclose(values(few), values(few)):
            raise ValueError("The metric is random. Put a network with dropout in eval mode.")
        if couples_paths(values, nearby):
            raise ValueError(
                "The metric couples paths: one path's value depends on the others. Never reduce "
                "over the batch, and put batch normalisation in eval mode."
            )
        if autograd_misses_part(values, nearby):
            raise ValueError(
                "The metric is partly detached from autograd, so its derivative is unknown. "
                "Compute it from `y` with torch operations only."
            )

    def is_same_as(self, other: Metric) -> bool:
        return isinstance(other, FunctionMetric) and self._function == other._function


def check_constant(values: Tensor, is_matrix: bool) -> None:
    if values.is_complex():
        raise ValueError("The metric must be real.")
    for fault, marks in _faults(values.detach(), is_matrix).items():
        if marks.any():
            cure = " For weights that happen to form a square, pass `diagonal=True`." * is_matrix
            if values.dim() > 2 and values.shape[-1] == values.shape[-2] > 1:
                cure = " It is read as weights. For several matrices, pass a function of y."
            raise ValueError(
                f"The metric is not {fault}.{cure} To keep a learnt metric valid, pass a module "
                "that computes it, as in `w.exp().expand_as(y)`."
            )


def axes_of(size: int, shape: Sequence[int]) -> int:
    """How many trailing axes of `shape` hold `size` coordinates; 0 if no number of them does."""
    return next((axes for axes in range(1, len(shape) + 1) if math.prod(shape[-axes:]) == size), 0)


def _values(frame: Any) -> Tensor:
    return frame.matrices if isinstance(frame, DenseFrame) else frame.weights


def _faults(values: Tensor, are_matrices: bool) -> dict[str, Tensor]:
    """For each demand, where it is not met."""
    if not are_matrices:
        return {"positive and finite": ~((values > 0) & values.isfinite())}
    sizes = values.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    allowed = _ASYMMETRY * sizes[..., :, None] * sizes[..., None, :]
    return {
        "finite": ~values.isfinite(),
        "symmetric": (values - values.mT).abs() > allowed,
        "positive definite": cholesky(values).isnan(),
    }


def _dense_frame(matrices: Tensor, layout: Layout) -> Frame:
    if layout.is_complex:
        raise ValueError("A metric on complex states must be diagonal, but this one is a matrix.")
    return DenseFrame(matrices)


def _diagonal_frame(weights: Tensor, layout: Layout, paths: int) -> Frame | None:
    """None if the weights do not broadcast against the states."""
    shape, is_shared = layout.shape, weights.dim() <= len(layout.shape)
    leading = () if is_shared else (paths // math.prod(layout.leading[1:]), *layout.leading[1:])
    whole = (*leading, *shape)
    own = (1,) * (len(whole) - weights.dim()) + tuple(weights.shape)
    if len(own) > len(whole) or any(a not in (1, b) for a, b in zip(own, whole, strict=True)):
        return None
    run = 1
    for given, size in zip(own[::-1], shape[::-1], strict=False):
        if given > 1:
            break
        run *= size
    weights = weights.expand(whole)
    if layout.is_complex:
        weights, run = torch.stack([weights, weights], -1), 2 * run
    return DiagonalFrame(weights.reshape(-1) if is_shared else weights.reshape(paths, -1), run)
