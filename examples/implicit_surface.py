"""Diffusion on a surface with two holes, which no one system of coordinates covers."""

from pathlib import Path

import torch
import torchsde
from matplotlib import pyplot
from torch import Tensor

import torchsde_manifold as tm


def double_torus(point: Tensor) -> Tensor:
    x, y, z = point.unbind(-1)
    return (x**2 * (1 - x**2) - y**2) ** 2 + z**2 / 2 - 0.015


def main(paths: int = 30_000, picture: Path = Path("implicit_surface.png")) -> None:
    torch.manual_seed(0)
    surface = tm.Constraint(double_torus)
    y0 = surface.project(torch.tensor([1.1, 0, 0.1], dtype=torch.float64)).expand(paths, 3)
    ts = [0, 0.1, 0.5, 3]
    ys = torchsde.sdeint(tm.Diffusion(surface), y0, ts, dt=5e-4)
    print(f"Largest distance from the surface: {surface.distance(ys[-1]).max():.1e}")

    figure, panels = pyplot.subplots(1, 3, figsize=(11, 2.6), layout="constrained")
    for panel, t, points in zip(panels, ts[1:], ys[1:].cpu(), strict=True):
        x, y, z = points[points[:, 2].argsort()].T
        panel.scatter(x, 0.8 * y + 0.6 * z, c=z, s=1, lw=0, vmin=-0.18, vmax=0.18)
        panel.set(title=f"t = {t}", xlim=(-1.15, 1.15), ylim=(-0.6, 0.6), aspect="equal")
        panel.set_axis_off()
    figure.savefig(picture, dpi=110)
    print(f"Wrote {picture}")


if __name__ == "__main__":
    main()
