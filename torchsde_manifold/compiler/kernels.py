"""Functions of per-path tensors as cached, differentiable kernels."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..errors import warn
from ..torch_internals import has_data, leaves_of
from .backends import CompilerError, Kernel
from .forms import LOOPED, UNROLLED, Form
from .graph.nodes import CannotFuseError
from .graph.program import Program
from .tracing.lookups import Feed, Lookups
from .tracing.tracer import Tracer

_CACHE_SIZE = 256
_extending_a_graph = threading.Lock()
_cache: OrderedDict[Hashable, Any] = OrderedDict()


class Backward:
    """The kernel of a gradient, which is built once the `forward` one is."""

    def __init__(self, forward: Kernel, program: Program) -> None:
        self.program, self._forward = program, forward
        self._kernel: Kernel | None = None
        self._has_failed = False

    def kernel(self) -> Kernel | None:
        """None if the program has to be evaluated in torch. It is too late for another route."""
        if not self._has_failed:
            try:
                self._kernel = self._kernel or type(self._forward)(self.program)
                if self._forward.is_built:
                    self._kernel.build()
            except (CannotFuseError, CompilerError) as error:
                self._has_failed = True
                self._kernel = self._kernel if self._kernel and self._kernel.interprets else None
                warn(f"Taking gradients without compilation, which is much slower: {error}.")
        return self._kernel


class Lowered:
    """A program's kernel, and those of its derivatives once they are needed."""

    def __init__(
        self, program: Program, parameter_count: int, backend: type[Kernel], form: Form
    ) -> None:
        self.forward = backend(program)
        self._parameter_count, self._form = parameter_count, form

    @cached_property
    def gradient(self) -> Program:
        with _extending_a_graph:
            return self._form.gradient(self.forward.program, self._parameter_count)

    @cached_property
    def backward(self) -> Backward:
        return Backward(self.forward, self.gradient)

    @cached_property
    def backward_in_torch(self) -> Callable[..., list[Tensor]]:
        """For second derivatives, and for cotangents that `vmap` batches."""
        return self._form.in_torch(self.gradient)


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
    form: Form,
    lookups: Lookups,
) -> Lowered:
    """The kernel for `trace()`, which is skipped if the same sketch has been seen before."""
    scope = tracer.scope
    if (backend := form.backend(scope.device)) is None:
        raise CannotFuseError(f"there are no such kernels for the device {scope.device.type!r}")
    summary: tuple[Any, ...] | None = None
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
        summary += (lookups.outline(),)
        scope.disown()
        if known := _recall(summary):
            lowered, more_numbers, needed = known
            scope.shared += more_numbers
            lookups.resume(tracer, needed)
            return lowered
    shared, per_path = len(scope.shared), len(scope.per_path)
    with tracer.tracing():
        program = trace()
    structure = (backend, scope.parameter_count, program.signature())
    lowered = _recall(structure)
    if lowered is None:
        tracer.check(program.live_nodes())
        lowered = _remember(structure, Lowered(program, scope.parameter_count, backend, form))
    added = scope.shared[shared:]
    fixed = all(isinstance(x, float) or scope.is_home_made(x[0]) for x in added)
    if summary and fixed and len(scope.per_path) == per_path:
        _remember(summary, (lowered, added, lookups.needed))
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
    taken as it is now, so an instance serves one solve. With `lookups`, the last arguments are a
    step's clock, and each call needs their feed for it.

    Raises:
        CannotFuseError: If the kernel would not do what the function does.
    """

    def __init__(
        self,
        function: Callable[..., Sequence[Tensor]],
        examples: Sequence[Tensor],
        sketch: Sketch | None = None,
        sites: bool = False,
        lookups: Lookups | None = None,
    ) -> None:
        like, form = next(x for x in examples if x.dim()), LOOPED if sites else UNROLLED
        tracer = form.tracer(like, differentiable=torch.is_grad_enabled())
        fed = Lookups() if lookups is None else lookups
        first_time = len(examples) - fed.clock_length
        args = [
            tracer.input_like(x) if i < first_time else tracer.time_input(i - first_time, x)
            for i, x in enumerate(examples)
        ]

        def trace() -> Program:
            outputs = [tracer.nodes(x, like.dtype) for x in function(*args)]
            return Program(tracer.scope.graph, tracer.scope.inputs, outputs, stepped=fed.slots)

        self._lowered = lower(tracer, args, sketch, trace, form, fed)
        self.kernel = self._lowered.forward
        self._captured, self._parameters = tracer.scope.bind()

    def __call__(self, *args: Tensor, feed: Feed | None = None) -> tuple[Tensor, ...]:
        clock = [x for x in args if not x.dim()]
        inputs = [*(x for x in args if x.dim()), *self._captured]
        if feed is not None and feed.inputs:
            inputs = [x[0] if x.dim() == 3 else x for x in feed.among(inputs)]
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
        kernel = (plain and lowered.backward.kernel()) or lowered.backward_in_torch
        gradients = kernel([*inputs, *cotangents], ctx.clock, parameters)
        shared = gradients.pop() if len(gradients) > len(inputs) else None
        return None, None, shared, *gradients
