"""The format of a saved run. `docs/saved-runs.md` describes it."""

import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .archive import BadFileError, FilePath, read_arrays, resolve, write_arrays
from .fingerprint import Fingerprint
from .moments import Moments, Tally
from .record import Record

FORMAT, VERSION = "torchsde_manifold.Run", 1
_TABLES = ("mean", "sampling_error", "step_error")


def save_fields(path: FilePath, fields: Mapping[str, Any]) -> None:
    """Write the fields of a `Run`."""
    names, record = list(fields["mean"]), fields["_record"]
    require_text(names)
    header = {"format": FORMAT, "format_version": VERSION, "observables": names}
    header |= {"paths": int(fields["paths"]), "failed": int(fields["failed"])}
    arrays = {"ts": fields["ts"]}
    for table in filter(fields.get, _TABLES):
        arrays |= {f"{table}_{i}": fields[table][name] for i, name in enumerate(names)}
    if record is not None:
        probes = record.fingerprint.probes
        header |= {
            "settings": record.settings,
            "seeds": record.seeds,
            "coupled": record.coupled,
            "diverged": record.tally.diverged,
            "watched": record.tally.watched,
            "probes": list(probes),
            "tolerance": record.fingerprint.tolerance,
        }
        arrays["moments"] = record.tally.moments.stacked()
        arrays |= {f"probe_{i}": array for i, array in enumerate(probes.values())}
    numbers = {key: np.asarray(array, dtype=np.float64) for key, array in arrays.items()}
    write_arrays(resolve(path), {"header": np.array(json.dumps(header)), **numbers})


def require_text(names: list[Any]) -> None:
    if others := [name for name in names if not isinstance(name, str)]:
        raise ValueError(f"To be saved, observables need strings as names, not {others[0]!r}.")


def load_fields(path: FilePath) -> dict[str, Any]:
    """Read the fields of a `Run`."""
    try:
        header, arrays = read_arrays(resolve(path), "header", _header)
        try:
            return _fields(header, arrays)
        except KeyError as error:
            raise BadFileError(f"is damaged: it lacks {error}") from None
    except BadFileError as error:
        raise ValueError(f"The file {os.fspath(path)!r} {error}.") from None


def _header(array: Any) -> dict[str, Any]:
    try:
        header = json.loads(array.item())
    except (ValueError, TypeError, RecursionError, SystemError):
        header = None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise BadFileError("is not a saved run: its header is another program's")
    version = header.get("format_version")
    _require(_is_count(version) and bool(version), "the format's version")
    if header["format_version"] > VERSION:
        raise BadFileError(
            f"has format version {version}, which is newer than the version {VERSION} that this "
            "package reads. Upgrade torchsde-manifold"
        )
    return header


def _fields(header: dict[str, Any], arrays: dict[str, Any]) -> dict[str, Any]:
    names, paths, failed = header["observables"], header["paths"], header["failed"]
    _require(_is_list_of(names, str) and len(set(names)) == len(names), "the list of observables")
    _require(_is_count(paths) and _is_count(failed) and failed <= paths, "the number of paths")
    ts = _tensor(arrays, "ts")
    _require(ts.dim() == 1 and len(ts) > 0 and bool(ts.isfinite().all()), "the array 'ts'")
    fields: dict[str, Any] = {"ts": ts, "paths": paths, "failed": failed, "step_error": {}}
    settings = header.get("settings")
    paired = settings["step_error"] if isinstance(settings, dict) else "step_error_0" in arrays
    for table in _TABLES if paired else _TABLES[:2]:
        fields[table] = {name: _tensor(arrays, f"{table}_{i}") for i, name in enumerate(names)}
        for name, array in fields[table].items():
            fits = array.shape == (len(ts), *fields["mean"][name].shape[1:])
            _require(fits, f"the shape of the {table} of {name!r}")
    fields["_record"] = None if settings is None else _record(header, arrays, fields)
    return fields


def _record(header: dict[str, Any], arrays: dict[str, Any], fields: dict[str, Any]) -> Record:
    settings, seeds, keys = header["settings"], header["seeds"], header["probes"]
    _require(isinstance(settings, dict) and isinstance(settings["options"], dict), "the settings")
    _require(
        isinstance(settings["step_error"], bool) and _is_count(settings["paths"]), "the settings"
    )
    _require(_is_list_of(seeds, int) and 0 < len(seeds) == len(set(seeds)), "the list of seeds")
    _require(_is_list_of(header["coupled"], str), "the list of coupled observables")
    _require(_is_count(header["diverged"]) and _is_count(header["watched"]), "a count")
    _require(isinstance(header["tolerance"], float) and header["tolerance"] < 1, "the tolerance")
    pairs = _is_list_of(keys, list) and all(_is_list_of(key, str) and len(key) == 2 for key in keys)
    _require(pairs, "the list of probes")
    probes = {tuple(key): _tensor(arrays, f"probe_{i}").numpy() for i, key in enumerate(keys)}
    _require(all(probe.ndim == 3 for probe in probes.values()), "the shape of a probe")

    moments, means = _tensor(arrays, "moments"), fields["mean"]
    columns = sum(mean[0].numel() for mean in means.values()) * (1 + settings["step_error"])
    _require(moments.shape == (3, len(fields["ts"]), columns), "the shape of 'moments'")
    _require(bool((moments[0] >= 0).all() and (moments[0] <= 2.0**63).all()), "a count")
    counts = (header[key] for key in ("paths", "failed", "diverged", "watched"))
    return Record(
        fields["ts"].clone(),
        {name: tuple(mean.shape[1:]) for name, mean in means.items()},
        settings,
        Fingerprint(probes, header["tolerance"]),
        tuple(seeds),
        Tally(Moments(*moments), *counts),
        tuple(header["coupled"]),
    )


def _tensor(arrays: dict[str, Any], key: str) -> Tensor:
    _require(arrays[key].dtype == np.float64, f"the type of the array {key!r}")
    return torch.from_numpy(arrays[key])


def _is_count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**63


def _is_list_of(value: Any, kind: type) -> bool:
    return isinstance(value, list) and all(type(item) is kind for item in value)


def _require(met: bool, what: str) -> None:
    if not met:
        raise BadFileError(f"is damaged: {what} is not valid")
