"""Linearizations under a metric, where `solve` is G⁻¹Jᵀ(JG⁻¹Jᵀ)⁻¹ = F (JF)⁺."""

from collections.abc import Callable
from functools import cached_property

from torch import Tensor

from .frames import DiagonalFrame, Frame
from .jacobian import linearize_function
from .linearization import Linearization, OneRow, RowPlan, dense_linearization


class Oblique(Linearization):
    """From `whitened`, the Euclidean linearization whose Jacobian is JF.

    `sensitivity` suits a diagonal frame only.
    """

    def __init__(self, whitened: Linearization, frame: Frame) -> None:
        self.value, self._whitened, self._frame = whitened.value, whitened, frame

    def apply(self, v: Tensor) -> Tensor:
        return self._whitened.apply(self._frame.components(v))

    def solve(self, r: Tensor) -> Tensor:
        return self._frame.times(self._whitened.solve(r))

    def newton_step(self) -> Tensor:
        return self._frame.times(self._whitened.newton_step())

    def sensitivity(self, sizes: Tensor) -> Tensor:
        return self._whitened.sensitivity(self._frame.components(sizes))

    def has_dependent_rows(self) -> bool:
        return self._whitened.has_dependent_rows()

    def jacobians(self) -> Tensor:
        return self._whitened.jacobians()


class _Dense(Oblique):
    def __init__(self, value: Tensor, jacobian: Tensor, plan: RowPlan, frame: Frame) -> None:
        super().__init__(dense_linearization(value, frame.whitened(jacobian), plan), frame)
        self._jacobian = jacobian

    def apply(self, v: Tensor) -> Tensor:
        return (self._jacobian @ v[..., None]).squeeze(-1)

    def sensitivity(self, sizes: Tensor) -> Tensor:
        return (self._jacobian.abs() @ sizes[..., None]).squeeze(-1)


class _Sparse(Oblique):
    def __init__(
        self, whitened: Linearization, frame: Frame, euclidean: Callable[[], Linearization]
    ) -> None:
        super().__init__(whitened, frame)
        self._make_euclidean = euclidean

    @cached_property
    def _euclidean(self) -> Linearization:
        return self._make_euclidean()

    def sensitivity(self, sizes: Tensor) -> Tensor:
        return self._euclidean.sensitivity(sizes)


def oblique_from_rows(value: Tensor, rows: Tensor, plan: RowPlan, frame: Frame) -> Linearization:
    """For a Jacobian of shape (..., p, n)."""
    if value.shape[-1] == 0:
        return dense_linearization(value, rows, plan)
    if value.shape[-1] == 1 and not plan.redundant:
        gradient = rows.squeeze(-2)
        return OneRow(value, gradient, plan, frame.raised(gradient))
    return _Dense(value, rows, plan, frame)


def oblique_from_pattern(
    function: Callable[[Tensor], Tensor], y: Tensor, plan: RowPlan, frame: Frame
) -> Linearization:
    """`plan` holds the pattern of JF, the Jacobian of z ↦ f(y + F z) at zero."""
    # A zero that is made from `y` tells the tape whether a gradient is wanted.
    whitened = linearize_function(lambda z: function(y + frame.times(z)), y * 0, plan)
    if isinstance(frame, DiagonalFrame):
        return Oblique(whitened, frame)
    return _Sparse(whitened, frame, lambda: linearize_function(function, y, plan))
