"""Constraints, projections and the built-in manifolds."""
