"""Whole solves of many bodies: kernels that loop over sites give what eager torch gives."""

from functools import partial

import pytest
import torch
import torchsde
from support import SDE, Increments, assert_close, cpu_kernels, on_sphere, solve

import torchsde_manifold as tm
from torchsde_manifold.compiler import kernels
from torchsde_manifold.compiler.backends.cpp.sites import SiteKernel
from torchsde_manifold.compiler.backends.site_evaluator import SiteEvaluator
from torchsde_manifold.compiler.backends.triton import sites as triton_sites

slow = pytest.mark.slow
COUNT = 35
INDEX = torch.randperm(COUNT, generator=torch.Generator().manual_seed(0), device="cpu")


def spins(batch, count=COUNT):
    return on_sphere(batch * count).view(batch, count, 3)


def exchange(t, y):
    field = y.roll(1, 1) + y.roll(-1, 1)
    return (1 + t) * field - torch.linalg.cross(y, field)


def unit_lengths(y):
    return y.unflatten(1, (-1, 3)).square().sum(-1) - 1


def unit_bonds(y):
    return y.diff(dim=1).square().sum(-1) - 1


def ring():
    return tm.Diffusion(tm.Sphere(), exchange, sigma=0.5)


@pytest.fixture(autouse=True)
def looped(monkeypatch):
    """The site kernels that have run. Every test must run one."""
    seen = []
    monkeypatch.setattr(kernels, "_cache", type(kernels._cache)())
    for kind in (SiteKernel, triton_sites.SiteKernel):
        run = kind.run
        monkeypatch.setattr(kind, "run", lambda *a, run=run: seen.append(a[0]) or run(*a))
    yield seen
    assert seen


@pytest.fixture(params=["in torch", pytest.param("built", marks=slow)])
def engine(request, monkeypatch, looped):
    """The evaluator checks the trace without the seconds of a build."""
    if request.param == "in torch":

        def run(kernel, launch):
            looped.append(kernel)
            SiteEvaluator(kernel.program).run(launch)

        monkeypatch.setattr(SiteKernel, "run", run)
        monkeypatch.setattr(SiteKernel, "build", lambda kernel: None)
        monkeypatch.setattr(SiteKernel, "is_built", True)


def assert_same_paths(sde, y0, routes, tolerance=1e-11, ts=(0, 0.01, 0.035), **options):
    actual, expected = (solve(sde, y0, ts, 0.01, compiled=c, **options) for c in (True, False))
    assert routes()[-2:] == ["fused", "eager"]
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=0, equal_nan=True)
    return actual


def assert_same_gradients(function, learnables, routes):
    def results(compiled):
        outputs = function(compiled)
        outputs = outputs if isinstance(outputs, tuple) else (outputs,)
        loss = sum((x.flatten().sin() * torch.arange(x.numel()).cos()).sum() for x in outputs)
        return *outputs, *torch.autograd.grad(loss, learnables)

    actual = results(True)
    assert set(routes()) == {"fused"}
    for a, b in zip(actual, results(False), strict=True):
        assert_close(a, b.detach(), 1e-10, 1e-10)


@cpu_kernels
@pytest.mark.parametrize("method", ["cmp", "cep", "tmp", "crk"])
def test_every_method(method, engine, routes):
    assert_same_paths(ring(), spins(5), routes, method=method)


@cpu_kernels
@slow
@pytest.mark.parametrize("batch", [2, 9])
def test_single_precision(batch, routes):
    assert_same_paths(ring(), spins(batch).float(), routes, 2e-5, method="cep")


@cpu_kernels
def test_a_plain_function_of_a_flat_state(engine, routes):
    sde = tm.Diffusion(unit_lengths, lambda t, y: exchange(t, y.view(len(y), -1, 3)).flatten(1))
    assert_same_paths(sde, spins(3).flatten(1), routes)


@cpu_kernels
@pytest.mark.parametrize("kind", [pytest.param("built-in", marks=slow), "plain"])
def test_a_chain_of_few_paths(kind, engine, routes):
    built_in = tm.FixedDistances([(i, i + 1) for i in range(COUNT - 1)], 1.0)
    sde = tm.Diffusion(unit_bonds if kind == "plain" else built_in, sigma=0.3)
    assert_same_paths(sde, spins(4).cumsum(1), routes, method="cep")


@cpu_kernels
def test_neighbours_of_every_kind(engine, routes):
    def drift(t, y):
        links = y.diff(dim=1)
        field = torch.nn.functional.pad(links, (0, 0, 0, 1)).index_add(1, INDEX[1:], -links)
        field[:, :-2] += y[:, 2:]
        return field + torch.linalg.cross(y, y[:, INDEX]) + y.mean(1, keepdim=True)

    assert_same_paths(tm.Diffusion(tm.Sphere(), drift), spins(COUNT), routes, method="tmp")


@cpu_kernels
def test_a_complex_state(engine, routes):
    sde = tm.Diffusion(tm.Sphere(), lambda t, z: 1j * (z.roll(1, 1) + z.abs().square() * z))
    assert_same_paths(sde, torch.view_as_complex(on_sphere(5, 120).view(5, 60, 2)), routes)


@cpu_kernels
def test_a_field_that_is_looked_up_by_the_time(engine, routes):
    times, fields = torch.linspace(1e-4, 0.04, 9), torch.randn(10, COUNT, 3)
    sde = tm.Diffusion(tm.Sphere(), lambda t, y: fields[torch.searchsorted(times, t)] - y)
    assert_same_paths(sde, spins(5), routes)


