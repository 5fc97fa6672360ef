"""What a metric, or inertia, adds to the cost of a step."""

from collections.abc import Mapping
from functools import partial

import torch
import torchsde
from measure import heading, race, row

import torchsde_manifold as tm

_DT = 1e-3


def _quartic(y: torch.Tensor) -> torch.Tensor:
    return (y**4).sum(-1) + (y * y).sum(-1) - 2


def _matrices(y: torch.Tensor) -> torch.Tensor:
    u = y.roll(1, -1)
    return (1 + y * y).diag_embed() + u[..., :, None] * u[..., None, :]


def _potential(y: torch.Tensor) -> torch.Tensor:
    return (y * y.roll(1, -1)).flatten(1).sum(1)


def _costs(
    cases: Mapping[str, tuple[torch.nn.Module, torch.Tensor]], compiled: bool
) -> dict[str, float]:
    """Nanoseconds per path-step of each SDE, or constraint for Brownian motion, from its points.

    Kernels take more steps, so that the fixed cost of a call does not hide that of a step.
    """
    steps = 1000 if compiled else 10

    def solve(sde: torch.nn.Module, y0: torch.Tensor) -> None:
        torchsde.sdeint(sde, y0, [0, steps * _DT], dt=_DT, options={"compile": compiled})

    solves = {}
    for name, (module, y0) in cases.items():
        sde = tm.Diffusion(module) if isinstance(module, tm.Constraint) else module
        solves[name] = partial(solve, sde.to(y0.device), y0)
    with torch.no_grad():
        times = race(solves, 2)
    return {name: 1e9 * time / (steps * len(cases[name][1])) for name, time in times.items()}


def metrics(device: str, paths: int = 20_000) -> None:
    _diagonal(device, paths)
    _inertia(device, paths)
    _other_kinds(device, paths // 10)


def _diagonal(device: str, paths: int) -> None:
    heading(
        "A constant diagonal metric against the Euclidean one, cMP, float32, ns per path and step",
        *("Manifold", "Paths", "Euclidean, compiled", "Metric", "Ratio"),
        *("Euclidean, eager", "Metric", "Ratio"),
    )
    chain = tm.FixedDistances([(i, i + 1) for i in range(9)], 1.0)
    for name, plain, shape, weights in [
        ("Sphere", tm.Sphere(), (3,), (3,)),
        ("Torus", tm.Torus(1.0, 0.4), (3,), (3,)),
        ("A plain function", tm.Constraint(_quartic), (3,), (3,)),
        ("Rotations", tm.SpecialOrthogonal(3), (3, 3), (3, 3)),
        ("Chain of 10 beads", chain, (10, 3), (10, 1)),
        ("100 spheres", tm.Sphere(), (100, 3), (100, 3)),
    ]:
        count = max(1, 3 * paths // torch.Size(shape).numel())
        y0 = plain.project(torch.randn(count, *shape, dtype=torch.float64)).float().to(device)
        measured = plain.with_metric(1 + torch.rand(weights), diagonal=True)
        cells = []
        for compiled in (True, False):
            times = _costs({"plain": (plain, y0), "metric": (measured, y0)}, compiled)
            cells += [*times.values(), times["metric"] / times["plain"]]
        row(name, f"{count:,}", *cells)


def _other_kinds(device: str, paths: int) -> None:
    heading(
        f"Other metrics, cMP, float32, {paths:,} paths, ns per path and step",
        *("Manifold", "Compiled", "Eager"),
    )
    pole = torch.eye(3, device=device)[0].expand(paths, 3)
    cases = {
        "Sphere, Euclidean": (tm.Sphere(), pole),
        "Sphere, a constant matrix": (tm.Sphere().with_metric(_matrices(torch.ones(3))), pole),
        "Sphere, varying weights": (tm.Sphere().with_metric(torch.exp), pole),
        "Sphere, varying matrices": (tm.Sphere().with_metric(_matrices), pole),
        "Hyperbolic plane": (tm.Hyperbolic(), pole),
        "Positive definite, 3×3": (
            tm.PositiveDefinite(3),
            torch.eye(3, device=device).expand(paths, 3, 3),
        ),
    }
    times = [_costs(cases, compiled) for compiled in (True, False)]
    for name in cases:
        row(name, *(x[name] for x in times))


def _inertia(device: str, paths: int) -> None:
    heading(
        f"Inertia against cMP with the same potential, float32, {paths:,} paths",
        *("Manifold", "Route", "Langevin (ns per path and step)"),
        *("Equal masses (ratio)", "Unequal masses (ratio)"),
    )
    molecule = tm.FixedDistances([(0, 1), (1, 2), (2, 3)], 1.0)
    for name, constraint, shape, masses in [
        ("Sphere", tm.Sphere(), (3,), (3,)),
        ("A plain function", tm.Constraint(_quartic), (3,), (3,)),
        ("Four beads", molecule, (4, 3), (4, 1)),
    ]:
        q0 = constraint.project(torch.randn(paths, *shape, dtype=torch.float64)).float().to(device)
        y0 = torch.stack([q0, torch.zeros_like(q0)], 1)
        inertial = partial(tm.InertialLangevin, constraint, _potential)
        cases = {
            "overdamped": (tm.Langevin(constraint, _potential), q0),
            "equal": (inertial(), y0),
            "unequal": (inertial(mass=1 + torch.rand(masses)), y0),
        }
        for route in ("compiled", "eager"):
            base, *others = _costs(cases, route == "compiled").values()
            row(name, route, base, *(x / base for x in others))
