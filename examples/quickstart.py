"""A million paths diffuse on a spheroid, through one compiled kernel."""

import logging
import time
from pathlib import Path

import torch
import torchsde
from matplotlib import pyplot
from torch import Tensor

import torchsde_manifold as tm


def spheroid(y: Tensor) -> Tensor:
    return y[:, 0] ** 2 + y[:, 1] ** 2 + (y[:, 2] / 0.5) ** 2 - 1


def main(paths: int = 10**6, picture: Path = Path("quickstart.png")) -> None:
    torch.manual_seed(0)
    y0 = torch.tensor([0.8, 0, 0.3], dtype=torch.float64).expand(paths, 3)
    ts = [0, 0.03, 0.2, 1]
    for call in ("First", "Second"):
        started = time.perf_counter()
        ys = torchsde.sdeint(tm.Diffusion(spheroid), y0, ts, method="cmp", dt=0.01)
        print(f"{call} call: {paths:,} paths of 100 steps in {time.perf_counter() - started:.1f} s")
    print(f"Largest |f| at the end: {spheroid(ys[-1]).abs().max():.1e}")

    figure = pyplot.figure(figsize=(9, 2.4))
    polar, azimuth = torch.meshgrid(
        torch.linspace(0, torch.pi, 13), torch.linspace(0, 2 * torch.pi, 49), indexing="ij"
    )
    mesh = torch.stack([polar.sin() * azimuth.cos(), polar.sin() * azimuth.sin(), polar.cos() / 2])
    for index, (t, y) in enumerate(zip(ts[1:], ys[1:], strict=True)):
        panel = figure.add_axes((index / 3, 0, 1 / 3, 1), projection="3d")
        panel.plot_wireframe(*mesh.cpu().numpy(), color="0.8", lw=0.4, cstride=2)
        panel.scatter(*y[:6000].T.cpu().numpy(), s=1.5, lw=0, alpha=0.6)
        panel.set_box_aspect((2, 2, 1), zoom=1.5)
        panel.view_init(25, -35)
        panel.set_axis_off()
        figure.text((index + 0.5) / 3, 0.92, f"t = {t}", ha="center")
    figure.savefig(picture, dpi=110)
    print(f"Wrote {picture}")


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    logging.getLogger("torchsde_manifold").setLevel(logging.DEBUG)
    main()
