"""What a function does to the state, apart from the values that it works out from the time.

The function is run with a real time, so it may do anything with it: search a table, turn it into a
Python number, or branch on it. Its calls that involve the state form a script. An argument of such
a call that differs from one time to another is an operand, which a kernel reads anew at each step.
"""

from collections.abc import Callable, Mapping, Sequence
from numbers import Complex, Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..graph.nodes import CannotFuseError
from .arguments import is_same, rebuild
from .rehearsal import EditedResultError, Memory, Rehearsal
from .symbolic import Symbolic
from .tracer import Tracer

# The number of a call, and that of a leaf among its arguments.
Place = tuple[int, int]

_BRANCHES = "it does other things with the state at other times"
# For these, a number is as good as a tensor without axes.
_ARITHMETIC = {
    *(kind + name for kind in ("", "r", "i") for name in ("add", "sub", "mul", "div", "truediv")),
    *("lerp", "where", "masked_fill", "clamp", "clamp_min", "clamp_max", "lt", "le", "gt", "ge"),
}
_FILLS = (torch.full_like, Tensor.new_full)


class Argument(NamedTuple):
    """The form of a tensor that the function gets after the time."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    requires_grad: bool


class Operand(NamedTuple):
    """The form of a value that changes with the time. A scalar may be a number or a tensor."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    requires_grad: bool
    is_scalar: bool = False
    per_path: bool = False

    def admits(self, value: Any, device: torch.device) -> bool:
        if not isinstance(value, Tensor):
            kind = Complex if self.dtype.is_complex else Real
            return self.is_scalar and isinstance(value, kind) and not isinstance(value, bool)
        if isinstance(value, Symbolic) or value.layout != torch.strided:
            return False
        if value.shape != self.shape or value.requires_grad > self.requires_grad:
            return False
        if self.is_scalar:
            return value.is_complex() <= self.dtype.is_complex and value.dtype != torch.bool
        return (value.dtype, value.device) == (self.dtype, device)


class _Call(NamedTuple):
    func: Any
    has_gradients: bool
    leaves: list[Any]
    result: Any


