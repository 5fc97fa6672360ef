"""Functions of per-path tensors as cached, differentiable kernels."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .gradient import gradient_program
from .graph import Program
from .native import NativeKernel
from .portable import PortableKernel
from .tracer import Tracer

Kernel = NativeKernel | PortableKernel

_CACHE_SIZE = 256
_cache: OrderedDict[Any, "Lowered"] = OrderedDict()


def runs_natively(device: torch.device) -> bool:
    return device.type == "cpu"


class Lowered:
    """A program's kernel, and those of its derivatives once they are needed."""

    def __init__(self, program: Program, parameter_count: int, backend: type[Kernel]) -> None:
        self.forward = backend(program)
        self._parameter_count = parameter_count

    @cached_property
    def backward(self) -> Kernel:
        return type(self.forward)(self._gradient)

    @cached_property
    def differentiable_backward(self) -> Kernel:
        return PortableKernel(self._gradient, compiled=False)

    @cached_property
    def _gradient(self) -> Program:
        return gradient_program(self.forward.program, self._parameter_count)


def lower(tracer: Tracer, program: Program) -> Lowered:
    """The kernel for a finished trace. Traces of the same structure share one."""
    scope = tracer.scope
    backend = NativeKernel if runs_natively(scope.device) else PortableKernel
    key = (backend, scope.parameter_count, program.signature())
    lowered = _cache.pop(key, None)
    if lowered is None:
        tracer.check(program.live_nodes())
        lowered = Lowered(program, scope.parameter_count, backend)
    _cache[key] = lowered
    if len(_cache) > _CACHE_SIZE:
        _cache.popitem(last=False)
    return lowered


class Fused:
    """`function` as one kernel, for arguments shaped like `examples`.

    Arguments are per-path tensors `(batch, k)` of the state's dtype, or 0-dim tensors that need no
    gradient. Results are a tuple of per-path tensors. Everything else that `function` reads is
    taken as it is now, so an instance serves one solve.

    Args:
        probe: Takes the same arguments and calls the user's code, to check that it repeats itself.

    Raises:
        CannotFuseError: If the kernel would not do what the function does.
    """

    def __init__(
        self,
        function: Callable[..., Sequence[Tensor]],
        examples: Sequence[Tensor],
        probe: Callable[..., Sequence[Tensor]] | None = None,
    ) -> None:
        like = next(x for x in examples if x.dim())
        tracer = Tracer(like, differentiable=torch.is_grad_enabled())
        with tracer.tracing():
            args = [
                tracer.path_input(x.shape[1:], x.dtype) if x.dim() else tracer.clock_input(x.dtype)
                for x in examples
            ]
            if probe is not None:
                tracer.require_repeatable(lambda: probe(*args))
            outputs = [tracer.nodes(x, like.dtype) for x in function(*args)]
        self._lowered = lower(tracer, Program(tracer.scope.graph, tracer.scope.inputs, outputs))
        self.kernel = self._lowered.forward
        self._captured, self._parameters = tracer.scope.bind()

    def __call__(self, *args: Tensor) -> tuple[Tensor, ...]:
        clock = [x for x in args if not x.dim()]
        inputs = [*(x for x in args if x.dim()), *self._captured]
        return _KernelFunction.apply(self._lowered, clock, self._parameters, *inputs)


class _KernelFunction(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, lowered: Lowered, clock: list[Tensor], *tensors: Tensor) -> Any:
        ctx.lowered, ctx.clock = lowered, clock
        ctx.save_for_backward(*tensors)
        return tuple(lowered.forward(tensors[1:], clock, tensors[0]))

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        parameters, *inputs = ctx.saved_tensors
        lowered = ctx.lowered
        kernel = lowered.differentiable_backward if torch.is_grad_enabled() else lowered.backward
        gradients = kernel([*inputs, *cotangents], ctx.clock, parameters)
        shared = gradients.pop() if len(gradients) > len(inputs) else None
        return None, None, shared, *gradients
