"""Turns torch code into kernels. It knows nothing of manifolds or SDEs.

The rest of the package uses only the names below.
"""

from .iteration import State, iterate, spreads_nan_gradients

__all__ = ["State", "iterate", "spreads_nan_gradients"]
