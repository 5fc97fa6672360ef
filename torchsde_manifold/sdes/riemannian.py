"""What a metric makes of `Diffusion` and `Langevin`. A user's own SDE stays as it is written.

The noise σ dW becomes F σ dW, with the metric's orthonormal frame F. A force becomes G⁻¹ times it,
and a metric that varies adds σ² times the drift of its Brownian motion.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..geometry.calculus import irregular_like
from ..geometry.frames import DiagonalFrame, Frame
from ..geometry.inspection import nudge, probe_batch
from ..geometry.manifold import Manifold
from ..geometry.pattern import is_ordinary
from .functions import Functions
from .matrices import Diagonal, Matrix
from .ready import Langevin


@dataclass(frozen=True)
class Framed(Matrix):
    """F·diag(`values`)."""

    frame: Frame

    def times(self, dw: Tensor) -> Tensor:
        return self.frame.times(self.values * dw)

    def transposed_times(self, v: Tensor) -> Tensor:
        return self.values * self.frame.transposed_times(v)


class RiemannianTerms:
    """The terms of the ready SDE of `functions`, on a `manifold` with a metric."""

    def __init__(self, functions: Functions, manifold: Manifold, direction: int) -> None:
        assert manifold.metric is not None
        self._functions, self._manifold, self._metric = functions, manifold, manifold.metric
        self._has_force, self._direction = isinstance(functions.ready, Langevin), direction

    def drift(self, t: Tensor, y: Tensor) -> Tensor:
        """The drift alone, for a constant metric."""
        drift = self._functions.drift(t, y)
        return self._metric.at(y).raised(drift) if self._has_force else drift

    def evaluate(self, t: Tensor, y: Tensor, ito: bool = False) -> tuple[Tensor, Matrix]:
        """The drift and B. With `ito`, the drift of a varying metric holds cEP's correction."""
        (drift, sigma), frame = self._functions.drift_and_matrix(t, y), self._metric.at(y)
        drift = frame.raised(drift) if self._has_force else drift
        if self._metric.varies:
            brownian = self._manifold.brownian_drift(t, y, ito)
            drift = torch.addcmul(drift, sigma.values.square(), brownian, value=self._direction)
        if isinstance(frame, DiagonalFrame):
            return drift, Diagonal(frame.times(sigma.values))
        return drift, Framed(sigma.values, frame)

    def gap(self, t: Tensor, y: Tensor) -> Tensor:
        """The drift less that of the prior, which is a force if the drift is one."""
        gap = self._functions.drift(t, y) - self._functions.prior_drift(t, y)
        return self._metric.at(y).raised(gap) if self._has_force else gap

    def isotropic_kl_rate(self, t: Tensor, y: Tensor) -> Tensor:
        """½|P·gap|²/σ² in the metric, for one σ for all coordinates."""
        sigma = self._functions.matrix(t, y).values[:, 0]
        tangent = self._manifold.projector(t, y)(self.gap(t, y))
        squared = self._metric.at(y).squared_length(tangent)[:, 0]
        return squared / (2 * sigma.square().masked_fill(sigma == 0, torch.inf))

    @torch.no_grad()
    def check_strengths(self, t: Tensor, y: Tensor) -> None:
        """Refuse different strengths for coordinates that are mixed: no frame is singled out."""
        ready, layout = self._functions.ready, self._functions.layout
        if ready is None or not is_ordinary(y):
            return
        shape = ready.strength(layout.time(t)).shape[-len(layout.shape) :]
        sigma = (2 + irregular_like(y.new_empty(shape))).expand(layout.shape).flatten()
        sigma = sigma.repeat_interleave(2) if layout.is_complex else sigma

        def noise(x: Tensor, dw: Tensor) -> Tensor:
            move = self._metric.at(x).times(dw)
            return self._manifold.projector(t, x)(move) if self._metric.varies else move

        y = y if t.dim() else probe_batch(lambda x: noise(x, x), y)
        y, dw = y + nudge(y, 0.03), irregular_like(y)
        before, after = noise(y, sigma * dw), sigma * noise(y, dw)
        rounding = torch.finfo(y.dtype).eps ** 0.5 * after.abs().amax(1, keepdim=True)
        if ((before - after).abs() > rounding).any():
            raise ValueError(
                f"The noise strength has shape {tuple(shape)}, so it differs between coordinates "
                "that the metric or the constraint mixes, which has no meaning in this metric. "
                "Give one strength to each independent copy, or put the difference into the metric."
            )
