"""The route for an equation that cannot be fused, on a constraint that can."""

from dataclasses import replace

from torch import Tensor

from ...compiler import LOOPED, Form, Fused, Sketch, unchanged
from ..job import Job
from .stepwise import Stepwise


class FusedGeometry(Stepwise):
    name = "fused geometry"
    summary = "each projection is one kernel, and the drift and diffusion run in plain torch"

    def __init__(self, job: Job, form: Form) -> None:
        super().__init__(job)
        manifold, y, (t, _, _, dt, *_) = job.system.manifold, job.y, job.example_clock()

        def fuse(name: str, *examples: Tensor) -> Fused:
            sketch = Sketch(
                (name, manifold.settings),
                lambda t, *rest: [manifold.value(t, rest[-1])],
                lambda t, *rest: manifold.derived(t, rest[-1]),
            )
            with unchanged(manifold.source):
                return Fused(
                    lambda *args: [getattr(manifold, name)(*args)], examples, sketch, form is LOOPED
                )

        self._tangential, self._normal = fuse("tangential", t, dt, y, y, y), fuse("normal", t, y, y)
        self.kernels = [self._tangential.kernel] * job.system.evaluations + [self._normal.kernel]
        self.system = replace(job.system, geometry=self)

    def tangential(self, t: Tensor, dt: Tensor, y: Tensor, drift: Tensor, noise: Tensor) -> Tensor:
        return self._tangential(t, dt, y, drift, noise)[0]

    def normal(self, t: Tensor, y: Tensor, origin: Tensor) -> Tensor:
        return self._normal(t, y, origin)[0]
