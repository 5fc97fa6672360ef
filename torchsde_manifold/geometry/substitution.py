"""Takes a value from one computation, and its derivatives from another."""

from torch import Tensor


def with_derivatives_of(model: Tensor, value: Tensor) -> Tensor:
    return value.detach() + (model - model.detach()).to(value.dtype)
