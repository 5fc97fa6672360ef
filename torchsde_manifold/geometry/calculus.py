"""Per-path derivatives of the user's functions, in any grad mode."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .. import torch_internals
from ..torch_internals import forward_mode_is_on, leaves_of, transforms_are_active
from .norm_layers import ExactNormLayers
from .settings import uncompiled

Function = Callable[[Tensor], tuple[Tensor, ...]]


def record(function: Function, x: Tensor) -> "Tape | _FunctionalTape":
    """Evaluate `function(x)`, ready to differentiate its first output with respect to `x`."""
    return _FunctionalTape(function, x) if is_transformed() else Tape(function, x)


def is_transformed() -> bool:
    """Whether `torch.compile`, `torch.func` or forward mode may differentiate this code."""
    return torch.compiler.is_compiling() or transforms_are_active() or forward_mode_is_on()


class Tape:
    """One evaluation under autograd.

    Outputs and derivatives stay differentiable only if the caller could want that, so that a
    solve without gradients builds no graph.
    """

    def __init__(self, function: Function, x: Tensor) -> None:
        grad_mode = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
        tracked = grad_mode and x.requires_grad
        with _recording():
            if not tracked:
                x = (x.clone() if x.is_inference() else x).detach().requires_grad_()
            with ExactNormLayers() if grad_mode else nullcontext(), uncompiled():
                outputs = _call_with_normal_tensors(function, x)
        self._keep = tracked or (grad_mode and next(leaves_of(outputs, [x]), None) is not None)
        self._x, self._y, self._grad_mode = x, outputs[0], grad_mode
        self._transposed: tuple[Tensor, Tensor | None] | None = None
        self.outputs = outputs if self._keep else tuple(output.detach() for output in outputs)

    def vjp(self, seed: Tensor) -> Tensor | None:
        """seedᵀ·∂y/∂x, or None if y does not depend on x."""
        return _gradient(self._y, self._x, seed, self._keeps(seed))

    def jvp(self, direction: Tensor) -> Tensor | None:
        """∂y/∂x·direction, or None if y does not depend on x."""
        if self._transposed is None:
            # Differentiating the linear map seed -> vjp needs only reverse mode, which every
            # operator has, and reuses this evaluation with its dropout masks.
            with _recording():
                seed = torch.zeros_like(self._y).requires_grad_()
                self._transposed = seed, _gradient(self._y, self._x, seed, True)
        seed, pulled = self._transposed
        if pulled is None:
            return None
        return _gradient(pulled, seed, direction, self._keeps(direction))

    def _keeps(self, vector: Tensor) -> bool:
        return self._keep or (self._grad_mode and vector.requires_grad)


class _FunctionalTape:
    """`Tape` in `torch.func` terms, which its transforms and `torch.compile` can follow."""

    def __init__(self, function: Function, x: Tensor) -> None:
        def split(point: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
            outputs = function(point)
            return outputs[0], outputs[1:]

        first, self._pull, rest = torch.func.vjp(split, x, has_aux=True)  # type: ignore[misc]
        self.outputs: tuple[Tensor, ...] = (first, *rest)

    def vjp(self, seed: Tensor) -> Tensor | None:
        return self._pull(seed)[0]

    def jvp(self, direction: Tensor) -> Tensor | None:
        push = torch.func.vjp(self._pull, torch.zeros_like(self.outputs[0]))[1]
        return push((direction,))[0]


def one_hot_like(like: Tensor, column: int) -> Tensor:
    seed = torch.zeros_like(like)
    seed[..., column] = 1
    return seed


def irregular_like(like: Tensor) -> Tensor:
    """Fixed numbers of size 0.5 to 1 with no pattern, made without touching any generator."""
    counts = torch.arange(1, like.numel() + 1, device=like.device).to(like.dtype)
    wave = counts.square().sin()
    return ((wave.sign() + wave) / 2).reshape(like.shape)


def _gradient(y: Tensor, x: Tensor, seed: Tensor, keep: bool) -> Tensor | None:
    if not y.requires_grad:
        return None
    if torch.is_inference_mode_enabled():
        with _recording():
            return _gradient(y, x, seed.clone(), keep)
    return torch_internals.gradient(y, x, seed, keep)


def _recording() -> AbstractContextManager[Any]:
    # Leaving inference mode also turns grad mode on.
    return torch.inference_mode(False) if torch.is_inference_mode_enabled() else torch.enable_grad()


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """Swap inference mode, if it is on, for plain `no_grad`."""
    if torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad():
            yield
    else:
        yield


def _call_with_normal_tensors(function: Function, x: Tensor) -> tuple[Tensor, ...]:
    try:
        return function(x)
    except RuntimeError as error:
        if "Inference tensors cannot be saved" not in str(error):
            raise
    with _CloneInferenceTensors():
        return function(x)


class _CloneInferenceTensors(TorchFunctionMode):
    """Autograd cannot save tensors that were made in inference mode, but it can save copies."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def normal(value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(normal(item) for item in value)
            return value.clone() if isinstance(value, Tensor) and value.is_inference() else value

        return func(*normal(args), **{key: normal(value) for key, value in (kwargs or {}).items()})
