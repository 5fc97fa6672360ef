"""The ready SDEs, and any user's SDE as Stratonovich coefficients."""

# Pickles name the classes by this module.
from .ready import ConstrainedSDE, Diffusion, Langevin

__all__ = ["ConstrainedSDE", "Diffusion", "Langevin"]
