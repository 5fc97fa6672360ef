"""How time and memory grow with constraints, steps, paths and processes."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import torch
import torchsde
import work as works
from measure import cost, heading, in_new_process, race, row
from torch import nn

import torchsde_manifold as tm

SPHEROID = works.PAPER["spheroid"]


def large_manifold(device: str, kind: str, size: int, paths: int) -> tuple[float, float]:
    if kind == "Stiefel":
        constraint, y0 = tm.Stiefel(size, 8), torch.eye(size, 8, dtype=torch.float64)
    else:
        chain = tm.FixedDistances([(i, i + 1) for i in range(size - 1)], 1.0)
        constraint = chain if kind == "chain" else lambda y: chain(y)
        y0 = nn.functional.normalize(torch.randn(size, 3, dtype=torch.float64)).cumsum(0)
    sde, y0 = tm.Diffusion(constraint).to(device), y0.to(device).reshape(1, -1)
    solve = partial(torchsde.sdeint, sde, dt=1e-3, options={"compile": False})
    steps = 5
    time, memory = cost(
        lambda: solve(y0.repeat(paths, 1), [0, steps * 1e-3]), lambda: solve(y0, [0, 1e-3]), device
    )
    return 1e3 * time / steps, memory


def constraints(device: str) -> None:
    heading("Many constraints, eager, float64", "Manifold", "Paths", "ms per step", "MB")
    for label, *arguments in [
        ("chain of 100 beads", "chain", 100, 200),
        ("chain of 1,000 beads", "chain", 1000, 200),
        ("chain of 100 beads as a plain function", "plain chain", 100, 200),
        ("chain of 1,000 beads as a plain function", "plain chain", 1000, 200),
        ("`Stiefel(64, 8)`", "Stiefel", 64, 1000),
    ]:
        row(label, arguments[-1], *in_new_process(large_manifold, device, *arguments))


def long_solve(device: str, paths: int, steps: int, compiled: bool) -> tuple[float, float]:
    def solve(count: int, length: int) -> Any:
        return works.ours(
            SPHEROID, SPHEROID.start(count, torch.float64, device), length, 0.01, compile=compiled
        )

    return cost(solve(paths, steps), solve(20, 2), device)


def gradient(device: str, steps: int, adjoint: bool) -> tuple[float, float]:
    net = works.network(torch.float32, device)
    sde = tm.Diffusion(tm.Sphere(), lambda t, y: net(y))
    sde.net = net
    integrate = torchsde.sdeint_adjoint if adjoint else torchsde.sdeint

    def run(batch: int, count: int) -> None:
        y0 = torch.eye(3, device=device)[[0] * batch]
        integrate(
            sde.to(device), y0, [0, count * 0.005], dt=0.005, options={"compile": True}
        ).sum().backward()

    return cost(partial(run, 1024, steps), partial(run, 20, 2), device)


def steps(device: str) -> None:
    heading(
        "Many steps on the spheroid, one output time", "Path", "Paths", "Steps", "Seconds", "MB"
    )
    for case in [
        (200_000, 100, True),
        (200_000, 1000, True),
        (100, 10**4, True),
        (100, 10**5, True),
        (1, 10**3, False),
        (1, 10**4, False),
    ]:
        row(
            "compiled" if case[2] else "eager",
            *case[:2],
            *in_new_process(long_solve, device, *case),
        )
    heading(
        "Gradients of a neural SDE, batch 1,024",
        "Steps",
        "`sdeint`, s",
        "MB",
        "`sdeint_adjoint`, s",
        "MB",
    )
    for count in (64, 640):
        row(
            count,
            *in_new_process(gradient, device, count, False),
            *in_new_process(gradient, device, count, True),
        )


def simulate(
    device: str, paths: float, length: int, observable: Any = lambda t, y: y[:, 0]
) -> tm.Run:
    y0, ts = SPHEROID.start(1, torch.float64, device)[0], torch.arange(length + 1).double() / 100
    return tm.simulate(
        SPHEROID.sde(),
        y0,
        ts,
        {"x": observable},
        paths,
        0.01,
        options={"compile": True},
        progress=False,
    )


def ensemble_memory(device: str, paths: float) -> tuple[float, float]:
    return cost(partial(simulate, device, paths, 4), partial(simulate, device, 100, 4), device)


def one_rank(device: str, store: str, rank: int, size: int) -> float:
    torch.distributed.init_process_group("gloo", f"file://{store}", rank=rank, world_size=size)
    time = race({"": partial(simulate, device, 1e6, 100)}, 3)[""]
    torch.distributed.destroy_process_group()
    return time


def ensembles(device: str) -> None:
    heading("`simulate` on the spheroid", "Case", "Result")
    for label, paths in (("10⁶", 1e6), ("10⁸", 1e8)):
        row(f"MB for {label} paths", in_new_process(ensemble_memory, device, paths)[1])
    times = race(
        {
            "sdeint": works.ours(SPHEROID, SPHEROID.start(10**6, torch.float64, device), 100, 0.01),
            "a coordinate": partial(simulate, device, 1e6, 100),
            "an arccosine": partial(simulate, device, 1e6, 100, tm.problems.spheroid().observable),
        },
        3,
    )
    for label in list(times)[1:]:
        row(
            f"time with {label} observed at every step ÷ `sdeint` with one output",
            times[label] / times["sdeint"],
        )
    spent = []
    for size in (1, 2):
        with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor() as pool:
            launch = partial(
                in_new_process, one_rank, device, f"{folder}/store", OMP_NUM_THREADS="1"
            )
            spent.append(max(pool.map(launch, range(size), [size] * size)))
    row("speed of two single-thread ranks ÷ one", spent[0] / spent[1])
