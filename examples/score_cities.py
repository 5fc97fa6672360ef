"""A score-based generative model of the world's cities, on the sphere.

Brownian motion carries the cities to the uniform law between t = 0 and 1. A network learns the
score of the noised law. The reverse SDE then draws new cities, and the probability flow gives
the likelihood of held-out ones.
"""

import math
from pathlib import Path

import torch
import torchsde
from cities import cities, draw_maps, uniform
from torch import Tensor, nn
from tqdm import trange

import torchsde_manifold as tm

SPHERE = tm.Sphere()
# The variance that the noise has added grows geometrically with t, up to the second of these.
FINEST, COARSEST = 2e-4, 4.0
RATE = math.log(1 + COARSEST / FINEST)
UNIFORM = -math.log(4 * math.pi)


def variance(t: Tensor) -> Tensor:
    return FINEST * torch.exp(RATE * t)


def sigma(t: Tensor) -> Tensor:
    return (RATE * variance(t)).sqrt()


class Score(nn.Module):
    """Its tangent part estimates the gradient of the log-density at the time t."""

    def __init__(self, width: int = 96, waves: int = 64) -> None:
        super().__init__()
        lengths = torch.logspace(0, 1.6, waves)
        self.register_buffer("waves", uniform(waves).T * lengths)
        self.register_buffer("squares", lengths.square())
        hidden = [part for _ in range(2) for part in (nn.Linear(width, width), nn.SiLU())]
        self.net = nn.Sequential(
            nn.Linear(2 * waves + 4, width), nn.SiLU(), *hidden, nn.Linear(width, 3)
        )

    def forward(self, t: Tensor, y: Tensor) -> Tensor:
        # Noise washes out the short waves, so the network need not learn to ignore them.
        # The limit keeps out subnormal numbers, which are slow.
        phases, fading = y @ self.waves, torch.exp(-(variance(t) * self.squares / 4).clamp_max(12))
        inputs = [fading * phases.sin(), fading * phases.cos(), y, (4 * t - 2).expand(len(y), 1)]
        return self.net(torch.cat(inputs, 1)) / variance(t).sqrt()


def noised(data: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Random times, and cities that have diffused until then: each path has its own end."""
    ends = torch.rand(count).clamp_min(1e-3)
    ts, start = torch.stack([torch.zeros(count), ends]), data[torch.randint(len(data), (count,))]
    return ends[:, None], torchsde.sdeint(tm.Diffusion(SPHERE, sigma=sigma), start, ts, dt=0.04)[-1]


def fit_score(data: Tensor, steps: int, batch: int = 512, batches_per_draw: int = 100) -> Score:
    """Implicit score matching: |s|²/2 + div s is least, on average, for the true score s."""
    score = Score()
    optimiser = torch.optim.Adam(score.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=steps)
    batches: list[tuple[Tensor, ...]] = []
    for _ in trange(steps):
        if not batches:
            drawn = noised(data, batch * batches_per_draw)
            batches = list(zip(*(x.split(batch) for x in drawn), strict=True))
        t, y = batches.pop()
        squares = SPHERE.tangent(y, score(t, y)).square().sum(1)
        losses = squares / 2 + SPHERE.divergence(lambda x, t=t: score(t, x), y)
        optimiser.zero_grad()
        (variance(t[:, 0]) * losses).mean().backward()
        nn.utils.clip_grad_norm_(score.parameters(), 1)
        optimiser.step()
        schedule.step()
    return score


@torch.no_grad()
def sample(score: Score, count: int) -> Tensor:
    """The reverse SDE, from t = 1 down to 0."""
    reverse = tm.Diffusion(SPHERE, lambda t, y: -(sigma(t) ** 2) * score(t, y), sigma)
    return torchsde.sdeint(reverse, uniform(count), [1, 0], method="cep", dt=0.004)[-1]


@torch.no_grad()
def log_likelihood(score: Score, points: Tensor) -> Tensor:
    """The probability flow, with a fourth coordinate that sums its divergence."""

    def velocity(t: Tensor, y: Tensor) -> Tensor:
        return -(sigma(t) ** 2) / 2 * score(t, y)

    def drift(t: Tensor, state: Tensor) -> Tensor:
        y = state[:, :3]
        growth = SPHERE.divergence(lambda x: velocity(t, x), y)
        return torch.cat([velocity(t, y), growth[:, None]], 1)

    flow, start = tm.Diffusion(SPHERE.on(range(3)), drift, 0.0), nn.functional.pad(points, (0, 1))
    return UNIFORM + torchsde.sdeint(flow, start, [0, 1], method="crk", dt=0.05)[-1, :, 3]


def mixture_log_likelihood(data: Tensor, points: Tensor, components: int) -> Tensor:
    """A mixture of von Mises–Fisher laws, fitted to `data` by expectation–maximisation."""

    def joint(y: Tensor) -> Tensor:
        normaliser = (kappa / (2 * math.pi * -torch.expm1(-2 * kappa))).log()
        return weights.log() + normaliser + kappa * (y @ axes.T - 1)

    axes, kappa = data[:components], torch.full((components,), 50.0)
    weights = torch.full_like(kappa, 1 / components)
    for _ in range(50):
        shares = joint(data).clamp_min(-60).softmax(1)
        weights, means = shares.mean(0), shares.T @ data / shares.sum(0)[:, None]
        length = means.norm(dim=1).clamp_max(1 - FINEST)
        axes, kappa = nn.functional.normalize(means), length * (3 - length**2) / (1 - length**2)
    return joint(points).logsumexp(1)


def main(
    steps: int = 2500, count: int = 4000, picture: Path = Path("score_cities.png")
) -> dict[str, float]:
    torch.manual_seed(0)
    data = cities()
    data = data[torch.randperm(len(data))]
    held_out, train = data[:count], data[count:]
    score = fit_score(train, steps)
    likelihoods = {
        "uniform law": torch.full((count,), UNIFORM),
        **{
            f"mixture of {size} von Mises–Fisher laws": mixture_log_likelihood(
                train, held_out, size
            )
            for size in (10, 100, 300)
        },
        "score-based model": log_likelihood(score, held_out),
    }
    for name, x in likelihoods.items():
        print(f"Held-out log-likelihood, {name}: {x.mean():.3f} ± {x.std() / count**0.5:.3f}")

    draw_maps(held_out, sample(score, count), "Reverse SDE", picture)
    return {name: x.mean().item() for name, x in likelihoods.items()}


if __name__ == "__main__":
    main()
