"""Every route gives eager torch's values and gradients, for programs of all fused operators.

For a long search with new programs, give it some minutes and a seed:

    DIFFERENTIAL_MINUTES=20 DIFFERENTIAL_SEED=1 pytest tests/compiler/tracing -k long_search -s
"""

import itertools
import os
import time
from collections import Counter

import pytest
from hypothesis import given, reject, seed, settings
from hypothesis import strategies as st
from support import METHODS, cpu_kernels

from torchsde_manifold import torch_internals
from torchsde_manifold.compiler import CannotFuseError, Fused
from torchsde_manifold.compiler.tracing.complex_numbers import COMPLEX_RULES
from torchsde_manifold.compiler.tracing.operators import EXACT_DECOMPOSITIONS, describe
from torchsde_manifold.compiler.tracing.tracer import Tracer

from .catalogue import ONLY_FLOAT32, OPERATIONS, PRIMITIVES
from .differential import Case, cases, compare, compare_solves, force, on_route

pytestmark = [cpu_kernels, pytest.mark.filterwarnings("ignore:The midpoint iteration")]
slow = pytest.mark.slow


def compare_unless_refused(case, route):
    """Some programs are refused, as when a small batch could be mistaken for another axis."""
    try:
        return compare([case], route)[0]
    except CannotFuseError:
        reject()


def alone(name, **options):
    return Case(((name, 0),), **options)


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_at_awkward_values(name):
    for inner_gradient in (False, True):
        case = alone(name, batch=128, inner_gradient=inner_gradient)
        assert compare([case], "arrays")[0] > 2 * case.batch


@pytest.mark.parametrize("name", ["maximum", "minimum", "pow"])
def test_an_infinite_slope_does_not_reach_an_argument_without_effect(name):
    assert compare([Case(((name, 0), ("acos", 0)), batch=37)], "arrays")[0] > 37


def test_an_integer_zero_is_never_negative():
    assert compare([Case((("integer arithmetic", 0), ("atan2", 0)), batch=37)], "arrays")[0] > 37


def test_the_catalogue_uses_every_rule_and_decomposition(monkeypatch):
    used, decompose = set(), torch_internals.decompose

    def noting(name, function):
        return lambda *args, **options: used.add(name) or function(*args, **options)

    rules = {name: noting(name, rule) for name, rule in Tracer.rules.items()}
    monkeypatch.setattr(Tracer, "rules", rules)
    for name, rule in COMPLEX_RULES.items():
        monkeypatch.setitem(COMPLEX_RULES, name, noting(f"complex {name}", rule))
    monkeypatch.setattr(
        torch_internals, "decompose", lambda f, *rest: noting(describe(f).name, decompose)(f, *rest)
    )
    for name in OPERATIONS:
        case = alone(name, batch=20, inner_gradient=True)

        def program(a, b, case=case, w=case.inputs()[2]):  # noqa: B008
            value = case.value(a, b, w)
            return [force(value, a) if case.inner_gradient else value]

        Fused(program, case.inputs()[:2])
    # The first only the solver asks, and the second is for float32.
    of_complex = (f"complex {name}" for name in COMPLEX_RULES.keys() - {"version", "cfloat"})
    assert {*rules, *EXACT_DECOMPOSITIONS, *of_complex} - used == set()


@pytest.mark.parametrize(
    ("route", "names"),
    [
        pytest.param("torch", OPERATIONS, marks=slow),
        ("c++", ["atan2", "std", "relu6", "fmod", "maximum", "counts"]),
        # All rules come down to these, which are all that a back end has to know.
        pytest.param("c++", PRIMITIVES, marks=slow),
        pytest.param("triton", PRIMITIVES, marks=slow),
    ],
    ids=["torch", "c++ at kinks", "c++", "triton"],
)
def test_operations_on_the_other_routes(route, names):
    names = sorted(set(names) - ONLY_FLOAT32)
    for start in range(0, len(names), 8):
        assert min(compare([alone(name) for name in names[start : start + 8]], route)) > 64


@pytest.mark.slow
@settings(max_examples=40)
@given(cases(), st.sampled_from(["arrays", "torch"]))
def test_programs(case, route):
    compare_unless_refused(case, route)


@slow
@pytest.mark.parametrize("route", ["c++", "triton"])
@settings(max_examples=6)
@given(case=cases(longest=2))
def test_programs_in_built_kernels(route, case):
    compare_unless_refused(case, route)


@settings(max_examples=4)
@given(case=cases(longest=2), method=st.sampled_from(METHODS), looks_up=st.booleans())
def test_whole_solves(case, method, looks_up, auto_interprets, routes):
    compare_solves(case, method, "auto", looks_up)
    assert routes()[-2:] == ["interpreted", "eager"]


@slow
@settings(max_examples=4)
@given(cases(longest=2), st.sampled_from(METHODS), st.booleans())
def test_whole_solves_in_built_kernels(case, method, looks_up):
    compare_solves(case, method, True, looks_up)


@pytest.mark.skipif("DIFFERENTIAL_MINUTES" not in os.environ, reason="it runs only on request")
def test_long_search(auto_interprets):
    end = time.monotonic() + 60 * float(os.environ["DIFFERENTIAL_MINUTES"])
    programs, numbers, failures = Counter(), Counter(), []
    shares = {"arrays": 150, "torch": 60, "c++": 2, "triton": 1}
    shares |= {"arrays solve": 12, "c++ solve": 1, "triton solve": 1}
    start = 10_000 * int(os.environ.get("DIFFERENTIAL_SEED", 0))
    for round_ in itertools.count(start):
        for route, count in shares.items():
            if round_ > start and time.monotonic() > end:
                break

            @seed(round_)
            # The first example is always the simplest. The first round is a short look at all.
            @settings(max_examples=1 + (count if round_ > start else 1), derandomize=False)
            @given(cases(), st.sampled_from(METHODS), st.booleans(), st.just(route))
            def check(case, method, looks_up, route):
                backend, _, is_solve = route.partition(" ")
                if not is_solve:
                    numbers[route] += compare_unless_refused(case, route)
                else:
                    with on_route(backend):
                        compiled = backend != "arrays" or "auto"
                        numbers[route] += compare_solves(case, method, compiled, looks_up)
                programs[route] += 1

            try:
                check()
            except Exception as error:  # Search on, to report all at the end.
                failures.append(error)
                print(error, *getattr(error, "__notes__", ()), flush=True)
        if time.monotonic() > end:
            break
    print(f"Programs: {dict(programs)}. Numbers compared: {dict(numbers)}.")
    assert not failures and min(numbers.values()) > 0
