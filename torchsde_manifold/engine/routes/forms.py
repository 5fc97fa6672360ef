"""Whether a kernel unrolls the state into scalars, or loops over its sites."""

from collections.abc import Callable

from ...compiler import LOOPED, UNROLLED, CannotFuseError, Form
from ..job import Job
from .route import Route

# Unrolled code is the fastest, but the time to trace and to build it grows with the state.
_MOST_UNROLLED, _FEWEST_LOOPED = 100, 32
_MANY_CONSTRAINTS = 8


def in_either_form(make: Callable[[Job, Form], Route]) -> Callable[[Job], Route]:
    """`make` with the forms that suit the size of a job, the better one first."""

    def route(job: Job) -> Route:
        size = job.system.equation.layout.size
        if not _FEWEST_LOOPED <= size <= _MOST_UNROLLED:
            return make(job, LOOPED if size > _MOST_UNROLLED else UNROLLED)
        many = job.system.manifold.count >= _MANY_CONSTRAINTS
        first, second = (LOOPED, UNROLLED) if many else (UNROLLED, LOOPED)
        try:
            return make(job, first)
        except CannotFuseError:
            return make(job, second)

    return route
