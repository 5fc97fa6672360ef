"""Rough costs, in seconds, by which compile='auto' chooses. They never decide a result.

An outlay, such as a trace or a build, waits until the eager work on that kind of equation has
reached its price. That keeps the total within a small multiple of the best, whatever follows.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ...compiler import Kernel
from ..job import Job

_EAGER_STEP = 1e-3
_EAGER_ELEMENT = 6e-8
_EAGER_OPERATION = 2e-9
_DEVICE_SPEEDUP = 30
_NUMPY_CALL = 6e-7
_NUMPY_BYTE = 1.4e-10
# Every call that uses a kernel traces the user's functions.
_TRACE_IN_EAGER_STEPS = 12
# The first also traces a whole step. For a small state the interpreter repays that at once.
_LARGEST_INTERPRETED, _FIRST_TRACE_PER_COORDINATE, _LONGEST_FIRST_TRACE = 15, 0.02, 1.0
# It takes up to a minute, and then saves only a part of the projections' time.
_TORCH_COMPILE = 5 * 60.0
# Many constraints mostly have a structure, and then share a few backward passes.
_MOST_PASSES = 6
# An outlay that led nowhere is repeated only after so many times as much eager work.
_PATIENCE = 30


@dataclass
class _Account:
    """Of one kind of equation.

    Attributes:
        forgone: The eager time of its solves since the last build, less the debt of a failed one.
        is_traced: Whether a whole step has been traced.
        slow_traces: How many calls in a row have traced for longer than they would run eagerly.
        pause: The eager time that must pass after those, before the next trace.
    """

    forgone: float = 0.0
    is_traced: bool = False
    slow_traces: int = 0
    pause: float = 0.0


class _Factors(NamedTuple):
    """By how much a backward pass multiplies each cost."""

    eager: float = 1
    interpreted: float = 1
    build: float = 1


_accounts: defaultdict[Hashable, _Account] = defaultdict(_Account)
# By kind of equation and route: the eager time until it is traced again, and its kernels if any.
_waiting: dict[Hashable, tuple[float, Sequence[Kernel]]] = {}


def forget() -> None:
    _accounts.clear()
    _waiting.clear()


def tracing_pays(job: Job) -> bool:
    if _forward_time(job, ()) < _TRACE_IN_EAGER_STEPS * _EAGER_STEP * _weight(job):
        return False
    account, eager, size = _account(job), _eager_time(job, ()), job.state.shape[1]
    if account.pause > eager:
        account.pause -= eager
        return False
    price = min(_LONGEST_FIRST_TRACE, _FIRST_TRACE_PER_COORDINATE * size)
    if account.is_traced or size <= _LARGEST_INTERPRETED or account.forgone + eager >= price:
        return True
    account.forgone += eager
    return False


def note_trace(job: Job, seconds: float, kernels: Sequence[Kernel]) -> None:
    """Note a trace whose route is taken. Code that keeps changing is traced whole at each call."""
    account = _account(job)
    account.is_traced = True
    is_slow = job.system.options.compile is not True and seconds > _eager_time(job, kernels)
    account.slow_traces = account.slow_traces + 1 if is_slow else 0
    account.pause = _PATIENCE * seconds if account.slow_traces > 2 else 0.0


def postpone(job: Job, route: Hashable, seconds: float, kernels: Sequence[Kernel] = ()) -> None:
    """Note that a trace of so many seconds gave no route, or `kernels` that do not pay yet."""
    _account(job).is_traced = True
    _waiting[_kind(job), route] = _PATIENCE * seconds, kernels


def postponed(job: Job, route: Hashable) -> Sequence[Kernel] | None:
    """What `postpone` was given, unless by now another trace is worth its time."""
    key, account = (_kind(job), route), _account(job)
    wait, kernels = _waiting.pop(key, (0.0, ()))
    eager = _eager_time(job, kernels)
    if wait <= eager:
        return None
    if kernels:
        if interpreting_pays(job, kernels) or _is_affordable(job, kernels, account.forgone + eager):
            return None
        account.forgone += eager
    _waiting[key] = wait - eager, kernels
    return kernels


def interpreting_pays(job: Job, kernels: Sequence[Kernel]) -> bool:
    interpreted = _interpreting_time(job, kernels) * _factors(job).interpreted
    return 0 < interpreted < _eager_time(job, kernels)


def compiling_pays(job: Job, kernels: Sequence[Kernel]) -> bool:
    """Whether the eager time of this job and those before it has reached the cost of compiling."""
    account = _account(job)
    account.forgone += _eager_time(job, kernels)
    if not _is_affordable(job, kernels, account.forgone):
        return False
    if kernels:
        account.forgone = min(account.forgone, 0.0)
    return True


def note_failure(job: Job, seconds: float) -> None:
    """Note that a build failed after so many seconds."""
    _account(job).forgone = -_PATIENCE * max(seconds, _LONGEST_FIRST_TRACE)


def _is_affordable(job: Job, kernels: Sequence[Kernel], budget: float) -> bool:
    if not kernels:
        return budget >= _TORCH_COMPILE
    unbuilt = {kernel for kernel in kernels if not kernel.is_built}
    return not unbuilt or sum(x.build_time() for x in unbuilt) * _factors(job).build <= budget


def _factors(job: Job) -> _Factors:
    return _Factors(eager=2, interpreted=8, build=3.7) if job.needs_gradient() else _Factors()


def _interpreting_time(job: Job, kernels: Sequence[Kernel]) -> float:
    """Zero if there is nothing that can be interpreted."""
    native = [kernel for kernel in kernels if kernel.interprets]
    size = len(job.state) * job.state.element_size()
    step = sum(_NUMPY_CALL * x.statements + _NUMPY_BYTE * size * x.operations for x in native)
    return step * job.grid.steps * job.repeats


def _eager_time(job: Job, kernels: Sequence[Kernel]) -> float:
    return _forward_time(job, kernels) * _factors(job).eager


def _forward_time(job: Job, kernels: Sequence[Kernel]) -> float:
    """The projections, and the user's own arithmetic as far as the kernels show it."""
    arithmetic = _weight(job) * _EAGER_ELEMENT * job.state.numel()
    operations = sum(x.operations for x in kernels if not x.interprets)
    arithmetic += _EAGER_OPERATION * len(job.state) * operations
    step = _weight(job) * _EAGER_STEP + arithmetic / (1 if job.state.is_cpu else _DEVICE_SPEEDUP)
    return step * job.grid.steps * job.repeats + 0.8 * _interpreting_time(job, kernels)


def _weight(job: Job) -> int:
    return 1 + min(job.system.manifold.count, _MOST_PASSES)


def _account(job: Job) -> _Account:
    return _accounts[_kind(job)]


def _kind(job: Job) -> tuple[Any, ...]:
    system = job.system
    sde = getattr(system.equation.sde, "sde", system.equation.sde)
    functions = [getattr(sde, name, None) for name in ("f", "g", "drift", "potential")]
    modes = system.method, getattr(sde, "training", None), job.needs_gradient(), job.grid.per_path
    return *map(_code, (*functions, sde)), *modes, *kind_of_constraint(job)


def kind_of_constraint(job: Job) -> tuple[Any, ...]:
    """Equal for constraints that are likely to compile alike."""
    source, state = job.system.manifold.source, job.state
    return _code(getattr(source, "fn", None) or source), state.shape[1], state.dtype, state.device


def _code(function: Any) -> Any:
    return getattr(function, "__code__", type(function))
