"""A latent SDE on the sphere, which learns a hidden dynamics from noisy measurements.

The truth is a spin that precesses about an axis, and is drawn to one of two rings around it. An
encoder reads each series backwards, and steers the posterior SDE along it. `logqp` gives the price
of that steering, and so teaches the prior SDE to move like the data by itself.
"""

from pathlib import Path

import torch
import torchsde
from energy import energy_distance
from matplotlib import pyplot
from torch import Tensor, nn
from torch.distributions import Normal
from tqdm import trange

import torchsde_manifold as tm

SPHERE = tm.Sphere()
DT, STEPS = 1 / 16, 24
TRUE_SIGMA, MEASUREMENT_ERROR = 0.3, 0.1


def true_drift(t: Tensor, y: Tensor) -> Tensor:
    east, north, up = y.unbind(1)
    return torch.stack([-2 * north, 2 * east, 8 * up * (0.4 - up**2)], 1)


def simulate(sde: nn.Module, count: int, dt: float = DT, **settings: object) -> Tensor:
    """Paths from (1, 0, 0), of shape (STEPS + 1, count, 3)."""
    start, ts = torch.tensor([1.0, 0, 0]).repeat(count, 1), torch.arange(STEPS + 1) * DT
    return torchsde.sdeint(sde, start, ts, method="cep", dt=dt, **settings)


def mlp(inputs: int) -> nn.Module:
    return nn.Sequential(
        nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 3)
    )


class LatentSDE(nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self) -> None:
        super().__init__()
        self.constraint = SPHERE
        self.encoder, self.steering, self.prior = nn.GRU(3, 32), mlp(3 + 32), mlp(3)
        self.noise = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 3), nn.Sigmoid())
        self.register_buffer("times", torch.arange(STEPS + 1) * DT)

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        """The posterior drift, which knows the measurements after the time t."""
        following = torch.searchsorted(self.times, t, right=True).clamp(max=STEPS)
        return 10 * self.steering(torch.cat([y, self.context[following]], 1))

    def h(self, t: Tensor, y: Tensor) -> Tensor:
        return 3 * self.prior(2 * y)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self.noise(y)

    def forward(self, measured: Tensor) -> tuple[Tensor, Tensor]:
        """Posterior paths, and the evidence lower bound of each series."""
        self.context = self.encoder(2 * measured.flip(0))[0].flip(0)
        ys, kl = simulate(self, measured.shape[1], logqp=True)
        return ys, Normal(ys, MEASUREMENT_ERROR).log_prob(measured).sum((0, 2)) - kl.sum(0)


def measure(paths: Tensor) -> Tensor:
    return paths + MEASUREMENT_ERROR * torch.randn_like(paths)


def main(steps: int = 300, picture: Path = Path("latent_sphere.png")) -> dict[str, float]:
    torch.manual_seed(0)
    truth = tm.Diffusion(SPHERE, true_drift, TRUE_SIGMA)
    train, held_out = measure(simulate(truth, 2000, DT / 8)), simulate(truth, 1000, DT / 8)
    model = LatentSDE()
    optimiser = torch.optim.Adam(model.parameters(), 5e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in trange(steps):
        optimiser.zero_grad()
        (-model(train[:, torch.randint(train.shape[1], (64,))])[1].mean()).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 100)
        optimiser.step()
        schedule.step()

    with torch.no_grad():
        prior = simulate(model, 1000, names={"drift": "h"})
        bound = model(measure(held_out))[1].mean()
        points = held_out.flatten(0, 1)
        wanted = SPHERE.tangent(points, true_drift(bound, points))
        error = SPHERE.tangent(points, model.h(bound, points)) - wanted
        without_drift = simulate(tm.Diffusion(SPHERE, sigma=TRUE_SIGMA), 1000)
        scores = {
            "evidence lower bound": bound,
            "relative error of the prior drift": error.norm() / wanted.norm(),
            "mean noise strength": model.g(bound, points).mean(),
            "energy distance of the prior's ends": energy_distance(prior[-1], held_out[-1]),
            "the same without a drift": energy_distance(without_drift[-1], held_out[-1]),
        }
    for name, score in scores.items():
        print(f"On held-out paths, {name}: {score:.4f}")
    draw({"Hidden paths": held_out, "Paths of the learnt prior": prior}, picture)
    return {name: score.item() for name, score in scores.items()}


def draw(ensembles: dict[str, Tensor], picture: Path) -> None:
    figure, panels = pyplot.subplots(
        1, 2, figsize=(8, 4), layout="constrained", subplot_kw={"projection": "3d"}
    )
    turn, tilt = torch.meshgrid(
        torch.linspace(0, 2 * torch.pi, 25), torch.linspace(0, torch.pi, 13), indexing="ij"
    )
    globe = torch.stack([tilt.sin() * turn.cos(), tilt.sin() * turn.sin(), tilt.cos()])
    for panel, (title, paths) in zip(panels, ensembles.items(), strict=True):
        panel.plot_wireframe(*globe.cpu().numpy(), color="0.85", lw=0.4)
        for path in paths[:, :40].cpu().unbind(1):
            panel.plot(*path.T, lw=0.8, color="C0" if path[-1, 2] > 0 else "C1")
        panel.view_init(12, 70)
        panel.set_box_aspect((1, 1, 1), zoom=1.4)
        panel.set(title=title)
        panel.set_axis_off()
    figure.savefig(picture, dpi=110)
    print(f"Wrote {picture}")


if __name__ == "__main__":
    main()
