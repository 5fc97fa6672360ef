"""The result of `simulate`."""

import copy
import html
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .archive import FilePath
from .plots import Curve, plot
from .record import Record, merge_records, split_columns
from .storage import load_fields, save_fields


@dataclass(frozen=True, repr=False, eq=False)
class Run:
    """Statistics by observable, each a float64 CPU tensor of shape `(len(ts), *shape)`.

    Attributes:
        ts: The output times.
        mean: The ensemble means, over the paths that have not failed by that time.
        sampling_error: The standard errors of `mean`. They are NaN for paths that are coupled to
            each other, until runs of several seeds are merged.
        step_error: The estimated bias of the mean at `dt/2`. Empty unless it was asked for.
        failed: How many paths failed.
        paths: How many paths were run, failed ones included.
    """

    ts: Tensor
    mean: dict[str, Tensor]
    sampling_error: dict[str, Tensor]
    step_error: dict[str, Tensor]
    failed: int
    paths: int
    _record: Record | None = None

    @property
    def settings(self) -> dict[str, Any]:
        """The `method`, `dt`, `seeds`, `options` and package `version` of the run, and more."""
        if self._record is None:
            return {}
        return copy.deepcopy(self._record.settings) | {"seeds": list(self._record.seeds)}

    def save(self, path: FilePath) -> None:
        """Write an `.npz` file without pickles. An older file is replaced whole or not at all."""
        save_fields(path, {"_record": None, **vars(self)})

    @classmethod
    def load(cls, path: FilePath) -> "Run":
        """Read a file that `save` or a checkpoint wrote. No code in the file is ever run.

        Raises:
            ValueError: If the file is damaged, is not a saved run, or has a newer format.
        """
        return cls(**load_fields(path))

    @staticmethod
    def merge(runs: Iterable["Run"]) -> "Run":
        """Join runs of different seeds, with the statistics of all their paths taken together.

        Raises:
            ValueError: If two runs share a seed, or differ in more than their seed and `paths`.
        """
        if isinstance(runs, Run):
            raise TypeError("`merge` takes all the runs in one list: `Run.merge([a, b])`.")
        records = []
        for index, run in enumerate(runs):
            if not isinstance(run, Run):
                raise TypeError(
                    f"`merge` takes runs, not {type(run).__name__}. Read files with `Run.load`."
                )
            if run._record is None:
                raise ValueError(
                    f"Run {index} does not say what it is a run of, so it cannot be merged. It "
                    "was not made by this version of `simulate`."
                )
            records.append(run._record)
        if not records:
            raise ValueError("`merge` needs at least one run, but was given none.")
        return summarize(merge_records(records))

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` with the dimension `t`, and the settings as attributes.

        The mean of the observable `x` is the variable `x`, and its errors are `x_sampling_error`
        and `x_step_error`. Its own axes are `x_dim_0`, `x_dim_1` and so on. A name that is taken
        gets underscores at its end.
        """
        try:
            import xarray
        except ImportError as error:
            raise ImportError("`to_xarray` needs xarray: run `pip install xarray`.") from error
        taken = {"t", *self.mean}

        def unused(name: str) -> str:
            while name in taken:
                name += "_"
            taken.add(name)
            return name

        variables = {}
        for name, mean in self.mean.items():
            axes = ("t", *(unused(f"{name}_dim_{i}") for i in range(mean.dim() - 1)))
            variables[unused(name) if name == "t" else name] = axes, mean.numpy().copy()
            for kind, table in self._errors().items():
                variables[unused(f"{name}_{kind}_error")] = axes, table[name].numpy().copy()
        # NetCDF stores only numbers and text.
        attributes = {
            key: value if type(value) in (str, int, float) else json.dumps(value)
            for key, value in (self.settings | {"paths": self.paths, "failed": self.failed}).items()
        }
        return xarray.Dataset(variables, {"t": self.ts.numpy().copy()}, attributes)

    def plot(self, *names: str, exact: Curve | Mapping[str, Curve] | None = None) -> Any:
        """Draw means against time, with bands of the sampling error and of the total error.

        An observable with more than ten components, such as a histogram, is drawn as an image.

        Args:
            names: The observables to draw; all by default.
            exact: A function of `ts` or its values, drawn dashed; a dict of them by name if
                there are several observables.

        Returns:
            The matplotlib figure.
        """
        return plot(self, names, exact)

    def __repr__(self) -> str:
        lines = [f"{self._title()}:"]
        for name, value, *errors in self._rows():
            parts = (f" ± {e} ({kind})" for e, kind in zip(errors, self._errors(), strict=True))
            lines.append(f"  {name} = {value}{''.join(parts)}")
        return "\n".join([*lines, *self._notes()])

    def _repr_html_(self) -> str:
        def row(tag: str, cells: Iterable[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        head = row("th", ["observable", "mean", *(f"{kind} error" for kind in self._errors())])
        body = "".join(row("td", cells) for cells in self._rows())
        caption = html.escape(". ".join([self._title(), *self._notes()]))
        return (
            f"<table><caption>{caption}</caption><thead>{head}</thead><tbody>{body}</tbody></table>"
        )

    def _title(self) -> str:
        return (
            f"Run of {self.paths:,} paths ({self.failed:,} failed), "
            f"{len(self.ts)} times; at t={self.ts[-1]:g}"
        )

    def _notes(self) -> list[str]:
        if self._record is None or not self._record.coupled or len(self._record.seeds) > 1:
            return []
        return ["The paths are coupled: for a sampling error, `Run.merge` runs of several seeds."]

    def _errors(self) -> dict[str, dict[str, Tensor]]:
        errors = {"sampling": self.sampling_error, "step": self.step_error}
        return {kind: table for kind, table in errors.items() if table}

    def _rows(self) -> list[list[str]]:
        """For each observable, its name, its mean and its errors at the last time."""
        rows = []
        for name, mean in self.mean.items():
            scalar = mean[-1].numel() == 1
            value = f"{mean[-1].item():.6g}" if scalar else f"shape {tuple(mean.shape[1:])}"
            lasts = [table[name][-1] for table in self._errors().values()]
            errors = [f"{'up to ' * (not scalar)}{x.max() if x.numel() else 0:.2g}" for x in lasts]
            # Escapes keep control characters and lone surrogates out of a terminal or notebook.
            rows.append([str(name) if str(name).isprintable() else repr(name), value, *errors])
        return rows


def summarize(record: Record) -> Run:
    moments, columns, shapes = record.tally.moments, record.columns, record.shapes
    means = moments.average()
    return Run(
        record.ts.clone(),
        split_columns(means[:, :columns], shapes),
        split_columns(moments.standard_error()[:, :columns], shapes),
        split_columns(means[:, columns:].abs(), shapes) if record.settings["step_error"] else {},
        record.tally.failed,
        record.tally.paths,
        record,
    )
