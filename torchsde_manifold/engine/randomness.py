"""Replays the random numbers of the user's code, such as dropout masks."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


class RandomState:
    """The state, now, of torch's generators for the CPU and for `device`."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._module = None if device.type == "cpu" else torch.get_device_module(device)
        self._cpu = torch.get_rng_state()
        self._other = None if self._module is None else self._module.get_rng_state(device)

    def restore(self) -> None:
        torch.set_rng_state(self._cpu)
        if self._module is not None:
            self._module.set_rng_state(self._other, self._device)


@contextmanager
def borrowed_generators(device: torch.device) -> Iterator[None]:
    """Leave the generators as they were found."""
    state = RandomState(device)
    try:
        yield
    finally:
        state.restore()
