"""All that is kept of a run, so that it can be saved, resumed and merged."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .fingerprint import Fingerprint
from .moments import Tally

Shapes = Mapping[str, tuple[int, ...]]

# These say how a run was carried out, and do not change what it estimates.
_INCIDENTAL = {"version", "paths", "compile", "on_failure"}
_ROUNDING_OF_TIMES = 1e-12


def in_column_order(names: Iterable[str]) -> list[str]:
    """Sorted, so that the order of the user's dict does not matter to a checkpoint."""
    return sorted(names, key=str)


def split_columns(table: Tensor, shapes: Shapes) -> dict[str, Tensor]:
    """From (rows, columns) to (rows, *shape) by name."""
    names = in_column_order(shapes)
    parts = dict(zip(names, table.split([math.prod(shapes[n]) for n in names], 1), strict=True))
    return {name: parts[name].reshape(len(table), *shape) for name, shape in shapes.items()}


@dataclass(frozen=True, eq=False)
class Record:
    """The `tally` of the first paths of each of `seeds`, and what they are paths of.

    Attributes:
        settings: The arguments of `simulate`, in types that JSON has.
        coupled: The observables for which each seed gives one sample, and not each path.
    """

    ts: Tensor
    shapes: Shapes
    settings: dict[str, Any]
    fingerprint: Fingerprint
    seeds: tuple[int, ...]
    tally: Tally
    coupled: tuple[str, ...] = ()

    @property
    def columns(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes.values())

    def with_coupled(self, names: Sequence[str]) -> "Record":
        mask = torch.zeros(1, self.columns, dtype=torch.bool, device="cpu")
        for name, part in split_columns(mask, self.shapes).items():
            part.fill_(name in names)
        moments = self.tally.moments
        moments = moments.as_one_sample(mask.repeat(1, 1 + self.settings["step_error"]))
        return replace(self, tally=replace(self.tally, moments=moments), coupled=tuple(names))

    def difference(self, other: "Record", same_start: bool = True) -> str | None:
        """In words, how the two would estimate different things. None if they would not."""
        if dict(self.shapes) != dict(other.shapes):
            return f"the observables differ ({dict(self.shapes)} and {dict(other.shapes)})"
        slack = _ROUNDING_OF_TIMES * (self.ts[-1] - self.ts[0]).abs()
        if self.ts.shape != other.ts.shape or ((self.ts - other.ts).abs() > slack).any():
            return "the output times `ts` differ"
        ours, theirs = ({**x.settings, **x.settings["options"]} for x in (self, other))
        for name, value in ours.items():
            if name not in {"options", *_INCIDENTAL} and theirs.get(name, value) != value:
                what = _MEANINGS.get(name, f"`{name}`")
                return f"{what} differs ({value!r} and {theirs[name]!r})"
        return self.fingerprint.difference(other.fingerprint, same_start)


_MEANINGS = {
    "dt": "the step `dt`",
    "steps": "the number of steps",
    "state_shape": "the shape of the start `y0`",
    "dtype": "the dtype of the start `y0`",
    "sample_size": "the sampler's points depend on `paths`, which",
}


def merge_records(records: Sequence[Record]) -> Record:
    first = records[0]
    owners: dict[int, int] = {}
    for index, record in enumerate(records):
        difference = first.difference(record)
        if not difference and (first.coupled or record.coupled):
            sizes = {x.tally.paths // len(x.seeds) for x in (first, record)}
            if len(sizes) > 1 or set(first.coupled) != set(record.coupled):
                difference = "their paths are coupled, and differ in number or in how they couple"
        if difference:
            raise ValueError(f"Runs 0 and {index} do not match: {difference}.")
        for seed in record.seeds:
            if seed in owners:
                raise ValueError(
                    f"Runs {owners[seed]} and {index} share noise: both hold paths of seed {seed}, "
                    "which would count twice. Give each run its own `seed`."
                )
            owners[seed] = index
    tally = reduce(Tally.merge, (record.tally for record in records))
    settings = first.settings | {"paths": tally.paths}
    return replace(first, settings=settings, seeds=tuple(owners), tally=tally)
