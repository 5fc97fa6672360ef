"""Square roots and other fractional powers, with a slope of zero at zero instead of infinity.

A diffusion such as √y vanishes at the edge of its domain, and the Itô term with it. Autograd would
compute 0·∞ there, and spread the NaN to other coordinates and to the parameters.
"""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_SQUARE_ROOTS = (torch.sqrt, Tensor.sqrt)
_POWERS = (torch.pow, Tensor.pow, Tensor.__pow__)


class FlatRoots(TorchFunctionMode):
    """Values are unchanged. `used` tells whether the code took a root at all."""

    used = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        flat = None if kwargs else _where_steep(func, *args)
        if flat is None:
            return func(*args, **(kwargs or {}))
        self.used = True
        return func(args[0].masked_fill(flat, 1), *args[1:]).masked_fill(flat, 0)


def _where_steep(func: Any, base: Any = None, exponent: Any = None, *_: Any) -> Tensor | None:
    """Where the first or the second derivative of the result is infinite."""
    if func not in (*_SQUARE_ROOTS, *_POWERS) or not isinstance(base, Tensor):
        return None
    if not (base.requires_grad and base.is_floating_point()):
        return None
    if func in _SQUARE_ROOTS:
        return base == 0
    if isinstance(exponent, Tensor) and exponent.is_floating_point():
        return (base == 0) & (exponent > 0) & (exponent < 2) & (exponent != 1)
    return base == 0 if isinstance(exponent, float) and 0 < exponent < 2 and exponent != 1 else None
