"""Reproduces the six error tables of Joseph, van Rhijn and Drummond, and draws error against time.

    python examples/paper_tables.py              # a minute or two
    python examples/paper_tables.py --paths 1e7  # the paper's size

paper_tables.csv holds the figures printed in "A midpoint projection algorithm for stochastic
differential equations on manifolds". An error is the largest |mean − reference| over all steps.
Without an exact solution the reference is the paper's: a run at a fifth of the step, of the
intrinsic equations where there are some. To save time, the columns that the paper does not have
use a tenth of the paths, but at least 10⁶ if there are so many.
"""

import argparse
import csv
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from matplotlib import pyplot
from torch import Tensor

import torchsde_manifold as tm
from torchsde_manifold import problems

COLUMNS: dict[str, dict[str, Any]] = {
    "cEP": {"method": "cep", "options": problems.PAPER_OPTIONS},
    "tMP": {"method": "tmp", "options": problems.PAPER_OPTIONS},
    "cMP": {"method": "cmp", "options": problems.PAPER_OPTIONS},
    "cMP, our defaults": {},
    "cMP, extrapolated": {"extrapolate": True},
    "cRK": {"method": "crk"},
}


@dataclass
class Cell:
    """The error at each time, its standard error, and the largest mean of |f|."""

    errors: Tensor
    noise: Tensor
    constraint: float

    def error(self) -> tuple[float, float]:
        worst = self.errors.abs().argmax()
        return self.errors[worst].abs().item(), self.noise[worst].item()


def reference(problem: problems.Problem, dt: float, paths: float) -> tuple[Tensor, Tensor]:
    ts = problem.times(dt)
    if problem.exact is not None:
        return problem.exact(ts), torch.zeros_like(ts)
    fine = problem.intrinsic or problem
    run = tm.simulate(fine.sde, fine.y0, ts, {"x": fine.observable}, paths, dt / 5, seed=1)
    return run.mean["x"], run.sampling_error["x"]


def measure(problem: problems.Problem, dt: float, paths: float) -> dict[str, Cell]:
    observables = {"x": problem.observable, "f": lambda t, y: problem.sde.constraint(y).abs()}
    truth, truth_noise = reference(problem, dt, paths)
    cells = {}
    for label, arguments in COLUMNS.items():
        wanted = {"x": problem.observable} if "extrapolate" in arguments else observables
        count = paths if "options" in arguments else min(paths, max(paths // 10, 1e6))
        run = tm.simulate(
            problem.sde, problem.y0, problem.times(dt), wanted, count, dt, **arguments
        )
        constraint = run.mean["f"].max().item() if "f" in wanted else float("nan")
        noise = torch.hypot(run.sampling_error["x"], truth_noise)
        cells[label] = Cell(run.mean["x"] - truth, noise, constraint)
    return cells


def printed_figures() -> dict[tuple[str, float, str], tuple[float, float]]:
    with Path(__file__).with_suffix(".csv").open() as lines:
        return {
            (row["problem"], float(row["dt"]), row["method"]): (
                float(row["observable_error"]),
                float(row["mean_abs_constraint"]),
            )
            for row in csv.DictReader(lines)
        }


def table_rows(name: str, dt: float, cells: dict[str, Cell]) -> list[str]:
    """A row of errors and one of |f|. A star marks a figure that disagrees with the printed one."""
    errors, constraints = [name, f"{dt}", "error"], ["", "", "mean \\|f\\|"]
    for label, cell in cells.items():
        error, noise = cell.error()
        errors.append(f"{error:.3g} ± {noise:.1g}")
        constraints.append("" if label == "cMP, extrapolated" else f"{cell.constraint:.2g}")
        if printed := printed_figures().get((name, dt, label.lower())):
            # The paper's figure has a sampling error too, taken as equal to ours.
            agrees = abs(error - printed[0]) <= max(0.2 * printed[0], 4 * 2**0.5 * noise)
            near = printed[1] <= 1e-6 or 1 / 3 <= cell.constraint / printed[1] <= 3
            errors[-1] += f" ({printed[0]:g}){'' if agrees else ' *'}"
            constraints[-1] += f" ({printed[1]:g}){'' if near else ' *'}"
    return [f"| {' | '.join(row)} |" for row in (errors, constraints)]


def main(paths: float, picture: Path, names: tuple[str, ...] = tuple(problems.ALL)) -> None:
    started = time.perf_counter()
    print(f"{paths:g} paths; the paper's figures are in brackets.\n")
    print(f"| Problem | Step | | {' | '.join(COLUMNS)} |\n{'|---' * (3 + len(COLUMNS))}|")
    figure, panels = pyplot.subplots(2, 3, figsize=(12, 7), layout="constrained")
    for name, panel in zip(names, panels.flat, strict=False):
        problem = problems.ALL[name]()
        for dt in problem.steps:
            cells = measure(problem, dt, paths)
            print(*table_rows(name, dt, cells), sep="\n", flush=True)
        ts = problem.times(dt)[1:]
        for label, cell in cells.items():
            panel.semilogy(
                ts, cell.errors[1:].abs(), "--" if "defaults" in label else "-", label=label
            )
        panel.fill_between(
            ts, 0, 2 * cells["cMP"].noise[1:], color="0.85", label="2 standard errors"
        )
        panel.set(title=f"{name}, step {dt}", xlabel="t", ylabel="|error|", ylim=(1e-5, 1))
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=7)
    figure.savefig(picture, dpi=90)
    print(f"\nWrote {picture} after {time.perf_counter() - started:.0f} s.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--paths", type=float, default=2e5)
    parser.add_argument("--picture", type=Path, default=Path("paper_tables.png"))
    main(**vars(parser.parse_args()))
