"""The dihedral angle φ of a four-bead molecule with rigid bonds and bond angles.

Its exact law is exp(−V(φ)/T)·√det(J M⁻¹ Jᵀ), with J the Jacobian of the five constraints. The root
is the volume that the masses give the manifold; a molecule with stiff springs would not have it.
"""

import math
from pathlib import Path

import torch
from matplotlib import pyplot
from torch import Tensor
from torch.linalg import cross

import torchsde_manifold as tm

ANGLE, TEMPERATURE, BINS = math.radians(109.5), 1.0, 24
MASSES = torch.tensor([[3.0], [1.0], [1.0], [3.0]], dtype=torch.float64, device="cpu")
SKELETON = tm.FixedDistances(
    [(0, 1), (1, 2), (2, 3), (0, 2), (1, 3)], [1, 1, 1, *[2 * math.sin(ANGLE / 2)] * 2]
)


def molecule(phi: Tensor) -> Tensor:
    """The positions `(angles, 4, 3)`, with the middle bond along the first axis."""
    zero, back, out = torch.zeros_like(phi), math.cos(ANGLE), math.sin(ANGLE)
    beads = [
        (zero + back, zero + out, zero),
        (zero, zero, zero),
        (zero + 1, zero, zero),
        (zero + 1 - back, out * phi.cos(), out * phi.sin()),
    ]
    return torch.stack([torch.stack(bead, 1) for bead in beads], 1)


def cosine_and_sine(q: Tensor) -> tuple[Tensor, Tensor]:
    first, middle, last = q.diff(dim=1).unbind(1)
    left, right = cross(first, middle), cross(middle, last)
    scale = math.sin(ANGLE) ** 2
    return (left * right).sum(1) / scale, (first * right).sum(1) / scale


def torsion(q: Tensor) -> Tensor:
    """A deep well at 180°, and two shallow ones near ±60°."""
    cosine, _ = cosine_and_sine(q)
    return 0.4 * cosine + 0.6 * (4 * cosine**3 - 3 * cosine)


def histogram(t: Tensor, y: Tensor) -> Tensor:
    cosine, sine = cosine_and_sine(y[:, 0])
    place = torch.atan2(sine, cosine).remainder(2 * math.pi)[:, None] * BINS / (2 * math.pi)
    return (place.floor() == torch.arange(BINS, device=y.device)).to(y) * BINS / (2 * math.pi)


def exact_density(phi: Tensor, rigid: bool = True) -> Tensor:
    """At angles that are evenly spread round the circle."""
    q = molecule(phi)
    rows = (SKELETON.jacobian(q) / MASSES.sqrt()).flatten(2)
    volume = (rows @ rows.mT).det().sqrt() if rigid else 1
    weight = (-torsion(q) / TEMPERATURE).exp() * volume
    return weight / (2 * math.pi * weight.mean())


def main(
    paths: int = 50_000, duration: float = 50.0, picture: Path = Path("dihedral.png")
) -> tuple[Tensor, Tensor, Tensor]:
    sde = tm.InertialLangevin(SKELETON, torsion, TEMPERATURE, friction=0.7, mass=MASSES)
    q0 = molecule(torch.tensor([math.pi], dtype=torch.float64))
    y0 = torch.stack([q0, torch.zeros_like(q0)], 1)
    run = tm.simulate(sde, y0, [0, duration], {"density": histogram}, paths, dt=0.05)
    density, error = run.mean["density"][-1].cpu(), run.sampling_error["density"][-1].cpu()

    phi = (torch.arange(20 * BINS, device="cpu").double() + 0.5) * math.pi / (10 * BINS)
    exact, centres = (x.view(BINS, -1).mean(1) for x in (exact_density(phi), phi))
    print(f"The worst bin is {((density - exact) / error).abs().max():.1f} standard errors off.")
    figure, axes = pyplot.subplots(figsize=(6.4, 3.6), layout="constrained")
    axes.plot(phi.rad2deg(), exact_density(phi), "k", lw=1, label="exact")
    axes.plot(
        phi.rad2deg(), exact_density(phi, rigid=False), ":", c="grey", label="exp(−V/T) alone"
    )
    axes.errorbar(centres.rad2deg(), density, error, fmt="o", ms=4, label="simulated, in bins")
    axes.set(xlabel="dihedral angle in degrees", ylabel="density", xticks=range(0, 361, 60))
    axes.legend()
    figure.savefig(picture, dpi=110)
    print(f"Wrote {picture}")
    return density, error, exact


if __name__ == "__main__":
    main()
