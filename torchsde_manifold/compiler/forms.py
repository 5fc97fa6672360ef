"""The two forms of a kernel: with a path unrolled into scalars, or with loops over its sites."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .backends import Kernel, backend_for
from .backends.cpp import sites as cpp_sites
from .backends.cpp.kernel import NativeKernel
from .backends.evaluator import Evaluator
from .backends.libraries import TORCH
from .backends.site_evaluator import SiteEvaluator
from .backends.triton import sites as triton_sites
from .backends.triton.kernel import TritonKernel
from .graph.gradient import gradient_program
from .graph.nodes import Graph, Node
from .graph.normals import increment_nodes
from .graph.program import Program
from .graph.site_gradient import site_gradient_program
from .graph.site_normals import increment_cells, stand_in_cells
from .tracing.sites import SiteTracer
from .tracing.tracer import Tracer


class Form(NamedTuple):
    """
    Attributes:
        backend: The kind of kernel for a device, if there is one.
        increments: The cells of a step's random numbers, for a graph and the fields of `Draws`.
        stand_ins: So many unknown cells, which take their place in a sketch.
        gradient: The program of a program's gradient.
        in_torch: A program as a function like a kernel, but differentiable.
    """

    tracer: type[Tracer]
    backend: Callable[[torch.device], type[Kernel] | None]
    increments: Callable[..., Any]
    stand_ins: Callable[..., Any]
    gradient: Callable[[Program, int], Program]
    in_torch: Callable[[Program], Callable[..., list[Tensor]]]


_LOOPING: dict[type[Kernel] | None, type[Kernel]] = {
    NativeKernel: cpp_sites.SiteKernel,
    TritonKernel: triton_sites.SiteKernel,
}


def _stand_in_nodes(graph: Graph, count: int) -> list[Node]:
    return [graph.leaf("noise", graph.real, j, True) for j in range(count)]


def _site_backend(device: torch.device) -> type[Kernel] | None:
    return _LOOPING.get(backend_for(device))


UNROLLED = Form(
    Tracer,
    backend_for,
    increment_nodes,
    _stand_in_nodes,
    gradient_program,
    partial(Evaluator, library=TORCH),
)
LOOPED = Form(
    SiteTracer,
    _site_backend,
    increment_cells,
    stand_in_cells,
    site_gradient_program,
    SiteEvaluator,
)


def is_looped(x: Tensor) -> bool:
    """Whether `x` is being traced for a kernel that loops over sites."""
    return isinstance(getattr(x, "tracer", None), SiteTracer)
