"""The study that chose the rule of 'crk', and what that method costs beside 'cmp'."""

import math
from collections.abc import Callable
from functools import partial

import torch
import work as works
from bias import Step, bias
from measure import heading, race, row
from torch import Tensor

import torchsde_manifold as tm
from torchsde_manifold.methods import METHODS, Method

# A Runge–Kutta rule is the rows of its tableau, with the weights last.
Rule = tuple[tuple[float, ...], ...]

_ROOT = math.sqrt(0.5)
SIMPSON = ((1 / 4,), (0, 1 / 2), (1, -2, 2), (1 / 6, 0, 2 / 3, 1 / 6))
THREE_EIGHTHS = ((1 / 3,), (-1 / 3, 1), (1, -1, 1), (1 / 8, 3 / 8, 3 / 8, 1 / 8))
CLASSICAL = ((1 / 2,), (0, 1 / 2), (0, 0, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6))
GILL = (
    (1 / 2,),
    (_ROOT - 1 / 2, 1 - _ROOT),
    (0, -_ROOT, 1 + _ROOT),
    (1 / 6, (1 - _ROOT) / 3, (1 + _ROOT) / 3, 1 / 6),
)
THIRD_ORDER = ((1 / 2,), (-1, 2), (1 / 6, 2 / 3, 1 / 6))
SECOND_ORDER = ((1 / 2,), (0, 1))


def fourth_order(u: float, v: float) -> Rule:
    """Kutta's general rule of four stages and order 4, with the nodes 0, u, v and 1."""
    d = 6 * u * v - 4 * (u + v) + 3
    a32 = v * (v - u) / (2 * u * (1 - 2 * u))
    a42 = (1 - u) * (u + v - 1 - (2 * v - 1) ** 2) / (2 * u * (v - u) * d)
    a43 = (1 - 2 * u) * (1 - u) * (1 - v) / (v * (v - u) * d)
    b2 = (2 * v - 1) / (12 * u * (v - u) * (1 - u))
    b3 = (1 - 2 * u) / (12 * v * (v - u) * (1 - v))
    b4 = d / (12 * (1 - u) * (1 - v))
    return (u,), (v - a32, a32), (1 - a42 - a43, a42, a43), (1 - b2 - b3 - b4, b2, b3, b4)


def flow(step: Step, x: Tensor, rule: Rule, start: float, share: float, noise: Tensor) -> Tensor:
    """Follow the projected field for `share` of the step, from the fraction `start` of it."""
    moves, stage, node = [], x, 0.0
    for weights in rule:
        moves.append(step.tang(step.time(start + node * share), stage, share, noise))
        stage, node = x, sum(weights)
        for weight, move in zip(weights, moves, strict=True):
            stage = stage.add(move, alpha=weight) if weight else stage
    return stage


def two_flows(rule: Rule, first: float = 0.5, projects_between: bool = False) -> Method:
    """Ninomiya and Ninomiya's scheme, with the share `first` of the step in the first flow."""

    def advance(step: Step, x: Tensor) -> Tensor:
        xi = step.signs * _ROOT
        x = flow(step, x, rule, 0, first, first * step.dw + xi)
        x = step.norm(x) if projects_between else x
        return step.norm(flow(step, x, rule, first, 1 - first, (1 - first) * step.dw - xi))

    return Method("two flows", advance, 2 * len(rule), 2 if len(rule) == 4 else 1, draws_signs=True)


def one_flow(rule: Rule) -> Method:
    """Of weak order 2 only if the projected noise commutes."""

    def advance(step: Step, x: Tensor) -> Tensor:
        return step.norm(flow(step, x, rule, 0, 1, step.dw))

    return Method("one flow", advance, len(rule), weak_order=1)


CANDIDATES = {
    "Two flows, nodes ¼ and ½ (`'crk'`)": METHODS["crk"],
    "Two flows, nodes 0.3 and 0.55": two_flows(fourth_order(0.3, 0.55)),
    "Two flows, the 3/8 rule": two_flows(THREE_EIGHTHS),
    "Two flows, the classical rule": two_flows(CLASSICAL),
    "Two flows, Gill's rule": two_flows(GILL),
    "Two flows, Ralston's rule": two_flows(fourth_order(0.4, 7 / 8 - 3 * math.sqrt(5) / 16)),
    "As `'crk'`, with a projection between the flows": two_flows(SIMPSON, projects_between=True),
    "As `'crk'`, with all the drift in the second flow": two_flows(SIMPSON, first=0),
    "Two flows of three stages": two_flows(THIRD_ORDER),
    "Two flows of two stages": two_flows(SECOND_ORDER),
    "One flow of four stages": one_flow(SIMPSON),
    "`'cmp'`": METHODS["cmp"],
}
# Each way to a small bias: its method, and whether it extrapolates.
WAYS = {"`'cmp'`": ("cmp", False), "extrapolated": ("cmp", True), "`'crk'`": ("crk", False)}


