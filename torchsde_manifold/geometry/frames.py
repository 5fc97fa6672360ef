"""A metric G at a batch of points, through a frame F whose columns are orthonormal: FFᵀ = G⁻¹."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .calculus import one_hot_like
from .linearization import dot


@dataclass(frozen=True)
class Scales:
    """A diagonal matrix. `values` broadcasts against vectors (batch, n)."""

    values: Tensor

    def times(self, v: Tensor) -> Tensor:
        return self.values * v

    transposed_times = times

    def outer(self, u: Tensor, v: Tensor) -> Tensor:
        """The entries of u vᵀ that `values` has room for."""
        return u * v


@dataclass(frozen=True)
class Squares:
    """A block-diagonal matrix. `values` is (batch, blocks, k, k), or (k, k) for every block."""

    values: Tensor

    def times(self, v: Tensor) -> Tensor:
        if self.values.dim() == 2:
            return (self._split(v) @ self.values.mT).flatten(1)
        return (self.values @ self._split(v)[..., None]).flatten(1)

    def transposed_times(self, v: Tensor) -> Tensor:
        return Squares(self.values.mT).times(v)

    def outer(self, u: Tensor, v: Tensor) -> Tensor:
        """The entries of u vᵀ that `values` has room for."""
        return self._split(u)[..., :, None] * self._split(v)[..., None, :]

    def _split(self, v: Tensor) -> Tensor:
        return v.unflatten(1, (-1, self.values.shape[-1]))


class Frame(ABC):
    """Vectors have shape (batch, n). Where G is not positive definite, the results are NaN."""

    @abstractmethod
    def times(self, v: Tensor) -> Tensor:
        """F v."""

    @abstractmethod
    def transposed_times(self, v: Tensor) -> Tensor:
        """Fᵀv."""

    @abstractmethod
    def lowered(self, v: Tensor) -> Tensor:
        """G v."""

    def raised(self, v: Tensor) -> Tensor:
        """G⁻¹v, which turns a gradient or a force into a direction."""
        return self.times(self.transposed_times(v))

    def components(self, v: Tensor) -> Tensor:
        """F⁻¹v."""
        return self.transposed_times(self.lowered(v))

    def squared_length(self, v: Tensor) -> Tensor:
        return dot(v, self.lowered(v))

    def whitened(self, rows: Tensor) -> Tensor:
        """J F, for J of shape (batch, p, n)."""
        return each_row(self.transposed_times, rows)

    def entries(self, y: Tensor) -> Scales | Squares:
        """F itself, at the points `y`."""
        return self._entries(y, y.shape[1])

    def _entries(self, y: Tensor, width: int) -> Squares:
        blocks = y.unflatten(1, (-1, width))
        columns = [self.times(one_hot_like(blocks, k).flatten(1)) for k in range(width)]
        return Squares(torch.stack(columns, -1).unflatten(1, (-1, width)))


class DiagonalFrame(Frame):
    """G = diag(`weights`), which are known to be equal within each `run` of coordinates.

    Here vectors may have any leading axes that `weights` broadcasts against.
    """

    def __init__(self, weights: Tensor, run: int = 1) -> None:
        self.weights, self.run = weights, run

    @cached_property
    def scale(self) -> Tensor:
        return self.weights.rsqrt()

    def times(self, v: Tensor) -> Tensor:
        return self.scale * v

    transposed_times = times

    def lowered(self, v: Tensor) -> Tensor:
        return self.weights * v

    def raised(self, v: Tensor) -> Tensor:
        return v / self.weights

    def components(self, v: Tensor) -> Tensor:
        return v / self.scale

    def whitened(self, rows: Tensor) -> Tensor:
        return rows * self.scale[..., None, :]

    def entries(self, y: Tensor) -> Scales:
        return Scales(self.scale)


class DenseFrame(Frame):
    """F = L⁻ᵀ for G = LLᵀ. `matrices` holds G, as the values of `Squares`."""

    def __init__(self, matrices: Tensor) -> None:
        self.matrices = matrices

    @cached_property
    def factor(self) -> Squares:
        lower = cholesky(self.matrices)
        identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
        inverse = torch.linalg.solve_triangular(lower, identity.expand_as(lower), upper=False)
        return Squares(inverse.mT)

    def times(self, v: Tensor) -> Tensor:
        return self.factor.times(v)

    def transposed_times(self, v: Tensor) -> Tensor:
        return self.factor.transposed_times(v)

    def lowered(self, v: Tensor) -> Tensor:
        return Squares(self.matrices).times(v)

    def entries(self, y: Tensor) -> Squares:
        return self.factor


class WrappedFrame(Frame):
    """Other frames, each on its own coordinates, in blocks of `width` if that is known.

    `through(name, v)` applies their method of that name.
    """

    def __init__(self, through: Callable[[str, Tensor], Tensor], width: int | None = None) -> None:
        self._through, self._width = through, width

    def times(self, v: Tensor) -> Tensor:
        return self._through("times", v)

    def transposed_times(self, v: Tensor) -> Tensor:
        return self._through("transposed_times", v)

    def lowered(self, v: Tensor) -> Tensor:
        return self._through("lowered", v)

    def raised(self, v: Tensor) -> Tensor:
        return self._through("raised", v)

    def entries(self, y: Tensor) -> Squares:
        return self._entries(y, self._width or y.shape[1])


def each_row(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """`function` of each of the rows (batch, p, n)."""
    return torch.stack([*map(function, rows.unbind(1))], 1) if rows.shape[1] else rows


def cholesky(matrices: Tensor) -> Tensor:
    """The lower factors, with NaN for a matrix that is not positive definite."""
    lower, info = torch.linalg.cholesky_ex(matrices)
    return lower.masked_fill((info != 0)[..., None, None], torch.nan)
