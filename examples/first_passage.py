"""How long Brownian motion on a sphere takes from the south pole to a cap about the north pole."""

import math
from pathlib import Path

import torch
from matplotlib import pyplot
from torch import Tensor

import torchsde_manifold as tm

ANGLES = (0.2, 0.4, 0.8, 1.6)


def exact_time(angle: Tensor) -> Tensor:
    """The solution of ½ΔT = −1 that vanishes on the rim of the cap, at the south pole."""
    return -4 * (angle / 2).sin().log()


def reach_cap(angle: float, paths: int) -> tm.Run:
    ts = torch.cat([torch.linspace(0, 30, 16), torch.tensor([300.0])]).double()
    observables = {
        "running": lambda t, y, stopped_at: stopped_at > t,
        "time": lambda t, y, stopped_at: torch.minimum(stopped_at, t),
    }
    south_pole = torch.tensor([0.0, 0.0, -1.0], dtype=torch.float64)
    height = torch.tensor(math.cos(angle), dtype=torch.float64)
    sde = tm.Diffusion(tm.Sphere())
    return tm.simulate(
        sde, south_pole, ts, observables, paths, dt=0.004, until=lambda t, y: height - y[:, 2]
    )


def main(paths: int = 20_000, picture: Path = Path("first_passage.png")) -> dict[float, tm.Run]:
    runs = {angle: reach_cap(angle, paths) for angle in ANGLES}
    figure, (survival, times) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    angles = torch.linspace(0.12, 2, 100, device="cpu")
    times.plot(angles, exact_time(angles), "k--", lw=1, label="exact")
    for angle, run in runs.items():
        mean, error = run.mean["time"][-1], run.sampling_error["time"][-1]
        exact = exact_time(torch.tensor(angle))
        print(f"Cap of {angle} rad: mean time {mean:.3f} ± {error:.3f}, exactly {exact:.3f}")
        survival.plot(run.ts[:-1], run.mean["running"][:-1], ".-", label=f"cap of {angle} rad")
        times.errorbar(angle, mean, 2 * error, fmt="o", ms=5)
    survival.set(xlabel="t", ylabel="share of paths still running")
    times.set(xlabel="angular radius of the cap", ylabel="mean time to reach it")
    survival.legend()
    times.legend()
    figure.savefig(picture, dpi=110)
    print(f"Wrote {picture}")
    return runs


if __name__ == "__main__":
    main()
