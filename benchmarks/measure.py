"""Timing, peak memory and tables."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch


def seconds(function: Callable[[], Any]) -> float:
    started = time.perf_counter()
    function()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - started


def race(
    contestants: Mapping[str, Callable[[], Any]], rounds: int = 5, warm: bool = True
) -> dict[str, float]:
    """The best time of each. They take turns, so that a busy spell slows all alike."""
    for function in contestants.values() if warm else ():
        function()
    laps = [
        {name: seconds(function) for name, function in contestants.items()} for _ in range(rounds)
    ]
    return {name: min(lap[name] for lap in laps) for name in contestants}


def in_new_process(function: Callable[..., Any], *args: Any, **environment: str) -> Any:
    call = f"m.{function.__name__}(*{args!r})"
    code = f"import json, {function.__module__} as m; print(json.dumps({call}))"
    output = subprocess.check_output(
        [sys.executable, "-c", code], cwd=Path(__file__).parent, env=os.environ | environment
    )
    return json.loads(output.splitlines()[-1])


def peak_megabytes(device: str) -> float:
    if device == "cuda":
        return torch.cuda.max_memory_allocated() / 1e6
    status = Path("/proc/self/status")
    if status.exists():  # Unlike `getrusage`, this does not start from the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def cost(run: Callable[[], Any], warm_up: Callable[[], Any], device: str) -> tuple[float, float]:
    """Seconds, and megabytes above the peak of the warm-up. Call it in a new process."""
    warm_up()
    baseline = peak_megabytes(device)
    return seconds(run), peak_megabytes(device) - baseline


def heading(title: str, *columns: str) -> None:
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def row(*cells: Any) -> None:
    def text(cell: Any) -> str:
        if isinstance(cell, float):
            return f"{cell:.0f}" if cell >= 100 else f"{cell:.3g}"
        return "" if cell is None else str(cell)

    print(f"| {' | '.join(map(text, cells))} |", flush=True)
