"""A trace leaves no mark on the user's objects, and code with a memory or dice is not fused."""

import collections
import cProfile
import itertools
import os
import queue
import random
import sys
import threading
import time
import types
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats
from support import SDE, assert_close, solve, unit_sphere
from torch import nn

import torchsde_manifold as tm
from torchsde_manifold.compiler.graph.nodes import CannotFuseError
from torchsde_manifold.compiler.kernels import Fused
from torchsde_manifold.compiler.tracing.purity import unchanged

calls = 0
settings = types.ModuleType("settings")


def in_a_global():
    global calls
    calls = 0

    def count():
        global calls
        calls += 1
        return calls

    return count


def in_a_closure():
    total = 0

    def count():
        nonlocal total
        total += 1
        return total

    return count


def in_a_hook():
    seen, layer = [], nn.Identity()
    layer.register_forward_hook(lambda module, args, output: seen.append(output))
    return lambda: layer(None) or len(seen)


def in_an_attribute(holder):
    holder.total = 0

    def count():
        holder.total += 1
        return holder.total

    return count


def in_another_module():
    settings.total = 0

    def count():
        settings.total += 1
        return settings.total

    return count


def in_an_item(container):
    def count():
        container[0] += 1
        return int(container[0])

    return count


class Slotted:
    __slots__ = ("total",)


class Loader:
    def __init__(self):
        self.streams = {"train": itertools.count()}

    def __call__(self):
        return next(self.streams["train"])


def from_a_generator():
    def numbers():
        for total in itertools.count():
            yield total + int(torch.ones(()))

    stream = numbers()
    return lambda: next(stream)


def from_a_queue():
    waiting = queue.Queue()
    for total in range(1000):
        waiting.put(total)
    return lambda: waiting.get_nowait()


def seeded(seed, draw):
    seed(0)
    return draw


def drawing(generator, draw):
    return lambda: draw(generator)


# Each makes a function that gives a new whole number at each call.
SOURCES = {
    "global": in_a_global,
    "closure": in_a_closure,
    "hook": in_a_hook,
    "module": lambda: in_an_attribute(nn.Module()),
    "namespace": lambda: in_an_attribute(types.SimpleNamespace()),
    "slot": lambda: in_an_attribute(Slotted()),
    "class": lambda: in_an_attribute(type("Counter", (), {})),
    "function": lambda: in_an_attribute(lambda: None),
    "python module": in_another_module,
    "list": lambda: in_an_item([0]),
    "dict": lambda: in_an_item(collections.Counter()),
    "deque": lambda: in_an_item(collections.deque([0])),
    "array": lambda: in_an_item(np.zeros(1)),
    "tensor": lambda: in_an_item(torch.zeros(1)),
    "generator": from_a_generator,
    "iterator in an attribute": Loader,
    "iterator in a partial": lambda: partial(next, itertools.count()),
    "iterator in a default": lambda: lambda stream=itertools.count(): next(stream),  # noqa: B008
    "iterator's method": lambda: iter(range(1000)).__next__,
    "queue": from_a_queue,
    "random": lambda: seeded(random.seed, lambda: random.randrange(99)),
    "numpy.random": lambda: seeded(np.random.seed, lambda: np.random.randint(99)),
    "scipy": lambda: seeded(np.random.seed, lambda: stats.randint.rvs(0, 99)),
    "Random": lambda: drawing(random.Random(0), lambda g: g.randrange(99)),
    "RandomState": lambda: drawing(np.random.RandomState(0), lambda g: g.randint(99)),
    "Generator": lambda: drawing(np.random.default_rng(0), lambda g: g.integers(99)),
    "torch.Generator": lambda: drawing(
        torch.Generator().manual_seed(0),
        lambda g: int(torch.randint(99, (), generator=g, device="cpu")),
    ),
}


def trace(function, *owners):
    with unchanged(function, *owners):
        return Fused(lambda y: [function(y)], [torch.ones(2, 3)])


def branching_on(source):
    return lambda y: y if source() > 1000 else -y


@pytest.fixture
def in_company():
    """Another thread that runs code of this file, so that changes must be attributed."""
    stop = threading.Event()
    thread = threading.Thread(target=lambda: stop.wait())
    thread.start()
    yield
    stop.set()
    thread.join()


