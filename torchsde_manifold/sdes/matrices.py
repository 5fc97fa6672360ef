"""The diffusion B at a batch of points, stored in the form that its noise type allows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ..geometry.calculus import one_hot_like


@dataclass(frozen=True)
class Matrix(ABC):
    """B maps increments (batch, m) to moves (batch, n). It is linear in `values`."""

    values: Tensor

    @property
    def channels(self) -> int:
        return self.values.shape[-1]

    @abstractmethod
    def times(self, dw: Tensor) -> Tensor:
        """B·dw."""

    @abstractmethod
    def transposed_times(self, v: Tensor) -> Tensor:
        """Bᵀv."""

    def column(self, k: int) -> Tensor:
        return self.times(one_hot_like(self.values.new_empty(len(self.values), self.channels), k))

    def columns(self) -> list[Tensor]:
        return [self.column(k) for k in range(self.channels)]

    def with_values(self, values: Tensor) -> "Matrix":
        return type(self)(values)


class Dense(Matrix):
    """`values` has shape (batch, n, m)."""

    def times(self, dw: Tensor) -> Tensor:
        if not self.channels:
            return self.values.new_zeros(self.values.shape[:2])
        return (self.values @ dw[:, :, None]).squeeze(2)

    def transposed_times(self, v: Tensor) -> Tensor:
        return (v[:, None, :] @ self.values).squeeze(1)

    def column(self, k: int) -> Tensor:
        return self.values[:, :, k]

    def columns(self) -> list[Tensor]:
        return list(self.values.unbind(2))


class Diagonal(Matrix):
    """`values` has shape (batch, n): each coordinate has a channel of its own."""

    def times(self, dw: Tensor) -> Tensor:
        return self.values * dw

    def transposed_times(self, v: Tensor) -> Tensor:
        return self.values * v


class ComplexDiagonal(Matrix):
    """`values` has shape (batch, n): a real and an imaginary part share one real channel."""

    @property
    def channels(self) -> int:
        return self.values.shape[1] // 2

    def times(self, dw: Tensor) -> Tensor:
        return self.values * torch.stack([dw, dw], 2).flatten(1)

    def transposed_times(self, v: Tensor) -> Tensor:
        return (self.values * v).unflatten(1, (-1, 2)).sum(2)
