"""The projections alone in compiled form, for equations whose whole step cannot be fused."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ...compiler.kernels import Fused, Sketch
from ...geometry.manifold import Manifold


class FusedGeometry:
    """Each projection is one kernel. The drift and the diffusion run eagerly between them."""

    def __init__(self, manifold: Manifold, t: Tensor, dt: Tensor, y: Tensor) -> None:
        def fuse(name: str, *examples: Tensor) -> Fused:
            sketch = Sketch(
                (name, manifold.settings),
                lambda t, *rest: [manifold.constraint._evaluate(rest[-1], t)],
                lambda t, *rest: manifold.derived(t, rest[-1]),
            )
            return Fused(lambda *args: [getattr(manifold, name)(*args)], examples, sketch)

        self._tangential, self._normal = fuse("tangential", t, dt, y, y, y), fuse("normal", t, y, y)
        self.tangential_kernel, self.normal_kernel = self._tangential.kernel, self._normal.kernel

    def tangential(self, t: Tensor, dt: Tensor, y: Tensor, drift: Tensor, noise: Tensor) -> Tensor:
        return self._tangential(t, dt, y, drift, noise)[0]

    def normal(self, t: Tensor, y: Tensor, origin: Tensor) -> Tensor:
        return self._normal(t, y, origin)[0]


class CompiledGeometry:
    """Plain `torch.compile` of the tangent projection and of Newton's step, on (batch, n)."""

    def __init__(self, manifold: Manifold) -> None:
        self._manifold = manifold

    def tangential(self, t: Tensor, dt: Tensor, y: Tensor, drift: Tensor, noise: Tensor) -> Tensor:
        return _compiled(Manifold.tangential)(self._manifold, t, dt, y, drift, noise)

    def normal(self, t: Tensor, y: Tensor, origin: Tensor) -> Tensor:
        return self._manifold.normal(t, y, origin, _compiled(Manifold.newton_steps))


@cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compile(function, options={"fallback_random": True})
