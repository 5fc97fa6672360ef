"""Replays the random numbers of the user's code, such as dropout masks.

All threads share torch's generators, and to set one back makes the other threads repeat their
draws. So that is done only for code that is seen to draw.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch

from .. import torch_internals

# Held while the generators are set back, so that no solve takes its seed from them meanwhile.
_borrowing = threading.RLock()


def draw_seed() -> int:
    """From torch's own generator, so that `torch.manual_seed` governs the noise."""
    # Waiting for ever could block a backward pass that a device's thread runs for this one.
    held = _borrowing.acquire(timeout=5)
    try:
        return int(torch.randint(2**63 - 1, (), device="cpu"))
    finally:
        if held:
            _borrowing.release()


class RandomState:
    """The state, now, of torch's generators for the CPU and for `device`."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._module = None if device.type in ("cpu", "meta") else torch.get_device_module(device)
        self._states = [torch.get_rng_state()]
        self._states += [] if self._module is None else [self._module.get_rng_state(device)]

    def restore(self) -> None:
        torch.set_rng_state(self._states[0])
        if self._module is not None:
            self._module.set_rng_state(self._states[1], self._device)

    def equals(self, other: "RandomState") -> bool:
        return all(map(torch.equal, self._states, other._states))


@contextmanager
def borrowed_generators(device: torch.device) -> Iterator[None]:
    """Leave the generators as they were found."""
    with _borrowing:
        state = RandomState(device)
        try:
            yield
        finally:
            state.restore()


class DrawWatch(torch_internals.DispatchMode):
    """Sees whether this thread calls a random operator."""

    drew = bool(torch_internals.MISSING)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.drew |= torch.Tag.nondeterministic_seeded in func.tags
        return func(*args, **(kwargs or {}))


@contextmanager
def draws_undone(device: torch.device) -> Iterator[DrawWatch]:
    """For a short probe of the user's code, which must not change the draws of the solve."""
    watch, state = DrawWatch(), RandomState(device)
    try:
        with nullcontext() if torch_internals.MISSING else watch:
            yield watch
    finally:
        if watch.drew:
            state.restore()
