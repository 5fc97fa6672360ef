"""Normalisation layers with correct derivatives of every order.

Beyond the second derivative, torch takes their mean and variance for constants. A solve may
differentiate the user's functions twice by itself, so even its first gradient would be wrong.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd import graph
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from .substitution import with_derivatives_of


class ExactNormLayers(TorchFunctionMode):
    """Their values stay torch's own; their derivatives come from the formulas."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        value = func(*args, **(kwargs or {}))
        formula = _FORMULAS.get(func)
        # Under `vmap`, `value.requires_grad` is False even where a gradient flows.
        if formula is None or not torch.is_grad_enabled():
            return value
        # A checkpoint replays the layer without the formula, and must then save the same tensors.
        with unseen_by_checkpoints():
            written_out = formula(*args, **(kwargs or {}))
        return value if written_out is None else with_derivatives_of(written_out, value)


def unseen_by_checkpoints() -> AbstractContextManager[Any]:
    """For work that `torch.utils.checkpoint` may not repeat when it runs the code again."""
    try:
        with graph.disable_saved_tensors_hooks("This only asks whether there are any."):
            return nullcontext()
    except RuntimeError:
        return graph.saved_tensors_hooks(Tensor.detach, lambda x: x)


def _normalised(
    x: Tensor, dims: Sequence[int], weight: Tensor | None, bias: Tensor | None, eps: float
) -> Tensor:
    x = x.to(torch.promote_types(x.dtype, torch.float32))
    x = x - x.mean(tuple(dims), keepdim=True)
    x = x * (x.square().mean(tuple(dims), keepdim=True) + eps).rsqrt()
    x = x if weight is None else x * weight
    return x if bias is None else x + bias


def _layer_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
    cudnn_enable: bool = True,
) -> Tensor:
    return _normalised(input, range(-len(normalized_shape), 0), weight, bias, eps)


def _by_channel(across_batch: bool, switch: str) -> Callable[..., Tensor | None]:
    # `functional` names its arguments. This is the order of the operators beneath it.
    order = "input", "weight", "bias", "running_mean", "running_var", switch, "momentum", "eps"

    def formula(*args: Any, **named: Any) -> Tensor | None:
        named = dict(zip(order, args, strict=False)) | named
        x = named["input"]
        if not named[switch]:  # With stored statistics the layer is linear.
            return None
        weight, bias = (
            None if named[name] is None else named[name].reshape(-1, *[1] * (x.dim() - 2))
            for name in ("weight", "bias")
        )
        dims = [*[0] * across_batch, *range(2, x.dim())]
        return _normalised(x, dims, weight, bias, named["eps"])

    return formula


_FORMULAS: dict[Any, Callable[..., Tensor | None]] = {
    function: formula
    for name, formula in (
        ("layer_norm", _layer_norm),
        ("batch_norm", _by_channel(True, "training")),
        ("instance_norm", _by_channel(False, "use_input_stats")),
    )
    for operator in [getattr(torch.ops.aten, name)]
    for function in (getattr(torch, name), getattr(functional, name), operator, operator.default)
}
