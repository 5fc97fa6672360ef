"""The user's SDE, however it is written, as real Stratonovich coefficients in the ambient space."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..geometry.calculus import outside_inference_mode
from ..geometry.constraint import Constraint, as_constraint
from ..geometry.inspection import probe_batch
from ..geometry.manifold import Manifold
from .derivatives import RecordedDiffusion
from .functions import Functions
from .inspection import inspect_diffusion
from .matrices import Matrix
from .point import Point
from .ready import ConstrainedSDE, IsotropicSDE, sde_types
from .riemannian import RiemannianTerms
from .roots import FlatRoots
from .sparsity import Sparsity, find_sparsity

# Up to this many channels, a pass for each costs less than the proof of a pattern.
_FEW_CHANNELS = 11


class Equation:
    """States are real, of shape (batch, n). Times are 0-dim, or (batch, 1).

    Args:
        y0: The starting states, in the user's shape.
        channels: The width of the user's Brownian motion, if there is one.
        direction: −1 for decreasing times. An Itô SDE is Itô in the direction of the solve.

    Attributes:
        is_ito: Whether the drift must be converted.
        has_constant_noise: Whether B is known to depend on neither the time nor the state.
        is_isotropic: Whether cEP is known to need no correction, as for B = σ(t)·I.
        riemannian: The terms of a ready SDE under a metric, once `plan` has seen the manifold.
    """

    def __init__(
        self,
        sde: Any,
        names: Mapping[str, str] | None,
        t0: Tensor,
        y0: Tensor,
        channels: int | None,
        direction: int = 1,
    ) -> None:
        self.sde, self.direction = sde, direction
        self.noise_type, sde_type = sde_types(sde)
        with outside_inference_mode():
            self.functions = Functions(sde, names or {}, t0, y0, channels)
        self.layout, self.channels = self.functions.layout, self.functions.channels
        ready = self.functions.ready
        varies = not ready and self.noise_type != "additive" and self.channels > 0
        self.is_ito = sde_type == "ito" and varies
        self.has_constant_noise = ready is not None and not ready.has_schedule
        self.is_isotropic = not self.channels
        if ready is not None:
            strength = ready.strength(self.layout.time(t0))
            self.is_isotropic = strength.shape[-len(self.layout.shape) :].numel() == 1
        self.riemannian: RiemannianTerms | None = None
        self._takes_roots: bool | None = None
        self._sparsity: Sparsity | None = None

    @property
    def has_prior(self) -> bool:
        return "h" in self.functions.methods

    def at(self, t: Tensor, y: Tensor, manifold: Manifold) -> Point:
        return Point(self, t, y, manifold)

    def coefficients(self, t: Tensor, y: Tensor, dw: Tensor) -> tuple[Tensor, Tensor]:
        """The Stratonovich drift a, and B·dw."""
        if self.is_ito:
            return self.converted(self.record(t, y), dw)
        if self.riemannian is not None:
            drift, matrix = self.riemannian.evaluate(t, y)
            return drift, matrix.times(dw)
        return self.functions.drift_and_product(t, y, dw)

    def terms(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The drift and the noise in some form, to check them with little work on a large batch."""
        if self.functions.has_product and not self.is_ito:
            dw = y.new_zeros(()).expand(len(y), self.channels)
            return self.functions.drift_and_product(t, y, dw)
        drift, matrix = self.functions.drift_and_matrix(t, y)
        return drift, matrix.values

    def drift(self, t: Tensor, y: Tensor) -> Tensor:
        """The drift alone, for an equation that `has_constant_noise`."""
        return (self.riemannian or self.functions).drift(t, y)

    def check(
        self, t: Tensor, y: Tensor, manifold: Manifold, span: float | Tensor, corrected: bool
    ) -> None:
        """Refuse, or warn of, a diffusion whose derivative the steps need and autograd lacks.

        Args:
            span: The length of the solve.
            corrected: Whether the steps use `Point.euler_coefficients` with the correction.
        """
        if self._differentiates(manifold, corrected):
            length = span.abs() if isinstance(span, Tensor) else abs(span)
            inspect_diffusion(self.functions, t, y, manifold, length * self.direction)

    def plan(self, t: Tensor, y: Tensor, manifold: Manifold, corrected: bool) -> None:
        """Adopt the manifold's metric, and look for a pattern in wide diagonal noise."""
        if manifold.metric is not None:
            self._adopt_metric(t, y, manifold, manifold.metric.varies)
        wide = self.noise_type == "diagonal" and self.channels > _FEW_CHANNELS
        if wide and self._differentiates(manifold, corrected):
            with torch.no_grad():
                few = y if t.dim() else probe_batch(lambda x: self.evaluate(t, x)[1].values, y)
                if not self.record(t, few).is_understood:
                    self._sparsity = find_sparsity(self.functions, t, few, manifold.blocks)

    def _adopt_metric(self, t: Tensor, y: Tensor, manifold: Manifold, varies: bool) -> None:
        if self.functions.ready is None:
            inner = self.sde
            while isinstance(inner, ConstrainedSDE):
                inner = inner.sde
            if isinstance(inner, IsotropicSDE):
                raise ValueError(
                    f"Under a metric, a {type(inner).__name__} cannot have a diffusion other than "
                    "that of `Diffusion` or `Langevin`. Write an SDE of your own, and wrap it in "
                    "`ConstrainedSDE`: its drift and diffusion are then projected as they are."
                )
            return
        self.riemannian = RiemannianTerms(self.functions, manifold, self.direction)
        self.has_constant_noise = self.has_constant_noise and not varies
        if not self.is_isotropic:
            self.riemannian.check_strengths(t, y)

    def _differentiates(self, manifold: Manifold, corrected: bool) -> bool:
        if not corrected:
            return self.is_ito
        constant = self.functions.ready or self.is_isotropic
        return not constant and (manifold.count > 0 or not self.is_ito)

    def evaluate(self, t: Tensor, y: Tensor) -> tuple[Tensor, Matrix]:
        """The drift as it is written, and B."""
        if self.riemannian is not None:
            return self.riemannian.evaluate(t, y)
        if not self._takes_roots:
            return self.functions.drift_and_matrix(t, y)
        with FlatRoots():
            return self.functions.drift_and_matrix(t, y)

    def record(self, t: Tensor, y: Tensor) -> RecordedDiffusion:
        """`evaluate`, ready to differentiate B."""
        if self._takes_roots is not None:
            return RecordedDiffusion(partial(self.evaluate, t), y, self._sparsity)
        # Watching every operator costs time, so it goes on only if the first look finds a root.
        with FlatRoots() as roots:
            recorded = RecordedDiffusion(partial(self.evaluate, t), y, self._sparsity)
        self._takes_roots = roots.used
        return recorded

    def converted(self, recorded: RecordedDiffusion, dw: Tensor) -> tuple[Tensor, Tensor]:
        """The Stratonovich drift of an Itô SDE, and B·dw."""
        drift = recorded.drift
        if not recorded.is_constant:
            drift = drift.add(recorded.along_itself(), alpha=-self.direction / 2)
        return drift, recorded.matrix.times(dw)


def find_constraint(sde: Any) -> Constraint:
    if getattr(sde, "constraint", None) is None:
        raise ValueError(
            "The SDE has no constraint. Wrap it, as in `torchsde_manifold.ConstrainedSDE(sde, "
            "constraint)`, or give it a `constraint` attribute."
        )
    return as_constraint(sde.constraint)
