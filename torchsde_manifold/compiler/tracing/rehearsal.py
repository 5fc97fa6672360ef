"""Runs a function of a real time and a symbolic state, and keeps the two kinds of work apart.

Calls on real tensors alone run in torch, with their gradients. Those that involve the state go to a
handler, which may trace them or merely compare them with an earlier run.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from itertools import takewhile
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ... import torch_internals as internals
from ..graph.nodes import CannotFuseError
from .arguments import flatten, is_plain
from .integers import INTEGERS
from .operators import describe
from .symbolic import Symbolic
from .tracer import has_own_gradient_rule
from .values import address

# (function, (args, kwargs), their leaves) -> the result
Handler = Callable[[Any, Any, list[Any]], Any]

# The code may assign the state into these.
_BLANKS = (torch.zeros, torch.empty)
# These take only the dtype or the shape of the state.
_CASTS = (Tensor.to, Tensor.type_as)
_RESHAPES: dict[Any, Any] = {
    Tensor.expand_as: Tensor.expand,
    Tensor.view_as: Tensor.view,
    Tensor.reshape_as: Tensor.reshape,
}


class EditedResultError(CannotFuseError):
    """The code writes into a result that was to be remembered."""


class Memory:
    """The results of calls on outside tensors, such as a normalised weight, for one solve.

    A call that is repeated gives the very same tensor, by which it is known to be steady.
    """

    def __init__(self) -> None:
        self._results: dict[tuple[Any, ...], tuple[Any, list[Any]]] = {}

    def recall(self, func: Any, leaves: list[Any]) -> Any:
        return self._results.get(_key(func, leaves), (None,))[0]

    def remember(self, func: Any, leaves: list[Any], result: Any) -> Any:
        self._results[_key(func, leaves)] = result, leaves  # The leaves keep their ids in use.
        return result

    def copy(self) -> "Memory":
        other = Memory()
        other._results = dict(self._results)
        return other

    def row(self, table: Tensor, index: Any) -> Tensor | None:
        """`table[index]`, if that picks one entry of one axis.

        The gradient of each such pick would fill a whole table with zeros. That of `unbind` fills
        one for all.
        """
        entries = index if isinstance(index, tuple) else (index,)
        axis = len([*takewhile(lambda x: isinstance(x, slice) and x == slice(None), entries)])
        pick, *rest = entries[axis:] or (None,)
        is_whole = type(pick) is int or (
            isinstance(pick, Tensor) and not pick.dim() and pick.dtype in INTEGERS
        )
        if not (is_whole and all(x is Ellipsis or type(x) in (int, slice) for x in rest)):
            return None
        leaves = [table, axis]
        rows = self.recall(Tensor.unbind, leaves)
        row = (rows or self.remember(Tensor.unbind, leaves, table.unbind(axis)))[int(pick)]
        return row[(*entries[:axis], *rest)] if rest else row


def _key(func: Any, leaves: list[Any]) -> tuple[Any, ...]:
    names = (id(x) if isinstance(x, Tensor) else (type(x), x) for x in leaves)
    return func, torch.is_grad_enabled(), tuple(names)


class Rehearsal(TorchFunctionMode):
    """One run of a function. Like a trace, it refuses what would have an effect beyond its result.

    Args:
        traced: Whether a tracer is active, from which the real calls must be hidden.
        memorises: Whether `memory` learns the results of this run.
    """

    def __init__(self, handle: Handler, memory: Memory, traced: bool, memorises: bool) -> None:
        super().__init__()
        self._handle, self._memory, self._traced = handle, memory, traced
        self._memorises, self._had_gradients = memorises, torch.is_grad_enabled()
        self._guard, self._remembered = _Guard(), set[int]()
        self._refusal: CannotFuseError | None = None

    def run(self, function: Callable[..., Any], t: Tensor, args: Sequence[Tensor]) -> Any:
        """The result passes through the handler too, as the argument of `returned`."""
        with internals.without_modes() if self._traced else nullcontext():
            t = t.clone()
        self._guard.note(t)
        try:
            with nullcontext() if self._traced else self._guard, self:
                result = function(t, *args)
        finally:
            if refusal := self._refusal or self._guard.refusal:  # Even if the code caught it.
                edited = self._guard.written in self._remembered
                raise EditedResultError(*refusal.args) if edited else refusal
        if any(map(has_own_gradient_rule, self._guard.made)):
            raise CannotFuseError("it has a custom autograd function, or a hook on a tensor")
        call = (result,), dict[str, Any]()
        return self._handle(returned, call, flatten(call, []))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            return self._call(func, args, kwargs or {})
        except CannotFuseError as error:
            self._refusal = error
            raise

    def _call(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        func, args, kwargs = _without_state(func, args, kwargs)
        leaves = flatten((args, kwargs), [])
        tensors = [x for x in leaves if isinstance(x, Tensor)]
        real = [x for x in tensors if not isinstance(x, Symbolic)]
        if any(type(x) not in (Tensor, nn.Parameter) for x in real):
            raise CannotFuseError("it reads a subclass of Tensor")
        is_blank = func in _BLANKS and (kwargs.get("dtype") or torch.float32).is_floating_point
        if len(real) < len(tensors) or is_blank:
            self._guard.writable -= {*map(address, real)}
            return self._handle(func, (args, kwargs), leaves)
        if not self._traced:
            return self._for_real(func, args, kwargs, leaves)
        with internals.without_modes(), self._guard:
            return self._for_real(func, args, kwargs, leaves)

    def _for_real(self, func: Any, args: Any, kwargs: dict[str, Any], leaves: list[Any]) -> Any:
        guard, memory = self._guard, self._memory

        def is_steady(x: Any) -> bool:
            return id(x) not in guard.fresh if isinstance(x, Tensor) else is_plain(x)

        is_pick = func is Tensor.__getitem__ and args[0].requires_grad and torch.is_grad_enabled()
        if is_pick and is_steady(args[0]) and (row := memory.row(*args)) is not None:
            guard.note(row, is_new=False)
            return row
        # A custom autograd function turns gradients off, and gives its result a new history.
        if not all(map(is_steady, leaves)) or self._had_gradients > torch.is_grad_enabled():
            return func(*args, **kwargs)
        if (result := memory.recall(func, leaves)) is None:
            result = func(*args, **kwargs)
            if self._memorises and isinstance(result, Tensor):
                memory.remember(func, leaves, result)
                guard.fresh.discard(id(result))
                guard.writable.discard(address(result))
                self._remembered.add(address(result))
        return result


def returned(result: Any) -> Any:
    return result


def _without_state(func: Any, args: Any, kwargs: dict[str, Any]) -> tuple[Any, Any, dict[str, Any]]:
    """The same call, but on real tensors alone if it needs no more of the state than its form."""
    if func is Tensor.new_tensor and isinstance(args[0], Symbolic):
        return torch.tensor, args[1:], {"dtype": args[0].dtype, "device": args[0].device, **kwargs}
    if len(args) == 2 and isinstance(args[1], Symbolic) and not isinstance(args[0], Symbolic):
        x, model = args
        if func in _CASTS:
            return Tensor.to, (x, model.device, model.dtype), kwargs
        if func in _RESHAPES:
            return _RESHAPES[func], (x, model.shape), kwargs
    return func, args, kwargs


class _Guard(internals.DispatchMode):
    """Stops random draws, and writes into any tensor but a new one that is not yet in use.

    Attributes:
        fresh: The ids of the tensors that were `made`, unless they are remembered.
        written: The storage of a write that was stopped.
    """

    def __init__(self) -> None:
        super().__init__()
        self.made: list[Tensor] = []
        self.fresh, self.writable = set[int](), set[int]()
        self.refusal: CannotFuseError | None = None
        self.written: int | None = None

    def note(self, x: Tensor, is_new: bool = True) -> None:
        self.made.append(x)
        self.fresh.add(id(x))
        if is_new:
            self.writable.add(address(x))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        op, kwargs = describe(func), kwargs or {}
        tensors = [x for x in flatten((args, kwargs), []) if isinstance(x, Tensor)]
        if any(isinstance(x, Symbolic) for x in tensors):
            self._refuse("it passes the state to code that cannot be followed")
        if op.is_random:
            self._refuse("it draws random numbers")
        if op.is_foreign and not op.is_composite:
            self._refuse(f"it calls `{func}`, which is not one of torch's own operators")
        if op.writes and not (op.in_place and address(tensors[0]) in self.writable):
            self.written = address(tensors[0])
            self._refuse("it changes one of its tensors in place")
        result, known = func(*args, **kwargs), {*map(address, tensors)}
        for x in flatten(result, []):
            if isinstance(x, Tensor):
                if op.name == "lift_fresh":
                    self.note(x, x.untyped_storage().resizable())
                elif not any(x is old for old in tensors):
                    self.note(x, address(x) not in known)
        return result

    def _refuse(self, reason: str) -> None:
        self.refusal = CannotFuseError(reason)
        raise self.refusal
