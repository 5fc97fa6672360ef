"""Numbers that a module holds: learnable if given as parameters, otherwise buffers."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

Coefficient = Tensor | float | Sequence[float] | Sequence[Sequence[float]]


class Holder(nn.Module):
    """The base of a module that calls `hold`. It can move to a device without float64 (MPS)."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        own = [id(buffer) for buffer in self.buffers(recurse=False)]

        def convert(tensor: Tensor) -> Tensor:
            try:
                return fn(tensor)
            except TypeError:
                if id(tensor) not in own or tensor.dtype != torch.float64:
                    raise
            return fn(tensor.float())

        return super()._apply(convert, recurse)


def hold(module: nn.Module, name: str, value: Coefficient, positive: bool = False) -> None:
    if value is None or isinstance(value, str):
        raise TypeError(f"`{name}` must be a number or a tensor, but is {value!r}.")
    # Python numbers are kept in float64, so that a float64 state sees every digit.
    tensor = value if isinstance(value, Tensor) else torch.as_tensor(value, dtype=torch.float64)
    if not (tensor.is_floating_point() or tensor.is_complex()):
        tensor = tensor.double()
    if not tensor.isfinite().all() or (positive and not (tensor > 0).all()):
        demand = "positive and finite" if positive else "finite"
        raise ValueError(f"`{name}` must be {demand}, but is {value}.")
    if isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    else:
        # `load_state_dict` writes in place, which must not reach the caller's tensor.
        module.register_buffer(name, tensor if tensor.requires_grad else tensor.clone())


def like(constant: Tensor, y: Tensor) -> Tensor:
    """`constant.to(y)`, without waiting for the device."""
    if constant.device == y.device:
        return constant if constant.dtype == y.dtype else constant.to(y.dtype)
    return beside(constant.to(y.dtype), y)


def beside(constant: Tensor, y: Tensor) -> Tensor:
    """`constant` on the device of `y`. A module that was left on the CPU makes no step wait."""
    if constant.device == y.device:
        return constant
    # Only CUDA is known to have read the source by the time that this call returns.
    return constant.to(y.device, non_blocking=y.is_cuda or y.is_meta)


def per_copy(module: nn.Module, name: str, y: Tensor) -> Tensor:
    """The coefficient `name`, which is one number for each vector in `y`. It may be a column."""
    value = like(getattr(module, name), y.real if y.is_complex() else y)
    if value.dim() == 0:
        return value
    is_column = value.dim() == y.dim() and value.shape[-1] == 1
    return _fitted(module, name, value.squeeze(-1) if is_column else value, y, y.shape[:-1])


def per_coordinate(module: nn.Module, name: str, y: Tensor) -> Tensor:
    """The coefficient `name`, which is one number for each coordinate of `y`."""
    value = like(getattr(module, name), y)
    return _fitted(module, name, value, y, y.shape) if value.dim() else value


def _fitted(module: nn.Module, name: str, value: Tensor, y: Tensor, shape: torch.Size) -> Tensor:
    sizes = zip(value.shape[::-1], shape[::-1], strict=False)
    too_many = value.dim() > len(shape) and y.dim() > 1
    if too_many or any(own not in (1, size) for own, size in sizes):
        raise ValueError(
            f"The `{name}` of this {type(module).__name__} has shape "
            f"{tuple(getattr(module, name).shape)}, but for states of shape {tuple(y.shape)}, with "
            f"{y.shape[-1]} coordinates each, it must broadcast to {tuple(shape)}."
        )
    return value


def require_size(module: nn.Module, y: Tensor, size: int) -> None:
    if y.shape[-1] != size:
        raise ValueError(
            f"This {type(module).__name__} needs {size} coordinates on the last axis, but got "
            f"states of shape {tuple(y.shape)}. Give several copies an axis of their own, or use "
            "`.on(indices)` to constrain some of the coordinates."
        )
