"""Which route a solve takes, and that each gives the eager answer."""

import logging

import pytest
import torch
from support import (
    Increments,
    assert_close,
    cpu_kernels,
    on_sphere,
    run_python,
    solve,
    unit_sphere,
)
from torch import nn

import torchsde_manifold as tm
from torchsde_manifold.compiler.backends.cpp.kernel import NativeKernel
from torchsde_manifold.engine.routes import costs


@pytest.mark.slow
def test_plain_torch_compile_takes_what_cannot_be_fused(routes):
    scale = torch.ones(120)
    sde, y0 = (
        tm.Diffusion(lambda y: (scale * y * y).sort(1).values.sum(-1) - 1, sigma=0.1),
        on_sphere(4, 120),
    )
    for _ in range(2):
        assert_close(solve(sde, y0, compiled=True), solve(sde, y0))
        scale, y0 = 4 * scale, y0 / 2
    assert routes()[0] == "torch.compile"


@pytest.mark.slow
@cpu_kernels
def test_auto_compiles_only_when_it_pays(compilations, routes, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHSDE_MANIFOLD_CACHE", str(tmp_path))
    sde = tm.Diffusion(lambda y: (y * y + y**6).sum(-1) - 2, lambda t, y: y.flip(1).atan())
    y0 = torch.eye(3)[[0] * 100]
    solve(sde, y0, [0, 1], 0.01, compiled="auto")
    assert routes() == ["interpreted"] and not compilations
    for _ in range(40):
        solve(sde, y0, [0, 1], 0.01, compiled="auto")
    assert routes()[-1] == "fused" and len(compilations) == 1
    large = tm.Diffusion(lambda y: (y * y + y**8).sum(-1) - 2)
    solve(large, y0[:1].expand(100_000, 3), [0, 1], 0.01, compiled="auto")
    assert routes()[-1] == "fused"


@cpu_kernels
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("given_noise", [False, True])
@pytest.mark.parametrize(("batch", "steps"), [(1, 7), (700, 30), (9000, 3)])
def test_the_interpreter_gives_the_eager_answer(
    batch, steps, given_noise, dtype, routes, auto_interprets
):
    """The sizes cross its blocks of steps and of paths, and the long steps leave stragglers."""
    rates, y0 = torch.randn(batch, 3).to(dtype), torch.eye(3, dtype=dtype)[[0] * batch]
    sde = tm.Diffusion(tm.Spheroid(0.5), lambda t, y: rates * y.flip(1) * t.cos() + t)
    bm = Increments.random(steps, batch, 3, 0.02) if given_noise else None
    ts = [0, 0.02, 0.04, 0.02 * steps]
    interpreted, eager = (solve(sde, y0, ts, 0.02, compiled=c, bm=bm) for c in ("auto", False))
    assert_close(interpreted, eager, 1000 * torch.finfo(dtype).eps)
    assert routes() == ["interpreted", "eager"]


@cpu_kernels
def test_the_interpreter_observes_and_halves_steps(routes, auto_interprets):
    sde, observables = (
        tm.Diffusion(unit_sphere),
        {"x": lambda t, y: t * y[:, 0].acos(), "t": lambda t, y: t + 0 * y[:, 0]},
    )
    interpreted, eager = (
        tm.simulate(
            sde,
            torch.eye(3)[1],
            [0, 0.1, 0.2],
            observables,
            500,
            0.05,
            options={"compile": c},
            step_error=True,
            chunk_size=200,
        )
        for c in ("auto", False)
    )
    for name in observables:
        assert_close(interpreted.mean[name], eager.mean[name])
        assert_close(interpreted.step_error[name], eager.step_error[name])
    assert routes()[0] == "interpreted"


@cpu_kernels
@pytest.mark.parametrize("compiler", ["/no/such/compiler", "false"])
def test_without_a_working_compiler(compiler, monkeypatch, routes):
    monkeypatch.setenv("CXX", compiler)
    monkeypatch.setattr(costs, "compiling_pays", lambda *_: True)
    sde, y0 = tm.Diffusion(lambda y: (y * y + y**10).sum(-1) - 2), torch.eye(3)
    with pytest.warns(RuntimeWarning, match="Running without compilation") as caught:
        results = [solve(sde, y0, dt=0.01, compiled="auto") for _ in range(2)]
    assert len(caught) == 1 and routes() == ["interpreted"] * 2
    assert_close(results[1], solve(sde, y0, dt=0.01))
    with pytest.raises(RuntimeError, match="compiler"):
        solve(sde, y0, compiled=True)


@pytest.mark.slow
def test_small_first_call_loads_no_compiler_and_import_is_silent(tmp_path):
    result = run_python(
        """
        import sys, torch, torchsde
        import torchsde_manifold as tm
        sde = tm.Diffusion(lambda y: (y * y).sum(-1) - 1)
        torchsde.sdeint(sde, torch.eye(3)[[0] * 100], [0, 1], dt=0.01)
        assert not {"matplotlib", "sympy", "torch._dynamo", "torch._inductor"} & set(sys.modules)
        """,
        TORCHSDE_MANIFOLD_CACHE=str(tmp_path),
    )
    assert result.stdout + result.stderr == "" and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_many_eager_steps_with_gradients_hit_no_recursion_limit():
    y0 = torch.eye(2)[:1].requires_grad_()
    ys = solve(tm.Diffusion(tm.Sphere()), y0, [0, 1], 2e-4, "cep", projection_iterations=1)
    ys.sum().backward()
    assert y0.grad.isfinite().all()


def test_auto_does_not_trace_in_vain_on_every_call(routes):
    traces, counts = [], []

    def drift(t, y):
        if type(y) is not torch.Tensor:
            logging.getLogger("test").warning("traced")
        return torch.fft.fft(y).real

    logging.getLogger("test").addFilter(traces.append)
    for _ in range(3):
        solve(tm.Diffusion(unit_sphere, drift), torch.eye(3), [0, 0.15], 0.01, compiled="auto")
        counts.append(len(traces))
    assert counts[0] == counts[-1] > 0 and "fused" not in routes()


@pytest.mark.parametrize("compiled", ["auto", pytest.param(True, marks=pytest.mark.slow)])
def test_one_launch_takes_many_steps_with_gradients(compiled, request, monkeypatch):
    """The gradients of a weight, of per-path tensors, of the start and of the noise."""
    if compiled == "auto":
        request.getfixturevalue("auto_interprets")
    net, y0 = nn.Linear(3, 20), on_sphere(21).requires_grad_()
    rates, bm = torch.randn(21, 3, requires_grad=True), Increments.random(12, 21, 3, 0.01)
    inputs = [y0, rates, bm.increments.requires_grad_(), net.weight]
    sde = tm.Diffusion(unit_sphere, lambda t, y: rates * net(y).tanh()[:, 5:8] * t.cos())

    def results(mode):
        ys = solve(sde, y0, [0, 0.01, 0.05, 0.12], 0.01, compiled=mode, bm=bm)
        return ys.detach(), *torch.autograd.grad(ys.sin().sum(), inputs)

    expected, steps, run = results(False), [], NativeKernel.run
    monkeypatch.setattr(NativeKernel, "run", lambda *a: steps.append(len(a[1].slots)) or run(*a))
    for a, b in zip(results(compiled), expected, strict=True):
        assert_close(a, b, 1e-11)
    assert steps == [12, 12]
