"""The stochastic Landau–Lifshitz–Gilbert equation brings a Heisenberg chain to equilibrium.

The energy is −J Σ sᵢ·sᵢ₊₁, with open ends. At temperature T, neighbours then have the correlation
u = coth(J/T) − T/J, and spins r sites apart have uʳ.
"""

import math
from pathlib import Path

import torch
import torchsde
from matplotlib import pyplot
from torch import Tensor
from torch.nn.functional import normalize, pad

import torchsde_manifold as tm

COUPLING, DAMPING = 1.0, 0.5


def landau_lifshitz_gilbert(temperature: float) -> tm.Diffusion:
    """The precession and damping in the thermal field add up to isotropic tangent noise."""
    rate = 1 / (1 + DAMPING**2)

    def drift(t: Tensor, spins: Tensor) -> Tensor:
        field = COUPLING * (pad(spins[:, 1:], (0, 0, 0, 1)) + pad(spins[:, :-1], (0, 0, 1, 0)))
        # The solver's projection turns the field H into the damping term −s × (s × H).
        return rate * (DAMPING * field - torch.linalg.cross(spins, field))

    return tm.Diffusion(tm.Sphere(), drift, sigma=math.sqrt(2 * rate * DAMPING * temperature))


def exact_correlation(temperature: Tensor) -> Tensor:
    return 1 / torch.tanh(COUPLING / temperature) - temperature / COUPLING


def correlation(spins: Tensor, distance: int) -> tuple[float, float]:
    """The mean of sᵢ·sᵢ₊ᵣ over times, paths and sites, and its standard error over the paths."""
    of_paths = (spins[:, :, distance:] * spins[:, :, :-distance]).sum(-1).mean((0, 2))
    return of_paths.mean().item(), of_paths.std().item() / math.sqrt(len(of_paths))


def main(
    temperatures: tuple[float, ...] = (0.3, 0.5, 0.7, 1.0, 1.5, 2.0),
    paths: int = 32,
    duration: float = 80.0,
    picture: Path = Path("spin_chain.png"),
) -> list[tuple[float, float]]:
    torch.manual_seed(0)
    # A cold chain would take much longer to forget an aligned start.
    start = normalize(torch.randn(paths, 64, 3, dtype=torch.float64), dim=-1)
    ts = torch.linspace(0, duration, 21, dtype=torch.float64)
    figure, (near, far) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    distances, results = torch.arange(1, 9, device="cpu"), []
    for temperature in temperatures:
        spins = torchsde.sdeint(landau_lifshitz_gilbert(temperature), start, ts, dt=0.02)
        settled = spins[len(ts) // 2 :]
        mean, error = correlation(settled, 1)
        exact = exact_correlation(torch.tensor(temperature, device="cpu"))
        print(f"T = {temperature}: {mean:.4f} ± {error:.4f}, exactly {exact:.4f}")
        results.append((mean, error))
        (line,) = far.plot(distances, exact**distances, lw=1, label=f"T = {temperature}")
        measured = [correlation(settled, int(distance))[0] for distance in distances]
        far.plot(distances, measured, "o", ms=4, color=line.get_color())

    curve = torch.linspace(0.02, 2.1, 200, device="cpu")
    near.plot(curve, exact_correlation(curve), "k", lw=1, label="coth(J/T) − T/J")
    near.errorbar(temperatures, *zip(*results, strict=True), fmt="o", label="simulated")
    near.set(xlabel="temperature T/J", ylabel="correlation of neighbours")
    far.set(xlabel="distance in sites", ylabel="correlation (lines are exact)")
    near.legend()
    far.legend(ncols=2, fontsize="small")
    figure.savefig(picture, dpi=110)
    print(f"Wrote {picture}")
    return results


if __name__ == "__main__":
    main()
