"""Many bodies, against the loops that one would write by hand. All in float64, for 100 steps.

If TORCHSDE_MANIFOLD_EARLIER names a checkout of an earlier release, `chains` times that too.
"""

import logging
import math
import os
import tempfile
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import torch
import torchsde
from measure import cost, heading, in_new_process, race, row, seconds
from torch import Tensor
from torch.nn.functional import normalize

import torchsde_manifold as tm

STEPS = 100
Job = Callable[[], Any]


def ours(sde: Any, y0: Tensor, dt: float, steps: int = STEPS, **options: Any) -> Job:
    sde = sde.to(y0.device)
    return partial(torchsde.sdeint, sde, y0, [0, steps * dt], dt=dt, options=options)


def eager(sde: Any, y0: Tensor, dt: float) -> float:
    """Seconds without compilation, for which a few steps are warm-up enough."""
    ours(sde, y0, dt, 3, compile=False)()
    return seconds(ours(sde, y0, dt, compile=False))


def settled(sde: Any, y0: Tensor, dt: float) -> Job:
    """The default options, in the state that repeated solves bring them to.

    They build a kernel only after enough eager solves to pay for it, but use one that is there.
    """
    logger, reports = logging.getLogger("torchsde_manifold"), BufferingHandler(1000)
    logger.addHandler(reports)
    logger.setLevel(logging.DEBUG)
    ours(sde, y0, dt, 15)()
    logger.setLevel(logging.NOTSET)
    logger.removeHandler(reports)
    if not any("constraint cannot be fused" in record.getMessage() for record in reports.buffer):
        ours(sde, y0, dt, compile=True)()
    return ours(sde, y0, dt)


def by_hand(
    drift: Callable[[Tensor], Tensor],
    tangent: Callable[[Tensor, Tensor], Tensor],
    project: Callable[[Tensor], Tensor],
    y: Tensor,
    sigma: float,
    dt: float,
) -> Tensor:
    """The projected midpoint method, with closed forms and no checks."""
    for _ in range(STEPS):
        kick, middle = sigma * dt**0.5 * torch.randn_like(y), y
        for _ in range(4):
            move = tangent(middle, drift(middle) * dt + kick)
            middle = y + move / 2
        y = project(y + move)
    return y


def along_spheres(y: Any, v: Any) -> Any:
    return v - (v * y).sum(-1)[..., None] / (y * y).sum(-1)[..., None] * y


def directions(device: str, *shape: int) -> Tensor:
    return normalize(torch.randn(*shape, 3, dtype=torch.float64, device=device), dim=-1)


def exchange(spins: Any, xp: Any = torch) -> Any:
    """The field of the nearest neighbours on a periodic lattice, with precession about it."""
    axes = range(1, spins.ndim - 1)
    first, *rest = (xp.roll(spins, shift, axis) for axis in axes for shift in (1, -1))
    field = sum(rest, first)
    return field - xp.linalg.cross(spins, field)


def flat_ring(count: int) -> tm.Diffusion:
    return tm.Diffusion(
        lambda y: y.reshape(-1, count, 3).square().sum(-1) - 1,
        lambda t, y: exchange(y.reshape(-1, count, 3)).flatten(1),
        sigma=0.5,
    )


def spins_in_jax(spins: Tensor, sigma: float, dt: float) -> Job:
    import jax

    jax.config.update("jax_enable_x64", True)

    def step(y: Any, key: Any) -> tuple[Any, None]:
        kick, middle = sigma * dt**0.5 * jax.random.normal(key, y.shape, y.dtype), y
        for _ in range(4):
            move = along_spheres(middle, exchange(middle, jax.numpy) * dt + kick)
            middle = y + move / 2
        return (y + move) / jax.numpy.linalg.norm(y + move, axis=-1, keepdims=True), None

    solve = jax.jit(lambda y, key: jax.lax.scan(step, y, jax.random.split(key, STEPS))[0])
    start = jax.numpy.asarray(spins.cpu().numpy())
    return lambda: jax.block_until_ready(solve(start, jax.random.key(0)))


def compare(label: str, paths: int, sde: Any, y0: Tensor, dt: float, **others: Job) -> None:
    times = race({"default": settled(sde, y0, dt), **others}, 2) | {"eager": eager(sde, y0, dt)}
    names = "default", "eager", "jax"
    ratios = (times[name] / times["hand"] if name in times else None for name in names)
    row(label, paths, 1e3 * times["hand"], *ratios)


def compare_heading(title: str) -> None:
    heading(title, "Work", "Paths", "By hand, ms", "Default ÷ hand", "Eager ÷ hand", "JAX ÷ hand")


def spins(device: str) -> None:
    compare_heading("Spin lattices")
    for paths, *shape in [(2000, 16), (300, 100), (30, 1000), (30, 32, 32)]:
        y0 = directions(device, paths, *shape)
        hand = partial(by_hand, exchange, along_spheres, partial(normalize, dim=-1), y0, 0.5, 0.01)
        others: dict[str, Job] = {"hand": hand}
        if find_spec("jax"):
            others["jax"] = spins_in_jax(y0, 0.5, 0.01)
        if len(shape) == 1:
            label, sde, y0 = (
                f"ring of {shape[0]:,}, a plain function",
                flat_ring(*shape),
                y0.flatten(1),
            )
        else:
            label = "32×32 lattice, a shaped state"
            sde = tm.Diffusion(tm.Sphere(), lambda t, y: exchange(y), sigma=0.5)
        compare(label, paths, sde, y0, 0.01, **others)


def pair_energy(charges: Tensor) -> Tensor:
    """Coulomb's law, softened at short range."""
    squares = (charges[:, :, None] - charges[:, None]).square().sum(-1)
    return (squares + 0.1).rsqrt().sum((1, 2)) / 2


