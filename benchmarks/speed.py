"""Our speed beside that of the peers."""

import math
import tempfile
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import peers
import torch
import torchsde
import work as works
from measure import heading, in_new_process, race, row, seconds
from torch import Tensor, nn
from work import Work, ours

import torchsde_manifold as tm

PAPER = tm.problems.PAPER_OPTIONS
# Each peer, its steps (few for the slow ones), and by what its step shrinks: explicit midpoint
# without projection is another method, which agrees with ours only at a small step.
PEERS = {
    "eager": (peers.eager_loop, 5, 1),
    "torch.compile": (peers.compiled_loop, 5, 1),
    "torchsde": (peers.stock_torchsde, 5, 100),
    "Diffrax": (peers.diffrax_midpoint, 5, 100),
    "JAX": (peers.jax_usual, 10, 1),
    "JAX split": (peers.jax_by_coordinate, 50, 1),
    "C": (peers.c_spheroid, 100, 1),
}


def require_same_statistics(name: str, theirs: Any, our_ends: Tensor, y0: Tensor) -> None:
    ends = theirs if isinstance(theirs, Tensor) else torch.from_numpy(np.array(theirs))
    a, b = ((x.to(y0) - y0).square().sum(1) for x in (ends, our_ends))
    if not abs(a.mean() - b.mean()) < 4.5 * math.sqrt((a.var() + b.var()) / len(a)):
        raise RuntimeError(
            f"{name} gives ⟨|y − y0|²⟩ = {a.mean():.6g}, but we give {b.mean():.6g}."
        )


def throughput(device: str) -> None:
    heading(
        "Nanoseconds per path-step, float64, 2·10⁵ paths (SO(3): 2·10⁴)",
        *("Problem", "ours, paper's options", "ours, defaults", "ours, defaults, float32", *PEERS),
        *("best peer but C ÷ ours", "defaults ÷ paper's", "eager ÷ defaults"),
    )
    for name, work in works.ALL.items():
        y0 = work.start(20_000 if name == "SO(3)" else 200_000, torch.float64, device)
        steps = dict.fromkeys(("paper", "default", "float32"), 100)
        contestants = {
            "paper": ours(work, y0, 100, work.dt, **PAPER),
            "default": ours(work, y0, 100, work.dt),
            "float32": ours(work, y0.float(), 100, work.dt),
        }
        for label, (make, count, shrink) in PEERS.items():
            if name == "SO(3)" and label != "eager":
                continue  # JAX's batched solves can deadlock on two cores.
            solve = (
                None
                if label == "C" and name != "spheroid"
                else make(work, y0, count, work.dt / shrink)
            )
            if solve is not None:
                expected = ours(work, y0, count, work.dt / shrink, compile=True, **PAPER)()
                require_same_statistics(f"{label} on {name}", solve(), expected, y0)
                contestants[label], steps[label] = solve, count
        ns = {
            k: time / steps[k] / len(y0) * 1e9
            for k, time in race(contestants, 3, warm=False).items()
        }
        best = min(ns[label] for label in PEERS if label in ns and label != "C")
        ratios = best / ns["paper"], ns["default"] / ns["paper"], ns["eager"] / ns["default"]
        row(name, ns["paper"], ns["default"], ns["float32"], *map(ns.get, PEERS), *ratios)


def with_autograd(work: Work) -> Work:
    def gradient(xp: Any, y: Tensor) -> Tensor:
        tracked = y if y.requires_grad else y.detach().requires_grad_()
        return torch.autograd.grad(
            work.constraint(xp, tracked).sum(), tracked, create_graph=y.requires_grad
        )[0]

    return replace(work, gradient=gradient)


def batches(device: str) -> None:
    heading(
        "Milliseconds for 100 steps on the spheroid, by batch size",
        *("Batch", "compiled", "compiled, float32", "eager, paper's options", "eager, defaults"),
        *("eager loop", "eager loop with autograd"),
    )
    work = works.PAPER["spheroid"]
    for batch in (1, 100, 10**4, 10**6):
        y0 = work.start(batch, torch.float64, device)
        contestants = [ours(work, y, 100, work.dt, compile=True) for y in (y0, y0.float())]
        if batch < 10**6:
            contestants += [ours(work, y0, 100, work.dt, compile=False, **o) for o in (PAPER, {})]
            contestants += [
                peers.eager_loop(w, y0, 100, work.dt) for w in (work, with_autograd(work))
            ]
        times = [1e3 * time for time in race(dict(enumerate(contestants)), 3).values()]
        row(batch, *times, *[None] * (6 - len(times)))


def calls(device: str, batch: int, steps: int, count: int, mode: bool | str) -> list[float]:
    work = works.PAPER["spheroid"]
    solve = ours(work, work.start(batch, torch.float64, device), steps, work.dt, compile=mode)
    return [seconds(solve) for _ in range(count)]


