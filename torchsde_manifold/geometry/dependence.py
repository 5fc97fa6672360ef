"""Which inputs each element of an operator's result can depend on.

An element carries a label, the number of a set of inputs. Label 0 is the empty set. The rules
read shapes and constant indices, and never a value, so a factor that happens to be zero hides
nothing.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .tables import Indices, distinct, ranges

# Sets of a larger mean size than this are as good as dense, and would cost quadratic time.
_LARGEST_MEAN_SET = 64


class UnprovableError(Exception):
    """The pattern is dense, or may change from one call to the next."""


class Sets:
    """Numbered sets of inputs. Label i + 1 is input i alone."""

    def __init__(self, inputs: int) -> None:
        self._inputs, self._count = inputs, inputs + 1
        self._members = np.arange(inputs)
        self._starts = np.concatenate([[0], np.arange(inputs + 1)])

    def members(self, labels: Indices) -> tuple[Indices, Indices]:
        """Each member of each set, after the position of its set in `labels`."""
        starts = self._starts[labels]
        sizes = self._starts[labels + 1] - starts
        if sizes.sum() > _LARGEST_MEAN_SET * max(len(labels), self._inputs):
            raise UnprovableError
        return np.repeat(np.arange(len(labels)), sizes), self._members[ranges(starts, sizes)]

    def unite(self, groups: Tensor, labels: Tensor, count: int) -> Tensor:
        """For each of `count` groups, the label of the union of the `labels` in it."""
        keys = (groups * self._count + labels)[labels > 0].numpy()
        group, label = np.divmod(distinct(keys), self._count)
        result = np.zeros(count, np.int64)
        result[group] = label
        mixed = np.bincount(group, minlength=count) > 1
        if mixed.any():
            group, label = group[mixed[group]], label[mixed[group]]
            position, member = self.members(label)
            owner, member = np.divmod(
                distinct(group[position] * self._inputs + member), self._inputs
            )
            result[mixed] = self._add(member, np.bincount(owner, minlength=count)[mixed])
        return torch.from_numpy(result)

    def along(self, labels: Tensor, dims: Sequence[int]) -> Tensor:
        """The union along `dims`, which stay as axes of length one."""
        dims = [dim % max(1, labels.dim()) for dim in dims]
        groups = _positions([1 if i in dims else size for i, size in enumerate(labels.shape)])
        return self.unite(groups, labels, groups.numel()).view(groups.shape)

    def across(self, operands: Sequence[Tensor]) -> Tensor:
        """The union of operands that broadcast."""
        operands = [labels for labels in operands if labels.any()] or operands[:1]
        if len(operands) == 1:
            return operands[0]
        return self.along(torch.stack(torch.broadcast_tensors(*operands), -1), [-1])[..., 0]

    def _add(self, members: Indices, sizes: Indices) -> Indices:
        first, end = self._count, self._starts[self._count]
        self._members = _written(self._members, end, members)
        self._starts = _written(self._starts, first + 1, end + sizes.cumsum())
        self._count += len(sizes)
        return np.arange(first, self._count)


def _written(buffer: Indices, start: int, values: Indices) -> Indices:
    end = start + len(values)
    if end > len(buffer):
        buffer = np.concatenate([buffer[:start], np.empty(2 * end - start, np.int64)])
    buffer[start:end] = values
    return buffer


def _positions(shape: Sequence[int]) -> Tensor:
    return torch.from_numpy(np.arange(np.prod(shape, dtype=np.int64)).reshape(shape))


class Call(NamedTuple):
    """One operator, with labels in place of its tensors. Index arguments keep their values."""

    sets: Sets
    operator: Callable[..., Tensor]
    arguments: dict[str, Any]

    @property
    def operands(self) -> list[Tensor]:
        return [x for x in self.arguments.values() if isinstance(x, Tensor)]


# A rule gives the labels of one result of a call, in a shape that broadcasts to the result's.
Rule = Callable[[Call, torch.Size], Tensor]


def pointwise(call: Call, shape: torch.Size) -> Tensor:
    return call.sets.across(call.operands)


def _constant(call: Call, shape: torch.Size) -> Tensor:
    return torch.zeros((), dtype=torch.int64, device="cpu")


def _overwritten(call: Call, shape: torch.Size) -> Tensor:
    return call.operands[1] if len(call.operands) > 1 else _constant(call, shape)


def _moved(call: Call, shape: torch.Size) -> Tensor:
    """An operator that only copies elements does the same to their labels."""
    return call.operator(*(0 if key == "value" else x for key, x in call.arguments.items()))


def _mixed_along_axes(call: Call, shape: torch.Size) -> Tensor:
    labels, dims = call.sets.across(call.operands), call.arguments.get("dim")
    rank = max(operand.dim() for operand in call.operands)
    if labels.dim() != rank:
        raise UnprovableError
    labels = call.sets.along(labels, [dims] if isinstance(dims, int) else dims or range(rank))
    return labels if len(shape) == rank else labels.reshape(shape)


def _mixed_within_matrices(call: Call, shape: torch.Size) -> Tensor:
    labels = call.sets.along(call.operands[0], [-2, -1])[..., 0, 0]
    return labels.reshape(labels.shape + (1,) * (len(shape) - labels.dim()))


def _product(call: Call, shape: torch.Size) -> Tensor:
    *added, left, right = call.operands
    rows, columns = call.sets.along(left, [-1]), call.sets.along(right, [max(0, right.dim() - 2)])
    if right.dim() == 1:
        rows, columns = rows[..., 0], columns[0]
    return call.sets.across([rows, columns, *added])


def _scattered(read: Callable[..., Tensor], call: Call, shape: torch.Size) -> Tensor:
    """`read` is the operator that takes elements from the places where this one puts them."""
    arguments, places = call.arguments, _positions(shape)
    where = [arguments[key] for key in ("dim", "index", "indices") if key in arguments]
    targets, base, source = read(places, *where), call.operands[0], call.operands[-1]
    if read is torch.gather:  # `scatter` ignores what lies beyond its index.
        source = source[tuple(map(slice, targets.shape))]
    groups = torch.cat([places.flatten(), targets.flatten()])
    labels = torch.cat([base.flatten(), source.expand_as(targets).flatten()])
    return call.sets.unite(groups, labels, places.numel()).view(shape)


_FAMILIES: dict[Rule, str] = {
    pointwise: """_to_copy clone where masked_fill complex polar _conj_physical floor_divide
        softplus gelu elu celu silu mish leaky_relu hardtanh hardswish hardsigmoid softshrink
        log_sigmoid_forward threshold rsub""",
    _constant: """zeros_like ones_like full_like empty_like new_zeros new_ones new_full new_empty
        new_empty_strided zero""",
    _overwritten: "copy fill",
    _moved: """cat stack roll flip repeat index index_select take tril triu diag_embed
        constant_pad_nd reflection_pad1d reflection_pad2d replication_pad1d replication_pad2d
        slice_scatter select_scatter slice_backward select_backward""",
    _mixed_along_axes: """sum mean prod amax amin max min any all var std logsumexp norm
        linalg_vector_norm linalg_cross cumsum cumprod _softmax _log_softmax""",
    _mixed_within_matrices: "_linalg_det _linalg_slogdet linalg_inv_ex linalg_cholesky_ex",
    _product: "mm bmm mv dot addmm baddbmm addmv",
    partial(_scattered, torch.index_select): "index_add index_copy",
    partial(_scattered, torch.ops.aten.index): "index_put _index_put_impl",
    partial(_scattered, torch.gather): "scatter_add",
    lambda call, _: torch.gather(*list(call.arguments.values())[:3]): "gather",
}
RULES = {name: rule for rule, names in _FAMILIES.items() for name in names.split()}
