"""The warning for steps that are far too long. Looking costs time, so steps are sampled."""

import numpy as np
import torch
from torch import Tensor

from ...errors import warn

_TOLERATED_SHARE = 0.1
_LONGEST_RUN = 8
_FEWEST_STEPS = 16
_PATHS_PER_SKIPPED_STEP = 128
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Divergence:
    """Counts the path-steps in which the iteration diverged, without waiting for the device."""

    def __init__(self) -> None:
        self.diverged: Tensor | int = 0
        self.watched = 0

    def add(self, counts: Tensor, steps: int) -> None:
        """`counts` says for each path in how many of `steps` steps it diverged."""
        self.diverged = self.diverged + counts.detach().sum(dtype=torch.int64)
        self.watched += len(counts) * steps

    def read_with(self, state: Tensor) -> float:
        """The sum of `state`. The same wait for the device brings the count to the host."""
        total = state.detach().sum()
        if not isinstance(self.diverged, Tensor):
            return float(total)
        result, count = torch.stack([total, self.diverged.to(total.dtype)]).tolist()
        self.diverged = int(count)
        return result

    def __call__(self) -> tuple[float, int]:
        """The number that diverged, and the number that were looked at."""
        return float(self.diverged), self.watched


def watched_steps(first: int, last: int, steps: int, paths: int) -> list[bool]:
    """For each step from `first` up to `last`, of `steps` in all, whether to look at it.

    One step of each run is chosen, at a place that no periodic drift can keep in time with.
    """
    length = max(1, min(_LONGEST_RUN, steps // _FEWEST_STEPS, 1 + paths // _PATHS_PER_SKIPPED_STEP))
    run, place = np.divmod(np.arange(first, last), length)
    return (place == np.floor(run * _GOLDEN_RATIO % 1 * length)).tolist()


def warn_if_diverged(diverged: float, watched: float) -> None:
    tolerated = _TOLERATED_SHARE * watched
    if diverged > tolerated + 3 * tolerated**0.5:  # Beyond chance, for a small batch.
        warn(
            f"The midpoint iteration diverged in {diverged / watched:.0%} of the steps taken (with "
            "'crk', the stages disagreed), so the paths are inaccurate even where they lie on the "
            "manifold. Use a smaller `dt`."
        )
