"""Draws a run with matplotlib."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

if TYPE_CHECKING:
    from .run import Run

Curve = Callable[[Tensor], Any] | Tensor

_MOST_CURVES = 10


def plot(run: "Run", names: tuple[str, ...], exact: Curve | Mapping[str, Curve] | None) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("`plot` needs matplotlib: run `pip install matplotlib`.") from error
    names = names or tuple(run.mean)
    if exact is not None and not isinstance(exact, Mapping):
        if len(names) > 1:
            raise ValueError("With several observables, give `exact` as a dict by name.")
        exact = {names[0]: exact}
    if unknown := {*names, *(exact or ())} - run.mean.keys():
        raise ValueError(f"No observable {sorted(unknown)}; this run has {list(run.mean)}.")
    figure, panels = pyplot.subplots(
        len(names),
        figsize=(6.4, 1 + 2.6 * len(names)),
        sharex=True,
        squeeze=False,
        layout="constrained",
    )
    for name, panel in zip(names, panels[:, 0], strict=True):
        if math.prod(run.mean[name].shape[1:]) > _MOST_CURVES:
            _draw_image(run, panel, name)
        else:
            _draw_curves(run, panel, name, (exact or {}).get(name))
    panels[-1, 0].set_xlabel("t")
    return figure


def _draw_image(run: "Run", panel: Any, name: str) -> None:
    table = run.mean[name].flatten(1).T.numpy()
    image = panel.pcolormesh(run.ts.numpy(), range(len(table)), table, shading="nearest")
    panel.figure.colorbar(image, label=_label(name))
    panel.set_ylabel("component")


def _draw_curves(run: "Run", panel: Any, name: str, exact: Curve | None) -> None:
    def curves(table: Tensor) -> Tensor:
        return table.reshape(len(run.ts), -1).T

    bands = {"sampling error": curves(run.sampling_error[name])}
    if run.step_error:
        bands["sampling + step error"] = bands["sampling error"] + curves(run.step_error[name])
    means = curves(run.mean[name])
    for index, mean in enumerate(means):
        label = f"{_label(name)}[{index}]" if len(means) > 1 else "mean"
        (line,) = panel.plot(run.ts, mean, label=label)
        for (label, widths), alpha in zip(bands.items(), (0.35, 0.15), strict=False):
            low, high = mean - widths[index], mean + widths[index]
            panel.fill_between(
                run.ts,
                low,
                high,
                color=line.get_color(),
                alpha=alpha,
                lw=0,
                label=None if index else label,
            )
    if exact is not None:
        values = torch.as_tensor(exact(run.ts) if callable(exact) else exact).cpu()
        panel.plot(run.ts, curves(values).T, "k--", lw=1)[0].set_label("exact")
    panel.set_ylabel(_label(name))
    panel.legend()


def _label(name: str) -> str:
    """The name, with any formula between dollar signs, unless matplotlib could not draw that."""
    from matplotlib.mathtext import MathTextParser

    text = str(name) if str(name).replace("\n", "").isprintable() else repr(name)
    if "$" in text:
        try:
            MathTextParser("path").parse(text)
        except ValueError:
            return text.replace("$", r"\$")
    return text
