"""Traces a large state, into a graph whose size depends on the code and hardly on the state's.

Most operators do the same small piece of work at many sites. Their scalar rule is called for one
site, with wide nodes in place of scalars, so each formula is the one that small states use.
"""

from . import linear_algebra, sums  # noqa: F401 (They register their rules.)
from .tracer import SiteTracer
from .values import has_few_paths

__all__ = ["SiteTracer", "has_few_paths"]
