"""Gives a kernel, at each step, the values that the traced functions work out from the time."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..graph.nodes import CannotFuseError
from .arguments import flatten
from .linear_algebra import TimeLayerError
from .moments import Moment
from .purity import unchanged
from .rehearsal import Memory
from .script import Argument, Operand, Script
from .symbolic import Symbolic
from .tracer import Tracer
from .values import Block


class _Use(NamedTuple):
    """A call of one of the functions, in all that its script depends on, and at which time."""

    function: int
    arguments: tuple[Argument, ...]
    has_gradients: bool
    moment: Moment


class _Input(NamedTuple):
    """The input of a kernel that holds an operand. One that paths share is repeated for each."""

    slot: int
    operand: Operand
    width: int


Plan = dict[_Use, tuple[_Input, ...]]


class Feed(NamedTuple):
    """By slot, the inputs (steps, paths, columns) for so many steps."""

    steps: int
    inputs: dict[int, Tensor]

    def among(self, others: Sequence[Tensor]) -> list[Tensor]:
        """All the inputs of the kernel, in order."""
        merged = list(others)
        for slot in sorted(self.inputs):
            merged.insert(slot, self.inputs[slot])
        return merged


class Lookups:
    """Serves one trace, and then the calls of its kernel.

    A function is first traced with a symbolic time, so that the kernel does all its work. If that
    is refused, it gets a `Script`, and is run in torch for the time of each stage of each step.
    Until `outline` is called, each function is also checked to repeat itself.

    Args:
        clock_length: The number of entries in the clock of a step.
        times: Gives a few times of the solve, the most typical first.
        owners: What the functions must leave `unchanged`.
    """

    def __init__(
        self,
        clock_length: int = 0,
        times: Callable[[], Sequence[Tensor]] = tuple,
        owners: Sequence[Any] = (),
    ) -> None:
        self.clock_length = clock_length
        self._times, self._owners, self._memory = times, owners, Memory()
        self._functions: list[Callable[..., Any]] = []
        self._is_scripted: dict[int, bool] = {}
        self._is_sketching = True
        self._scripts: dict[tuple[Any, ...], Script] = {}
        self._inputs: Plan = {}
        self._blocks: dict[int, list[Block]] = {}
        self.needed: Plan = {}

    def __bool__(self) -> bool:
        """Whether any function has a script."""
        return bool(self._inputs)

    @property
    def slots(self) -> tuple[int, ...]:
        return tuple(x.slot for inputs in self._inputs.values() for x in inputs)

    @property
    def width(self) -> int:
        """The number of values that are stored for each path and step."""
        return sum(x.width for inputs in self.needed.values() for x in inputs if x.operand.per_path)

    def serving(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function(t, *tensors)`, for use in the trace."""
        self._functions.append(function)
        number = len(self._functions) - 1
        return lambda t, *args: self._call(number, t, args)

    def outline(self) -> tuple[Any, ...]:
        """All that was asked of the functions so far. From here on, `needed` starts afresh."""
        self.needed, self._is_sketching = {}, False
        return tuple(self._inputs.items())

    def resume(self, tracer: Tracer, needed: Plan) -> None:
        """Take over what an earlier trace of the same outline came to need."""
        self._tracer, self.needed = tracer, needed
        self._inputs |= needed
        for use, inputs in needed.items():
            if [*self._script(use).operands.values()] != [x.operand for x in inputs]:
                raise CannotFuseError("it gives a different result each time it is called")

    def feed(self, clocks: Iterable[Sequence[Tensor]], steps: int, like: Tensor) -> Feed:
        """The inputs for all `steps` clocks, or up to the first at which a script fails."""
        if not self:
            return Feed(steps, {})
        rows: list[dict[int, Any]] = []
        try:
            with unchanged(*self._owners):
                rows += self._rows(clocks, len(like))
        except CannotFuseError:  # The change is undone, and it is not known which step made it.
            rows = []
        inputs = {}
        for x in (x for group in self._inputs.values() for x in group) if rows else ():
            if x.slot in rows[0]:
                columns = _stacked([row[x.slot] for row in rows], x, like)
            else:
                columns = like.new_zeros(())
            inputs[x.slot] = columns.expand(len(rows), len(like), x.width)
        return Feed(len(rows), inputs)

    def _rows(self, clocks: Iterable[Sequence[Tensor]], paths: int) -> Iterator[dict[int, Any]]:
        scripts = {use: self._script(use) for use in self.needed}
        for clock in clocks:
            row = {}
            try:
                for use, inputs in self.needed.items():
                    for x, value in zip(
                        inputs, scripts[use].values(use.moment.at(clock)), strict=True
                    ):
                        row[x.slot] = _for_paths(value, paths) if x.operand.per_path else value
            except CannotFuseError:
                return
            yield row

    def _call(self, number: int, t: Tensor, args: Sequence[Any]) -> Any:
        if not isinstance(t, Symbolic) or t.moment is None:
            return self._symbolically(number, t, args)
        tracer = self._tracer = t.tracer
        forms = tuple(Argument(tuple(x.shape), x.dtype, x.requires_grad) for x in args)
        use = _Use(number, forms, torch.is_grad_enabled(), t.moment)
        if not self._is_scripted.get(number):
            storages = [part.cells.cells for x in (t, *args) for part in x.parts()]
            saved, earlier = [cells.copy() for cells in storages], tracer.refusal
            tracer.has_read_time = False
            tracer.scope.refuses_time_layers = number not in self._is_scripted
            try:
                return self._symbolically(number, t, args)
            except Exception as error:
                if not (self._blames_time(error) and all(map(np.array_equal, storages, saved))):
                    raise
                tracer.refusal, is_optional = earlier, isinstance(error, TimeLayerError)
            finally:
                tracer.scope.refuses_time_layers = False
            self._is_scripted[number] = not is_optional or self._has_script(use)
            return self._call(number, t, args)
        try:
            script = self._script(use)
            if use not in self._inputs:
                self._inputs[use] = tuple(map(self._open, script.operands.values()))
            self.needed[use] = self._inputs[use]
            inputs = map(self._placeholder, self._inputs[use])
            return script.trace(args, dict(zip(script.operands, inputs, strict=True)))
        except CannotFuseError as error:
            tracer.refuse(str(error))

    def _symbolically(self, number: int, t: Tensor, args: Sequence[Tensor]) -> Any:
        function = self._functions[number]
        if not (self._is_sketching and isinstance(t, Symbolic)):
            return function(t, *args)
        results = [function(*(x.clone() for x in (t, *args))), function(t, *args)]
        first, second = (_nodes(t.tracer, result) for result in results)
        if first != second:
            t.tracer.refuse("it gives a different result each time it is called")
        return results[1]

    def _blames_time(self, error: Exception) -> bool:
        tracer = self._tracer
        is_impure = isinstance(error, CannotFuseError) and not tracer.refusal  # By `unchanged`.
        return tracer.has_read_time and not (
            is_impure or torch.is_autocast_enabled(tracer.scope.device.type)
        )

    def _has_script(self, use: _Use) -> bool:
        with suppress(CannotFuseError):
            return bool(self._script(use))
        return False

    def _script(self, use: _Use) -> Script:
        if use[:-1] not in self._scripts:
            function, fresh = self._functions[use.function], self._tracer.sibling
            with self._tracer.suspended(), torch.set_grad_enabled(use.has_gradients):
                script = Script(function, use.arguments, self._times(), fresh, self._memory)
            self._scripts[use[:-1]], self._memory = script, script.memory
        return self._scripts[use[:-1]]

    def _open(self, operand: Operand) -> _Input:
        scope, (shape, dtype, requires_grad, _, per_path) = self._tracer.scope, operand
        axis = 0 if per_path else None
        sizes, slot = (*scope.collapse(shape, axis), 1 + dtype.is_complex), len(scope.inputs)
        scope.needs_gradient |= requires_grad and torch.is_grad_enabled()
        cells = scope.columns(sizes, dtype.to_real(), requires_grad and self._tracer.differentiable)
        self._blocks[slot] = [
            scope.block(cells[..., part], axis, dtype.to_real()) for part in range(sizes[-1])
        ]
        return _Input(slot, operand, math.prod(sizes))

    def _placeholder(self, x: _Input) -> Tensor:
        tracked = x.operand.requires_grad and self._tracer.differentiable
        parts = [self._tracer.placeholder(block, tracked) for block in self._blocks[x.slot]]
        return torch.complex(*parts) if x.operand.dtype.is_complex else parts[0]


