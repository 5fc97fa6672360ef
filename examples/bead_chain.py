"""A chain of beads with rigid bonds relaxes from a zigzag into a random coil."""

from pathlib import Path

import torch
import torchsde
from matplotlib import pyplot

import torchsde_manifold as tm


def main(duration: float = 40.0, picture: Path = Path("bead_chain.png")) -> None:
    torch.manual_seed(0)
    beads, paths = 16, 100
    chain = tm.FixedDistances([(i, i + 1) for i in range(beads - 1)], lengths=1.0)
    zigzag = torch.tensor([[0.8 * i, 0.6 * (i % 2), 0] for i in range(beads)], dtype=torch.float64)
    ts = torch.linspace(0, duration, 41, dtype=torch.float64)
    ys = torchsde.sdeint(tm.Diffusion(chain), zigzag.flatten().expand(paths, -1), ts, dt=0.02)
    points = ys.unflatten(-1, (beads, 3)).cpu()
    print(
        f"Largest error of a bond length: {(points.diff(dim=2).norm(dim=-1) - 1).abs().max():.1e}"
    )

    figure, (shapes, sizes) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for index in (0, 4, 40):
        shape = points[index, 0] - points[index, 0].mean(0)
        shapes.plot(shape[:, 0], shape[:, 1], "o-", ms=4, label=f"t = {ts[index]:g}")
    shapes.set(title="One chain, seen from above", xlabel="x", ylabel="y")
    shapes.axis("equal")
    shapes.legend()
    sizes.plot(
        ts.cpu(),
        (points[:, :, -1] - points[:, :, 0]).square().sum(-1).mean(1),
        label="mean of 100 chains",
    )
    sizes.axhline(beads - 1, color="k", ls="--", lw=1, label="freely jointed chain")
    sizes.set(xlabel="t", ylabel="squared end-to-end distance")
    sizes.legend()
    figure.savefig(picture, dpi=110)
    print(f"Wrote {picture}")


if __name__ == "__main__":
    main()
