"""`simulate`: ensemble averages with error bars, in memory that does not grow with the paths."""

import json
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import torch

from .._version import __version__
from ..engine.inputs.options import parse_method, parse_options
from ..engine.inputs.preparation import prepare, solver_modes
from ..engine.randomness import draw_seed
from ..engine.routes.divergence import warn_if_diverged
from ..errors import warn
from .archive import FilePath
from .campaign import Campaign
from .checkpoint import Checkpoint
from .observables import Observable
from .own_times import Timed
from .ranks import Ranks
from .run import Run, summarize
from .starts import find_starts
from .storage import require_text
from .study import Study


def simulate(
    sde: Any,
    y0: Any,
    ts: Any,
    observables: Mapping[str, Observable],
    paths: float | None = None,
    dt: float = 1e-3,
    method: str | None = None,
    options: Mapping[str, Any] | None = None,
    seed: int | None = 0,
    chunk_size: int | None = None,
    step_error: bool = False,
    extrapolate: bool = False,
    progress: bool | str = "auto",
    *,
    until: Timed | None = None,
    checkpoint: FilePath | None = None,
) -> Run:
    """Average `observables` over many paths, which are run in chunks and not kept.

    Inside a `torch.distributed` process group the ranks share the paths; all must call it with the
    same arguments, and all get the whole result. No gradients are kept.

    Args:
        sde: An SDE with a constraint, as for `torchsde.sdeint`.
        y0: One point, `(n,)` or `(1, *shape)`; all starting points, `(paths, *shape)`; a
            `sampler(count)` that returns `(count, *shape)`; or a torch `Distribution`.
        ts: The output times, increasing or decreasing, and the same for all paths.
        observables: Functions `(t, y) -> (batch, ...)`, by name. One that has a parameter `y0` or
            `stopped_at` without a default also gets each path's start, or the time at which
            `until` stopped it, which is infinite while the path runs.
        paths: How many paths; 2 or more. It may be left out if `y0` holds all the points.
        dt: The longest step.
        method: The name of a method. By default it is the one that `sdeint` would use.
        options: As for `sdeint`, except that 'on_failure' is 'nan' unless given.
        seed: Fixes the noise and the sampler. None takes it from the checkpoint if there is one,
            and otherwise from torch's generator on rank 0.
        chunk_size: Paths per chunk. It changes the result by rounding only.
        step_error: Run at `dt` and `dt/2` on the same Brownian paths. `mean` is then from `dt/2`.
        extrapolate: As `step_error`, but `mean` is the Richardson estimate, which gains one order.
        progress: Whether to show a bar. 'auto' shows one on long runs in a terminal or notebook.
        until: A function `(t, y) -> (batch,)`. A path stops, and stays, where it first falls to 0.
            With a result of shape `(batch, k)`, that is where any of the k values does.
        checkpoint: A file in which the run is saved every few seconds. The same call resumes from
            it, and a call for more `paths` extends it.

    Raises:
        KeyboardInterrupt: On Ctrl-C, with the finished chunks' `Run` as its attribute `run`.
    """
    ranks = Ranks()
    with ranks.reporting_errors(), torch.no_grad():
        if progress not in (True, False, "auto"):
            raise ValueError(f"`progress` must be True, False or 'auto', but is {progress!r}.")
        paths = None if paths is None else _whole_number(paths, "paths", 2)
        chunk_size = None if chunk_size is None else _whole_number(chunk_size, "chunk_size", 1)
        checked = parse_options(options)
        checked = checked if "on_failure" in (options or {}) else replace(checked, on_failure="nan")
        file = None if checkpoint is None or ranks.rank else Checkpoint(checkpoint)
        seed = _agree_on_seed(seed, ranks, file)
        starts = find_starts(y0, paths, seed)
        study = Study(
            partial(prepare, sde, ts=ts, dt=dt, method=parse_method(method, sde), options=checked),
            starts,
            observables,
            until,
            together=ranks.size == 1 and (chunk_size or 0) >= starts.paths,
        )
        settings = _settings(study, dt, bool(step_error), bool(extrapolate))
        if file:
            require_text(list(observables))
        with solver_modes(study.device):
            if settings["step_error"]:
                study.require_no_memory()
            record = Campaign(study, settings, seed, ranks, file).run(chunk_size, progress)
    run = summarize(record)
    warn_if_diverged(record.tally.diverged, record.tally.watched)
    if run.failed:
        warn(
            f"{run.failed} of {run.paths} paths failed. Each is left out of the averages from then "
            "on, which may bias them. A smaller `dt` may help; options={'on_failure': 'raise'} "
            "gives the likely cause."
        )
    return run


def _agree_on_seed(seed: Any, ranks: Ranks, file: Checkpoint | None) -> int:
    if seed is not None:
        own = _whole_number(seed, "seed", 0) % 2**64
    else:
        own = draw_seed()
        own = file.saved.seeds[0] if file and file.saved else own
    first = ranks.gather(own)[0]
    return first if seed is None else own


def _settings(study: Study, dt: Any, step_error: bool, extrapolate: bool) -> dict[str, Any]:
    system, grid = study.setup
    settings = {
        "version": __version__,
        "method": system.method.name,
        "dt": float(dt),
        "steps": grid.steps,
        "paths": study.starts.paths,
        "options": asdict(system.options),
        "step_error": step_error or extrapolate,
        "extrapolate": extrapolate,
        "until": bool(system.riders),
        "dtype": str(study.dtype).removeprefix("torch."),
        "state_shape": study.layout.shape,
        "sample_size": study.starts.sample_size,
    }
    return json.loads(json.dumps(settings, default=float))  # As a file gives them back.


def _whole_number(value: Any, name: str, least: int) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if not whole or isinstance(value, bool) or value < least:
        raise ValueError(f"`{name}` must be a whole number, {least} or more, but is {value!r}.")
    return int(value)
