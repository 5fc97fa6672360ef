"""Finds changes of a diffusion that autograd does not see: jumps, and detached parts.

A comparison alone is no fault, since `where` often joins two pieces continuously. So the place
where its outcome switches is located, and the diffusion is examined there.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..geometry.calculus import irregular_like, record
from .matrices import Matrix

# Operators whose derivative skips their jumps, each with a value that tells its pieces apart.
_PIECES: dict[str, Callable[..., Tensor]] = {
    name: piece
    for names, piece in (
        ("floor ceil round trunc sign sgn floor_divide floordiv", lambda result, *_: result),
        ("remainder fmod mod", lambda result, x, y, *_: ((x - result) / y).round()),
        ("frac", lambda result, x, *_: x.trunc()),
        ("atan2 arctan2", lambda result, x, *_: x > 0),
        ("threshold hardshrink copysign", lambda result, x, *_: x == result),
    )
    for name in names.split()
}
_CONVERSIONS = {"item", "tolist", "numpy", "array", "bool", "float", "int"}
_BISECTIONS = 18
# As parts of the line that is searched.
_WIDE, _NARROW, _TINY = 2.0**-6, 2.0**-11, 2.0**-15
# As parts of the diffusion's size.
_SMALLEST_JUMP, _SMALLEST_DETACHED_CHANGE = 1e-3, 1e-2


class Blindspots(TorchFunctionMode):
    """Watches a function of a state that requires a gradient.

    Attributes:
        found: Whether some value left autograd's sight.
        inputs: The tensors that went into the result without a derivative.
    """

    def __init__(self) -> None:
        super().__init__()
        self.found = False
        self.inputs: list[Tensor] = []

    def watch(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        with self:
            result = function(x)
        self.inputs += [] if result.requires_grad else [result]
        return result

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        given, made = _tensors([*args, *(kwargs or {}).values()]), _tensors([result])
        if any(x.requires_grad for x in given):
            name = getattr(func, "__name__", "").strip("_")
            if name in _PIECES and args:
                self.found = True
                self.inputs.append(_PIECES[name](result, *args, *(kwargs or {}).values()))
            elif not (name.endswith("_like") or name.startswith("new_")):
                self.found |= (
                    not all(x.requires_grad for x in made) if made else name in _CONVERSIONS
                )
            if any(x.requires_grad for x in made):
                self.inputs += [x for x in given if not x.requires_grad]
        return result


def find_unseen_change(diffusion: Callable[[Tensor], Matrix], a: Tensor, b: Tensor) -> str | None:
    """The fault, in words, if a column of B changes unseen along itself between `a` and `b`."""
    matrix = diffusion(a)

    def values(x: Tensor) -> Tensor:
        return diffusion(x).values

    if (switch := _locate_switch(values, a, b)) is None:
        return None
    # Only Dbₖ[bₖ] matters: diagonal noise may jump freely with another coordinate. So take the
    # column that changes most, and also moves the coordinate which decides.
    x, decisive = switch
    left, right, unseen = _across(values, x, (b - a) * _NARROW)
    scores = matrix.with_values(unseen.abs()).transposed_times(torch.ones_like(x))
    scores = scores * matrix.with_values(left.abs() + right.abs()).transposed_times(decisive)
    pick = torch.zeros_like(scores).scatter(1, scores.nan_to_num(0).argmax(1, keepdim=True), 1)

    def column(entries: Tensor) -> Tensor:
        return matrix.with_values(entries).times(pick)

    left, right = column(left), column(right)
    direction = torch.where(_size(left) > _size(right), left, right)
    scale = torch.maximum(_size(direction), _size(column(matrix.values)))
    direction = (direction / _size(direction) * _size(b - a)).nan_to_num(0)
    probes = [_across(values, x, direction * width) for width in (_WIDE, _NARROW, _TINY)]
    wide, narrow, tiny = (column(probe[2]) for probe in probes)
    # A jump keeps its size as the interval shrinks, and a detached part keeps its slope.
    sudden = _size(tiny) > torch.maximum(
        _SMALLEST_JUMP * scale, _size(column(probes[2][1] - probes[2][0])) / 2
    )
    if (sudden & _agree(tiny, narrow)).any():
        return "is discontinuous"
    steep = _size(wide) > _SMALLEST_DETACHED_CHANGE * _WIDE * scale
    if (steep & _agree(wide / _WIDE, narrow / _NARROW)).any():
        return "is partly detached from autograd"
    return None


def _locate_switch(
    values: Callable[[Tensor], Tensor], a: Tensor, b: Tensor
) -> tuple[Tensor, Tensor] | None:
    """On each line, a point where an input without a derivative changes; None if none does.

    The second result marks a coordinate on which that input depends.
    """

    def unseen_inputs(x: Tensor) -> Tensor:
        blindspots = Blindspots()
        record(lambda point: (blindspots.watch(values, point),), x)
        per_path = [v for v in blindspots.inputs if v.dim() and v.numel() and len(v) == len(x)]
        return torch.cat([x[:, :0], *(v.real.reshape(len(x), -1).to(x) for v in per_path)], 1)

    if torch.equal(unseen_inputs(a), unseen_inputs(b)):
        return None
    part = _bisect(lambda s: unseen_inputs(torch.lerp(a, b, s)), a, _BISECTIONS)
    x, reach = torch.lerp(a, b, part), (b - a) * _NARROW
    # Cross the switch again, one coordinate after another.
    levels, index = (x.shape[1] - 1).bit_length(), torch.arange(x.shape[1], device=x.device)
    part = _bisect(
        lambda s: unseen_inputs(x + reach.where(index < s * 2**levels, -reach)), a, levels
    )
    return x, (index == (part * 2**levels).floor()).to(x)


def _bisect(function: Callable[[Tensor], Tensor], like: Tensor, levels: int) -> Tensor:
    """For each path, a place between 0 and 1 where `function` changes, chosen at random."""
    low = torch.zeros_like(like[:, :1])
    at_low, at_high, width = function(low), function(low + 1), 0.5
    for coins in irregular_like(like.new_empty(levels, len(like), 1)) > 0:
        at_middle = function(low + width)
        before, after = ((at_middle != end).any(1, keepdim=True) for end in (at_low, at_high))
        go_down = before & (coins | ~after)
        at_low, at_high = at_low.where(go_down, at_middle), at_middle.where(go_down, at_high)
        low, width = low.where(go_down, low + width), width / 2
    return low + width


def _across(values: Callable[[Tensor], Tensor], x: Tensor, reach: Tensor) -> tuple[Tensor, ...]:
    """The values at x ∓ reach, and the part of their difference that the slopes there leave out."""
    ends = x - reach, x + reach
    tapes = [record(lambda point: (values(point),), end) for end in ends]
    left, right = (tape.outputs[0] for tape in tapes)
    slopes = [tape.jvp((ends[1] - ends[0]) / 2) for tape in tapes]
    return left, right, right - left - sum(slope for slope in slopes if slope is not None)


def _agree(u: Tensor, v: Tensor) -> Tensor:
    return _size(u - v) < _size(u) / 10


def _size(v: Tensor) -> Tensor:
    return v.abs().amax(1, keepdim=True)


def _tensors(values: list[Any]) -> list[Tensor]:
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += _tensors(list(value))
    return found
