"""Turns torch code into kernels. It knows nothing of manifolds or SDEs.

The rest of the package uses only the names below.
"""

from .backends import CompilerError, Kernel, backend_for
from .draws import Counters, Draws, draw
from .forms import LOOPED, UNROLLED, Form, is_looped
from .graph.nodes import CannotFuseError
from .iteration import State, iterate, spreads_nan_gradients
from .kernels import Fused, Sketch
from .repeated import Repeated
from .scan import Scan
from .tracing.lookups import Feed, Lookups
from .tracing.purity import unchanged

__all__ = [
    "LOOPED",
    "UNROLLED",
    "CannotFuseError",
    "CompilerError",
    "Counters",
    "Draws",
    "Feed",
    "Form",
    "Fused",
    "Kernel",
    "Lookups",
    "Repeated",
    "Scan",
    "Sketch",
    "State",
    "backend_for",
    "draw",
    "is_looped",
    "iterate",
    "spreads_nan_gradients",
    "unchanged",
]
