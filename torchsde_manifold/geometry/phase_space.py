"""Positions on a manifold together with velocities along it, and free motion between them."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..compiler import State, iterate
from ..errors import list_indices
from .constraint import Constraint
from .linearization import Linearization, dot
from .manifold import Manifold
from .settings import full_precision

# The normals at the start of a move serve for all its corrections, which then converge linearly.
_UNCHECKED_CORRECTIONS, _MOST_CORRECTIONS = 2, 60
_START_TOLERANCE = 1e-4


@dataclass(frozen=True)
class PhaseSpace:
    """States are (batch, 2n): positions, then velocities. The masses are the metric of `positions`.

    It answers the engine's questions about a state as a `Manifold` does.
    """

    positions: Manifold

    @property
    def source(self) -> Constraint:
        return self.positions.source

    @property
    def count(self) -> int:
        return self.positions.count

    @property
    def settings(self) -> Hashable:
        return self.positions.settings

    def value(self, t: Tensor, y: Tensor) -> Tensor:
        return self.positions.value(t, _place(y))

    def derived(self, t: Tensor, y: Tensor) -> list[Tensor]:
        return self.positions.derived(t, _place(y))

    def distance(self, t: Tensor, y: Tensor, among: Tensor) -> float:
        return self.positions.distance(t, _place(y), among)

    def cause_of_failure(self, t: Tensor, y: Tensor, origin: Tensor, among: Tensor) -> str | None:
        unwatched = replace(self.positions, departure=None)  # `coast` has no check of sheets.
        return unwatched.cause_of_failure(t, _place(y), _place(origin), among)

    def projector(self, t: Tensor, y: Tensor) -> Callable[[Tensor], Tensor]:
        project = self.positions.projector(t, _place(y))
        return lambda change: torch.cat([*map(project, change.chunk(2, 1))], 1)

    def normal(self, t: Tensor, y: Tensor, origin: Tensor) -> Tensor:
        q, v = y.chunk(2, 1)
        return self.settle(t, torch.cat([self.positions.normal(t, q, _place(origin)), v], 1))

    def settle(self, t: Tensor, y: Tensor) -> Tensor:
        """`y`, with the part of its velocity that is tangent."""
        q, v = y.chunk(2, 1)
        return torch.cat([q, self.positions.projector(t, q)(v)], 1)

    def coast(self, t: Tensor, dt: Tensor, y: Tensor) -> Tensor:
        """RATTLE's free move, with the tangent part of the velocity. NaN marks failure.

        The new velocity is that of the chord: it is left to the next stage to make it tangent.
        """
        q, v = y.chunk(2, 1)
        with full_precision(y):
            here = self.positions.linearize(t, q)
            v = here.tangent(v)
            move = v * dt
            pull = self._pull(t, here, q, move)
        # Where a move is lost in rounding, so is the pull, which a tiny `dt` would blow up.
        moves = dot(move, move) > torch.finfo(y.dtype).eps ** 2 * dot(q, q)
        rate = 1 / torch.where(dt == 0, 1.0, dt)
        return torch.cat([q + move - pull, torch.where(moves, v - pull * rate, v)], 1)

    def start(self, t: Tensor, y: Tensor, step_length: Callable[[], Tensor]) -> Tensor:
        """Project `y` if it is within rounding of the phase space, and refuse it otherwise."""
        q, v = y.chunk(2, 1)
        settled = self.settle(t, torch.cat([self.positions.start(t, q, step_length), v], 1))
        across = (settled.chunk(2, 1)[1] - v).detach().abs().amax(1)
        # A path that has come to rest keeps a velocity of mere rounding, in any direction.
        allowed = _START_TOLERANCE * v.abs() + 100 * torch.finfo(y.dtype).eps * q.abs()
        if (wrong := across > allowed.amax(1)).any():
            raise ValueError(
                "The velocities `y0[:, 1]` are not tangent to the manifold, in rows "
                f"{list_indices(wrong.nonzero().flatten().tolist())}: up to {across.max():.3g} of "
                "them points across it. Start from zeros, or from `constraint.tangent(q, v)`."
            )
        return settled

    def _pull(self, t: Tensor, here: Linearization, q: Tensor, move: Tensor) -> Tensor:
        """What, along the normals `here` at `q`, takes `q + move` back to the manifold (SHAKE)."""
        manifold, aim, pull = self.positions, q + move, torch.zeros_like(q)
        if not manifold.count:
            return pull
        fixed = manifold.iterations
        for _ in range(_UNCHECKED_CORRECTIONS if fixed is None else fixed):
            pull = pull + here.solve(manifold.value(t, aim - pull))
        if fixed is not None:
            return pull
        slack = here.sensitivity(manifold.tol * (q.detach().abs() + move.detach().abs()))

        def correct(active: Tensor, pull: Tensor, last: Tensor) -> State:
            """`last` is the squared length of the last correction, or −1 after arrival."""
            error = manifold.value(t, aim - pull)
            step = here.solve(error)
            length = dot(step.detach(), step.detach())
            met = (error.abs() <= slack).all(1, keepdim=True) & (length < torch.inf)
            goes_on = active & ~met & (length < last)
            last = torch.where(active, length.masked_fill(met, -1), last)
            return goes_on, torch.where(active, pull + step, pull), last

        def judge(stalled: Tensor, pull: Tensor) -> State:
            """Corrections stop shrinking if the move is too long, or at the rounding of f."""
            there = manifold.linearize(t, aim - pull)
            step, eps = there.newton_step(), torch.finfo(q.dtype).eps
            length, turn = dot(step, step), here.solve(there.apply(step)) - step
            rounding = (length <= eps * dot(move, move)) | (dot(turn, turn) <= 1e3 * eps * length)
            judged = (pull + step).masked_fill(~rounding, torch.nan)
            return stalled & ~stalled, torch.where(stalled, judged, pull)

        never = torch.full_like(q[:, :1], torch.inf)
        active, *state = correct(never > 0, pull, never)
        _, (pull, last) = iterate(active, (*state,), correct, _MOST_CORRECTIONS)
        return iterate(last != -1, (pull,), judge, 1)[1][0]


def _place(y: Tensor) -> Tensor:
    return y.chunk(2, 1)[0]
