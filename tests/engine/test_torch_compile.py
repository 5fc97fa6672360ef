"""The route through `torch.compile`, for constraints that have no kernel."""

import pytest
import torch
from support import assert_close, on_sphere, solve

import torchsde_manifold as tm
from torchsde_manifold.engine.routes import torch_compile

pytestmark = pytest.mark.slow


def hard_to_fuse(y):
    return y.sort(1).values.square().sum(1) - 1


@pytest.fixture
def use_backend(monkeypatch):
    """Replaces Inductor, whose builds take many seconds."""
    real = torch.compile

    def use(backend):
        monkeypatch.setattr(torch, "compile", lambda f, **_: real(f, backend=backend))

    torch_compile._compiled.cache_clear()
    yield use
    torch_compile._compiled.cache_clear()
    torch.compiler.reset()


def test_every_equation_of_a_process_is_compiled(use_backend, monkeypatch, routes):
    calls = []
    use_backend(lambda graph, _: lambda *args: calls.append(1) or graph(*args))
    monkeypatch.setattr(torch_compile, "_MOST_VARIANTS", 2)
    for scale in range(1, 11):
        constraint = eval(f"lambda y: {scale}.5 * hard_to_fuse(y)")
        calls.clear()
        solve(tm.Diffusion(constraint), on_sphere(4), [0, 0.01], method="tmp", compiled=True)
        assert calls, scale
    assert set(routes()) == {"torch.compile"}


def test_the_adjoint_follows_sdeint(monkeypatch, tmp_path, routes):
    """Inductor lets a backward pass overwrite what it saved, but the adjoint retains its graph."""
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    net, y0 = torch.nn.Linear(3, 3), on_sphere(8)
    sde = tm.Diffusion(hard_to_fuse, lambda t, y: net(y))
    sde.net = net

    def gradient(compiled, adjoint):
        ys = solve(sde, y0, [0, 0.02], 0.01, "tmp", compiled=compiled, adjoint=adjoint)
        return torch.autograd.grad(ys[-1, :, 0].sum(), net.weight)[0]

    expected = gradient(False, False)
    for adjoint in (False, True):
        assert_close(gradient(True, adjoint), expected)
    assert routes()[1:] == ["torch.compile"] * 3