def _nodes(tracer: Tracer, result: Any) -> list[Any]:
    tensors = [x for x in flatten(result, []) if isinstance(x, Tensor)]
    parts = (part for x in tensors for part in ((x.real, x.imag) if x.is_complex() else (x,)))
    return [tracer.nodes(x) if isinstance(x, Symbolic) else tracer.scope.name(x) for x in parts]


def _for_paths(value: Tensor, paths: int) -> Tensor:
    """A kernel also serves batches of other sizes, if all the rows are the same."""
    if len(value) == paths:
        return value
    if (value.requires_grad and torch.is_grad_enabled()) or not (value == value[:1]).all():
        raise CannotFuseError("it holds values for another batch")
    return value[:1]


def _stacked(values: list[Any], x: _Input, like: Tensor) -> Tensor:
    dtype = x.operand.dtype
    if not any(isinstance(value, Tensor) for value in values):
        table = torch.tensor(values, dtype=dtype, device="cpu").to(like.device, non_blocking=True)
    elif x.operand.is_scalar:
        table = torch.stack(
            [torch.as_tensor(value, dtype=dtype).to(like.device) for value in values]
        )
    else:
        table = torch.stack(values)
    table = torch.view_as_real(table.resolve_conj()) if dtype.is_complex else table
    return table.reshape(len(values), table.shape[1] if x.operand.per_path else 1, x.width).to(
        like.dtype
    )
