"""Notices a step that has landed on another sheet of f = 0, which no path can reach."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..compiler import State, iterate
from .linearization import Linearization, dot

# A chord this near to the manifold, for its length, is taken to lie in it.
_FLAT_CHORD = 1e-4
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Departure:
    """Remembers the normals at the start of a step, from the method's first projection."""

    def __init__(self) -> None:
        self._seen: tuple[Callable[[], Tensor | None], Tensor] | None = None

    def note(self, y: Tensor, here: Linearization) -> None:
        if self._seen is None and not torch.compiler.is_compiling():
            self._seen = weakref.ref(y), here.ascent(y)

    def take(self, origin: Tensor, linearize: Callable[[Tensor], Linearization]) -> Tensor:
        seen, self._seen = self._seen, None
        if seen is not None and seen[0]() is origin:
            return seen[1]
        with torch.no_grad():
            return linearize(origin).ascent(origin)


@dataclass(frozen=True)
class SheetCheck:
    """The check of one step from `origin`, where the move `outward` raises every row of f.

    `linearize` is Euclidean. `outward` may be oblique, and only picks the suspects.
    """

    value: Callable[[Tensor], Tensor]
    linearize: Callable[[Tensor], Linearization]
    origin: Tensor
    outward: Tensor

    def has_turned(self, here: Linearization) -> Tensor:
        """Whether a normal faces the other way than at the origin. This is rare."""
        turned = here.apply(self.outward) < 0
        return turned if turned.shape[1] == 1 else turned.any(1, keepdim=True)

    def refuse(self, landed: Tensor, suspects: Tensor) -> Tensor:
        """`landed`, with NaN for those of the `suspects` that have crossed a gap."""
        ends = self.origin.detach(), landed.detach()

        def examine(active: Tensor, verdict: Tensor) -> State:
            with torch.no_grad():
                here, there = map(self.linearize, ends)
                rows = (there.apply(here.ascent(ends[0])) < 0).to(landed.dtype)
                rises = here.solve(rows), there.solve(rows)
                crossed = active & _is_separated(self.value, rows, ends, rises)
            return active & ~active, verdict.masked_fill(crossed, 1)

        _, (verdict,) = iterate(suspects, (torch.zeros_like(ends[1][:, :1]),), examine, 1)
        return landed.masked_fill(verdict > 0, torch.nan)


def _is_separated(
    value: Callable[[Tensor], Tensor], rows: Tensor, ends: State, rises: State
) -> Tensor:
    """Whether a gap parts two points of the manifold, at which the marked `rows` face each other.

    The normal also turns round where a step passes a sharp rim. But then the manifold crosses the
    line from the middle of the chord along the smallest gradient that is met on the way. Where a
    step has passed over a hole, the manifold lies beside that line.

    Args:
        rises: At each end, the shortest move that raises the rows by one.
    """
    first, last = map(_reciprocal, rises)
    change, chord = last - first, ends[1] - ends[0]
    smallest = _without(first, change)
    middle = ends[0] + chord / 2

    def height(point: Tensor) -> Tensor:
        return dot(value(point), rows) / dot(rows, rows)

    gap = height(middle)
    step = gap * _reciprocal(smallest)
    # If a parabola has a root, twice Newton's step lies beyond it. Other shapes may need longer.
    stays = (height(middle - 2 * step) / gap > 0.04) & (height(middle - 8 * step) / gap > 1)
    # Between normals that are exactly opposite the gradient vanishes, and no line leads out.
    stays = stays | (dot(smallest, smallest) == 0)
    is_wide = gap * gap > _FLAT_CHORD**2 * dot(first, first) * dot(chord, chord)
    # Made from the state, since a tensor of its own would force a new trace at every solve.
    turns = _GOLDEN_RATIO * chord.isfinite().to(chord.dtype).cumsum(1)
    any_move = turns - turns.floor() - 0.5
    aside = _without(_without(any_move, change), smallest)
    has_room = dot(aside, aside) > 1e-4 * dot(any_move, any_move)
    aside = aside * (0.75 * (dot(chord, chord) / dot(aside, aside)).sqrt())
    is_hole = has_room & (height(middle + aside) / gap <= 0)
    return (dot(first, last) < 0) & is_wide & stays & ~is_hole


def _without(v: Tensor, direction: Tensor) -> Tensor:
    square = dot(direction, direction)
    return v - direction * (dot(v, direction) / torch.where(square > 0, square, 1.0))


def _reciprocal(v: Tensor) -> Tensor:
    """A gradient from the shortest move that raises f by one, or the reverse."""
    return v / dot(v, v)
