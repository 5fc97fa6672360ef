"""Numbers that a module holds: learnable if given as parameters, otherwise buffers."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

Coefficient = Tensor | float | Sequence[float] | Sequence[Sequence[float]]


def hold(module: nn.Module, name: str, value: Coefficient, positive: bool = False) -> None:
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


def require_size(module: nn.Module, y: Tensor, size: int) -> None:
    if y.shape[-1] != size:
        raise ValueError(
            f"This {type(module).__name__} needs states of {size} coordinates, but got shape "
            f"{tuple(y.shape)}. Flatten each state to a vector, or use `.on(indices)` to "
            "constrain a part of it."
        )
