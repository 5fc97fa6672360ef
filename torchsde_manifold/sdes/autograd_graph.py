"""Reads from the autograd graph how a diffusion depends on the state.

The graph belongs to one evaluation, so what it shows holds at that point whichever branches the
code took, and no accidental zero can mislead it. An unknown operator proves nothing.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import GradientEdge

from .. import torch_internals

_KINDS = {
    "pointwise": """Abs Acos Add Addcdiv Addcmul Asin Asinh Atan Atan2 Celu Clamp ClampMax ClampMin
        Cos Cosh Div Elu Erf Erfc Exp Exp2 Expm1 Gelu Hardsigmoid Hardswish Hardtanh Hypot LeakyRelu
        Lerp Log Log10 Log1P Log2 LogSigmoid MaskedFill Maximum Minimum Mish Mul Neg Pow Reciprocal
        Relu Rsqrt Rsub Sigmoid Silu Sin Sinh Softplus Sqrt Sub Tan Tanh Threshold Where Expand""",
    "reshape": "Alias Clone ReshapeAlias Squeeze ToCopy UnsafeView Unsqueeze View",
    "product": "Addmm Mm",
    "part": "Select Slice Split SplitWithSizes Unbind",
    "join": "Cat Stack",
    "batchable": """Bmm Convolution Cumsum DiagEmbed Flip Index IndexSelect LinalgCross
        LinalgVectorNorm LogSoftmax Mean Mv Permute Roll Softmax Sum T Transpose""",
}
_KIND_OF = {name: kind for kind, names in _KINDS.items() for name in names.split()}
# Tensors of this many elements stay in the processor's cache.
_CACHED_ELEMENTS = 2**18


@dataclass(frozen=True, eq=False)
class _Layer:
    """The state, or a dense layer `input` @ `weight` + bias. `output` is (batch, width)."""

    output: GradientEdge
    width: int
    input: GradientEdge | None = None
    weight: Any = None
    previous: "_Layer | None" = None


class _Reads(NamedTuple):
    """One path's entries, in row-major order, read the units `start` to `stop` of `layer` in turn.

    Each entry reads one unit, and each unit is read by equally many entries.
    """

    layer: _Layer
    start: int
    stop: int


_UNKNOWN: Any = object()


class Dependence:
    """How `g` depends on `x`, which has shape (batch, n) and is not a leaf. Paths are independent.

    Attributes:
        is_batchable: Whether `vmap` knows the derivative of every operator on the way.
    """

    def __init__(self, g: Tensor, x: Tensor) -> None:
        self._g, self._batch, self._dtype = _edge(g), len(x), x.dtype
        self.is_batchable = True
        self._state = _Layer(_edge(x), x.shape[1])
        self._born = self._state.output.node._sequence_nr()
        self._known: dict[tuple[Any, int], Any] = {
            (x.grad_fn, x.output_nr): _Reads(self._state, 0, x.shape[1])
        }
        try:
            reads = self._reads(g.grad_fn, g.output_nr)
        except (RecursionError, AttributeError):  # Too deep, or a torch whose nodes differ.
            reads, self.is_batchable = _UNKNOWN, False
        self.is_constant = reads is None
        whole = g.shape == x.shape and self._is_whole(reads, g.shape)
        self._last: _Layer | None = reads.layer if whole else None

    @property
    def depth(self) -> int | None:
        """The number of dense layers, if only they and activations lead from `x` to `g`.

        Zero means that each entry of `g` reads its own coordinate alone.
        """
        return None if self._last is None else len(self._layers()) - 1

    def jacobian_diagonal(self, like: Tensor, differentiable: bool) -> Tensor:
        """∂gᵢ/∂xᵢ for a `depth` other than None, with one backward pass through the activations."""
        layers = self._layers()
        ends = [*(layer.input for layer in layers[1:]), self._g]
        slopes = [
            _slope(end, layer.output, like, differentiable)
            for layer, end in zip(layers, ends, strict=True)
        ]
        if len(layers) == 1:
            return slopes[0]
        inner = _diagonal_of_chain([layer.weight for layer in layers[1:]], slopes[1:-1])
        return inner * slopes[0] * slopes[-1]

    def _layers(self) -> list[_Layer]:
        layers, layer = list[_Layer](), self._last
        while layer is not None:
            layers, layer = [layer, *layers], layer.previous
        return layers

    def _reads(self, node: Any, slot: int) -> Any:
        """A `_Reads`, `_UNKNOWN`, or None for an output of `node` that does not depend on x."""
        if node is None:
            return None
        if (node, slot) not in self._known:
            older = node._sequence_nr() <= self._born
            self._known[node, slot] = None if older else self._follow(node, slot)
        return self._known[node, slot]

    def _follow(self, node: Any, slot: int) -> Any:
        edges = node.next_functions
        inputs = [self._reads(*edge) for edge in edges]
        found = {reads for reads in inputs if reads is not None}
        if not found:
            # It may gather the work of other threads, whose nodes only seem to be older.
            custom = isinstance(node, BackwardCFunction)
            self.is_batchable &= not custom
            return _UNKNOWN if custom else None
        kind = _kind(node.__class__)
        self.is_batchable &= kind is not None
        if kind == "product" and inputs[-1] is None and (len(inputs) == 2 or inputs[0] is None):
            return self._product(node, edges[-2], inputs[-2])
        if _UNKNOWN in found:
            return _UNKNOWN
        if len(found) == 1:
            (reads,) = found
            if kind == "reshape" or reads.stop - reads.start == 1:
                return reads
            if kind == "part":
                return self._part(node, slot, reads)
            shapes = {_shape(*edge) for edge, x in zip(edges, inputs, strict=True) if x}
            if kind == "pointwise" and shapes == {_shape(node, slot)}:
                return reads
        return self._join(node, inputs) if kind == "join" else _UNKNOWN

    def _product(self, node: Any, edge: tuple[Any, int], reads: Any) -> Any:
        """The product of rows that depend on x with a matrix that does not."""
        rows, width = _shape(node, 0)
        if reads is not _UNKNOWN and rows % (self._batch * (reads.stop - reads.start)) == 0:
            return reads
        weight = node._saved_mat2
        if type(edge[0]).__name__ == "CatBackward0" and _dim(edge[0]) == 1:
            # Other inputs, such as the time or a context, are joined to the layer's.
            join, parts = edge[0], [self._reads(*part) for part in edge[0].next_functions]
            varying = [k for k, part in enumerate(parts) if part is not None]
            if len(varying) == 1:
                edge, reads = join.next_functions[varying[0]], parts[varying[0]]
                weight = join(weight.T)[varying[0]].T
        plain = getattr(node, "_saved_alpha", 1) == 1 and weight.dtype == self._dtype
        if not (plain and rows == self._batch and self._is_whole(reads, _shape(*edge))):
            return _UNKNOWN
        layer = _Layer(GradientEdge(node, 0), width, GradientEdge(*edge), weight, reads.layer)
        return _Reads(layer, 0, width)

    def _part(self, node: Any, slot: int, reads: _Reads) -> Any:
        whole, count = _shape(*node.next_functions[0]), reads.stop - reads.start
        name, shape = type(node).__name__, _shape(node, slot)
        if shape.numel() == whole.numel():
            return reads
        if whole[0] != self._batch or _dim(node, len(whole)) != 1 or count % whole[1]:
            return _UNKNOWN
        if name.startswith(("Select", "Unbind")):
            first = _signed(node._saved_index) % whole[1] if name.startswith("Select") else slot
            length = 1
        elif name.startswith("Split"):
            first, length = sum(_shape(node, k)[1] for k in range(slot)), shape[1]
        elif node._saved_step == 1:
            first, length = (
                slice(_signed(node._saved_start or 0), None).indices(whole[1])[0],
                shape[1],
            )
        else:
            return _UNKNOWN
        start, each = reads.start, count // whole[1]
        return (
            _Reads(reads.layer, start + first * each, start + (first + length) * each)
            if length
            else _UNKNOWN
        )

    def _join(self, node: Any, inputs: list[Any]) -> Any:
        if None in inputs or _dim(node) != 1 or _shape(node, 0)[0] != self._batch:
            return _UNKNOWN
        layer, start, stop = inputs[0].layer, inputs[0].start, inputs[0].start
        for reads, edge in zip(inputs, node.next_functions, strict=True):
            if reads != (layer, stop, stop + _shape(*edge).numel() // self._batch):
                return _UNKNOWN
            stop = reads.stop
        return _Reads(layer, start, stop)

    def _is_whole(self, reads: Any, shape: torch.Size) -> bool:
        """Whether each unit of a layer is read by exactly one entry."""
        if reads is None or reads is _UNKNOWN:
            return False
        width = reads.layer.width
        return (reads.start, reads.stop) == (0, width) and shape == (self._batch, width)


def _diagonal_of_chain(weights: list[Tensor], slopes: list[Tensor]) -> Tensor:
    """The diagonal of W₁ S₁ W₂ S₂ … Wₖ, for each path's diagonal matrices S."""
    first, last = weights[0], weights[-1].T
    if not slopes:
        return first.diagonal()
    if len(slopes) == 1:
        return slopes[0] @ (first * last).T
    size = max(1, _CACHED_ELEMENTS // max(slope.numel() for slope in slopes))
    pieces = []
    for rows, columns in zip(first.split(size), last.split(size), strict=True):
        if len(slopes) == 2 and len(slopes[0]) >= len(weights[1]):
            # With more paths than units, it is cheaper to scale the weights than each path's flow.
            forms = rows.T[:, :, None] * weights[1][:, None] * columns
            flow = (slopes[0] @ forms.flatten(1)).unflatten(1, columns.shape)
            pieces.append((flow * slopes[1][:, None]).sum(2))
            continue
        flow = rows
        for slope, weight in zip(slopes, weights[1:-1], strict=False):
            flow = (flow * slope[:, None]) @ weight
        pieces.append(((flow * columns) @ slopes[-1][:, :, None]).squeeze(2))
    return torch.cat(pieces, 1)


def _slope(end: Any, start: GradientEdge, like: Tensor, differentiable: bool) -> Tensor:
    ones = like.new_ones(_shape(end.node, end.output_nr))
    if end[:2] == start[:2]:
        return ones
    slope = torch_internals.gradient(end, start, ones, differentiable)  # type: ignore[arg-type]
    return torch.zeros_like(ones) if slope is None else slope


@cache
def _kind(node_type: type) -> str | None:
    if issubclass(node_type, BackwardCFunction):
        return None
    return _KIND_OF.get(node_type.__name__.partition("Backward")[0])


def _edge(x: Any) -> Any:
    return GradientEdge(x.grad_fn, x.output_nr)


def _shape(node: Any, slot: int) -> torch.Size:
    return torch.Size(node._input_metadata[slot].shape)


def _dim(node: Any, rank: int | None = None) -> int:
    return _signed(node._saved_dim) % (rank or len(_shape(node, 0)))


def _signed(saved: int) -> int:
    """Nodes report a negative integer as an unsigned one."""
    return saved - 2**64 if saved >= 2**63 else saved
