"""What each back end must do besides its arithmetic."""

import torch
from support import (
    assert_close,
    cpu_kernels,
    on_sphere,
    solve,
)

import torchsde_manifold as tm
from torchsde_manifold.compiler import kernels
from torchsde_manifold.compiler.backends.cpp import toolchain
from torchsde_manifold.compiler.tracing import values
from torchsde_manifold.engine.routes import choice as routes_module


@cpu_kernels
def test_the_route_for_other_devices_works_on_the_cpu(monkeypatch, routes):
    """One tensor per coordinate through `torch.compile`, as a GPU gets it."""
    for module in (kernels, routes_module, values):
        monkeypatch.setattr(module, "runs_natively", lambda device: False)
    gain, y0 = torch.tensor(0.5, requires_grad=True), on_sphere(5, 2)
    sde = tm.Diffusion(tm.Sphere(), lambda t, y: gain * y.flip(1))
    eager, compiled = (solve(sde, y0, method="cep", compiled=c) for c in (False, True))
    assert_close(compiled, eager)
    assert_close(*(torch.autograd.grad(ys.sum(), gain)[0] for ys in (compiled, eager)))
    assert routes() == ["eager", "fused"]


@cpu_kernels
def test_a_damaged_cache_entry_is_rebuilt():
    text = 'extern "C" int answer() { return 42; }'
    toolchain._library_path(text, toolchain.find_compiler()).write_bytes(b"not a library")
    assert toolchain.load(text).answer() == 42
