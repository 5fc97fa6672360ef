"""Functions of per-path tensors as cached, differentiable kernels."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ..errors import warn
from ..torch_internals import has_data, leaves_of
from .backends import CompilerError, Kernel, backend_for
from .backends.cpp.kernel import NativeKernel
from .backends.cpp.sites import SiteKernel
from .backends.evaluator import Evaluator
from .backends.libraries import TORCH
from .backends.site_evaluator import evaluate_sites
from .graph.gradient import gradient_program
from .graph.nodes import CannotFuseError
from .graph.program import Program
from .graph.site_gradient import site_gradient_program
from .tracing.sites import SiteTracer
from .tracing.tracer import Tracer

_CACHE_SIZE = 256
_extending_a_graph = threading.Lock()
_cache: OrderedDict[Hashable, Any] = OrderedDict()


class Lowered:
    """A program's kernel, and those of its derivatives once they are needed."""

    def __init__(self, program: Program, parameter_count: int, backend: type[Kernel]) -> None:
        self.forward = backend(program)
        self._parameter_count, self._has_tried = parameter_count, False

    @property
    def backward(self) -> Kernel:
        if self.forward.is_built and not self._has_tried:
            self._has_tried = True
            try:
                self._backward.build()
            except CompilerError as error:  # It is too late for another route, but it runs unbuilt.
                warn(f"Taking gradients without compilation, which is much slower: {error}.")
        return self._backward

    @cached_property
    def backward_in_torch(self) -> Callable[..., list[Tensor]]:
        """For second derivatives, and for cotangents that `vmap` batches."""
        if isinstance(self.forward, SiteKernel):
            return partial(evaluate_sites, self._gradient)
        return Evaluator(self._gradient, TORCH)

    @cached_property
    def _backward(self) -> Kernel:
        return type(self.forward)(self._gradient)

    @cached_property
    def _gradient(self) -> Program:
        derive = site_gradient_program if isinstance(self.forward, SiteKernel) else gradient_program
        with _extending_a_graph:
            return derive(self.forward.program, self._parameter_count)


@dataclass(frozen=True)
class Sketch:
    """A short trace that stands for a long one, which calls the same user code many times.

    Attributes:
        settings: All else that the long trace depends on.
        user_code: Calls each of the user's functions. It runs twice, and must repeat itself.
        derived: Calls each derivative and override that the long trace takes of them.
    """

    settings: Hashable
    user_code: Callable[..., Sequence[Tensor]]
    derived: Callable[..., Sequence[Tensor]]


def lower(
    tracer: Tracer,
    args: Sequence[Tensor],
    sketch: Sketch | None,
    trace: Callable[[], Program],
    backend: type[Kernel] | None = None,
) -> Lowered:
    """The kernel for `trace()`, which is skipped if the same sketch has been seen before."""
    scope = tracer.scope
    backend = backend or backend_for(scope.device)
    if backend is None:
        raise CannotFuseError(f"there are no kernels for the device {scope.device.type!r}")
    if isinstance(tracer, SiteTracer):
        if backend is not NativeKernel:
            raise CannotFuseError("only C++ kernels loop over sites")
        backend = SiteKernel
    summary = None
    if sketch is not None:
        with tracer.tracing():
            values = sketch.user_code(*args)
            if [*map(tracer.nodes, values)] != [*map(tracer.nodes, sketch.user_code(*args))]:
                tracer.refuse("it gives a different result each time it is called")
            values = [*values, *sketch.derived(*args)]
            results = [*map(tracer.nodes, values)]
        if tracer.differentiable:
            scope.learnt = {id(leaf) for leaf in leaves_of(values, [])}
        outline = Program(scope.graph, scope.inputs, results).signature()
        # A number of the user's may share its slot with an equal one of ours, so values count here.
        numbers = tuple(entry for entry in scope.shared if isinstance(entry, float))
        summary = (backend, sketch.settings, tracer.differentiable, outline, numbers)
        if known := _recall(summary):
            lowered, more_numbers = known
            scope.shared += more_numbers
            return lowered
    shared, per_path = len(scope.shared), len(scope.per_path)
    with tracer.tracing():
        program = trace()
    structure = (backend, scope.parameter_count, program.signature())
    lowered = _recall(structure)
    if lowered is None:
        tracer.check(program.live_nodes())
        lowered = _remember(structure, Lowered(program, scope.parameter_count, backend))
    added = scope.shared[shared:]
    if summary and len(scope.per_path) == per_path and all(isinstance(x, float) for x in added):
        _remember(summary, (lowered, added))
    return lowered


def _recall(key: Hashable) -> Any:
    value = _cache.pop(key, None)
    return value and _remember(key, value)


def _remember(key: Hashable, value: Any) -> Any:
    _cache[key] = value
    if len(_cache) > _CACHE_SIZE:
        _cache.popitem(last=False)
    return value


class Fused:
    """`function` as one kernel, for arguments shaped like `examples`.

    Arguments are per-path tensors `(batch, k)` of the state's dtype, or 0-dim tensors that need no
    gradient. Results are a tuple of per-path tensors. Everything else that `function` reads is
    taken as it is now, so an instance serves one solve.

    Raises:
        CannotFuseError: If the kernel would not do what the function does.
    """

    def __init__(
        self,
        function: Callable[..., Sequence[Tensor]],
        examples: Sequence[Tensor],
        sketch: Sketch | None = None,
        sites: bool = False,
    ) -> None:
        like = next(x for x in examples if x.dim())
        tracer = (SiteTracer if sites else Tracer)(like, differentiable=torch.is_grad_enabled())
        args = [
            tracer.path_input(x.shape[1:], x.dtype) if x.dim() else tracer.clock_input(x.dtype)
            for x in examples
        ]

        def trace() -> Program:
            outputs = [tracer.nodes(x, like.dtype) for x in function(*args)]
            return Program(tracer.scope.graph, tracer.scope.inputs, outputs)

        self._lowered = lower(tracer, args, sketch, trace)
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
        plain = not torch.is_grad_enabled() and all(map(has_data, cotangents))
        kernel = lowered.backward if plain else lowered.backward_in_torch
        gradients = kernel([*inputs, *cotangents], ctx.clock, parameters)
        shared = gradients.pop() if len(gradients) > len(inputs) else None
        return None, None, shared, *gradients
