"""Derivatives of the diffusion with respect to the state, in few backward passes."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..geometry.calculus import one_hot_like, record
from .autograd_graph import Dependence
from .matrices import Diagonal, Matrix

# A batch of passes pays while its tensors are small, and `vmap` itself costs about two passes.
_ELEMENTS_PER_BATCH = 2**15
_FEWEST_BATCHED = 4


class RecordedDiffusion:
    """One evaluation of the drift and of B, whose columns are bₖ, ready to differentiate B."""

    def __init__(self, function: Callable[[Tensor], tuple[Tensor, Matrix]], y: Tensor) -> None:
        self._dependence: Dependence | None = None

        def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
            x = x.view_as(x) if x.grad_fn is None else x
            drift, self.matrix = function(x)
            if x.grad_fn is not None and not torch.compiler.is_compiling():
                self._dependence = Dependence(self.matrix.values, x)
            return self.matrix.values, drift

        self._tape = record(evaluate, y)
        values, self.drift = self._tape.outputs
        self.matrix: Matrix = self.matrix.with_values(values)
        self._is_traced = type(y) is not Tensor

    @property
    def is_constant(self) -> bool:
        return self._dependence is not None and self._dependence.is_constant

    def along(self, directions: Sequence[Tensor]) -> Iterator[Matrix]:
        """DB[v] for each direction v."""
        if self._dependence is not None and self._dependence.is_elementwise:
            changes: Iterator[Tensor] = (self._slopes * v for v in directions)
        else:
            changes = self._passes(self._tape.jvp, directions.__getitem__, len(directions))
        return map(self.matrix.with_values, changes)

    def along_columns(self, directions: Sequence[Tensor]) -> Tensor:
        """Σₖ Dbₖ[vₖ]."""
        return total([change.column(k) for k, change in enumerate(self.along(directions))])

    def along_itself(self) -> Tensor:
        """Σₖ Dbₖ[bₖ]."""
        if isinstance(self.matrix, Diagonal):
            return self.matrix.values * self._slopes
        return self.along_columns(self.matrix.columns())

    @cached_property
    def _slopes(self) -> Tensor:
        """∂gᵢ/∂xᵢ, for diagonal noise g."""
        g, dependence = self.matrix.values, self._dependence
        depth = None if dependence is None else dependence.depth
        # In a kernel, the passes through a deep network are loops already.
        if dependence is not None and depth is not None and (depth <= 2 or not self._is_traced):
            return dependence.jacobian_diagonal(g, g.requires_grad)
        rows = self._passes(self._tape.vjp, lambda i: one_hot_like(g, i), g.shape[1])
        # A view of one entry would keep its whole row alive.
        return torch.stack([row[:, i].clone() for i, row in enumerate(rows)], 1)

    def _passes(
        self, derive: Callable[[Tensor], Tensor | None], seed: Callable[[int], Tensor], count: int
    ) -> Iterator[Tensor]:
        """`derive(seed(k))` for each k. The first goes alone, since it may prepare the others."""
        first = derive(seed(0))
        if first is None:
            yield from [torch.zeros_like(self.matrix.values)] * count
            return
        yield first
        batchable = self._dependence and self._dependence.is_batchable and not self._is_traced
        size = max(1, _ELEMENTS_PER_BATCH // first.numel())
        for start in range(1, count, size):
            seeds = [seed(k) for k in range(start, min(count, start + size))]
            results = None
            if batchable and len(seeds) >= _FEWEST_BATCHED:
                try:
                    results = torch.vmap(derive)(torch.stack(seeds)).unbind()
                except RuntimeError:  # From a hook or a checkpoint that `vmap` cannot run.
                    batchable = False
            yield from results or map(derive, seeds)  # type: ignore[misc]


def total(terms: Sequence[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])
