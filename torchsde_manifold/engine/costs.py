"""Rough costs, in seconds, by which compile='auto' chooses. They never decide a result."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

from .fusion.kernels import Kernel
from .job import Job

_EAGER_STEP = 1e-3
_EAGER_ELEMENT = 6e-8
_TRACE_IN_EAGER_STEPS = 12
_TORCH_COMPILE = 60.0

# The time that compiling would have saved so far, by kind of equation.
_forgone: defaultdict[Hashable, float] = defaultdict(float)


def tracing_pays(job: Job) -> bool:
    return _eager_time(job) >= _TRACE_IN_EAGER_STEPS * _EAGER_STEP * _weight(job)


def interpreting_pays(job: Job, kernels: Sequence[Kernel]) -> bool:
    return _interpreting_time(job, kernels) < _eager_time(job)


def compiling_pays(job: Job, kernels: Sequence[Kernel]) -> bool:
    """Counts this job towards the time lost by not compiling, and compares that with the cost.

    Waiting until they are equal keeps the total within twice the best. The interpreter gains so
    much on eager torch that half the wait does, with room for errors in these guesses.
    """
    kind, interpreted = _kind(job), _interpreting_time(job, kernels)
    _forgone[kind] += _eager_time(job) if math.isinf(interpreted) else 2 * interpreted
    cost = sum(kernel.build_time() for kernel in set(kernels)) if kernels else _TORCH_COMPILE
    if cost > _forgone[kind]:
        return False
    if kernels:
        _forgone[kind] = 0.0
    return True


def never_compile(job: Job) -> None:
    _forgone[_kind(job)] = -math.inf


def _interpreting_time(job: Job, kernels: Sequence[Kernel]) -> float:
    step = sum(kernel.interpreting_time(len(job.y)) for kernel in kernels) if kernels else math.inf
    return step * job.grid.steps * job.repeats


def _eager_time(job: Job) -> float:
    per_element = _EAGER_ELEMENT if job.y.device.type == "cpu" else _EAGER_ELEMENT / 30
    return _weight(job) * (_EAGER_STEP + per_element * job.y.numel()) * job.grid.steps * job.repeats


def _weight(job: Job) -> int:
    return 1 + job.system.manifold.count


def _kind(job: Job) -> tuple[Any, ...]:
    system = job.system
    sde = getattr(system.equation.sde, "sde", system.equation.sde)
    function = getattr(system.manifold.constraint, "fn", None) or system.manifold.constraint
    code = getattr(function, "__code__", type(function))
    return type(sde), code, system.method, job.y.shape[1], job.y.dtype
