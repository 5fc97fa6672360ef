"""Shares an ensemble between the processes of a `torch.distributed` group."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch.distributed as dist


class Ranks:
    """One call of `simulate`, as this process sees it. Without a group it is rank 0 of 1.

    The ranks meet every few seconds, always in the same kind of exchange. A rank that fails comes
    to the next one with its error, so none is left waiting, and nothing outlives the call.
    """

    def __init__(self) -> None:
        grouped = dist.is_available() and dist.is_initialized()
        self.rank, self.size = (dist.get_rank(), dist.get_world_size()) if grouped else (0, 1)
        self._parted = self.size == 1

    def share(self, paths: range) -> range:
        first, last = (len(paths) * rank // self.size for rank in (self.rank, self.rank + 1))
        return paths[first:last]

    @contextmanager
    def reporting_errors(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if not self._parted:
                self._exchange(None, f"{type(error).__name__}: {error}")
            raise
        self.gather(None)

    def gather(self, value: Any) -> list[Any]:
        """Every rank's `value`, in the order of the ranks."""
        if self.size == 1:
            return [value]
        messages = self._exchange(value, None)
        for rank, (_, error) in enumerate(messages):
            if error is not None:
                raise RuntimeError(f"`simulate` failed on rank {rank} with {error}")
        return [value for value, _ in messages]

    def _exchange(self, value: Any, error: str | None) -> list[Any]:
        messages: list[Any] = [None] * self.size
        with uninterrupted():
            self._parted = True  # This stays so if the exchange itself fails.
            dist.all_gather_object(messages, (value, error))
            # None is the value of the last exchange.
            self._parted = all(v is None for v, _ in messages) or any(e for _, e in messages)
        return messages


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the block has ended."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[Any] = []
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])
