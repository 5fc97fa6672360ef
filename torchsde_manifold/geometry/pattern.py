"""Proves where a function's Jacobian is zero, from the operators that the function runs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .. import torch_internals as internals
from .dependence import RULES, Call, Sets, UnprovableError, pointwise
from .tables import Indices

_INDEX_ARGUMENTS = ("index", "indices")
# These reach a tensor's numbers, or change its derivative, without running an operator.
_UNSEEN = {
    *("item", "tolist", "numpy", "data_ptr", "untyped_storage", "storage", "apply_", "map_"),
    *("__array__", "__dlpack__", "__float__", "__int__", "__bool__", "__index__", "__complex__"),
    *("__format__", "__reduce_ex__", "__deepcopy__", "__set__", "register_hook"),
}
# And these do so for tensors within a list.
_READ_LISTS = {"tensor", "as_tensor", "asarray", "new_tensor", "new", "__getitem__", "__setitem__"}


@dataclass(frozen=True, eq=False)
class Pattern:
    """The entries of one path's Jacobian that can differ from zero, in row-major order."""

    shape: tuple[int, int]
    rows: Indices
    columns: Indices

    @property
    def is_diagonal(self) -> bool:
        """Whether each value depends on the coordinate of the same number at most."""
        return bool((self.rows == self.columns).all())

    @cached_property
    def _key(self) -> tuple[tuple[int, int], bytes, bytes]:
        return self.shape, self.rows.tobytes(), self.columns.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key


def jacobian_pattern(
    function: Callable[..., Tensor], y: Tensor, *varying: Tensor | None
) -> Pattern | None:
    """The pattern of `function(y, *varying)` with respect to `y`, for all values of its arguments.

    `y` and the result are real and have the paths first. Their other axes count as flattened. The
    cost is linear in the size of `y`, so a few paths are best. `varying` holds what else changes
    between calls, such as the time.

    Returns:
        None unless a pattern is proved and is the same for each path. The function may then be
        dense, couple paths, use an unknown operator or a custom derivative, draw random numbers,
        or choose its indices or its Python branches by its arguments.
    """
    if internals.MISSING or torch.compiler.is_compiling() or not is_ordinary(y) or not y.numel():
        return None
    try:
        with torch.inference_mode(False), torch.enable_grad():
            return _prove(function, y, varying)
    except Exception:  # A fault of the function's own shows again when it is next called.
        return None


def is_ordinary(x: Tensor) -> bool:
    """Whether its numbers can be read, unlike those of a traced, fake or `torch.func` tensor."""
    return type(x) in (Tensor, torch.nn.Parameter) and internals.has_data(x) and not x.is_meta


def _prove(
    function: Callable[..., Tensor], y: Tensor, varying: Sequence[Tensor | None]
) -> Pattern | None:
    total, paths = y.numel(), len(y)
    point = y.detach().clone(memory_format=torch.contiguous_format).requires_grad_().clone()
    others = [x if x is None else x.detach().clone() for x in varying]
    follower = _Follower(Sets(total + 1))
    follower.write(point, torch.arange(1, total + 1, device="cpu").view(y.shape))
    for x in _tensors_in(others):  # They all count as one more input.
        follower.write(x, torch.tensor(total + 1, device="cpu"))
    with _Watcher(follower), follower:
        value = function(point, *others)
    if follower.gave_up or value.is_complex() or len(value) != paths or _has_custom_node(value):
        return None
    size, count = total // paths, value.numel() // paths
    outputs, inputs = follower.sets.members(follower.read(value).flatten().numpy())
    path, rows = np.divmod(outputs[inputs < total], count)
    source, columns = np.divmod(inputs[inputs < total], size)
    first = path == 0
    alike = all(np.array_equal(x, np.tile(x[first], paths)) for x in (rows, columns))
    if not alike or (path != source).any() or len(set(np.bincount(path, minlength=paths))) > 1:
        return None
    return Pattern((count, size), rows[first], columns[first])


