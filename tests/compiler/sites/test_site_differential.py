"""The differential test of the tracer, for kernels that loop over sites."""

from functools import partial

import pytest
from hypothesis import given, reject, settings
from support import cpu_kernels

from torchsde_manifold.compiler import CannotFuseError, kernels
from torchsde_manifold.compiler.tracing.sites import SiteTracer
from torchsde_manifold.compiler.tracing.tracer import Tracer

from ..tracing import differential
from ..tracing.catalogue import ONLY_FLOAT32, OPERATIONS, PRIMITIVES
from ..tracing.differential import Case, cases, compare

pytestmark = cpu_kernels


@pytest.fixture(autouse=True)
def _looped(monkeypatch):
    """With rows so long that a reduction becomes a tree."""
    monkeypatch.setattr(kernels, "Fused", partial(kernels.Fused, sites=True))
    monkeypatch.setattr(differential, "NARROW", 19)


def compare_unless_refused(case, route):
    try:
        compare([case], route)
    except CannotFuseError:
        reject()


def test_every_operator_has_a_looped_form():
    assert Tracer.rules.keys() <= SiteTracer.rules.keys()


@pytest.mark.slow
@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_at_awkward_values(name):
    for inner_gradient in (False, True):
        case = Case(((name, 0),), batch=40, inner_gradient=inner_gradient)
        assert compare([case], "arrays")[0] > 2 * case.batch


@pytest.mark.slow
@pytest.mark.parametrize(("route", "batch"), [("c++", 9), ("c++", 2), ("triton", 2)])
def test_the_primitives_in_built_kernels(route, batch):
    names = sorted(set(PRIMITIVES) - ONLY_FLOAT32)
    assert min(compare([Case(((name, 0),), batch=batch) for name in names], route)) > 19


@settings(max_examples=15)
@given(cases())
def test_programs(case):
    compare_unless_refused(case, "arrays")


@pytest.mark.slow
@settings(max_examples=6)
@given(cases(longest=3))
def test_programs_in_built_kernels(case):
    compare_unless_refused(case, "c++")
