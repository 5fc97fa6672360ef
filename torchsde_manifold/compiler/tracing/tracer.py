"""Runs torch code on symbolic tensors of the true batch size, and records one path's arithmetic.

A trace is made on every solve, so that nothing the code reads can go stale. Operations on real
tensors alone, such as parameters, run as usual; their results become inputs of the kernel.
Whatever a kernel could not repeat exactly raises `CannotFuseError`.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ... import torch_internals as internals
from ..graph.nodes import F32, F64, CannotFuseError, Node
from ..iteration import State, iterate, spreads_nan_gradients
from . import activations  # noqa: F401  (It registers its rules.)
from .complex_numbers import in_real_parts
from .layout import Shape, Storage, contiguous_strides, locate
from .moments import Moment, follow
from .operators import EXACT_DECOMPOSITIONS, Operator, describe, out_of_place
from .pointwise import FACTORIES, RULES, Rule
from .symbolic import Symbolic
from .values import Block, Scope, address

_BY_VALUE = 256


class Tracer(internals.DispatchMode):
    """One trace, for the batch size, dtype and device of `like`."""

    rules: Mapping[str, Rule] = RULES

    def __init__(self, like: Tensor, differentiable: bool) -> None:
        super().__init__()
        self.scope = Scope(like)
        self._like, self.differentiable = like, differentiable
        self.has_read_time, self._clock_count = False, 0
        self.refusal: str | None = None
        self._decomposing = self._is_suspended = False
        self._made: list[Tensor] = []
        self._everything = torch.empty(2**56, dtype=torch.bool, device="meta")

    @contextmanager
    def tracing(self) -> Iterator[None]:
        try:
            with self:
                yield
        except CannotFuseError:
            raise
        except Exception as error:  # If the fault is the code's own, running it eagerly shows it.
            raise CannotFuseError(self.refusal or f"tracing raised {error!r}") from error
        if self.refusal:  # The code caught our exception and went another way.
            raise CannotFuseError(self.refusal)
        if self.differentiable and any(map(has_own_gradient_rule, self._made)):
            # Eagerly it would apply at each evaluation, and here once to the sum over all.
            self.refuse("it has a custom autograd function, or a hook on a tensor that it makes")

    def sibling(self) -> "Tracer":
        """A new trace of the same kind."""
        return type(self)(self._like, self.differentiable)

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Let every operator through, for work that is no part of this trace."""
        self._is_suspended = True
        try:
            yield
        finally:
            self._is_suspended = False

    def refuse(self, reason: str) -> NoReturn:
        self.refusal = reason
        raise CannotFuseError(reason)

    def in_real_parts(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """A call with complex arguments or results."""
        try:
            return in_real_parts(func, args, kwargs)
        except CannotFuseError as error:
            self.refuse(str(error))
        except Exception as error:
            self.refuse(f"`{func.__name__}` raised {error!r} for complex numbers")

    def time_input(self, position: int, example: Tensor) -> Tensor:
        """A new input for the entry of a step's clock at `position`."""
        x: Any = self.input_like(example)
        x.moment = Moment(None, (position,))
        return x

    def input_like(self, x: Tensor) -> Tensor:
        return self.path_input(x.shape[1:], x.dtype) if x.dim() else self.clock_input(x.dtype)

    def path_input(self, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        """A new input with the given shape for each path."""
        cells = self.scope.columns((1, *shape), dtype, self.differentiable)
        return self.per_path(cells, dtype, self.differentiable)

    def clock_input(self, dtype: torch.dtype) -> Tensor:
        """A new 0-dim input, which all paths share and each step renews."""
        leaf = self.scope.graph.leaf("clock", F64, self._clock_count, varying=False)
        self._clock_count += 1
        node = self.scope.graph.cast(leaf, self.scope.kind(dtype))
        return self._wrap(self.scope.block(node, None, dtype))

    def per_path(self, cells: Any, dtype: torch.dtype, tracked: bool = False) -> Tensor:
        return self.placeholder(self.scope.block(cells, self._batch_axis, dtype), tracked)

    def placeholder(self, block: Block, tracked: bool) -> Tensor:
        x: Any = self._wrap(block)
        if not tracked:
            return x
        x.is_cut = False
        with self:
            return x.requires_grad_().clone()  # So that any leaf is one that the code made.

    def nodes(self, x: Tensor, dtype: torch.dtype | None = None) -> list[Node]:
        """One path's elements of a result."""
        with internals.without_modes():
            return list(self.scope.read(self._unwrap(x), self._batch_axis, dtype).flat)

    def check(self, live: Sequence[Node]) -> None:
        for node in live:
            if node.op == "coupled":
                self.refuse("it couples paths, or uses the position of a maximum")
            if node.varying and node.kind == F64 and self.scope.graph.real == F32:
                self.refuse("it computes in float64 for a float32 state")

    @property
    def _batch_axis(self) -> int | None:
        return 0 if self.scope.batch > 1 else None

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self._is_suspended:
            return func(*args, **(kwargs or {}))
        try:
            with internals.plain_torch_functions():
                result = self._dispatch(func, args, kwargs or {})
        except CannotFuseError as error:
            self.refusal = str(error)
            raise
        except Exception as error:
            self.refusal = f"`{func}` raised {error!r}"
            raise
        if (
            args
            and isinstance(args[0], Symbolic)
            and args[0].moment
            and isinstance(result, Symbolic)
        ):
            result.moment = follow(func, args, kwargs)
        return result

    def _dispatch(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        op = describe(func)
        if op.is_random:
            self.refuse("it draws random numbers")
        if op.is_foreign and not op.is_composite:
            self.refuse(f"it calls `{func}`, which is not one of torch's own operators")
        tensors = _tensors_in((*args, *kwargs.values()))
        if not any(isinstance(x, Symbolic) for x in tensors):
            dtype = kwargs.get("dtype") or (tensors[0].dtype if tensors else torch.float32)
            if self._decomposing and any(x.requires_grad for x in tensors) and not op.mutates:
                # Autograd is off here, so the gradient has to flow through the graph.
                if op.is_composite and func(*args, **kwargs) is args[0]:  # Such as an idle `to`.
                    return args[0]
                args = _map_tensors(self._lift, args)
            elif not (op.name in FACTORIES and dtype in (torch.float32, torch.float64)):
                return self._run_for_real(func, op, tensors, args, kwargs)
        if op.is_view:
            return self._view(func, args, kwargs)
        if op.name == "_local_scalar_dense":
            self.refuse("it turns the state or the time into a Python value, or branches on one")
        if op.mutates and not op.in_place:
            self.refuse(f"it calls `{func}`")
        unwrap = partial(self._unwrap, for_derivative="backward" in op.name)
        values = _map_tensors(unwrap, args)
        options = {key: _map_tensors(unwrap, value) for key, value in kwargs.items()}
        is_composite = op.is_composite and not op.in_place
        if op.name in self.rules and not is_composite:
            result = self.rules[op.name](self.scope, *values, **options)
        elif is_composite or op.name in EXACT_DECOMPOSITIONS:
            result = self._decompose(out_of_place(func), values, options)
        else:
            self.refuse(f"`{func}` has no scalar form")
        if op.in_place:
            return self._write(args[0], result)
        result = _map_tensors(self._wrap, result)
        if op.name not in self.rules and "backward" not in op.name:
            for x in _tensors_in([result])[1:]:
                if isinstance(x, Symbolic):
                    x.cells.is_byproduct = True
        return result

    def _lift(self, x: Tensor) -> Tensor:
        axis = self.scope.axis_of(x)
        return self._wrap(self.scope.block(self.scope.read(x, axis), axis, x.dtype))

    def _run_for_real(
        self, func: Any, op: Operator, tensors: list[Tensor], args: Any, kwargs: dict[str, Any]
    ) -> Any:
        scope = self.scope
        if op.writes and not (op.in_place and address(tensors[0]) in scope.writable):
            self.refuse("it changes one of its tensors in place")
        if self._decomposing and any(x.requires_grad for x in tensors):
            self.refuse(f"`{func}` has no scalar form for learnable arguments")
        recipe: Hashable
        if op.name == "lift_fresh":
            small = args[0].numel() <= _BY_VALUE
            recipe = (repr(args[0].tolist()), args[0].dtype) if small else id(args[0])
        else:
            named = _map_tensors(scope.name, (*args, *kwargs.items()))
            recipe = (func, repr(named))
        result = func(*args, **kwargs)
        if op.writes:
            scope.note_write(tensors[0], recipe)
        known = {address(x) for x in tensors}
        for position, x in enumerate(_tensors_in((result,))):
            scope.christen(x, (recipe, position), tensors)
            self._made += [] if any(x is old for old in tensors) else [x]
            if address(x) not in known or (
                op.name == "lift_fresh" and x.untyped_storage().resizable()
            ):
                scope.writable.add(address(x))
        return result

    def _view(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        base = args[0]
        self._require_ordinary(base)
        outline = func(self._everything.as_strided(*base.layout_key), *args[1:], **kwargs)
        if func.overloadpacket.__name__.startswith(("view_as_", "_conj", "_neg")) or any(
            isinstance(arg, torch.dtype) for arg in args
        ):
            self.refuse("it reinterprets the state, or computes with complex numbers")

        def view(x: Tensor) -> Symbolic:
            layout = tuple(x.shape), x.stride(), int(x.storage_offset())
            result = self._symbolic(base.cells, *layout, base.dtype)
            result.is_cut = base.cuts_gradient() or None
            return result

        return _map_tensors(view, outline)

    def _write(self, target: Tensor, result: Block) -> Tensor:
        if not isinstance(target, Symbolic):
            raise CannotFuseError("it writes the state into a tensor that it did not just create")
        if target.cells.is_mirrored:
            self.refuse("it changes a complex tensor in place, and has another view of it")
        if target.requires_grad and not torch.is_grad_enabled():
            self.refuse("it changes a tensor in place under no_grad")
        hidden = self.differentiable and not (target.requires_grad or self._decomposing)
        if hidden and self.scope.tracks(target.cells.cells):
            self.refuse("it changes a tensor in place through `.data` or `.detach()`")
        if target.cells.inner is None and self.scope.batch > 1 and result.varies():
            self.refuse("it writes the state into a tensor without a batch dimension")
        cells = self.scope.read(result, target.axis, target.dtype)
        target.cells.cells[target.places.ravel()] = cells.ravel()
        return target

    def _decompose(self, func: Any, values: Any, options: dict[str, Any]) -> Any:
        outer, self._decomposing = self._decomposing, True
        try:
            args = _map_tensors(self._wrap, values)
            kwargs = {key: _map_tensors(self._wrap, value) for key, value in options.items()}
            with self:
                result = internals.decompose(func, args, kwargs)
            if result is NotImplemented:
                self.refuse(f"`{func}` has no scalar form")
            return _map_tensors(self._unwrap, result)
        finally:
            self._decomposing = outer

    def _require_ordinary(self, x: Symbolic) -> None:
        if x.tracer is not self:
            self.refuse("it keeps tensors from one call to the next")
        if self.differentiable and internals.has_custom_backward(x):
            self.refuse("it has a custom autograd function")

    def _unwrap(self, x: Tensor, for_derivative: bool = False) -> Block | Tensor:
        if not isinstance(x, Symbolic):
            return x
        self._require_ordinary(x)
        cells = np.asarray(x.cells.cells[x.places], x.cells.cells.dtype)
        # Gradients flow exactly where autograd would let them. It saves by-products without
        # their gradient, but its second derivatives still allow for them.
        tracked = (x.requires_grad and not x.cuts_gradient()) or (
            for_derivative and x.cells.is_byproduct
        )
        flows = self._decomposing or (tracked and torch.is_grad_enabled())
        if self.differentiable and not flows:
            cells = self.scope.detached(cells)
        return self.scope.known_block(cells, x.axis, x.layout_key[0], x.dtype)

    def _wrap(self, block: Block | Tensor) -> Tensor:
        if isinstance(block, Tensor):
            return block
        cells, axis = block.cells, block.axis
        inner = None if axis is None else max(1, math.prod(cells.shape[axis:]))
        storage = Storage(cells.flatten(), inner)
        return self._symbolic(storage, block.shape, contiguous_strides(block.shape), 0, block.dtype)

    def _symbolic(
        self, storage: Storage, shape: Shape, strides: Shape, offset: int, dtype: torch.dtype
    ) -> Symbolic:
        places, axis = locate(
            shape, strides, offset, storage.inner, self.scope.batch, self.scope.largest
        )
        x = internals.dataless(Symbolic, shape, strides, offset, dtype, self.scope.device)
        x.tracer, x.cells, x.places, x.axis = self, storage, places, axis
        x.layout_key = shape, strides, offset
        return x


@iterate.register
def _iterate(
    active: Symbolic, state: State, body: Callable[..., State], limit: int
) -> tuple[Tensor, State]:
    tracer, graph = active.tracer, active.tracer.scope.graph
    tracked = tracer.differentiable and torch.is_grad_enabled()
    models = (active, *state)
    initial = [node for x in models for node in tracer.nodes(x)]
    carries = [graph.carry(node.kind, tracked) for node in initial]

    def as_tensors(nodes: list[Node]) -> State:
        source, tensors = iter(nodes), []
        for x in models:
            cells = np.array([next(source) for _ in range(x.numel() // len(x))], object)
            flows = tracked and x.is_floating_point()
            tensors.append(tracer.per_path(cells.reshape(1, *x.shape[1:]), x.dtype, flows))
        return tuple(tensors)

    updates = [node for x in body(*as_tensors(carries)) for node in tracer.nodes(x)]
    final = as_tensors(graph.loop(initial, carries, updates, limit))
    return final[0], final[1:]


@spreads_nan_gradients.register
def _spreads_nan_gradients(x: Symbolic) -> bool:
    return False  # In a kernel's gradient a zero cotangent stays zero.


def has_own_gradient_rule(x: Tensor) -> bool:
    return internals.has_custom_backward(x) or internals.has_gradient_hooks(x)


def _tensors_in(values: Sequence[Any]) -> list[Tensor]:
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, (list, tuple)):
            found += _tensors_in(value)
    return found


def _map_tensors(function: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, (Block, Tensor)):
        return function(value)
    if isinstance(value, (list, tuple)):
        items = [_map_tensors(function, item) for item in value]
        return items if isinstance(value, list) else tuple(items)
    return value