class Script:
    """It is recorded at the first of `times`, and the others show which arguments are operands.

    Attributes:
        memory: The one given, and what the function computes from outside tensors alone.

    Raises:
        CannotFuseError: If the calls differ between these times in more than their operands.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        arguments: Sequence[Argument],
        times: Sequence[Tensor],
        make_tracer: Callable[[], Tracer],
        memory: Memory,
    ) -> None:
        self._function, self._time = function, times[0]
        self._has_gradients = torch.is_grad_enabled()
        try:
            self._record(make_tracer(), arguments, memory.copy(), memorises=True)
        except EditedResultError:
            self._record(make_tracer(), arguments, memory, memorises=False)
        changes = [self._differences(t) for t in times]
        self.operands = {
            place: self._operand(place, [found[place] for found in changes if place in found])
            for place in sorted({place for found in changes for place in found})
        }

    def values(self, t: Tensor) -> list[Any]:
        """The operands at the time `t`. Raises `CannotFuseError` if the script does not hold."""
        found = self._differences(t)
        values = [found.pop((i, j), self._calls[i].leaves[j]) for i, j in self.operands]
        forms = zip(self.operands.values(), values, strict=True)
        if found or not all(operand.admits(x, self._device) for operand, x in forms):
            raise CannotFuseError(_BRANCHES)
        return values

    def trace(self, args: Sequence[Tensor], inputs: Mapping[Place, Tensor]) -> Any:
        """The function's result in the active trace, with `inputs` in place of the operands."""
        calls = enumerate(self._calls)

        def substitute(func: Any, call: Any, leaves: list[Any]) -> Any:
            number, known = next(calls, (0, None))
            if known is None or (func, len(leaves)) != (known.func, len(known.leaves)):
                raise CannotFuseError(_BRANCHES)
            given = [inputs.get((number, j), x) for j, x in enumerate(leaves)]
            for j, (x, old) in enumerate(zip(leaves, known.leaves, strict=True)):
                if isinstance(x, Symbolic) != isinstance(old, Symbolic) or not (
                    isinstance(given[j], Symbolic) or is_same(x, old)
                ):
                    raise CannotFuseError("it gives a different result each time it is called")
            fills = [x for x, old in zip(given, leaves, strict=True) if x is not old]
            if fills and func in _FILLS:
                given = [0 if x is fills[0] else x for x in given]
            args, kwargs = rebuild(call, iter(given)) if fills else call
            result = func(*args, **kwargs)
            return result + fills[0].to(result.dtype) if fills and func in _FILLS else result

        return Rehearsal(substitute, self.memory, True, False).run(self._function, self._time, args)

    def _record(
        self, tracer: Tracer, arguments: Sequence[Argument], memory: Memory, memorises: bool
    ) -> None:
        def note(func: Any, call: Any, leaves: list[Any]) -> Any:
            real = (x for x in leaves if isinstance(x, Tensor) and not isinstance(x, Symbolic))
            if func is torch.autograd.grad and any(x.requires_grad for x in real):
                raise CannotFuseError("it differentiates with respect to more than the state")
            has_gradients, result = torch.is_grad_enabled(), func(*call[0], **call[1])
            self._calls.append(_Call(func, has_gradients, leaves, result))
            return result

        self._calls: list[_Call] = []
        self.memory, self._dtype, self._device = memory, tracer.scope.dtype, tracer.scope.device
        with tracer.tracing():
            self._args = [_stand_in(tracer, argument) for argument in arguments]
            Rehearsal(note, memory, True, memorises).run(self._function, self._time, self._args)

    def _differences(self, t: Tensor) -> dict[Place, Any]:
        """Run the function without any work on the state, whose calls get their first results."""
        calls, found = enumerate(self._calls), dict[Place, Any]()

        def compare(func: Any, call: Any, leaves: list[Any]) -> Any:
            number, known = next(calls, (0, None))
            outline = func, torch.is_grad_enabled(), len(leaves)
            if known is None or outline != (known.func, known.has_gradients, len(known.leaves)):
                raise CannotFuseError(_BRANCHES)
            for j, (x, old) in enumerate(zip(leaves, known.leaves, strict=True)):
                if not is_same(x, old):
                    found[number, j] = x
            return known.result

        try:
            with torch.set_grad_enabled(self._has_gradients):
                Rehearsal(compare, self.memory, False, False).run(self._function, t, self._args)
        except CannotFuseError:
            raise
        except Exception as error:  # If the fault is the code's own, running it eagerly shows it.
            raise CannotFuseError(f"it raised {error!r} at another time") from error
        return found

    def _operand(self, place: Place, others: list[Any]) -> Operand:
        call = self._calls[place[0]]
        first = call.leaves[place[1]]
        values = [first, *others]
        tensors = [x for x in values if isinstance(x, Tensor)]
        tracked = any(x.requires_grad for x in tensors)
        if self._takes_scalar(call, first) and not any(x.dim() for x in tensors):
            is_complex = any(isinstance(x, complex) for x in values) or any(
                x.is_complex() for x in tensors
            )
            dtype = self._dtype.to_complex() if is_complex else self._dtype
            operand = Operand((), dtype, tracked, is_scalar=True)
        elif isinstance(first, Tensor):
            per_path = self._has_batch_axis(call, first)
            operand = Operand(tuple(first.shape), first.dtype, tracked, per_path=per_path)
        else:
            name = getattr(call.func, "__name__", call.func)
            raise CannotFuseError(f"it passes `{name}` a Python value that changes with the time")
        if not all(operand.admits(x, self._device) for x in values):
            raise CannotFuseError(_BRANCHES)
        if not (operand.dtype.to_real().is_floating_point or operand.dtype == torch.bool):
            raise CannotFuseError("it combines the state with integers that change with the time")
        return operand

    def _has_batch_axis(self, call: _Call, x: Tensor) -> bool:
        """A guess about its first axis. The trace refuses a wrong one."""
        is_broadcast = _is_arithmetic(call.func) and x.dim() < call.result.dim()
        return x.shape[:1] == (len(self._args[0]),) != (1,) and not is_broadcast

    def _takes_scalar(self, call: _Call, value: Any) -> bool:
        """Whether the call rounds a scalar to the state's dtype, whatever its own."""
        is_fill = call.func in _FILLS and not isinstance(value, int)  # That might be a size.
        is_mask = isinstance(value, Tensor) and value.dtype == torch.bool
        if is_mask or not (is_fill or _is_arithmetic(call.func)):
            return False
        models = [x for x in (call.result, *call.leaves) if isinstance(x, Symbolic) and x.dim()]
        dtypes = [x.dtype.to_real() for x in models if x.dtype != torch.bool]
        return bool(dtypes) and all(dtype == self._dtype for dtype in dtypes)


def _is_arithmetic(func: Any) -> bool:
    return func.__name__.strip("_") in _ARITHMETIC


def _stand_in(tracer: Tracer, argument: Argument) -> Tensor:
    shape, dtype, tracked = argument
    parts = [
        tracer.per_path(
            tracer.scope.columns(
                (1, *shape[1:]), dtype.to_real(), tracked and tracer.differentiable
            ),
            dtype.to_real(),
            tracked,
        )
        for _ in range(1 + dtype.is_complex)
    ]
    return torch.complex(*parts) if dtype.is_complex else parts[0]