def first_calls(device: str) -> None:
    def run(cache: str, *args: Any) -> list[float]:
        return in_new_process(
            calls, device, *args, TORCHSDE_MANIFOLD_CACHE=cache, TORCHINDUCTOR_CACHE_DIR=cache
        )

    heading("Seconds for the first call on the spheroid", "Call", "Seconds")
    with tempfile.TemporaryDirectory() as cache:
        row("100 paths, 100 steps, `'auto'`", run(cache, 100, 100, 1, "auto")[0])
        row("compiled, cold cache", run(cache, 100, 1, 1, True)[0])
        times = run(cache, 100, 1, 20, True)
        row("compiled, new process, warm cache", times[0])
        row("compiled, repeat call of one step", float(np.median(times[1:])))
    heading(
        "Total seconds from a cold cache",
        "Batch",
        "Calls of 100 steps",
        "`True`",
        "`False`",
        "`'auto'`",
        "`'auto'` ÷ best",
    )
    for batch, count in ((1, 1), (100, 40), (10**4, 1), (10**5, 1)):
        totals = []
        for mode in (True, False, "auto"):
            with tempfile.TemporaryDirectory() as cache:
                totals.append(sum(run(cache, batch, 100, count, mode)))
        row(batch, count, *totals, totals[2] / min(totals[:2]))


def training(device: str) -> None:
    heading(
        "Milliseconds for a training step: drift 3-64-64-3 on the sphere, 50 steps, float32",
        *(
            "Batch",
            "compiled",
            "eager",
            "eager loop",
            "eager loop with autograd",
            "network alone",
        ),
        *("eager loop ÷ compiled", "compiled ÷ network"),
    )
    net = nn.Sequential(
        nn.Linear(3, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 3)
    ).to(device)
    work = replace(works.PAPER["sphere10"], y0=[1.0, 0, 0])
    sde = tm.Diffusion(lambda y: (y * y).sum(-1) - 1, lambda t, y: net(y))

    def by_us(y0: Tensor, compiled: bool) -> Tensor:
        return torchsde.sdeint(sde, y0, [0, 1], dt=0.02, options={"compile": compiled})[-1]

    for batch in (256, 4096):
        y0 = work.start(batch, torch.float32, device)
        solves = [
            partial(by_us, y0, True),
            partial(by_us, y0, False),
            *(peers.eager_loop(w, y0, 50, 0.02, sde.drift) for w in (work, with_autograd(work))),
            lambda y0=y0: sum(net(y0.clone().requires_grad_()) for _ in range(4 * 50)),
        ]
        steps = {
            i: lambda solve=solve: solve()[:, 2].mean().backward() for i, solve in enumerate(solves)
        }
        ms = [1e3 * time for time in race(steps, 4).values()]
        row(batch, *ms, ms[2] / ms[0], ms[0] / ms[4])


def error_against_time(device: str) -> None:
    from matplotlib import pyplot

    problem, work, paths = tm.problems.sphere10(), works.PAPER["sphere10"], 500_000
    y0, exact = work.start(paths, torch.float64, device), float(problem.exact(torch.tensor(0.2)))

    def simulated(dt: float, **arguments: Any) -> float:
        observe, options = {"x": problem.observable}, {"compile": True}
        return (
            tm.simulate(
                work.sde(), y0[0], [0, 0.2], observe, paths, dt, options=options, **arguments
            )
            .mean["x"][-1]
            .item()
        )

    def by_peer(make: Any, dt: float) -> Any:
        solve = make(work, y0, round(0.2 / dt), dt)
        return lambda: ((np.asarray(solve()) - work.y0) ** 2).sum(1).mean()

    methods = {
        "cEP": lambda dt: partial(simulated, dt, method="cep"),
        "cMP": lambda dt: partial(simulated, dt),
        "cMP, extrapolated": lambda dt: partial(simulated, dt, extrapolate=True),
        "cMP in JAX, split by hand": partial(by_peer, peers.jax_by_coordinate),
    }
    figure, panel = pyplot.subplots(figsize=(6, 4), layout="constrained")
    for label, make in methods.items():
        runs = [make(dt) for dt in (0.1, 0.05, 0.025)]
        errors = [abs(run() - exact) for run in runs]
        panel.loglog([seconds(run) for run in runs], errors, "o-", label=label)
    panel.axhline(0.5 / math.sqrt(paths), color="0.6", ls=":", label="sampling error")
    panel.set(
        xlabel="seconds",
        ylabel="error of ⟨|x − x₀|²⟩ at t = 0.2",
        title="sphere10, steps 0.1, 0.05 and 0.025",
    )
    panel.legend()
    figure.savefig("error_against_time.png", dpi=100)
    print("\nWrote error_against_time.png")
