"""Constraints, projections and the built-in manifolds."""

from . import interim  # noqa: F401
