"""What the first calls cost, in time and memory. Each case runs in a new process."""

import importlib
import math
import statistics
import tempfile
from typing import Any

import peers
import torch
import work as works
from measure import heading, in_new_process, peak_megabytes, row, seconds

SPHEROID = works.PAPER["spheroid"]


def with_cache(cache: str, function: Any, *args: Any) -> Any:
    names = "TORCHSDE_MANIFOLD_CACHE", "TORCHINDUCTOR_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR"
    caches = dict.fromkeys(names, cache)
    return in_new_process(function, *args, **caches, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0")


def first_and_second(device: str, label: str) -> tuple[float, float, float]:
    """The seconds of two calls, and the megabytes by which they raise the peak."""
    for library in {"JAX": ["jax"], "JAX split": ["jax"], "Diffrax": ["diffrax"]}.get(label, []):
        importlib.import_module(library)
    y0, baseline = SPHEROID.start(200_000, torch.float64, device), peak_megabytes(device)
    make, _, shrink = peers.ALL.get(label, (works.ours, 0, 1))
    solves: list[Any] = []
    first = seconds(lambda: solves.append(make(SPHEROID, y0, 10, SPHEROID.dt / shrink)))
    return first + seconds(solves[0]), seconds(solves[0]), peak_megabytes(device) - baseline


def calls(
    device: str, batch: int, steps: int | None, count: int, mode: Any, limit: float = 60
) -> list[float]:
    """Without `steps` each call is a training step. Stops early after `limit` seconds."""
    if steps is None:
        y0 = works.SPHERE.start(batch, torch.float32, device)
        solve = works.our_training_step(works.network(y0.dtype, device), y0, compile=mode)
    else:
        solve = works.ours(
            SPHEROID, SPHEROID.start(batch, torch.float64, device), steps, 0.01, compile=mode
        )
    times: list[float] = []
    while len(times) < count and sum(times) < limit:
        times.append(seconds(solve))
    return times


def first_calls(device: str) -> None:
    heading(
        "Seconds for 10 steps of 2·10⁵ paths on the spheroid, float64",
        *("Solver", "first call, cold cache", "first call, warm cache", "second call", "peak MB"),
    )
    for label in ("ours", *peers.ALL):
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (with_cache(cache, first_and_second, device, label) for _ in range(2))
        row(label, cold[0], *warm)
    heading("Seconds for small calls on the spheroid", "Call", "Seconds")
    with tempfile.TemporaryDirectory() as cache:
        row(
            "100 paths, 100 steps, `'auto'`, cold cache",
            with_cache(cache, calls, device, 100, 100, 1, "auto")[0],
        )
        row(
            "compiled, repeat call of one step",
            statistics.median(with_cache(cache, calls, device, 100, 1, 20, True)),
        )


def totals(device: str, batch: int, steps: int | None, count: int) -> dict[Any, float]:
    """The seconds of all calls, in each mode. Eager runs that have plainly lost are cut short."""
    total = dict.fromkeys((True, False, "auto"), math.inf)
    for mode in total:
        limit = 1.5 * total[True] if mode is False else 600
        with tempfile.TemporaryDirectory() as cache:
            times = with_cache(cache, calls, device, batch, steps, count, mode, limit)
        if len(times) == count:
            total[mode] = sum(times)
    return total


def automatic(device: str) -> None:
    heading(
        "Total seconds from a cold cache",
        *("Work", "Batch", "Calls", "`True`", "`False`", "`'auto'`", "`'auto'` ÷ best"),
    )
    spheroid = [(1, 1), (100, 40), (10**4, 1)]
    # The worst case is to stop just after 'auto' has compiled, at about 13 calls.
    training = [(256, 1), (256, 13), (256, 60)]
    for label, steps, cases in (
        ("spheroid, 100 steps", 100, spheroid),
        ("training step", None, training),
    ):
        for batch, count in cases:
            best = totals(device, batch, steps, count)
            cells = [total if total < math.inf else None for total in best.values()]
            row(label, batch, count, *cells, best["auto"] / min(best[True], best[False]))
