"""Stochastic differential equations on manifolds, for torchsde.

Importing this package adds the methods 'cmp', 'crk', 'cep', 'tmp' and 'baoab' to `torchsde.sdeint`
and `torchsde.sdeint_adjoint`. The names below and `problems` are public; all else is private.
"""

from . import problems
from ._version import __version__ as __version__
from .ensemble.run import Run
from .ensemble.simulate import simulate
from .errors import ProjectionError
from .geometry.constraint import Constraint
from .geometry.distances import FixedDistances
from .geometry.matrices import SpecialOrthogonal, Stiefel
from .geometry.riemannian import Hyperbolic, PositiveDefinite
from .geometry.surfaces import (
    Catenoid,
    Hyperboloid,
    PowerSurface,
    Quadric,
    Sphere,
    Spheroid,
    Torus,
    Unconstrained,
)
from .plugin.registration import register as _register
from .plugin.solvers import (
    ProjectedEuler,
    ProjectedMidpoint,
    ProjectedRungeKutta,
    TangentialMidpoint,
)
from .sdes.inertial import InertialLangevin
from .sdes.ready import ConstrainedSDE, Diffusion, Langevin

__all__ = [
    "Catenoid",
    "ConstrainedSDE",
    "Constraint",
    "Diffusion",
    "FixedDistances",
    "Hyperbolic",
    "Hyperboloid",
    "InertialLangevin",
    "Langevin",
    "PositiveDefinite",
    "PowerSurface",
    "ProjectedEuler",
    "ProjectedMidpoint",
    "ProjectedRungeKutta",
    "ProjectionError",
    "Quadric",
    "Run",
    "SpecialOrthogonal",
    "Sphere",
    "Spheroid",
    "Stiefel",
    "TangentialMidpoint",
    "Torus",
    "Unconstrained",
    "problems",
    "simulate",
]

_register()