def pair_force(charges: Tensor) -> Tensor:
    charges = charges.detach().requires_grad_()
    return -torch.autograd.grad(pair_energy(charges).sum(), charges)[0]


def along_frames(x: Tensor, v: Tensor) -> Tensor:
    """The usual formula, which is exact only on the manifold and so cheaper than ours."""
    product = x.mT @ v
    return v - x @ ((product + product.mT) / 2)


def nearest_frames(x: Tensor) -> Tensor:
    values, basis = torch.linalg.eigh(x.mT @ x)
    return x @ (basis * values.rsqrt()[:, None] @ basis.mT)


def charges_and_frames(device: str) -> None:
    compare_heading("Charges and frames")
    for paths, count in [(200, 12), (4, 100)]:
        y0, sde = directions(device, paths, count), tm.Langevin(tm.Sphere(), pair_energy, 0.1)
        project, sigma = partial(normalize, dim=-1), math.sqrt(2 * 0.1)
        hand = partial(by_hand, pair_force, along_spheres, project, y0, sigma, 1e-3)
        compare(f"{count} charges on a sphere", paths, sde, y0, 1e-3, hand=hand)
    y0 = torch.eye(64, 8, dtype=torch.float64, device=device).repeat(200, 1, 1)
    hand = partial(by_hand, torch.neg, along_frames, nearest_frames, y0, 1.0, 1e-3)
    sde = tm.Diffusion(tm.Stiefel(64, 8), lambda t, y: -y)
    compare("`Stiefel(64, 8)`", len(y0), sde, y0.flatten(1), 1e-3, hand=hand)


def chain(device: str, paths: int, count: int) -> tuple[tm.Diffusion, Tensor]:
    generator = torch.Generator().manual_seed(0)
    links = normalize(torch.randn(paths, count, 3, dtype=torch.float64, generator=generator), dim=2)
    constraint = tm.FixedDistances([(i, i + 1) for i in range(count - 1)], 1.0)
    return tm.Diffusion(constraint), links.cumsum(1).flatten(1).to(device)


def earlier_chain(checkout: str, device: str, paths: int, count: int) -> float:
    """Seconds with the default options of the release in `checkout`. Call it in a new process."""
    if not Path(tm.__file__).is_relative_to(checkout):
        raise ValueError(f"{checkout} is not a checkout of torchsde_manifold.")
    sde, y0 = chain(device, paths, count)
    ours(sde, y0, 1e-3, 20)()
    return seconds(ours(sde, y0, 1e-3))


def chains(device: str) -> None:
    columns = ["`FixedDistances`, ms", "Eager, ms", "Plain ÷ built-in", "The same, eager"]
    heading("Chains of beads", "Beads", "Paths", *columns, "Earlier release ÷ `FixedDistances`")
    for paths, count in [(100, 100), (10, 1000)]:
        (built_in, y0), plain = chain(device, paths, count), tm.Diffusion(bonds)
        jobs = {"built-in": settled(built_in, y0, 1e-3), "plain": settled(plain, y0, 1e-3)}
        default, plain_default = race(jobs, 3).values()
        slow, plain_slow = (eager(sde, y0, 1e-3) for sde in (built_in, plain))
        gain = None
        if checkout := os.environ.get("TORCHSDE_MANIFOLD_EARLIER"):
            path = str(Path(checkout).resolve())
            case = path, device, paths, count
            gain = in_new_process(earlier_chain, *case, PYTHONPATH=path) / default
        ratios = plain_default / default, plain_slow / slow, gain
        row(count, paths, 1e3 * default, 1e3 * slow, *ratios)


def bonds(y: Tensor) -> Tensor:
    return y.unflatten(1, (-1, 3)).diff(dim=1).square().sum(-1) - 1


def complex_states(device: str) -> None:
    heading("A complex state on its sphere", "Amplitudes", "Paths", "Complex ÷ real form")
    for paths, count in [(10_000, 2), (1000, 32)]:
        z0 = normalize(torch.randn(paths, count, dtype=torch.complex128, device=device), dim=1)
        y0, turn = torch.view_as_real(z0), torch.tensor([-1.0, 1.0]).to(z0.real)

        def hopping(t: Tensor, y: Tensor, turn: Tensor = turn) -> Tensor:
            return (y.unflatten(1, (-1, 2)).roll(1, 1).flip(2) * turn).flatten(1)

        jobs = {
            "complex": settled(tm.Diffusion(tm.Sphere(), lambda t, z: 1j * z.roll(1, 1)), z0, 1e-3),
            "real": settled(tm.Diffusion(tm.Sphere(), hopping), y0.flatten(1), 1e-3),
        }
        times = race(jobs, 2)
        row(count, paths, times["complex"] / times["real"])


def large_ring(device: str, count: int) -> tuple[float, float, float]:
    """Seconds of the first call and of a later one, and the megabytes that the first call adds."""
    solve = ours(flat_ring(count), directions(device, 30, count).flatten(1), 0.01)
    small = ours(flat_ring(8), directions(device, 2, 8).flatten(1), 0.01, compile=False)
    first, memory = cost(solve, small, device)
    return first, seconds(solve), memory


def growth(device: str) -> None:
    heading("A ring of spins, 30 paths", "Spins", "First call, s", "Second call, s", "MB")
    results = []
    for count in (1000, 10_000):
        with tempfile.TemporaryDirectory() as empty:
            results.append(in_new_process(large_ring, device, count, TORCHSDE_MANIFOLD_CACHE=empty))
        row(f"{count:,}", *results[-1])
    row("ratio", *(large / max(small, 1e-3) for small, large in zip(*results, strict=True)))
