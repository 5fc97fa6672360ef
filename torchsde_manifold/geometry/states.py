"""The shapes and dtypes that a state may have. Inside the package every state is real and flat."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


@dataclass(frozen=True)
class Layout:
    """How the user's state of one path, of `shape`, maps to real coordinates in row-major order.

    `leading` holds the axes that were merged into the batch, for coefficients to broadcast against.
    """

    shape: tuple[int, ...]
    is_complex: bool = False
    leading: tuple[int, ...] = (-1,)

    @classmethod
    def of(cls, y0: Tensor) -> "Layout":
        """The layout of a batch of states, `(batch, *shape)`."""
        return cls(tuple(y0.shape[1:]), y0.is_complex())

    @property
    def size(self) -> int:
        """The number of real coordinates."""
        return math.prod(self.shape) * (2 if self.is_complex else 1)

    def flatten(self, y: Tensor) -> Tensor:
        """`(..., *shape)` as real `(..., size)`."""
        return as_real(y if len(self.shape) == 1 else y.flatten(-len(self.shape)))

    def restore(self, flat: Tensor) -> Tensor:
        """Real `(..., size)` as the user's `(..., *shape)`."""
        y = as_complex(flat) if self.is_complex else flat
        return y if len(self.shape) == 1 else y.unflatten(-1, self.shape)

    def time(self, t: Tensor) -> Tensor:
        """Times `(batch, 1)` with as many axes as the user's states. One shared time is kept."""
        if t.dim() != 2 or len(self.shape) == 1:
            return t
        return t.unflatten(1, (1,) * len(self.shape))


def check_dtype(y: Tensor, name: str) -> None:
    if not isinstance(y, Tensor):
        raise ValueError(
            f"`{name}` must be a torch.Tensor, but is {type(y).__name__}. Use `torch.as_tensor`."
        )
    if y.dtype not in _DTYPES:
        raise ValueError(
            f"`{name}` has dtype {y.dtype}; integer and half-precision states cannot stay on a "
            f"manifold. Use float32 or float64 (`{name}.float()`), or their complex forms."
        )


def as_real(y: Tensor) -> Tensor:
    """Interleave real and imaginary parts along the last dimension."""
    return torch.view_as_real(y.resolve_conj()).flatten(-2) if y.is_complex() else y


def as_complex(y: Tensor) -> Tensor:
    return torch.complex(y[..., 0::2], y[..., 1::2])
