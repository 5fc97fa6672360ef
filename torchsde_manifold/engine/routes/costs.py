"""Rough costs, in seconds, by which compile='auto' chooses. They never decide a result."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from ...compiler import Kernel
from ..job import Job

_EAGER_STEP = 1e-3
_EAGER_ELEMENT = 6e-8
_NUMPY_CALL = 6e-7
_NUMPY_BYTE = 1.4e-10
_TRACE_IN_EAGER_STEPS = 12
_TORCH_COMPILE = 60.0
_EAGER_OPERATION = 2e-9
# Many constraints mostly have a structure, and then share a few backward passes.
_MOST_PASSES = 6
# A trace that led nowhere is repeated only after so many times its own duration of eager work.
_PATIENCE = 30

# The eager time of the solves that were not compiled, by kind of equation.
_forgone: defaultdict[Hashable, float] = defaultdict(float)
# By kind of equation and route: the eager time until it is traced again, and its kernels if any.
_waiting: dict[Hashable, tuple[float, Sequence[Kernel]]] = {}


class _Factors(NamedTuple):
    """By how much a backward pass multiplies each cost."""

    eager: float = 1
    interpreted: float = 1
    build: float = 1


def tracing_pays(job: Job) -> bool:
    return _eager_time(job, ()) >= _TRACE_IN_EAGER_STEPS * _EAGER_STEP * _weight(job)


def postpone(job: Job, route: Hashable, seconds: float, kernels: Sequence[Kernel] = ()) -> None:
    """Note that a trace of so many seconds gave no route, or `kernels` that do not pay yet."""
    _waiting[_kind(job), route] = _PATIENCE * seconds, kernels


def postponed(job: Job, route: Hashable) -> Sequence[Kernel] | None:
    """What `postpone` was given, unless by now another trace is worth its time."""
    key = _kind(job), route
    wait, kernels = _waiting.pop(key, (0.0, ()))
    eager = _eager_time(job, kernels) * _factors(job).eager
    if wait <= eager:
        return None
    if kernels:
        if interpreting_pays(job, kernels) or _build_time(job, kernels) <= _forgone[key[0]] + eager:
            return None
        _forgone[key[0]] += eager
    _waiting[key] = wait - eager, kernels
    return kernels


def interpreting_pays(job: Job, kernels: Sequence[Kernel]) -> bool:
    factors = _factors(job)
    interpreted = _interpreting_time(job, kernels) * factors.interpreted
    return 0 < interpreted < _eager_time(job, kernels) * factors.eager


def compiling_pays(job: Job, kernels: Sequence[Kernel]) -> bool:
    """Whether the eager time of this job and those before it has reached the cost of compiling.

    Waiting for that keeps the total within twice the best; the interpreter brings it lower.
    """
    kind = _kind(job)
    _forgone[kind] += _eager_time(job, kernels) * _factors(job).eager
    if _build_time(job, kernels) > _forgone[kind]:
        return False
    if kernels:
        _forgone[kind] = 0.0
    return True


def never_compile(job: Job) -> None:
    _forgone[_kind(job)] = -math.inf


def _build_time(job: Job, kernels: Sequence[Kernel]) -> float:
    seconds = sum(kernel.build_time() for kernel in set(kernels)) if kernels else _TORCH_COMPILE
    return seconds * _factors(job).build


def _factors(job: Job) -> _Factors:
    return _Factors(eager=2, interpreted=8, build=3.7) if job.needs_gradient() else _Factors()


def _interpreting_time(job: Job, kernels: Sequence[Kernel]) -> float:
    """Zero if there is nothing that can be interpreted."""
    native = [kernel for kernel in kernels if kernel.interprets]
    size = len(job.state) * job.state.element_size()
    step = sum(_NUMPY_CALL * x.statements + _NUMPY_BYTE * size * x.operations for x in native)
    return step * job.grid.steps * job.repeats


def _eager_time(job: Job, kernels: Sequence[Kernel]) -> float:
    """The projections, and the user's own arithmetic as far as the kernels show it."""
    per_element = _EAGER_ELEMENT if job.state.device.type == "cpu" else _EAGER_ELEMENT / 30
    step = _weight(job) * (_EAGER_STEP + per_element * job.state.numel())
    step += (
        _EAGER_OPERATION * len(job.state) * sum(x.operations for x in kernels if not x.interprets)
    )
    return step * job.grid.steps * job.repeats + 0.8 * _interpreting_time(job, kernels)


def _weight(job: Job) -> int:
    return 1 + min(job.system.manifold.count, _MOST_PASSES)


def _kind(job: Job) -> tuple[Any, ...]:
    system = job.system
    sde, constraint = (
        getattr(system.equation.sde, "sde", system.equation.sde),
        system.manifold.source,
    )
    functions = [getattr(sde, name, None) for name in ("f", "g", "drift", "potential")]
    functions += [sde, getattr(constraint, "fn", None) or constraint]
    codes = (getattr(function, "__code__", type(function)) for function in functions)
    shape = job.state.shape[1], job.state.dtype, job.state.device, job.grid.per_path
    return *codes, system.method, getattr(sde, "training", None), *shape
