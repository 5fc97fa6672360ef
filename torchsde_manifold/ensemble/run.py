"""The result of `simulate`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

Curve = Callable[[Tensor], Any] | Tensor

_MOST_CURVES = 10


@dataclass(frozen=True, repr=False, eq=False)
class Run:
    """Statistics by observable, each a float64 CPU tensor of shape `(len(ts), *shape)`.

    Attributes:
        ts: The output times.
        mean: The ensemble means, over the paths that have not failed by that time.
        sampling_error: The standard errors of `mean`.
        step_error: |mean at dt/2 − mean at dt|. Empty unless it was asked for.
        failed: How many paths failed.
        paths: How many paths were run, failed ones included.
    """

    ts: Tensor
    mean: dict[str, Tensor]
    sampling_error: dict[str, Tensor]
    step_error: dict[str, Tensor]
    failed: int
    paths: int

    def __repr__(self) -> str:
        lines = [
            f"Run of {self.paths:,} paths ({self.failed:,} failed), "
            f"{len(self.ts)} times; at t={self.ts[-1]:g}:"
        ]
        for name, mean in self.mean.items():
            scalar = mean[-1].numel() == 1
            value = f"{mean[-1].item():.6g}" if scalar else f"shape {tuple(mean.shape[1:])}"
            errors = {"sampling": self.sampling_error, "step": self.step_error}
            parts = [
                f" ± {'' if scalar else 'up to '}{table[name][-1].max():.2g} ({kind})"
                for kind, table in errors.items()
                if table
            ]
            lines.append(f"  {name} = {value}{''.join(parts)}")
        return "\n".join(lines)

    def plot(self, *names: str, exact: Curve | Mapping[str, Curve] | None = None) -> Any:
        """Draw means against time, with bands of the sampling error and of the total error.

        An observable with more than ten components, such as a histogram, is drawn as an image.

        Args:
            names: The observables to draw; all by default.
            exact: A function of `ts` or its values, drawn dashed; a dict of them by name if
                there are several observables.

        Returns:
            The matplotlib figure.
        """
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("`plot` needs matplotlib: run `pip install matplotlib`.") from error
        names = names or tuple(self.mean)
        if exact is not None and not isinstance(exact, Mapping):
            if len(names) > 1:
                raise ValueError("With several observables, give `exact` as a dict by name.")
            exact = {names[0]: exact}
        if unknown := {*names, *(exact or ())} - self.mean.keys():
            raise ValueError(f"No observable {sorted(unknown)}; this run has {list(self.mean)}.")
        figure, panels = pyplot.subplots(
            len(names),
            figsize=(6.4, 1 + 2.6 * len(names)),
            sharex=True,
            squeeze=False,
            layout="constrained",
        )
        for name, panel in zip(names, panels[:, 0], strict=True):
            if math.prod(self.mean[name].shape[1:]) > _MOST_CURVES:
                self._draw_image(panel, name)
            else:
                self._draw_curves(panel, name, (exact or {}).get(name))
        panels[-1, 0].set_xlabel("t")
        return figure

    def _draw_image(self, panel: Any, name: str) -> None:
        table = self.mean[name].flatten(1).T.numpy()
        image = panel.pcolormesh(self.ts.numpy(), range(len(table)), table, shading="nearest")
        panel.figure.colorbar(image, label=name)
        panel.set_ylabel("component")

    def _draw_curves(self, panel: Any, name: str, exact: Curve | None) -> None:
        def curves(table: Tensor) -> Tensor:
            return table.reshape(len(self.ts), -1).T

        bands = {"sampling error": curves(self.sampling_error[name])}
        if self.step_error:
            bands["sampling + step error"] = bands["sampling error"] + curves(self.step_error[name])
        means = curves(self.mean[name])
        for index, mean in enumerate(means):
            (line,) = panel.plot(
                self.ts, mean, label=f"{name}[{index}]" if len(means) > 1 else "mean"
            )
            for (label, widths), alpha in zip(bands.items(), (0.35, 0.15), strict=False):
                low, high = mean - widths[index], mean + widths[index]
                panel.fill_between(
                    self.ts,
                    low,
                    high,
                    color=line.get_color(),
                    alpha=alpha,
                    lw=0,
                    label=None if index else label,
                )
        if exact is not None:
            values = torch.as_tensor(exact(self.ts) if callable(exact) else exact).cpu()
            panel.plot(self.ts, curves(values).T, "k--", lw=1)[0].set_label("exact")
        panel.set_ylabel(name)
        panel.legend()
