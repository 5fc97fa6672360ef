"""What checkpoints and stopped paths cost in `simulate`."""

import tempfile
from functools import partial
from pathlib import Path

import torch
from measure import heading, race, row, seconds

import torchsde_manifold as tm


def studies(device: str, scale: float = 1.0) -> None:
    pole = torch.tensor([1.0, 0.0, 0.0], dtype=torch.float64, device=device)
    simulate = partial(tm.simulate, tm.Diffusion(tm.Sphere()), pole, options={"compile": True})
    _checkpoints(simulate, scale)
    _stopped_paths(simulate, int(200_000 * scale))


def _checkpoints(simulate: partial[tm.Run], scale: float) -> None:
    ts = torch.linspace(0, 1, 101, dtype=torch.float64)
    run = partial(simulate, ts, {"y": lambda t, y: y}, dt=0.001)
    trial = int(20_000 * scale)
    sample = run(paths=trial)
    paths = int(trial * 6 * scale / seconds(partial(run, paths=trial)))  # Some six seconds.
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "run.npz"

        def with_checkpoint() -> None:
            file.unlink(missing_ok=True)
            run(paths=paths, checkpoint=file)

        times = race({"plain": partial(run, paths=paths), "saving": with_checkpoint}, 3, warm=False)
        save = race({"save": partial(sample.save, file)})["save"]
    heading(
        "Checkpoints, Brownian motion on a sphere, 1,000 steps, 101 output times, float64",
        *("Paths", "Without (s)", "With (s)", "Ratio", "One save (ms)"),
    )
    row(f"{paths:,}", *times.values(), f"{times['saving'] / times['plain']:.3f}", 1e3 * save)


def _stopped_paths(simulate: partial[tm.Run], paths: int) -> None:
    dt, time = 0.01, {"time": lambda t, y, stopped_at: torch.minimum(stopped_at, t)}
    stopping = partial(simulate, observables=time, paths=paths, dt=dt, until=lambda t, y: y[:, 0])

    def with_checkpoint() -> None:
        with tempfile.TemporaryDirectory() as folder:
            stopping([0, 10_000], checkpoint=Path(folder) / "run.npz")

    lifetime = stopping([0, 100]).mean["time"][-1].item()
    free = partial(simulate, [0, lifetime], {"x": lambda t, y: y[:, 0]}, paths, dt)
    many_times = torch.linspace(0, 10, 101, dtype=torch.float64)
    times = race(
        {
            "No `until`, for the mean time of a stop": free,
            "`until`, up to t = 100": partial(stopping, [0, 100]),
            "`until`, up to t = 10,000": partial(stopping, [0, 10_000]),
            "`until`, up to t = 10,000, with a checkpoint": with_checkpoint,
            "`until`, with 101 output times up to t = 10": partial(stopping, many_times),
        },
        rounds=3,
    )
    heading(
        f"From the pole to the equator, {paths:,} paths, dt = {dt}, float64: "
        f"mean time {lifetime:.4f} (exactly 1.3863)",
        *("Run", "Time (s)", "Ratio"),
    )
    for name, value in times.items():
        row(name, value, value / next(iter(times.values())))
