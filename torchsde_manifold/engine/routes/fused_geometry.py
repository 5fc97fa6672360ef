"""The route for an equation that cannot be fused, on a constraint that can."""

from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace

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

        def fuse(name: str, examples: Sequence[Tensor]) -> Fused:
            sketch = Sketch(
                (name, manifold.settings),
                lambda t, *rest: [manifold.value(t, rest[-1])],
                lambda t, *rest: manifold.derived(t, rest[-1]),
            )
            with unchanged(manifold.source):
                return Fused(
                    lambda *args: [getattr(manifold, name)(*args)], examples, sketch, form is LOOPED
                )

        geometry = SimpleNamespace()
        for name, examples, calls in job.system.operations(t, dt, y):
            fused = fuse(name, examples)
            setattr(geometry, name, lambda *args, fused=fused: fused(*args)[0])
            self.kernels = [*self.kernels, *[fused.kernel] * calls]
        self.system = replace(job.system, geometry=geometry)
