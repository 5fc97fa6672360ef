"""A stiff confining potential with coloured noise approaches the projected equation.

The particle feels the potential λf²/2 around an ellipse f = 0, and noise with correlation time T.
For λT ≫ 1 its path follows dX = P(X)·ξ dt, which tends to the projected SDE as T shrinks. With
white noise (λT ≪ 1) the limit is another one: the density on the ellipse is then ∝ 1/|∇f|, not
uniform.
"""

import math
from collections.abc import Callable
from pathlib import Path

import torch
import torchsde
from torch import Tensor

import torchsde_manifold as tm

AXIS = 0.5
CORRELATION_TIME = 0.2


def ellipse(y: Tensor) -> Tensor:
    return y[:, 0] ** 2 + (y[:, 1] / AXIS) ** 2 - 1


def coloured(constraint: Callable[[Tensor], Tensor], stiffness: float) -> tm.Diffusion:
    """The state is the position, then the Ornstein–Uhlenbeck noise ξ that drives it."""

    def drift(t: Tensor, y: Tensor) -> Tensor:
        position, noise = y[:, :2], y[:, 2:]
        gradient = 2 * position / position.new_tensor([1, AXIS**2])
        force = -stiffness * ellipse(position)[:, None] * gradient
        return torch.cat([noise + force, -noise / CORRELATION_TIME], 1)

    return tm.Diffusion(constraint, drift, sigma=[0, 0, 1 / CORRELATION_TIME, 1 / CORRELATION_TIME])


def gap_to_projection(stiffness: float, paths: int = 1000) -> float:
    """The mean distance at t = 0.5 between confined and projected paths with the same noise."""
    y0 = torch.tensor([1.0, 0, 0, 0], dtype=torch.float64).expand(paths, 4)
    dt = 0.02 / max(stiffness, 100)
    ends = []
    for sde in (coloured(tm.Unconstrained(), stiffness), coloured(ellipse, 0.0)):
        torch.manual_seed(0)
        ends.append(torchsde.sdeint(sde, y0, [0, 0.5], dt=dt)[-1, :, :2])
    return (ends[0] - ends[1]).norm(dim=1).mean().item()


def mean_x_squared(sde: tm.Diffusion, y0: list[float], dt: float) -> str:
    start = torch.tensor(y0, dtype=torch.float64)
    run = tm.simulate(sde, start, [0, 4], {"x2": lambda t, y: y[:, 0] ** 2}, 10_000, dt)
    return f"{run.mean['x2'][-1]:.3f} ± {run.sampling_error['x2'][-1]:.3f}"


def main(picture: Path = Path("adiabatic.png")) -> None:
    from matplotlib import pyplot

    stiffnesses = [10.0, 30.0, 100.0, 300.0, 1000.0]
    gaps = [gap_to_projection(stiffness) for stiffness in stiffnesses]
    for stiffness, gap in zip(stiffnesses, gaps, strict=True):
        print(f"λ = {stiffness:6g}: mean distance to the projected path {gap:.4f}")

    def white(t: Tensor, y: Tensor) -> Tensor:
        return -200 * ellipse(y)[:, None] * 2 * y / y.new_tensor([1, AXIS**2])

    angle = torch.linspace(0, 2 * math.pi, 1001)[1:]
    arc = torch.hypot(angle.sin(), AXIS * angle.cos())
    print(
        f"Stationary ⟨x²⟩, uniform on the ellipse: {(angle.cos() ** 2 * arc).sum() / arc.sum():.3f}"
    )
    print("  projected SDE:          ", mean_x_squared(tm.Diffusion(ellipse), [1, 0], 2e-3))
    print(
        "  confined, white noise:  ",
        mean_x_squared(tm.Diffusion(tm.Unconstrained(), white), [1, 0], 1e-4),
    )

    figure, panel = pyplot.subplots(figsize=(5, 3.5), layout="constrained")
    panel.loglog(stiffnesses, gaps, "o-")
    panel.set(xlabel="stiffness λ", ylabel="mean distance to the projected path")
    figure.savefig(picture, dpi=120)
    print(f"Wrote {picture}")


if __name__ == "__main__":
    main()
