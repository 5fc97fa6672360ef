"""What compile='auto' spends on tracing and building, counted in traces and builds."""

import pytest
import torch
from support import assert_close, cpu_kernels, on_sphere, solve, unit_sphere
from torch import nn

import torchsde_manifold as tm
from torchsde_manifold.compiler import CompilerError, kernels
from torchsde_manifold.compiler.backends.cpp import toolchain
from torchsde_manifold.compiler.backends.triton import toolchain as triton_toolchain
from torchsde_manifold.engine.routes import choice, costs
from torchsde_manifold.engine.step.system import System


@pytest.fixture(autouse=True)
def _nothing_known(monkeypatch):
    costs.forget()
    kernels._cache.clear()
    monkeypatch.setattr(choice, "_reported", set())
    monkeypatch.setattr(toolchain, "is_cached", lambda text: False)
    yield
    costs.forget()
    kernels._cache.clear()


@pytest.fixture
def traces(monkeypatch):
    """The name of each part of a step that is traced: 'derived' in a sketch, or else 'advance'."""
    seen = []

    def watch(name, method):
        def watched(system, state, *args, **options):
            if type(state) is not torch.Tensor:
                seen.append(name)
            return method(system, state, *args, **options)

        monkeypatch.setattr(System, name, watched)

    for name in ("advance", "derived"):
        watch(name, getattr(System, name))
    return seen


def auto(sde, y0, steps=15, **options):
    return solve(sde, y0, [0, steps / 1000], 1e-3, compiled="auto", **options)


def test_a_large_state_is_traced_only_after_enough_eager_work(traces, routes):
    sde, y0 = tm.Diffusion(tm.Sphere()), on_sphere(4, 200)
    auto(sde, y0)
    assert not traces
    for _ in range(35):
        auto(sde, y0)
    assert traces.count("advance") == 1 and set(routes()) == {"eager"}


@cpu_kernels
@pytest.mark.parametrize("size", [3, 120])
def test_a_plain_constraint_is_traced_whole_only_once(size, traces, monkeypatch):
    monkeypatch.setattr(choice, "_built", lambda *_: True)
    monkeypatch.setattr(costs, "tracing_pays", lambda job: True)
    sde = tm.Diffusion(lambda y: y.unflatten(1, (-1, 3)).square().sum(-1) - 1)
    y0 = on_sphere(5 * size // 3).view(5, size)
    for _ in range(2):
        auto(sde, y0.requires_grad_(), 1)  # With gradients, a kernel of any form runs unbuilt.
    assert traces == ["derived", "advance", "derived"]


@cpu_kernels
def test_traces_that_outlast_the_solve_are_given_up(monkeypatch, routes):
    clock = iter(range(1000))
    monkeypatch.setattr(choice.time, "thread_time", lambda: next(clock))
    for _ in range(6):
        auto(tm.Diffusion(tm.Sphere()), on_sphere(4))
    assert routes() == ["interpreted"] * 3 + ["eager"] * 3


@cpu_kernels
def test_a_wide_learnt_layer_is_left_to_torch(monkeypatch, routes, caplog):
    net = nn.Linear(128, 128)
    sde, y0 = tm.Diffusion(tm.Sphere(), lambda t, y: net(y)), on_sphere(5, 128)
    monkeypatch.setattr(choice, "_built", lambda *_: True)
    assert_close(*(solve(sde, y0, [0, 0.01], compiled=c).detach() for c in (True, False)))
    assert "each projection is one kernel" in caplog.text and "too large" in caplog.text


@cpu_kernels
@pytest.mark.slow
def test_a_training_loop_reaches_the_fused_route(routes, compilations):
    net = nn.Sequential(nn.Linear(3, 16), nn.Tanh(), nn.Linear(16, 3))
    sde, y0 = tm.Diffusion(tm.Sphere(), lambda t, y: net(y)), on_sphere(64)
    optimiser = torch.optim.SGD(net.parameters(), 0.01)
    for _ in range(80):
        optimiser.zero_grad()
        auto(sde, y0, 30)[-1, :, 0].mean().backward()
        optimiser.step()
    first = routes().index("fused")
    assert first > 0 and set(routes()[first:]) == {"fused"} and len(compilations) <= 3


def test_torch_compile_waits_for_minutes_of_eager_work(monkeypatch, routes):
    monkeypatch.setattr(torch, "compile", lambda *_, **__: pytest.fail)
    monkeypatch.setattr(costs, "_EAGER_STEP", 0.5)
    sde = tm.Diffusion(lambda y: unit_sphere(y.sort(1).values))
    for _ in range(10):
        auto(sde, on_sphere(4))
    assert set(routes()) == {"eager"}


@pytest.mark.parametrize("size", [3, 120])
def test_without_triton_there_is_one_warning_and_one_trace(size, monkeypatch, traces, routes):
    def missing():
        raise CompilerError("Triton cannot be imported")

    monkeypatch.setenv("TORCHSDE_MANIFOLD_BACKEND", "triton")
    monkeypatch.setattr(triton_toolchain, "import_triton", missing)
    sde, y0 = tm.Diffusion(tm.Sphere()), on_sphere(4, size)
    with pytest.warns(RuntimeWarning, match="Triton cannot be imported") as caught:
        with monkeypatch.context() as patch:
            patch.setattr(costs, "_EAGER_STEP", 10.0)
            auto(sde, y0)
        results = [auto(sde, y0) for _ in range(3)]
    assert len(caught) == 1 and set(routes()) == {"eager"} and traces.count("derived") == 1
    assert_close(results[-1], solve(sde, y0, [0, 0.015], 1e-3), 0)
