"""`python -m torchsde_manifold check` checks and times this installation, on each device."""

import argparse
import logging
import platform
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import metadata
from typing import Any, NamedTuple

import torch
import torchsde
from torch import Tensor, nn

from .compiler import backend_for
from .ensemble.simulate import simulate
from .geometry.surfaces import Catenoid, Sphere
from .sdes.ready import Diffusion

_DT = 0.01
# Of the largest value. Rounding stays a hundred times below this, and a wrong step is far above.
_TOLERANCES = {torch.float32: 1e-3, torch.float64: 1e-9}
_COLUMNS = "device", "check", "back end", "difference", "eager, ms", "compiled, ms", "result"
_ROW = "{:8} {:26} {:9} {:>10} {:>9} {:>12}  {}"

# (y0, the final time, options) -> the numbers to compare
Job = Callable[[Tensor, float, dict[str, Any]], list[Tensor]]


def _paths(y0: Tensor, end: float, options: dict[str, Any]) -> list[Tensor]:
    sde = Diffusion(Catenoid(), lambda t, y: (y.roll(1, 1) + t).sin())
    return [torchsde.sdeint(sde, y0, [0, end], dt=_DT, options=options)]


def _means(y0: Tensor, end: float, options: dict[str, Any]) -> list[Tensor]:
    observables = {"x": lambda t, y: y[:, 0]}
    run = simulate(Diffusion(Sphere()), y0[0], [0, end], observables, len(y0), _DT, options=options)
    return [torch.as_tensor(run.mean["x"]), torch.as_tensor(run.sampling_error["x"])]


def _gradients(y0: Tensor, end: float, options: dict[str, Any]) -> list[Tensor]:
    net = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 3)).to(y0)
    sde, y0 = Diffusion(Sphere(), lambda t, y: net(y)), y0.detach().requires_grad_()
    ys = torchsde.sdeint(sde, y0, [0, end], dt=_DT, method="cep", options=options)
    return [ys, *torch.autograd.grad(ys[-1].sum(), [y0, *net.parameters()])]


_JOBS: list[tuple[str, Job, torch.dtype]] = [
    ("paths", _paths, torch.float32),
    ("paths", _paths, torch.float64),
    ("simulate", _means, torch.float32),
    ("network gradients", _gradients, torch.float32),
]


class _Outcome(NamedTuple):
    values: list[Tensor]
    seconds: float


def check() -> bool:
    """Print the versions and a table. Returns whether everything ran and agreed."""
    print(f"Python {platform.python_version()} on {platform.platform()}")
    packages = "torchsde-manifold", "torch", "torchsde", "numpy", "triton"
    print(", ".join(f"{name} {_version(name)}" for name in packages))
    devices = _devices()
    for device in devices:
        if device.type == "cuda":
            print(f"{device} is {torch.cuda.get_device_name(device)}")
    print()
    print(_ROW.format(*_COLUMNS))
    passed = [
        _check_one(device, *job)
        for device in devices
        for job in _JOBS
        if not (device.type == "mps" and job[2] == torch.float64)
    ]
    print(f"\n{sum(passed)} of {len(passed)} checks passed.")
    return all(passed)


def _check_one(device: torch.device, name: str, job: Job, dtype: torch.dtype) -> bool:
    """Compare the device's eager and compiled results with the CPU's eager ones."""
    cells, verdict = ["-"] * 4, "ok"
    try:
        backend = backend_for(device)
        slow = backend is not None and backend.name == "triton" and device.type == "cpu"
        size = (64, 2) if slow else (4096 if device.type == "cpu" else 65536, 20)
        expected = _reference(job, dtype, size)
        outcomes = [_run(job, device, dtype, size, False, timed=True)]
        cells[2] = f"{outcomes[0].seconds * 1e3:.1f}"
        with _routes() as routes:
            if backend is not None:
                outcomes.append(_run(job, device, dtype, size, True, timed=True))
                cells[3] = f"{outcomes[1].seconds * 1e3:.1f}"
        cells[0] = "eager" if backend is None else backend.name
        gaps = [
            (a - b).abs().max() / b.abs().max()
            for outcome in outcomes
            for a, b in zip(outcome.values, expected, strict=True)
        ]
        difference = float(torch.stack(gaps).max())
        cells[1] = f"{difference:.1e}"
        if not difference <= _TOLERANCES[dtype]:
            verdict = "MISMATCH"
        elif others := set(routes) - {"fused"}:
            verdict = f"FAILED: it took the {others.pop()} route, and not the fused one"
    except Exception as error:
        verdict = f"FAILED: {error}"
    print(_ROW.format(str(device), f"{name}, {str(dtype)[6:]}", *cells, verdict), flush=True)
    return verdict == "ok"


@cache
def _reference(job: Job, dtype: torch.dtype, size: tuple[int, int]) -> list[Tensor]:
    """It takes longer than the GPU's own runs, so all GPUs share it."""
    return _run(job, torch.device("cpu"), dtype, size, False).values


def _run(
    job: Job,
    device: torch.device,
    dtype: torch.dtype,
    size: tuple[int, int],
    compiled: bool,
    timed: bool = False,
) -> _Outcome:
    """A timed job runs twice, so that its time leaves out the compilation."""
    paths, steps = size
    y0 = torch.tensor([1, 0, 0], dtype=dtype, device=device).repeat(paths, 1)
    for _ in range(1 + timed):
        torch.manual_seed(0)
        started = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)  # A fallback would hide the fault.
            values = [x.detach().cpu() for x in job(y0, steps * _DT, {"compile": compiled})]
    return _Outcome([x.double() for x in values], time.perf_counter() - started)


@contextmanager
def _routes() -> Iterator[list[str]]:
    """The routes that solves take, from the log."""
    logger, routes = logging.getLogger("torchsde_manifold"), list[str]()

    def note(record: Any) -> bool:
        routes.extend(record.args[1:2] if "ran on" in record.msg else ())
        return False

    level = logger.level
    logger.setLevel(logging.DEBUG)
    logger.addFilter(note)
    try:
        yield routes
    finally:
        logger.removeFilter(note)
        logger.setLevel(level)


def _devices() -> list[torch.device]:
    names = ["cpu", *(f"cuda:{i}" for i in range(torch.cuda.device_count()))]
    names += ["mps"] * torch.backends.mps.is_available() + ["xpu"] * torch.xpu.is_available()
    return [*map(torch.device, names)]


def _version(package: str) -> str:
    module = sys.modules.get(package.replace("-", "_"))
    try:
        return str(getattr(module, "__version__", None) or metadata.version(package))
    except metadata.PackageNotFoundError:
        return "not found"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m torchsde_manifold")
    parser.add_argument(
        "command",
        choices=["check"],
        help="compare compiled with eager values and gradients on each device, and time both",
    )
    parser.parse_args()
    sys.exit(0 if check() else 1)
