"""The dtypes that a state may have. Inside the package every state is real."""

import torch
from torch import Tensor

_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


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
