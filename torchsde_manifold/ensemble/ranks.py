"""Shares an ensemble between the processes of a `torch.distributed` group."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch.distributed as dist

from ..torch_internals import group_store

_calls = itertools.count()


class Ranks:
    """One call of `simulate`, as this process sees it. Without a group it is rank 0 of 1.

    Every rank ends in the same single exchange, with its result or its error, so none can be left
    waiting. A failing rank also raises a flag in the group's store, which stops the others early.
    """

    def __init__(self) -> None:
        grouped = dist.is_available() and dist.is_initialized()
        self.rank, self.size = (dist.get_rank(), dist.get_world_size()) if grouped else (0, 1)
        self._store = group_store() if self.size > 1 else None
        self._flag = f"torchsde_manifold/failed/{next(_calls) if self.size > 1 else 0}"

    def share(self, paths: int) -> range:
        return range(paths * self.rank // self.size, paths * (self.rank + 1) // self.size)

    def another_failed(self) -> bool:
        return self._store is not None and self._store.add(self._flag, 0) > 0

    @contextmanager
    def reporting_errors(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if self._store is not None:
                self._store.add(self._flag, 1)
            self._exchange((f"{type(error).__name__}: {error}", None))
            raise

    def gather(self, result: Any) -> list[Any]:
        """Every rank's result, in the order of the ranks."""
        messages = self._exchange((None, result))
        for rank, (error, _) in enumerate(messages):
            if error is not None:
                raise RuntimeError(f"`simulate` failed on rank {rank} with {error}")
        return [result for _, result in messages]

    def _exchange(self, message: Any) -> list[Any]:
        messages = [message] * self.size
        if self.size > 1:
            dist.all_gather_object(messages, message)
        return messages
