"""The tracer of large states, and its form of the loop whose length depends on data."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from .... import torch_internals as internals
from ...graph.nodes import F32, F64, Node
from ...graph.sites import Cells, shared_scalars
from ...iteration import State, iterate
from ..layout import Shape, Storage, locate
from ..tracer import Symbolic, Tracer
from .pointwise import SITE_RULES
from .values import SiteScope, components

# Each entry is as large as a state, so few are kept.
_locate = lru_cache(maxsize=64)(locate.__wrapped__)


class _SiteSymbolic(Symbolic):
    tracer: "SiteTracer"


class SiteTracer(Tracer):
    """Each input is one wide leaf, and each result one wide node."""

    rules = SITE_RULES
    scope: SiteScope

    def __init__(self, like: Tensor, differentiable: bool) -> None:
        super().__init__(like, differentiable)
        self.scope = SiteScope(like, differentiable)

    def cells(self, x: Tensor, dtype: torch.dtype | None = None) -> Cells:
        with internals.without_modes():
            return self.scope.read(self._unwrap(x), self._batch_axis, dtype)

    def nodes(self, x: Tensor, dtype: torch.dtype | None = None) -> list[Node]:
        cells = self.cells(x, dtype).ravel()
        return [self.scope.graph.gather(cells, whole=True)] if cells.size else []

    def check(self, live: Sequence[Node]) -> None:
        super().check(live)
        wide = set(live) - shared_scalars(live)
        if self.scope.graph.real == F32 and any(node.kind == F64 for node in wide):
            self.refuse("it computes in float64 for a float32 state")

    def _symbolic(
        self, storage: Storage, shape: Shape, strides: Shape, offset: int, dtype: torch.dtype
    ) -> Symbolic:
        scope = self.scope
        x = internals.dataless(_SiteSymbolic, shape, strides, offset, dtype, scope.device)
        x.tracer, x.cells, x.layout_key = self, storage, (shape, strides, offset)
        x.places, x.axis = _locate(*x.layout_key, storage.inner, scope.batch, scope.largest)
        return x


@iterate.register
def _iterate(
    active: _SiteSymbolic, state: State, body: Callable[..., State], limit: int
) -> tuple[Tensor, State]:
    tracer, graph = active.tracer, active.tracer.scope.graph
    tracked = tracer.differentiable and torch.is_grad_enabled()
    models = (active, *state)

    def columns(x: Tensor, count: int) -> list[Node]:
        cells = tracer.cells(x).reshape(-1, count)
        return [graph.gather(column, whole=True) for column in cells.T]

    def as_tensors(nodes: list[Node]) -> State:
        source, tensors = iter(nodes), []
        for x, count in zip(models, counts, strict=True):
            cells = np.stack([graph.cells(next(source)) for _ in range(count)], 1)
            flows = tracked and x.is_floating_point()
            tensors.append(tracer.per_path(cells.reshape(1, *x.shape[1:]), x.dtype, flows))
        return tuple(tensors)

    def all_columns(tensors: State) -> list[Node]:
        return [node for pair in zip(tensors, counts, strict=True) for node in columns(*pair)]

    counts = [components(graph, tracer.cells(x)) for x in models]
    initial = all_columns(models)
    carries = [graph.carry(node.kind, tracked, node.width) for node in initial]
    updates = all_columns(body(*as_tensors(carries)))
    final = as_tensors(graph.loop(initial, carries, updates, limit))
    return final[0], final[1:]
