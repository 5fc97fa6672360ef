"""Derivatives of the diffusion with respect to the state, in few backward passes."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from ..geometry.calculus import one_hot_like, record
from .autograd_graph import Dependence
from .matrices import Diagonal, Matrix
from .sparsity import Sparsity

# A batch of passes pays while its tensors are small, and `vmap` itself costs about two passes.
_ELEMENTS_PER_BATCH = 2**15
_FEWEST_BATCHED = 4


class RecordedDiffusion:
    """One evaluation of the drift and of B, whose columns are bₖ, ready to differentiate B."""

    def __init__(
        self,
        function: Callable[[Tensor], tuple[Tensor, Matrix]],
        y: Tensor,
        sparsity: Sparsity | None = None,
    ) -> None:
        self._sparsity = sparsity
        self._dependence: Dependence | None = None

        def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
            x = x.view_as(x)  # A node of its own, which is older than all that depends on it.
            drift, self.matrix = function(x)
            if x.grad_fn is not None and not torch.compiler.is_compiling():
                self._dependence = Dependence(self.matrix.values, x)
            return self.matrix.values, drift

        self._tape = record(evaluate, y)
        values, self.drift = self._tape.outputs
        self.matrix = self.matrix.with_values(values)
        self._is_traced = type(y) is not Tensor

    @property
    def is_constant(self) -> bool:
        return self._dependence is not None and self._dependence.is_constant

    @property
    def is_understood(self) -> bool:
        """Whether the graph alone shows a short way to the derivatives."""
        return self.is_constant or self._depth is not None

    @property
    def separates_blocks(self) -> bool:
        """Whether `along_within_blocks` applies."""
        return self._depth == 0 or self._block_groups is not None

    @property
    def _block_groups(self) -> Tensor | None:
        return None if self._sparsity is None else self._sparsity.block_groups

    @property
    def _depth(self) -> int | None:
        return None if self._dependence is None else self._dependence.depth

    def along(self, directions: Sequence[Tensor]) -> Iterator[Matrix]:
        """DB[v] for each direction v."""
        if self._depth == 0:
            changes: Iterator[Tensor] = (self._slopes * v for v in directions)
        else:
            changes = self._passes(self._tape.jvp, directions.__getitem__, len(directions))
        return map(self.matrix.with_values, changes)

    def along_within_blocks(self, directions: Sequence[Tensor]) -> Iterator[Matrix]:
        """DB[v] for diagonal noise, where each block of the constraint sees its own part of v."""
        groups = self._block_groups
        if groups is None or len(groups) == 1:
            yield from self.along(directions)
            return
        masks = groups.expand(len(self.drift), -1, -1).unbind(1)
        changes = self.along([v * mask for v in directions for mask in masks])
        for _ in directions:
            yield self.matrix.with_values(total([next(changes).values * mask for mask in masks]))

    def along_columns(self, directions: Sequence[Tensor]) -> Tensor:
        """Σₖ Dbₖ[vₖ]."""
        return total([change.column(k) for k, change in enumerate(self.along(directions))])

    def along_itself(self) -> Tensor:
        """Σₖ Dbₖ[bₖ]."""
        if isinstance(self.matrix, Diagonal):
            return self.matrix.values * self._slopes
        if self._sparsity is None:
            return self.along_columns(self.matrix.columns())
        groups = self._sparsity.groups.expand(len(self.drift), -1, -1).unbind(1)
        changes = self.along([self.matrix.times(group) for group in groups])
        return total([x.times(group) for x, group in zip(changes, groups, strict=True)])

    @cached_property
    def _slopes(self) -> Tensor:
        """∂gᵢ/∂xᵢ, for diagonal noise g."""
        g, dependence, depth = self.matrix.values, self._dependence, self._depth
        # In a kernel, the passes through a deep network are loops already.
        if dependence is not None and depth is not None and (depth <= 2 or not self._is_traced):
            return dependence.jacobian_diagonal(g, g.requires_grad)
        if self._sparsity is not None:
            groups = self._sparsity.groups
            sums = self._passes(self._tape.vjp, lambda k: groups[k].expand_as(g), len(groups))
            return total([row * group for row, group in zip(sums, groups, strict=True)])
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
                    results = cast(Tensor, torch.vmap(derive)(torch.stack(seeds))).unbind()
                except RuntimeError:  # From a hook or a checkpoint that `vmap` cannot run.
                    batchable = False
            yield from results or map(derive, seeds)  # type: ignore[misc]


def total(terms: Sequence[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])
