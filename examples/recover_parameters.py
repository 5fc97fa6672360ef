"""Recovers a spheroid's axis and a noise strength from observed paths, by gradient descent."""

from pathlib import Path

import torch
import torchsde
from energy import energy_distance
from matplotlib import pyplot
from torch import Tensor, nn
from tqdm import trange

import torchsde_manifold as tm

TRUTH = {"axis": 0.5, "sigma": 0.7}


def observe(sde: tm.Diffusion, paths: int) -> Tensor:
    """The positions at two times, side by side, of paths from a point of the equator."""
    y0 = torch.tensor([1.0, 0, 0]).expand(paths, 3)
    return torchsde.sdeint(sde, y0, [0, 0.2, 0.8], dt=0.02)[1:].transpose(0, 1).flatten(1)


def main(steps: int = 300, picture: Path = Path("recover_parameters.png")) -> dict[str, float]:
    torch.manual_seed(0)
    data = observe(tm.Diffusion(tm.Spheroid(TRUTH["axis"]), sigma=TRUTH["sigma"]), 10_000)
    data = data + 0.01 * torch.randn_like(data)  # Measurement error.

    guesses = {"axis": nn.Parameter(torch.tensor(1.0)), "sigma": nn.Parameter(torch.tensor(0.3))}
    model = tm.Diffusion(tm.Spheroid(guesses["axis"]), sigma=guesses["sigma"])
    optimiser = torch.optim.Adam(model.parameters(), 0.04, betas=(0.7, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    history = []
    for _ in trange(steps):
        optimiser.zero_grad()
        energy_distance(observe(model, 1000), data[torch.randint(len(data), (1000,))]).backward()
        optimiser.step()
        schedule.step()
        history.append({name: value.item() for name, value in guesses.items()})

    figure, panel = pyplot.subplots(figsize=(5.5, 3.5), layout="constrained")
    for name, truth in TRUTH.items():
        print(f"{name}: {history[-1][name]:.4f} (true value {truth})")
        (line,) = panel.plot([guess[name] for guess in history], label=name)
        panel.axhline(truth, color=line.get_color(), ls="--", lw=1)
    panel.set(xlabel="optimiser step", ylabel="estimate (dashed: true value)")
    panel.legend()
    figure.savefig(picture, dpi=110)
    print(f"Wrote {picture}")
    return history[-1]


if __name__ == "__main__":
    main()
