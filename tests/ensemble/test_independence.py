"""Paths that are kept together in one chunk may be coupled, and their functions may remember."""

import math

import numpy as np
import pytest
import torch
from ensembles import on_a_line, position
from support import assert_close, both_ways

import torchsde_manifold as tm

TOGETHER = {"paths": 200, "chunk_size": 200}
# A drift that draws anew at each call looks like a midpoint iteration that diverges.
pytestmark = pytest.mark.filterwarnings("ignore:The midpoint iteration diverged")


def mean_field(t, y):
    return 2.5 * y.mean(0).expand_as(y)


@pytest.mark.parametrize(
    "drift",
    [
        mean_field,
        lambda t, y: t * y.roll(1, 0),
        lambda t, y: y.detach().median().expand_as(y),
        lambda t, y: torch.randn(()).expand_as(y),
        lambda t, y: y.mean(0) + torch.randn_like(y),
        lambda t, y: y.mean(0) + y.new_tensor(np.random.normal(size=y.shape)),
        lambda t, y: torch.linspace(1, 2, 200)[:, None] * y.flip(0),
    ],
)
def test_coupled_paths_get_no_sampling_error(drift):
    run = on_a_line(position, drift, **TOGETHER)
    assert run.sampling_error["x"].isnan().all() and run.mean["x"].isfinite().all()
    assert "coupled" in repr(run)


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, y: -y,
        lambda t, y: -torch.linspace(1, 2, 200)[:, None] * y,
        lambda t, y: torch.randn_like(y),
        lambda t, y: y.new_tensor(np.random.normal(size=y.shape)),
    ],
)
def test_independent_paths_in_one_chunk_keep_their_sampling_error(drift):
    observables = {
        "x": position,
        "x²": lambda t, y: y[:, 0] ** 2,
        "centred": lambda t, y: y - y.mean(),
    }
    run = on_a_line(position, drift, observables=observables, **TOGETHER)
    assert_close(run.sampling_error["x"], ((run.mean["x²"] - run.mean["x"] ** 2) / 199).sqrt())
    assert run.sampling_error["centred"].isnan().all()


def test_merged_runs_of_coupled_paths_have_the_true_sampling_error():
    """The mean obeys dm = 2.5 m dt + dW / √200. Taking the paths as independent gives a fifth."""
    runs = [
        on_a_line(position, mean_field, ts=[0, 1], dt=0.25, seed=s, **TOGETHER) for s in range(16)
    ]
    error = tm.Run.merge(runs).sampling_error["x"][-1]
    assert_close(error, torch.stack([run.mean["x"][-1] for run in runs]).std() / 4)
    assert abs(error / math.sqrt(math.expm1(5) / 5 / 200 / 16) - 1) < 3 / math.sqrt(2 * 15)
    with pytest.raises(ValueError, match="coupled"):
        tm.Run.merge(
            [runs[0], on_a_line(position, mean_field, ts=[0, 1], dt=0.25, seed=99, chunk_size=300)]
        )


def rebinding():
    lowest = None

    def observable(t, y):
        nonlocal lowest
        lowest = y[:, 0].clone() if t == 0 else torch.minimum(lowest, y[:, 0])
        return lowest

    return observable


def never_reset():
    memory = {}

    def observable(t, y):
        memory["low"] = torch.minimum(memory.get("low", y[:, 0]), y[:, 0])
        return memory["low"]

    return observable


def in_place():
    lowest = torch.zeros(200)
    return lambda t, y: lowest[: len(y)].clamp_(max=y[:, 0]).clone()


def sticky():
    below = torch.zeros(200, dtype=torch.bool)
    return lambda t, y: below[: len(y)].logical_or_(y[:, 0] < -1).clone()


@pytest.mark.parametrize("make", [rebinding, never_reset, in_place, sticky])
def test_an_observable_with_memory_is_refused_where_it_would_be_wrong(make):
    for arguments in ({"extrapolate": True, **TOGETHER}, {"paths": 200, "chunk_size": 50}):
        with pytest.raises(ValueError, match=r"observable 'x'.*memory"):
            on_a_line(make(), **arguments)


@both_ways
@pytest.mark.parametrize("make", [rebinding, never_reset, in_place])
def test_an_observable_with_memory_works_in_one_chunk(make, compiled):
    seen = []
    on_a_line(lambda t, y: seen.append(y[:, 0].clone()) or y, **TOGETHER)
    lowest = torch.stack(seen[-3:]).cummin(0).values
    observable = make()
    run = on_a_line(observable, compiled=compiled, **TOGETHER)
    assert_close(run.mean["x"], lowest.mean(1))
    assert_close(run.sampling_error["x"], lowest.std(1) / 200**0.5)
    assert_close(observable(torch.ones(()), torch.ones(200, 1)), lowest[-1])


def test_an_observable_that_only_counts_its_calls_is_accepted():
    calls = []
    run = on_a_line(lambda t, y: calls.append(t) or y[:, 0], extrapolate=True, **TOGETHER)
    assert_close(run.mean["x"], on_a_line(position, extrapolate=True, paths=200).mean["x"])
