"""Whether a kernel unrolls the state into scalars, or loops over its sites."""

from collections.abc import Callable

from ...compiler import CannotFuseError
from ..job import Job
from .route import Route

# Unrolled code is the fastest, but the time to trace and to build it grows with the state.
_MOST_UNROLLED, _FEWEST_LOOPED = 100, 32
_MANY_CONSTRAINTS = 8


def in_either_form(make: Callable[[Job, bool], Route]) -> Callable[[Job], Route]:
    """`make(job, sites)` for the forms that suit the size of the job, the better one first."""

    def route(job: Job) -> Route:
        size = job.system.equation.layout.size
        if not _FEWEST_LOOPED <= size <= _MOST_UNROLLED:
            return make(job, size > _MOST_UNROLLED)
        sites = job.system.manifold.count >= _MANY_CONSTRAINTS
        try:
            return make(job, sites)
        except CannotFuseError:
            return make(job, not sites)

    return route