class _Follower(internals.DispatchMode):
    """Keeps a label for each real number in memory, so that views and writes need no rules."""

    def __init__(self, sets: Sets) -> None:
        super().__init__()
        self.sets, self.gave_up = sets, False
        self._labels: dict[int, Tensor] = {}
        # Holding the tensors made here keeps their addresses from being used again.
        self._made: dict[int, Tensor] = {}

    def follows(self, x: Tensor) -> bool:
        return not internals.has_data(x) or _address(x) in self._labels

    def read(self, x: Tensor) -> Tensor:
        if not self.follows(x):
            return torch.zeros((), dtype=torch.int64, device="cpu").expand(x.shape)
        parts = self._parts(x)
        return (self.sets.along(parts, [-1]) if x.is_complex() else parts)[..., 0]

    def write(self, x: Tensor, labels: Tensor) -> None:
        if not x.numel():
            return
        if not self.follows(x):
            self._made[_address(x)] = x
            self._labels[_address(x)] = torch.zeros(_reals(x), dtype=torch.int64, device="cpu")
        self._parts(x).copy_(labels.clone()[..., None])

    def _parts(self, x: Tensor) -> Tensor:
        labels, width = self._labels[_address(x)], 1 + x.is_complex()
        if len(labels) != _reals(x):  # Its bytes are read as another type.
            raise UnprovableError
        strides = [width * stride for stride in x.stride()]
        return labels.as_strided((*x.shape, width), (*strides, 1), width * x.storage_offset())

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            with internals.without_modes():
                return self._run(func, args, kwargs or {})
        except Exception:
            self.gave_up = True  # The function may catch the exception and go another way.
            raise

    def _run(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        name = func.overloadpacket.__name__.removesuffix("_")
        if func.is_view or name in ("_unsafe_view", "squeeze", "unsqueeze", "t", "transpose"):
            return func(*args, **kwargs)
        tensors = list(_tensors_in([*args, *kwargs.values()]))
        mutates = internals.is_mutable(func)
        lasting = mutates and ("out" in kwargs or _address(tensors[0]) not in self._made)
        if lasting or torch.Tag.nondeterministic_seeded in func.tags:
            raise UnprovableError
        if not any(map(self.follows, tensors)):
            result = func(*args, **kwargs)
            known = set(map(_address, tensors))
            self._made |= {
                _address(x): x for x in _tensors_in([result]) if _address(x) not in known
            }
            return result
        rule = RULES.get(name, pointwise if torch.Tag.pointwise in func.tags else None)
        if rule is None:
            raise UnprovableError
        arguments = {
            key: self._index(x) if key in _INDEX_ARGUMENTS else _mapped(self.read, x)
            for key, x in internals.named_arguments(func, args, kwargs).items()
        }
        call = Call(self.sets, func, arguments)
        result = func(*args, **kwargs)
        if not isinstance(result, Tensor | tuple):  # `torch.equal` counts as pointwise.
            raise UnprovableError
        for x in _tensors_in([result]):
            self.write(x, rule(call, x.shape))
        return result

    def _index(self, index: Any) -> Any:
        if any(self.read(x).any() for x in _tensors_in([index])):
            raise UnprovableError
        return _mapped(Tensor.cpu, index)


class _Watcher(TorchFunctionMode):
    """Gives up where a followed tensor leaves torch's operators."""

    def __init__(self, follower: _Follower) -> None:
        super().__init__()
        self._follower = follower

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        exposed = [*args, *kwargs.values()] if name in _UNSEEN or name in _READ_LISTS else []
        if name in _READ_LISTS:
            if name.endswith("item__") and isinstance(args[1], tuple):
                exposed = [*args[1], *args[2:]]
            exposed = [x for x in exposed if not isinstance(x, Tensor)]
        if any(map(self._follower.follows, _tensors_in(exposed))):
            self._follower.gave_up = True
            raise UnprovableError
        return func(*args, **kwargs)


def _has_custom_node(value: Tensor) -> bool:
    """A derivative written by hand need not have the pattern of the operators in its value."""
    seen, pending = set(), [value.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            if internals.is_custom_node(node):
                return True
            seen.add(node)
            pending += [parent for parent, _ in node.next_functions]
    return False


def _address(x: Tensor) -> int:
    return x.untyped_storage().data_ptr()


def _reals(x: Tensor) -> int:
    return x.untyped_storage().nbytes() * (1 + x.is_complex()) // x.element_size()


def _tensors_in(values: Sequence[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors_in(value)


def _mapped(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_mapped(function, item) for item in value]
    return function(value) if isinstance(value, Tensor) else value
