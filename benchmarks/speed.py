"""Our speed beside that of the peers."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import peers
import torch
import work as works
from measure import heading, in_new_process, race, row
from schemes import largest_bias, one_flow
from torch import Tensor
from work import Work, ours

import torchsde_manifold as tm
from torchsde_manifold.methods import METHODS

PAPER = tm.problems.PAPER_OPTIONS


def race_on(name: str, dtype: torch.dtype, device: str, labels: list[str]) -> dict[str, float]:
    """Nanoseconds per path-step, for us and for the peers that `labels` names."""
    work = works.ALL[name]
    y0 = work.start(20_000 if name == "SO(3)" else 200_000, dtype, device)
    contestants = {
        "paper": ours(work, y0, 100, work.dt, **PAPER),
        "default": ours(work, y0, 100, work.dt),
    }
    steps = dict.fromkeys(contestants, 100)
    for solve in contestants.values():
        solve()
    for label in labels:
        make, count, shrink = peers.ALL[label]
        if (theirs := make(work, y0, count, work.dt / shrink)) is not None:
            expected = ours(work, y0, count, work.dt / shrink, compile=True, **PAPER)()
            peers.require_same_statistics(f"{label} on {name}", theirs(), expected, y0)
            contestants[label], steps[label] = theirs, count
    times = race(contestants, 2, warm=False)
    return {label: time / steps[label] / len(y0) * 1e9 for label, time in times.items()}


def throughput(device: str) -> None:
    for dtype, labels, names in (
        (torch.float64, [*peers.ALL], [*works.ALL]),
        (torch.float32, ["eager", "torch.compile", "JAX", "JAX split"], ["spheroid", "sphere10"]),
    ):
        heading(
            f"Nanoseconds per path-step, {str(dtype)[6:]}, 2·10⁵ paths (SO(3): 2·10⁴)",
            *("Problem", "ours, paper's options", "ours, defaults", *labels),
            *("best peer but C ÷ ours", "defaults ÷ paper's", "eager ÷ defaults"),
        )
        for name in names:
            ns = race_on(name, dtype, device, labels)
            best = min(ns[label] for label in labels if label in ns and label != "C")
            ratios = best / ns["paper"], ns["default"] / ns["paper"], ns["eager"] / ns["default"]
            row(name, ns["paper"], ns["default"], *map(ns.get, labels), *ratios)


def with_autograd(work: Work) -> Work:
    def gradient(xp: Any, y: Tensor) -> Tensor:
        tracked = y if y.requires_grad else y.detach().requires_grad_()
        return torch.autograd.grad(
            work.constraint(xp, tracked).sum(), tracked, create_graph=y.requires_grad
        )[0]

    return replace(work, gradient=gradient)


def uncompiled(device: str, batch: int) -> list[float]:
    warnings.filterwarnings("ignore", "Running without compilation")
    work = works.PAPER["spheroid"]
    y0, by_autograd = work.start(batch, torch.float64, device), with_autograd(work)
    contestants = [
        *(
            ours(work, y0, 100, work.dt, compile=mode, **o)
            for mode in ("auto", False)
            for o in (PAPER, {})
        ),
        *(peers.eager_loop(w, y0, 100, work.dt) for w in (work, by_autograd)),
        lambda: [by_autograd.gradient(torch, y0).shape for _ in range(7 * 100)],
    ]
    return [1e3 * time for time in race(dict(enumerate(contestants)), 2).values()]


def batches(device: str) -> None:
    title, work = "Milliseconds for 100 steps on the spheroid", works.PAPER["spheroid"]
    heading(f"{title}, compiled", "Batch", "float64", "float32")
    for batch in (1, 100, 10**4, 10**6):
        y0 = work.start(batch, torch.float64, device)
        contestants = {y.dtype: ours(work, y, 100, work.dt, compile=True) for y in (y0, y0.float())}
        row(batch, *(1e3 * time for time in race(contestants, 3).values()))
    heading(
        f"{title}, without a compiler",
        *("Batch", "`'auto'`, paper's options", "`'auto'`, defaults"),
        *("`False`, paper's options", "`False`, defaults"),
        *("eager loop", "eager loop with autograd", "autograd alone"),
    )
    for batch in (100, 10**4):
        row(batch, *in_new_process(uncompiled, device, batch, CXX="no-such-compiler"))


def race_in_training(batch: int, dtype: torch.dtype, device: str) -> list[float]:
    net, y0 = works.network(dtype, device), works.SPHERE.start(batch, dtype, device)
    problem = works.SPHERE, y0, 50, 0.02
    contestants = {
        "compiled": works.our_training_step(net, y0, compile=True),
        "eager": works.our_training_step(net, y0, compile=False),
        **{
            make.__name__: works.with_gradient(make(*problem, lambda t, y: net(y)))
            for make in (peers.eager_loop, peers.compiled_loop)
        },
        "JAX": peers.jax_training(*problem, net),
    }
    expected = contestants["compiled"]()
    for label, train in contestants.items():
        peers.require_same_statistics(f"{label} in training", train(), expected, y0)
    contestants["network"] = works.with_gradient(
        lambda: sum(net(y0.clone().requires_grad_()) for _ in range(4 * 50))
    )
    return [1e3 * time for time in race(contestants, 3).values()]


def training(device: str) -> None:
    heading(
        "Milliseconds for a training step: drift 3-64-64-3 on the sphere, 50 steps, float32",
        *("Batch", "ours, compiled", "ours, eager", "eager loop", "torch.compile", "JAX"),
        *("network alone", "eager loop ÷ compiled", "compiled ÷ network"),
    )
    for batch in (256, 4096):
        ms = race_in_training(batch, torch.float32, device)
        row(batch, *ms, ms[2] / ms[0], ms[0] / ms[-1])


def error_against_time(device: str, paths: int = 500_000) -> None:
    """The errors come from quadrature, because the smaller ones would drown in sampling noise."""
    from matplotlib import pyplot
    from matplotlib.ticker import LogLocator

    problem, work = tm.problems.sphere10(), works.PAPER["sphere10"]
    y0, observe = work.start(paths, torch.float64, device), {"x": problem.observable}

    def simulated(dt: float, **arguments: Any) -> peers.Solve:
        given = work.sde(), y0[0], [0, 0.2], observe, paths, dt
        return partial(tm.simulate, *given, options={"compile": True}, **arguments)

    def in_jax(dt: float) -> peers.Solve:
        return peers.jax_by_coordinate(work, y0, round(0.2 / dt), dt)

    ways = {
        "cEP": (partial(simulated, method="cep"), one_flow(((1,),)), False),
        "cMP": (simulated, METHODS["cmp"], False),
        "cMP, extrapolated": (partial(simulated, extrapolate=True), METHODS["cmp"], True),
        "cRK": (partial(simulated, method="crk"), METHODS["crk"], False),
        "cMP in JAX, split by hand": (in_jax, METHODS["cmp"], False),
    }
    figure, panel = pyplot.subplots(figsize=(6, 4), layout="constrained")
    for label, (make, scheme, extrapolate) in ways.items():
        times = race({k: make(0.1 / k) for k in (1, 2, 4)}, 2)
        errors = [largest_bias("sphere10", scheme, k, extrapolate) for k in times]
        panel.loglog(list(times.values()), errors, "o-", label=label)
    panel.set(
        xlabel=f"seconds for {paths:,} paths up to t = 0.2",
        ylabel="largest bias of ⟨|x − x₀|²⟩",
        title="sphere10, steps 0.1, 0.05 and 0.025",
    )
    panel.xaxis.set_minor_formatter("")
    panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    panel.xaxis.set_major_formatter("{x:g}")
    figure.legend(loc="outside lower center", ncols=3)
    figure.savefig("error_against_time.png", dpi=100)
    print("\nWrote error_against_time.png")