def largest_bias(name: str, scheme: Method, refinement: int, extrapolate: bool = False) -> float:
    errors = bias(name, scheme, refinement)
    if extrapolate:  # As `simulate` does it, for a method of order 1.
        errors = 2 * bias(name, scheme, 2 * refinement) - errors
    return errors.abs().max().item()


def biases(device: str) -> None:
    """Like `rules`, it times nothing, and runs on the CPU."""
    heading(
        "Largest bias × 1000, at the paper's longer step ÷ 1, 2, 4 and 8, and the steps for 10⁻³",
        *("Problem", "Method", "÷ 1", "÷ 2", "÷ 4", "÷ 8", "Last slope", "Steps for 10⁻³"),
    )
    for name in works.PAPER:
        for label, (method, extrapolate) in WAYS.items():
            errors = [largest_bias(name, METHODS[method], k, extrapolate) for k in (1, 2, 4, 8)]
            slope = f"{math.log2(errors[-2] / errors[-1]):.1f}"
            row(name, label, *(1e3 * x for x in errors), slope, steps_for(1e-3, name, label))


def rules(device: str) -> None:
    heading(
        "Largest bias × 1000, at the paper's shorter step and at half of it",
        *("Scheme", "Evaluations", *works.PAPER),
    )
    for label, scheme in CANDIDATES.items():
        pairs = [[1e3 * largest_bias(name, scheme, k) for k in (2, 4)] for name in works.PAPER]
        row(label, scheme.evaluations or Step.iterations, *(f"{a:.2f}, {b:.2f}" for a, b in pairs))


def refinement_for(target: float, bias_at: Callable[[int], float]) -> float:
    """By what to divide the paper's longer step, so that the bias stays below `target`.

    Two successive step sizes must meet it, since a bias that changes sign is small by luck.
    """
    k = 1
    while bias_at(k) > target or bias_at(2 * k) > target:
        k *= 2
    if k == 1:
        return 1.0
    before, after = bias_at(k // 2), bias_at(k)
    return k / 2 * 2 ** (math.log(before / target) / math.log(before / after))


def steps_for(target: float, name: str, way: str) -> int:
    problem, (method, extrapolate) = tm.problems.ALL[name](), WAYS[way]
    bias_at = partial(largest_bias, name, METHODS[method], extrapolate=extrapolate)
    return math.ceil(refinement_for(target, bias_at) * round(problem.duration / problem.steps[0]))


def second_order(device: str, path_steps: float = 1e7) -> None:
    heading(
        "Nanoseconds per path-step of `'crk'` and `'cmp'`, float64",
        *("Problem", "`'cmp'`", "`'crk'`", "`'crk'` ÷ `'cmp'`"),
    )
    for name, work in works.PAPER.items():
        y0 = work.start(round(path_steps / 100), torch.float64, device)
        solves = {m: works.ours(work, y0, 100, work.dt, m, compile=True) for m in ("cmp", "crk")}
        ns = {method: time / path_steps * 1e9 for method, time in race(solves, 3).items()}
        row(name, ns["cmp"], ns["crk"], ns["crk"] / ns["cmp"])

    heading(
        "Steps, and microseconds per path, for a bias of 10⁻³",
        "Problem",
        *(f"{label}, {unit}" for unit in ("steps", "µs") for label in WAYS),
        "best other ÷ `'crk'`",
    )
    for name, work in works.PAPER.items():
        problem, steps, paths, runs = tm.problems.ALL[name](), {}, {}, {}
        for label, (method, extrapolate) in WAYS.items():
            steps[label] = steps_for(1e-3, name, label)
            paths[label] = max(2, round(path_steps / steps[label]))
            runs[label] = partial(
                tm.simulate,
                *(work.sde(), problem.y0.to(device), [0, problem.duration]),
                *({"x": problem.observable}, paths[label], problem.duration / steps[label]),
                *(method, {"compile": True}),
                extrapolate=extrapolate,
            )
        *others, ours = (time / paths[label] * 1e6 for label, time in race(runs, 2).items())
        row(name, *steps.values(), *others, ours, min(others) / ours)
