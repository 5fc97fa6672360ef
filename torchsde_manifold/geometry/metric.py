"""A metric as the solver sees it: a frame at each of a batch of real, flat states."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Protocol

import torch
from torch import Tensor

from .frames import DiagonalFrame, Frame, WrappedFrame


class Metric(ABC):
    """It is positive definite on the whole ambient space, also where only tangents matter."""

    varies = True
    # What is wrong with a point that `outside` marks.
    limit = ""

    @abstractmethod
    def at(self, y: Tensor) -> Frame: ...

    def check(self, y: Tensor) -> None:  # noqa: B027
        """Refuse a metric that is not symmetric positive definite at `y`."""

    def prepare(self, y: Tensor, checked: bool) -> None:
        """Before a solve from `y`. If it is `checked`, its derivative has passed before."""
        self.check(y)

    def ruler(self, y: Tensor) -> Callable[[Tensor], Tensor] | None:
        """The squared length by which to judge a projection near `y`. None is the Euclidean one."""
        return self.at(y).squared_length

    def outside(self, y: Tensor) -> Tensor | None:
        """Marks, in shape (batch, 1), points that meet f = 0 and yet are not on the manifold."""
        return None

    @property
    def knows_drift(self) -> bool:
        """Whether `brownian_drift` has a closed form."""
        return False

    def brownian_drift(self, y: Tensor, ito: bool) -> Tensor:
        """The drift that makes the noise P F dW a Brownian motion, up to a normal vector."""
        raise NotImplementedError

    def is_same_as(self, other: "Metric") -> bool:
        return False


class Coordinates(Protocol):
    """Some of the coordinates of a state."""

    def select(self, y: Tensor) -> Tensor: ...

    def spread(self, x: Tensor) -> Tensor: ...


class EmbeddedMetric(Metric):
    """A metric on some coordinates, and the Euclidean one on the others."""

    def __init__(self, inner: Metric, coordinates: Coordinates) -> None:
        self._inner, self._select, self._spread = inner, coordinates.select, coordinates.spread
        self.varies, self.limit = inner.varies, inner.limit

    def at(self, y: Tensor) -> Frame:
        own = self._select(y)
        inner, others = self._inner.at(own), 1 - self._spread(own.new_ones(own.shape[1]))
        if isinstance(inner, DiagonalFrame):
            return DiagonalFrame(others + self._spread(inner.weights))
        return WrappedFrame(
            lambda name, v: others * v + self._spread(getattr(inner, name)(self._select(v)))
        )

    def check(self, y: Tensor) -> None:
        self._inner.check(self._select(y))

    def prepare(self, y: Tensor, checked: bool) -> None:
        self._inner.prepare(self._select(y), checked)

    def outside(self, y: Tensor) -> Tensor | None:
        return self._inner.outside(self._select(y))

    @property
    def knows_drift(self) -> bool:
        return self._inner.knows_drift

    def brownian_drift(self, y: Tensor, ito: bool) -> Tensor:
        return self._spread(self._inner.brownian_drift(self._select(y), ito))

    def is_same_as(self, other: Metric) -> bool:
        return isinstance(other, EmbeddedMetric) and self._inner.is_same_as(other._inner)


class ProductMetric(Metric):
    """Metrics on different coordinates.

    Args:
        is_cut: Whether a further constraint cuts the manifold of one that varies. Its closed forms
            then no longer hold.
    """

    def __init__(self, parts: Sequence[Metric], is_cut: bool) -> None:
        self._parts, self._is_cut = parts, is_cut
        self.varies = any(part.varies for part in parts)
        self.limit = ", or ".join(dict.fromkeys(part.limit for part in parts if part.limit))

    def at(self, y: Tensor) -> Frame:
        frames = [part.at(y) for part in self._parts]
        if len(frames) == 1:
            return frames[0]
        weights = [frame.weights for frame in frames if isinstance(frame, DiagonalFrame)]
        if len(weights) == len(frames):
            return DiagonalFrame(reduce(torch.mul, weights))
        return WrappedFrame(lambda name, v: reduce(lambda x, f: getattr(f, name)(x), frames, v))

    def check(self, y: Tensor) -> None:
        for part in self._parts:
            part.check(y)

    def prepare(self, y: Tensor, checked: bool) -> None:
        for part in self._parts:
            part.prepare(y, checked)

    def outside(self, y: Tensor) -> Tensor | None:
        marks = [mark for part in self._parts if (mark := part.outside(y)) is not None]
        return reduce(torch.logical_or, marks) if marks else None

    @property
    def knows_drift(self) -> bool:
        return not self._is_cut and all(part.knows_drift for part in self._parts if part.varies)

    def brownian_drift(self, y: Tensor, ito: bool) -> Tensor:
        return reduce(torch.add, [x.brownian_drift(y, ito) for x in self._parts if x.varies])

    def is_same_as(self, other: Metric) -> bool:
        return len(self._parts) == 1 and other.is_same_as(self._parts[0])
