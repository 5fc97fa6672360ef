"""The file in which a run saves its progress, and from which it resumes."""

import os
import time

from .archive import FilePath, remove_drafts, require_writable, resolve
from .ranks import uninterrupted
from .record import Record
from .run import Run, summarize

_SECONDS_BETWEEN_SAVES = 2.0
_WORK_PER_SAVE = 100  # times as long as the save takes
_CURE = "It was left as it is. Name another file, or delete this one to start again."


class Checkpoint:
    """Only rank 0 has one. `saved` is what the file held when the call began."""

    def __init__(self, path: FilePath) -> None:
        self._path, self._name = resolve(path), os.fspath(path)
        self._stamp = self._current_stamp()
        self.saved = None if self._stamp is None else Run.load(path)._record
        if self._stamp is not None and (self.saved is None or len(self.saved.seeds) > 1):
            raise self._refusal("it holds merged runs, or a run that `simulate` did not make")
        self._paths = self.saved.tally.paths if self.saved else 0
        self._due = time.monotonic() + _SECONDS_BETWEEN_SAVES

    def accept(self, call: Record, paths: int) -> None:
        """Raise unless this `call` for `paths` paths continues the file, and can write to it."""
        if saved := self.saved:
            if saved.seeds != call.seeds:
                raise self._refusal(f"the seed differs ({saved.seeds[0]} and {call.seeds[0]})")
            if self._paths > paths:
                raise ValueError(
                    f"The checkpoint {self._name!r} already holds {self._paths:,} paths, more than "
                    f"paths={paths:,}. Ask for that many, or read it with `Run.load`."
                )
            if difference := saved.difference(call):
                raise self._refusal(difference)
            if saved.coupled and self._paths < paths:
                raise self._refusal("its paths are coupled, so no more can be added")
        if self._paths < paths:
            require_writable(self._path)
            remove_drafts(self._path)

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, record: Record) -> None:
        if record.tally.paths == self._paths:
            return
        started = time.monotonic()
        if self._current_stamp() not in (self._stamp, None):
            raise RuntimeError(
                f"Another process has written to the checkpoint {self._name!r}. Give each job its "
                "own file, and join them with `Run.merge`."
            )
        with uninterrupted():
            summarize(record).save(self._path)
            self._paths, self._stamp = record.tally.paths, self._current_stamp()
        now = time.monotonic()
        self._due = now + max(_SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE * (now - started))

    def _current_stamp(self) -> bytes | None:
        """The end of the file, where the checksums are. Times are unreliable on network disks."""
        try:
            with open(self._path, "rb") as file:
                file.seek(max(0, os.fstat(file.fileno()).st_size - 2**16))
                return file.read()
        except FileNotFoundError:
            return None

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"The checkpoint {self._name!r} is from another run: {reason}. {_CURE}")
