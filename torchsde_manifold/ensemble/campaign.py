"""Takes a study through all its chunks: over the ranks, to a checkpoint, and past Ctrl-C."""

import math
import sys
import time
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

import torch
from torch import Tensor

from .checkpoint import Checkpoint
from .chunks import ChunkRunner
from .fingerprint import Fingerprint
from .moments import Tally
from .ranks import Ranks
from .record import Record
from .run import Run, summarize
from .study import Study

_SECONDS_PER_ROUND = 1.0


class Pace:
    """The `quota` of paths that each rank runs in a round, in chunks of at most `size`."""

    def __init__(self, first: int, size: int, alone: bool) -> None:
        self.quota = self._least = first
        self._size, self._alone, self._best_speed = size, alone, 0.0

    def adjust(self, seconds: float) -> None:
        """Aim at a second, but let short chunks grow for as long as that makes them faster."""
        speed = self.quota / max(seconds, 1e-6)
        quota = min(4 * self.quota, speed * _SECONDS_PER_ROUND)
        if self.quota <= self._size and speed > 1.1 * self._best_speed:
            self._least, self._best_speed = self.quota, speed
            quota = max(quota, min(2 * self.quota, self._size))
        self.quota = max(self._least, int(quota))
        if self.quota > self._size:  # Only ranks, which must meet, gain from several chunks.
            self.quota = self._size if self._alone else self.quota - self.quota % self._size


class Campaign:
    """The paths are run in rounds, and the ranks share each round.

    So the finished paths are always the first `tally.paths`, whatever the number of ranks.
    """

    def __init__(
        self,
        study: Study,
        settings: dict[str, Any],
        seed: int,
        ranks: Ranks,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._study, self._ranks, self._checkpoint = study, ranks, checkpoint
        self._runner = ChunkRunner(
            study.setup, study.observables, seed, settings["step_error"], settings["extrapolate"]
        )
        self._tally = self._runner.nothing()
        ts, shapes = torch.from_numpy(study.setup.grid.knots), study.observables.shapes
        self._blank = Record(ts, shapes, settings, Fingerprint(), (seed,), self._tally)

    def run(self, chunk_size: int | None, progress: bool | str) -> Record:
        paths = self._study.starts.paths
        if self._checkpoint:
            self._resume(self._checkpoint)
        if self._ranks.size > 1:
            self._join_ranks()
        if self._tally.paths == paths:
            return self._record()
        if self._tally.paths and (chunk_size or 0) >= paths:
            self._study.require_separable("no more paths can be added to the checkpoint")
        try:
            self._run_rounds(chunk_size, progress)
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt):
                error.run = run = self._partial_run()  # type: ignore[attr-defined]
                error.args = (f"the finished chunks are in this exception's `.run`\n{run}",)
            if self._checkpoint:
                try:
                    self._checkpoint.save(self._record())
                except (OSError, RuntimeError) as failure:
                    error.add_note(f"The checkpoint was not saved: {failure}")
            raise
        record = self._record()
        if coupled := self._study.coupled_observables():
            record = record.with_coupled(coupled)
        if self._checkpoint:
            self._checkpoint.save(record)
        return record

    @cached_property
    def _call(self) -> Record:
        """What this call is a run of, with no paths yet."""
        fingerprint = self._study.fingerprint(self._study.starts.paths, bool(self._checkpoint))
        return replace(self._blank, fingerprint=fingerprint)

    def _record(self) -> Record:
        return replace(self._call, tally=self._tally)

    def _resume(self, checkpoint: Checkpoint) -> None:
        saved, call, starts = checkpoint.saved, self._call, self._study.starts
        if saved and starts.has_all_points and saved.settings["paths"] < starts.paths:
            # A longer `y0` must begin with the points of the shorter one.
            call = replace(call, fingerprint=self._study.fingerprint(saved.settings["paths"], True))
        checkpoint.accept(call, starts.paths)
        if saved:
            self._tally, self._call = saved.tally, replace(self._call, coupled=saved.coupled)

    def _partial_run(self) -> Run:
        with suppress(Exception, KeyboardInterrupt):  # The fingerprint calls the user's code.
            return summarize(self._record())
        return replace(summarize(replace(self._blank, tally=self._tally)), _record=None)

    def _join_ranks(self) -> None:
        """Make sure that all were given the same call, and take over rank 0's finished paths."""
        starts = self._study.starts
        self._study.require_finite_start()
        calls = self._ranks.gather((self._record(), starts.paths))
        first, paths = calls[0]
        for rank, (call, count) in enumerate(calls):
            # Each rank may have made its own random `y0`, and uses only its share of the rows.
            difference = first.difference(call, same_start=not starts.has_all_points)
            if (first.seeds, paths) != (call.seeds, count):
                difference = "`seed` or `paths` differs"
            if difference:
                raise ValueError(
                    "All ranks must call `simulate` with the same arguments, but between ranks 0 "
                    f"and {rank} {difference}."
                )
        self._tally = first.tally

    def _chunk_sizes(self) -> tuple[int, int]:
        """The first and the largest size. A checkpoint needs the first chunk to end soon."""
        share = math.ceil((self._study.starts.paths - self._tally.paths) / self._ranks.size)
        count = math.ceil(share / self._runner.largest_chunk(self._study.device))
        largest = math.ceil(share / count)
        if not self._checkpoint:
            return largest, largest
        state = self._study.setup.start(self._study.examples[:1]).expand(largest, -1)
        return self._runner.short_chunk(state, count), largest

    def _run_rounds(self, chunk_size: int | None, progress: bool | str) -> None:
        paths, ranks, starts = self._study.starts.paths, self._ranks, self._study.starts
        sizes = ranks.gather((chunk_size, chunk_size) if chunk_size else self._chunk_sizes())
        first, size = map(min, zip(*sizes, strict=True))
        pace = Pace(first, size, alone=ranks.size == 1)
        point = self._study.start(0, 1) if starts.is_one_point and first < paths else None
        with _progress_bar(self._tally.paths, paths, progress if ranks.rank == 0 else False) as bar:
            while (done := self._tally.paths) < paths:
                started = time.monotonic()
                share = ranks.share(range(done, min(paths, done + pace.quota * ranks.size)))
                result = self._run_share(share, size, point), time.monotonic() - started
                tallies, seconds = zip(*ranks.gather(result), strict=True)
                self._tally = reduce(Tally.merge, tallies, self._tally)
                bar.update(self._tally.paths - done)
                pace.adjust(max(seconds))
                if self._checkpoint and self._checkpoint.is_due and self._tally.paths < paths:
                    self._checkpoint.save(self._record())

    def _run_share(self, share: range, size: int, point: Tensor | None) -> Tally:
        left = (self._study.starts.paths - self._tally.paths) / self._ranks.size
        tally = self._blank.tally
        for first in share[::size]:
            last = min(first + size, share.stop)
            state = (
                self._study.start(first, last) if point is None else point.expand(last - first, -1)
            )
            tally = tally.merge(self._runner.run(state, first, left / len(state)))
        return tally


def _progress_bar(done: int, paths: int, progress: bool | str) -> Any:
    from tqdm.auto import tqdm

    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=paths,
        initial=done,
        unit="path",
        unit_scale=True,
        delay=2 if progress == "auto" else 0,
        disable=not (interactive if progress == "auto" else progress),
    )
