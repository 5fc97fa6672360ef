"""The arguments of one call of a CPU kernel."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor


class Launch(NamedTuple):
    """
    Attributes:
        arrays: Inputs, outputs and final carried values. Each has shape (paths, columns), or
            (steps or slots, paths, columns).
        parameters: The shared values, in float64.
        clock: The times of each step in turn.
        slots: For each step, the row of the outputs that it fills, or -1.
        first_path: With `first_step` and the round `keys`, it places the noise.
        samples: For each step, whether it updates the sampled values, if there are any.
    """

    arrays: Sequence[Tensor]
    paths: int
    parameters: Tensor
    clock: Sequence[float]
    slots: Sequence[int]
    first_path: int = 0
    first_step: int = 0
    keys: Sequence[int] = ()
    samples: Sequence[bool] = ()
