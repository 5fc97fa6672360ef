"""The former home of this name."""

from ..routes.divergence import warn_if_diverged

__all__ = ["warn_if_diverged"]