@pytest.mark.parametrize("alone", [True, False], ids=["alone", "in company"])
@pytest.mark.parametrize("name", SOURCES)
def test_a_source_of_new_values_is_refused_and_left_as_it_was(name, alone, request):
    if not alone:
        request.getfixturevalue("in_company")
    source = SOURCES[name]()
    expected = [source() for _ in range(4)]
    source = SOURCES[name]()
    with pytest.raises(CannotFuseError):
        trace(branching_on(source))
    assert [source() for _ in range(4)] == expected
    assert sys.getprofile() is None


@pytest.mark.parametrize(
    "source",
    [
        lambda: time.time() % 1,
        lambda: os.urandom(1)[0],
        lambda: np.random.default_rng().random(),
        lambda: random.SystemRandom().random(),
    ],
)
def test_clocks_and_fresh_generators_are_refused(source):
    with pytest.raises(CannotFuseError, match="clock"):
        trace(branching_on(source))


@pytest.mark.filterwarnings("ignore:The midpoint iteration")  # It cannot settle on such drifts.
@pytest.mark.parametrize("name", ["hook", "generator", "random", "Generator"])
def test_a_solve_with_such_a_source_gives_the_eager_answer(name, auto_interprets):
    def run(compiled):
        source = SOURCES[name]()
        sde = tm.Diffusion(tm.Sphere(), lambda t, y: y.flip(1) * (source() % 3 > 0))
        return solve(sde, torch.eye(3), compiled=compiled), source()

    (ys, following), (expected, expected_following) = run("auto"), run(False)
    assert_close(ys, expected)
    assert following == expected_following


class Remembering(SDE):
    def __init__(self):
        super().__init__(self.drift, previous=None, constraint=unit_sphere)

    def drift(self, t, y):
        previous, self.previous = self.previous, y
        return y if previous is None else previous.flip(1)


def test_an_equation_that_keeps_the_state_gives_the_eager_answer(auto_interprets):
    assert_close(*(solve(Remembering(), torch.eye(3), compiled=c) for c in ("auto", False)))


class Trainer:
    """Its drift uses none of what its training does."""

    def __init__(self):
        self.batches, self.dice = itertools.count(), np.random.default_rng(0)
        self.time, self.losses = 2.5, []

    def __call__(self, y):
        return self.time * y

    def train(self):
        self.time = time.time()
        self.losses.append(next(self.batches) + self.dice.random())


def test_iterators_and_generators_that_the_code_does_not_use_are_no_obstacle():
    assert_close(trace(Trainer())(torch.ones(2, 3))[0], 2.5)


def test_an_iterator_is_safe_under_a_profiler():
    source = from_a_generator()
    with cProfile.Profile(), pytest.raises(CannotFuseError, match="iterator"):
        trace(branching_on(source))
    assert source() == 1


def test_what_another_thread_does_during_a_trace_is_kept():
    trainer, count, requests = Trainer(), in_a_global(), threading.Barrier(2, timeout=60)

    def work():
        requests.wait()
        trainer.train()
        count()
        requests.wait()

    def function(y):
        requests.wait()
        requests.wait()
        return trainer(y) * calls + len(trainer.losses)

    thread = threading.Thread(target=work)
    thread.start()
    with pytest.raises(CannotFuseError, match=r"changes|random"):
        trace(function)
    thread.join()
    assert trainer.time > 2.5 and len(trainer.losses) == calls == 1
    assert trainer.dice.random() == np.random.default_rng(0).random(2)[1]


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("wrap", [nn.utils.weight_norm, nn.utils.parametrizations.weight_norm])
@pytest.mark.parametrize("width", [3, 20])
def test_weight_norm_is_fused(wrap, width, auto_interprets, routes):
    net = nn.Sequential(wrap(nn.Linear(3, width)), nn.Tanh(), wrap(nn.Linear(width, 3)))
    sde, optimiser = (
        tm.Diffusion(unit_sphere, lambda t, y: net(y)),
        torch.optim.SGD(net.parameters()),
    )

    def results(compiled):
        ys = solve(sde, torch.eye(3), compiled=compiled)
        return ys, *torch.autograd.grad(ys.sum(), [*net.parameters()])

    for _ in range(2):
        for parameter, a, b in zip(
            [None, *net.parameters()], results("auto"), results(False), strict=True
        ):
            assert_close(a, b.detach())
            if parameter is not None:
                parameter.grad = a
        optimiser.step()
    assert routes() == ["interpreted", "eager"] * 2