@cpu_kernels
def test_each_path_has_its_own_times(engine, routes):
    ts = torch.tensor([0, 0.01, 0.03])[:, None] * torch.linspace(0.5, 1, 5)
    assert_same_paths(ring(), spins(5), routes, ts=ts)


@cpu_kernels
def test_ito_noise_backwards_in_time_with_a_given_brownian_motion(engine, routes):
    sde = tm.ConstrainedSDE(SDE(exchange, lambda t, y: y.cos() / 2, sde_type="ito"), tm.Sphere())
    assert_same_paths(sde, spins(5), routes, ts=[0.03, 0])
    assert_same_paths(sde, spins(5), routes, ts=[0, 0.03], bm=Increments.random(3, 5, 105, 0.01))


@cpu_kernels
@pytest.mark.parametrize("batch", [2, pytest.param(6, marks=slow)])
def test_a_path_fails_alone(batch, engine, routes):
    ends = torch.tensor([0.012] + [1.0] * (batch - 1))[:, None, None]
    drift = lambda t, y: torch.where(INDEX[:, None] == 7, (ends - t).sqrt(), y.roll(1, 1))  # noqa: E731
    sde, y0 = tm.Diffusion(tm.Sphere(), drift), spins(batch)
    with pytest.warns(RuntimeWarning, match=f"1 of {batch} paths failed"):
        ys = assert_same_paths(sde, y0, routes, on_failure="nan")
    assert ys[-1, 0].isnan().all() and ys[:, 1:].isfinite().all() and ys[1].isfinite().all()
    with pytest.raises(tm.ProjectionError):
        solve(sde, y0, [0, 0.035], 0.01, compiled=True)


@cpu_kernels
def test_long_steps_take_the_slow_way_to_the_manifold(engine, routes):
    sde = tm.Diffusion(lambda y: y.pow(4).sum(-1) - 1, sigma=2.5)
    y0 = torch.eye(3)[0].expand(6, COUNT, 3)
    assert_same_paths(sde, y0, routes, 1e-9, [0, 0.02], method="cep")


@cpu_kernels
@pytest.mark.parametrize("adjoint", [False, pytest.param(True, marks=slow)])
def test_gradients(adjoint, engine, routes):
    fields, rate = torch.nn.Parameter(torch.randn(COUNT, 3)), torch.nn.Parameter(torch.tensor(0.7))
    sde = tm.Diffusion(tm.Sphere(), lambda t, y: rate * exchange(t, y) + fields, sigma=0.5)
    sde.fields, sde.rate, y0 = fields, rate, spins(5).requires_grad_()
    paths = partial(solve, sde, y0, [0, 0.01, 0.03], 0.01, "cep", 1, adjoint=adjoint)
    assert_same_gradients(paths, [y0, fields, rate], routes)


@cpu_kernels
def test_logqp_and_its_gradient(engine, routes):
    rate, y0 = torch.tensor(0.7, requires_grad=True), spins(5)
    model = SDE(lambda t, y: rate * exchange(t, y), lambda t, y: 1 + y * y, sde_type="ito")
    model.h = lambda t, y: y.roll(1, 2)
    sde = tm.ConstrainedSDE(model, tm.Sphere())

    def paths(compiled):
        torch.manual_seed(1)
        how = {"method": "cep", "dt": 0.01, "logqp": True, "options": {"compile": compiled}}
        return torchsde.sdeint(sde, y0, [0, 0.01, 0.03], **how)

    assert_same_gradients(paths, [rate], routes)


@cpu_kernels
@pytest.mark.parametrize("stops", [False, True])
def test_simulate(stops, engine, routes):
    observables = {
        "bond": lambda t, y: (y * y.roll(1, 1)).sum(-1).mean(1),
        "memory": lambda t, y, y0: (y * y0).sum(-1)[:, :4],
    }
    until = (lambda t, y: y[:, :, 0].mean(1) - 0.992) if stops else None
    start = torch.eye(3)[0].expand(1, COUNT, 3)
    how = {"seed": 3, "chunk_size": 8, "until": until}
    fused, eager = (
        tm.simulate(ring(), start, [0, 0.02, 0.05], observables, 20, 0.01, "cep", c, **how)
        for c in ({"compile": True}, {"compile": False})
    )
    assert routes()[0] == "fused"
    for name in observables:
        assert_close(fused.mean[name], eager.mean[name])
        assert_close(fused.sampling_error[name], eager.sampling_error[name], 1e-10)


@cpu_kernels
@slow
def test_threads_share_the_sites_of_one_path(routes):
    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        assert_same_paths(ring(), spins(1, 30_001), routes, method="tmp")
    finally:
        torch.set_num_threads(threads)


@slow
def test_triton_gives_the_eager_paths(triton_backend, routes, monkeypatch, looped):
    """With room for one path at a time, and with fewer threads than sites."""
    monkeypatch.setattr(triton_sites, "_ROOM", 1)
    monkeypatch.setattr(triton_sites.toolchain, "_INTERPRETED_BLOCK", 16)
    assert_same_paths(ring(), spins(2), routes, ts=[0, 0.01, 0.02], method="cep")
    assert isinstance(looped[0], triton_sites.SiteKernel) and looped[0].is_built


@slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_triton_gives_the_eager_gradients(triton_backend, routes):
    fields, y0 = torch.randn(COUNT, 3, requires_grad=True), spins(1).requires_grad_()
    sde = tm.Diffusion(tm.Sphere(), lambda t, y: exchange(t, y) * fields)
    assert_same_gradients(partial(solve, sde, y0, [0, 0.01], 0.01, "tmp", 1), [y0, fields], routes)
