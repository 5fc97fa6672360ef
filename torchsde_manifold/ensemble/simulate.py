"""`simulate`: ensemble averages with error bars, in memory that does not grow with the paths."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from ..engine.inputs.grid import Grid, make_grid
from ..engine.inputs.options import Options, parse_method, parse_options
from ..engine.inputs.preparation import build_system, check_state, solver_modes, starting_state
from ..engine.noise import draw_seed
from ..engine.running.divergence import warn_if_diverged
from ..engine.step.system import System
from ..errors import warn
from ..geometry.states import as_real
from .chunks import BUFFERED_VALUES, ChunkRunner, Tally
from .independence import per_path_error, require_independent_paths
from .moments import Moments
from .observables import Observable, Observables
from .ranks import Ranks
from .run import Run
from .starts import Starts

_PROBE_PATHS = 11
_LARGEST_DIAGNOSIS = 2**24  # numbers in the whole ensemble's state
_STATE_PER_CHUNK = {"cpu": 2**18}
_STATE_PER_DEVICE_CHUNK = 2**23


def simulate(
    sde: Any,
    y0: Any,
    ts: Any,
    observables: Mapping[str, Observable],
    paths: float | None = None,
    dt: float = 1e-3,
    method: str = "cmp",
    options: Mapping[str, Any] | None = None,
    seed: int | None = 0,
    chunk_size: int | None = None,
    step_error: bool = False,
    extrapolate: bool = False,
    progress: bool | str = "auto",
) -> Run:
    """Average `observables` over many paths, which are run in chunks and not kept.

    Inside a `torch.distributed` process group the ranks share the paths; all must call it with the
    same arguments, and all get the whole result. No gradients are kept.

    Args:
        sde: An SDE with a constraint, as for `torchsde.sdeint`.
        y0: One point `(n,)`, all starting points `(paths, n)`, a `sampler(count)` that returns
            `(count, n)`, or a `torch.distributions.Distribution`.
        ts: The output times.
        observables: Functions `(t, y) -> (batch, ...)`, by name.
        paths: How many paths; 2 or more.
        dt: The longest step.
        method: 'cmp', 'cep' or 'tmp'.
        options: As for `sdeint`, except that 'on_failure' is 'nan' unless given.
        seed: Fixes the noise and the sampler. None takes it from torch's generator.
        chunk_size: Paths per chunk. It changes the result by rounding only.
        step_error: Run at `dt` and `dt/2` on the same Brownian paths. `mean` is then from `dt/2`.
        extrapolate: As `step_error`, but `mean` is the Richardson estimate, of weak order 2.
        progress: Whether to show a bar. 'auto' shows one on long runs in a terminal or notebook.

    Raises:
        KeyboardInterrupt: On Ctrl-C, with the finished chunks' `Run` as its attribute `run`.
    """
    ranks = Ranks()
    with ranks.reporting_errors():
        if progress not in (True, False, "auto"):
            raise ValueError(f"`progress` must be True, False or 'auto', but is {progress!r}.")
        seed = draw_seed() if seed is None else _whole_number(seed, "seed", 0) % 2**64
        starts = Starts(y0, None if paths is None else _whole_number(paths, "paths", 2), seed)
        chunk_size = None if chunk_size is None else _whole_number(chunk_size, "chunk_size", 1)
        checked = parse_options(options)
        checked = checked if "on_failure" in (options or {}) else replace(checked, on_failure="nan")
        together = ranks.size == 1 and (chunk_size or 0) >= starts.paths
        with torch.no_grad():
            ensemble = _Ensemble(
                sde, starts, ts, dt, parse_method(method), checked, observables, together
            )
            runner = ChunkRunner(
                ensemble.system,
                ensemble.grid,
                ensemble.observables,
                seed,
                step_error or extrapolate,
                extrapolate,
            )
            tally = ensemble.run(runner, ranks, chunk_size, progress)
    settings = (
        starts.paths,
        seed,
        ensemble.grid.steps,
        ensemble.system.method,
        extrapolate,
        tally.moments.mean.shape,
    )
    shares = ranks.gather((settings, _on_cpu(tally), *runner.divergence()))
    all_settings, tallies, diverged, watched = zip(*shares, strict=True)
    if len(set(all_settings)) > 1:
        raise ValueError(
            "All ranks must call `simulate` with the same arguments, the seed included."
        )
    run = ensemble.result(reduce(Tally.merge, tallies))
    warn_if_diverged(sum(diverged), sum(watched))
    if run.failed:
        warn(
            f"{run.failed} of {run.paths} paths failed. Each is left out of the averages from then "
            "on, which may bias them. A smaller `dt` may help; options={'on_failure': 'raise'} "
            "gives the likely cause."
        )
    return run


class _Ensemble:
    """The checked inputs of `simulate`."""

    system: System
    grid: Grid
    observables: Observables

    def __init__(
        self,
        sde: Any,
        starts: Starts,
        ts: Any,
        dt: float,
        method: str,
        options: Options,
        observables: Mapping[str, Observable],
        together: bool,
    ) -> None:
        self._starts = starts
        self._first = first = starts(0, min(starts.paths, _PROBE_PATHS))
        check_state(first)
        self.grid = make_grid(ts, dt, first.real.dtype)
        times = self.grid.knots[[0, len(self.grid.knots) // 2, -1]]
        clock = torch.from_numpy(times).to(first.device, self.grid.dtype).unbind()

        def build(y0: Tensor) -> None:
            self.system = build_system(sde, y0, self.grid, method, options)
            self.observables = Observables(observables, y0.is_complex(), clock[0], as_real(y0))

        if together:
            build(starts(0, starts.paths))
            return
        probe = first[torch.arange(_PROBE_PATHS) % len(first)]
        try:
            build(probe)
            with solver_modes(probe.device):
                self._require_independence(clock, as_real(probe))
        except (RuntimeError, ValueError, IndexError) as error:
            if "cannot be run in chunks" in str(error):
                raise
            if starts.paths * first.shape[1] > _LARGEST_DIAGNOSIS:
                raise per_path_error(error) if str(starts.paths) in str(error) else error from None
            build(starts(0, starts.paths))  # If this fails too, the fault is another one.
            if isinstance(error, ValueError) and "changed its shape" in str(error):
                raise
            raise per_path_error(error) from error

    def _require_independence(self, times: tuple[Tensor, ...], y: Tensor) -> None:
        def equation(t: Tensor, points: Tensor) -> tuple[Tensor, ...]:
            return self.system.user_code(
                points, points.new_ones(len(points), self.system.equation.channels), t
            )

        def observed(t: Tensor, points: Tensor) -> tuple[Tensor, ...]:
            return tuple(self.observables.split(self.observables(t, points)).values())

        require_independent_paths("equation", equation, times, y)
        require_independent_paths("observable", observed, times, y)

    def run(
        self, runner: ChunkRunner, ranks: Ranks, chunk_size: int | None, progress: bool | str
    ) -> Tally:
        from tqdm.auto import tqdm

        share, device = ranks.share(self._starts.paths), self._first.device
        size = chunk_size or self._chunk_size(len(share))
        tally = runner.nothing(device)
        watched = progress is True or (progress == "auto" and _is_interactive())
        bar = tqdm(
            total=self._starts.paths,
            unit="path",
            unit_scale=True,
            delay=0 if progress is True else 2,
            disable=not watched or ranks.rank > 0,
        )
        try:
            with bar, solver_modes(device):
                point = (
                    self._start(0, 1) if self._starts.is_one_point and size < len(share) else None
                )
                for first in share[::size]:
                    last = min(first + size, share.stop)
                    y = (
                        self._start(first, last)
                        if point is None
                        else point.expand(last - first, -1)
                    )
                    tally = tally.merge(runner.run(y, first, share.stop - first))
                    bar.update(tally.paths * self._starts.paths // len(share) - bar.n)
                    if ranks.another_failed():
                        break
        except KeyboardInterrupt as interrupt:
            run = self.result(_on_cpu(tally))
            interrupt.run = run  # type: ignore[attr-defined]
            interrupt.args = (f"the finished chunks are in this exception's `.run`\n{run}",)
            raise
        return tally

    def result(self, tally: Tally) -> Run:
        split, columns = self.observables.split, self.observables.columns
        means, errors = tally.moments.average(), tally.moments.standard_error()
        step_errors = split(means[:, columns:].abs()) if means.shape[1] > columns else {}
        ts = torch.from_numpy(self.grid.knots)
        return Run(
            ts,
            split(means[:, :columns]),
            split(errors[:, :columns]),
            step_errors,
            tally.failed,
            tally.paths,
        )

    def _start(self, first: int, last: int) -> Tensor:
        y0 = self._starts(first, last)
        check_state(y0)
        return starting_state(self.system, self.grid, y0)

    def _chunk_size(self, paths: int) -> int:
        """Chunks of equal size, small enough for the cache, or large enough to fill a GPU."""
        numbers = _STATE_PER_CHUNK.get(self._first.device.type, _STATE_PER_DEVICE_CHUNK)
        most = max(
            1, min(numbers // self._first.shape[1], 4 * BUFFERED_VALUES // self.observables.columns)
        )
        return max(1, -(-paths // max(1, -(-paths // most))))


def _on_cpu(tally: Tally) -> Tally:
    return replace(tally, moments=Moments(*tally.moments.stacked().cpu()))


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _whole_number(value: Any, name: str, least: int) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if not whole or isinstance(value, bool) or value < least:
        raise ValueError(f"`{name}` must be a whole number, {least} or more, but is {value!r}.")
    return int(value)
