"""Triton's kernels against eager torch: on the GPU if there is one, or else in its interpreter."""

import json
import math
import shutil
import sys
from pathlib import Path

import pytest
import torch
import torchsde
from support import SDE, Increments, assert_close, on_sphere, run_python, solve
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torchsde_manifold as tm
from torchsde_manifold.compiler import kernels
from torchsde_manifold.compiler.backends.triton import formulas, kernel, toolchain
from torchsde_manifold.engine.routes import costs

pytestmark = pytest.mark.usefixtures("triton_backend")

DTYPES = [torch.float32, torch.float64]
TOLERANCE = {torch.float32: 2e-5, torch.float64: 1e-11}


@pytest.fixture(autouse=True)
def _new_kernels(monkeypatch):
    monkeypatch.setattr(kernels, "_cache", type(kernels._cache)())


@pytest.fixture
def launches(monkeypatch):
    """The number of programs, paths and steps of each launch but the one that builds."""
    seen, launch = [], toolchain.Functions.launch

    def counted(self, name, programs, block, arguments):
        if name == "advance" and arguments[5:7] != [1, 1]:
            seen.append((programs, *arguments[5:7]))
        launch(self, name, programs, block, arguments)

    monkeypatch.setattr(toolchain.Functions, "launch", counted)
    return seen


@pytest.fixture
def auto_compiles(monkeypatch):
    for choice in ("tracing", "compiling"):
        monkeypatch.setattr(costs, f"{choice}_pays", lambda *_: True)


def assert_same_gradients(function, learnables, tolerance):
    def results(compiled):
        ys = function(compiled)
        weights = torch.linspace(1, 2, ys.numel(), dtype=ys.dtype).view_as(ys)
        return ys, *torch.autograd.grad(ys, learnables, weights)

    for actual, expected in zip(results(True), results(False), strict=True):
        assert_close(actual, expected.detach(), tolerance * float(expected.detach().abs().max()))


@pytest.mark.parametrize("dtype", DTYPES)
def test_one_launch_gives_the_eager_paths_of_a_seed(dtype, launches, monkeypatch):
    monkeypatch.setattr(toolchain, "_INTERPRETED_BLOCK", 32)
    sde = tm.Diffusion(tm.Sphere(), lambda t, y: (t + 0.1) * y.roll(1, 1), sigma=0.7)
    y0, ts = on_sphere(37).to(dtype), [0, 0.1, 0.22]
    assert_close(solve(sde, y0, ts, compiled=True), solve(sde, y0, ts), TOLERANCE[dtype])
    assert [launch[1:] for launch in launches] == [(8, 2), (37, 5)]  # The trial, and the solve.


def test_a_given_brownian_motion_drives_the_kernel(launches):
    sde, y0, bm = tm.Diffusion(tm.Sphere()), on_sphere(1), Increments.random(4, 1, 3, 0.05)
    assert_close(*(solve(sde, y0, method="cep", bm=bm, compiled=c) for c in (True, False)))
    assert launches


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"method": "crk"},
        {"adjoint": True},
        {"logqp": True},
        {"ts": [0.1, 0.03, 0]},
        {"ts": [[0.0] * 5, [0.02, 0.04, 0.06, 0.08, 0.1]]},
        {"options": {"on_failure": "nan"}},
    ],
    ids=["crk", "adjoint", "logqp", "decreasing", "own times", "masked"],
)
def test_features_give_eager_values_and_gradients(settings, launches):
    gain, y0 = nn.Parameter(torch.tensor([0.3, 0.1, 0.7])), on_sphere(5).requires_grad_()
    sde = SDE(
        lambda t, y: gain * y.roll(1, 1) * t.cos(),
        lambda t, y: 0.3 + 0.1 * (gain * y).sin(),
        sde_type="ito",
        h=lambda t, y: y.flip(1),
        constraint=tm.Sphere(),
        gain=gain,
    )

    def results(compiled):
        torch.manual_seed(1)
        given = {"ts": [0, 0.1], "method": "cep", **settings}
        given["ts"] = torch.tensor(given["ts"])
        given["options"] = {"compile": compiled, **given.get("options", {})}
        integrate = torchsde.sdeint_adjoint if given.pop("adjoint", False) else torchsde.sdeint
        found = integrate(sde, y0, dt=0.05, **given)
        return torch.cat([x.flatten() for x in (found if "logqp" in given else [found])])

    assert_same_gradients(results, [y0, gain], 1e-11)
    assert launches


@pytest.mark.slow
def test_a_path_fails_alone(launches):
    sde = tm.Diffusion(
        tm.Sphere(), lambda t, y: (y[:, :1] + 0.95).sqrt() * y.roll(1, 1), sigma=0.01
    )
    y0 = torch.tensor([[1.0, 0, 0], [-1, 0, 0], [0, 1, 0]])
    with pytest.raises(tm.ProjectionError) as caught:
        solve(sde, y0, (0, 0.1), method="cep", compiled=True)
    assert caught.value.indices == [1] and launches
    with pytest.warns(RuntimeWarning):
        compiled, eager = (
            solve(sde, y0, (0, 0.1), method="cep", compiled=c, on_failure="nan")
            for c in (True, False)
        )
    assert compiled[-1].isnan().all(1).tolist() == [False, True, False]
    assert_close(compiled[:, ::2], eager[:, ::2])


def test_gradients_pass_through_the_loops_of_stragglers(launches, monkeypatch):
    """Long steps on a quartic need Newton's loops, and two blocks take turns with one tape."""
    monkeypatch.setattr(toolchain, "_INTERPRETED_BLOCK", 16)
    monkeypatch.setattr(kernel, "_ROOM", 1)
    size, gain = (torch.tensor(x, requires_grad=True) for x in (1.0, 0.5))
    sde = SDE(lambda t, y: gain * y.flip(1), constraint=lambda y: y.pow(4).sum(1) - size)
    y0 = torch.tensor([1.0, 0]).repeat(19, 1)
    bm = Increments(torch.linspace(-3, 3, 19)[None, :, None].expand(1, 19, 2), 0.1)
    options = {"method": "cep", "bm": bm, "drift_correction": False}
    assert_same_gradients(
        lambda c: solve(sde, y0, (0, 0.1), 0.1, compiled=c, **options), [size, gain], 1e-9
    )
    assert (1, 19, 1) in launches
    unfinished = solve(sde, y0, (0, 0.1), 0.1, projection_iterations=3, **options)
    assert sde.constraint(unfinished[-1]).abs().max() > 1


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_layers_of_awkward_widths_train(dtype, launches, routes):
    hidden = nn.Linear(3, 20), nn.Softplus(), nn.Linear(20, 33), nn.LayerNorm(33), nn.Tanh()
    net, gate = (
        nn.Sequential(*hidden, nn.Linear(33, 3)),
        nn.Sequential(nn.Linear(1, 17), nn.Linear(17, 1)),
    )
    learnables = [*net.to(dtype).parameters(), *gate.to(dtype).parameters()]
    sde = tm.Diffusion(tm.Unconstrained(), lambda t, y: net(y) * gate(y[:, :1]))
    y0 = torch.randn(21, 3, dtype=dtype, requires_grad=True)
    assert_same_gradients(
        lambda c: solve(sde, y0, (0, 0.1), method="cep", compiled=c),
        [y0, *learnables],
        TOLERANCE[dtype],
    )
    assert routes()[0] == "fused" and launches


def test_a_wide_network_is_left_to_torch(launches, routes):
    net = nn.Sequential(nn.Linear(3, 256), nn.Tanh(), nn.Linear(256, 3))
    sde, y0 = tm.Diffusion(tm.Sphere(), lambda t, y: net(y)), on_sphere(5)
    assert_same_gradients(
        lambda c: solve(sde, y0, (0, 0.05), method="cep", compiled=c), [*net.parameters()], 1e-11
    )
    assert routes()[0] == "fused geometry" and launches


def test_auto_gives_dynamo_no_unrolled_network(auto_compiles, monkeypatch, routes):
    monkeypatch.setattr(torch, "compile", lambda *_, **__: pytest.fail("Dynamo was called"))
    texts = []
    monkeypatch.setattr(kernel.TritonKernel, "build", lambda self: texts.append(self.source.text))
    monkeypatch.setattr(kernel.TritonKernel, "_try", lambda *_: None)
    for width in (32, 64):
        hidden = nn.Linear(3, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
        net = nn.Sequential(*hidden, nn.Linear(width, 3))
        sde = tm.Diffusion(tm.Sphere(), lambda t, y, net=net: net(y))
        solve(sde, on_sphere(5), (0, 0.05), compiled="auto")
    assert routes() == ["interpreted"] * 2  # As the fused route is called while it is not built.
    assert [text.count("tl.dot(") for text in texts] == [12, 12]  # Three layers, four evaluations.
    assert texts[1].count("\n") < texts[0].count("\n") + 10 < 1000


def test_simulate_stops_paths_inside_the_kernel(launches):
    observables = {"y": lambda t, y: y, "time": lambda t, y, stopped_at: stopped_at.minimum(t)}
    sde, y0 = tm.Diffusion(tm.Sphere()), torch.eye(3)[0]
    more = {"seed": 2**40 + 3, "until": lambda t, y: y[:, 0] - 0.97}
    compiled, eager = (
        tm.simulate(sde, y0, [0, 0.02, 0.04], observables, 131, 0.01, "cep", {"compile": c}, **more)
        for c in (True, False)
    )
    assert 0.01 < eager.mean["time"][-1] < 0.039 and launches
    for name in observables:
        assert_close(compiled.mean[name], eager.mean[name])


@pytest.mark.slow
def test_simulate_observes_inside_the_kernel(launches):
    observables = {"x": lambda t, y: y[:, 0] * t, "above": lambda t, y: (y[:, 1] > 0) & (t > 0.07)}
    sde, y0 = tm.Diffusion(tm.Sphere()), torch.eye(3)[0]
    compiled, eager = (
        tm.simulate(sde, y0, [0, 0.05, 0.1], observables, 90, 0.05, "cep", {"compile": c}, **more)
        for c in (True, False)
        for more in [{"seed": 3, "chunk_size": 50, "extrapolate": True}]
    )
    for name in observables:
        assert_close(compiled.mean[name], eager.mean[name])
        assert_close(compiled.sampling_error[name], eager.sampling_error[name])
    assert launches


@pytest.mark.parametrize("dtype", DTYPES)
def test_numbers_keep_their_precision_and_their_special_values(dtype, launches):
    def function(y, t):
        near = (y / 3 + 0.1).sqrt() * (t / 7).exp()
        return [near, -y * 0.7, 1 / -y, y.clamp(max=math.inf), y.maximum(y.flip(1)), y.round()]

    y = torch.tensor([[0, 2.5], [math.nan, 1], [math.inf, -0.0]], dtype=dtype)
    t = torch.tensor(0.3, dtype=dtype)
    with torch.no_grad():
        actual = kernels.Fused(function, [y, t])(y, t)
    rtol = 4 * torch.finfo(dtype).eps
    torch.testing.assert_close([*actual], function(y, t), rtol=rtol, atol=0, equal_nan=True)
    assert launches


def test_a_kernel_that_disagrees_with_torch_is_not_used(monkeypatch, auto_compiles, routes):
    monkeypatch.setitem(formulas._PATTERNS, "sub", "{0} - 1.001 * {1}")
    sde, y0 = tm.Diffusion(tm.Sphere()), on_sphere(5)
    expected = solve(sde, y0, method="tmp")
    with pytest.warns(RuntimeWarning, match="a Triton kernel disagrees with torch"):
        for _ in range(2):
            assert_close(solve(sde, y0, method="tmp", compiled="auto"), expected)
    assert routes()[-1] == "eager"


def test_rounding_that_decides_a_result_is_no_disagreement(monkeypatch):
    """The sign of a constraint's residual depends on how a machine rounds."""
    monkeypatch.setitem(formulas._PATTERNS, "mul", "{0} * {1} + {0} * {1} * 3e-16")
    y = on_sphere(8)
    fused = kernels.Fused(lambda y: [((y * y).sum(1, keepdim=True) - 1).sign()], [y])
    assert not torch.equal(fused(y)[0], ((y * y).sum(1, keepdim=True) - 1).sign())
    assert fused.kernel.is_built


def test_a_cpu_with_coarse_matrix_products_raises_no_false_alarm():
    class Bfloat16(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if func is torch.ops.aten.mm.default and args[0].dtype == torch.float32:
                args = [x.bfloat16().float() for x in args]
            return func(*args, **(kwargs or {}))

    net, y = nn.Linear(32, 32).float().requires_grad_(False), torch.randn(8, 32).float()
    fused = kernels.Fused(lambda y: [net(y)], [y])
    with Bfloat16():
        (actual,) = fused(y)
    assert fused.kernel.is_built
    assert_close(actual, net(y), 1e-5)


@pytest.mark.parametrize("fault", ["cannot be imported", "failed with"])
def test_auto_runs_eagerly_with_one_warning(fault, monkeypatch, auto_compiles, routes):
    if fault == "cannot be imported":
        monkeypatch.setitem(sys.modules, "triton", None)
    else:
        monkeypatch.setitem(formulas._PATTERNS, "mul", "tl.missing({0}, {1})")
    sde, y0 = tm.Diffusion(tm.Sphere()), on_sphere(5)
    with pytest.warns(RuntimeWarning, match=f"Triton {fault}") as caught:
        results = [solve(sde, y0, compiled=c) for c in ("auto", "auto", False)]
    assert len(caught) == 1 and routes() == ["eager"] * 3
    assert_close(results[0], results[2], 0)
    with pytest.raises(RuntimeError, match=f"Triton {fault}"):
        solve(sde, y0, compiled=True)


def test_a_gradient_that_cannot_be_built_is_still_right(monkeypatch):
    monkeypatch.setitem(formulas._PATTERNS, "scale", "tl.missing({0}, {1})")
    sde, y0 = tm.Diffusion(tm.Sphere()), on_sphere(5).requires_grad_()
    with pytest.warns(RuntimeWarning, match="Triton failed with") as caught:
        assert_same_gradients(
            lambda c: solve(sde, y0, (0, 0.1), method="cep", compiled=c), [y0], 1e-11
        )
    assert len(caught) == 1


def test_the_price_of_a_build_grows_with_the_graph():
    def price(size):
        y = torch.randn(5, size)
        return kernels.Fused(
            lambda y: [(y[:, :, None] * y[:, None]).sin().sum(1)], [y]
        ).kernel.build_time()

    assert price(60) > 10 * price(3)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")
@pytest.mark.parametrize(
    ("job", "dtype", "builds", "tolerance"),
    [
        ("paths", "float32", 1, 2e-5),
        ("paths", "float64", 1, 1e-11),
        ("stragglers", "float64", 2, 1e-9),
        ("network", "float32", 3, 2e-5),
    ],
)
def test_compiled_ptx_gives_the_eager_results(job, dtype, builds, tolerance, tmp_path):
    folder = Path(__file__).parent
    code = f"""
        import sys
        sys.path[:0] = {[str(folder), str(folder.parents[1])]!r}
        import on_ptx, torch
        on_ptx.compare(on_ptx.{job}, torch.{dtype})
    """
    environment = {"TRITON_INTERPRET": "0", "CUDA_VISIBLE_DEVICES": ""}
    built, gap = run_python(code, TRITON_CACHE_DIR=str(tmp_path), **environment).stdout.split()
    assert int(built) == builds and float(gap) < tolerance


def resources(names, dtype, targets, tmp_path):
    code = f"""
        import json, sys
        sys.path.insert(0, {str(Path(__file__).parents[3] / "benchmarks")!r})
        import devices
        print(json.dumps([devices.resources(name, {dtype!r}, {targets!r}) for name in {names!r}]))
    """
    environment = {"TRITON_INTERPRET": "0", "TORCHSDE_MANIFOLD_BACKEND": ""}
    output = run_python(code, TRITON_CACHE_DIR=str(tmp_path), **environment).stdout
    return [counts for found in json.loads(output) for counts in found.values()]


@pytest.mark.slow
def test_the_papers_problems_compile_without_spills_or_float64(tmp_path):
    names = ["kubo", "catenoid", "spheroid", "hyperboloid", "quartic", "sphere10"]
    found = resources(names, "float32", ["sm_80", "gfx942"], tmp_path)
    assert [(stack, doubles) for _, stack, _, doubles, _ in found] == [(0, 0)] * 12


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_layers_and_gradients_compile(dtype, tmp_path):
    names = ["network 3-32-32-3", "gradient, catenoid"]
    for _, _, instructions, doubles, _ in resources(names, dtype, ["sm_90"], tmp_path):
        assert instructions > 1000 and bool(doubles) == (dtype == "float64")


@pytest.mark.slow
def test_every_function_compiles_for_both_makers(tmp_path):
    """The interpreter has stand-ins for these, so only the compiler can show that they exist."""
    code = """
        from torchsde_manifold.compiler.backends.triton import formulas, source, toolchain
        from torchsde_manifold.compiler.graph.nodes import Graph
        from torchsde_manifold.compiler.graph.program import Program

        binary = "pow", "fmod", "atan2", "max", "min", "div", "scale"
        for kind in ("f32", "f64"):
            graph = Graph(kind)
            x, t = graph.leaf("column", kind, (0, 0), True), graph.leaf("clock", "f64", 0, False)
            shared = graph.cast(t, kind)
            ops = *formulas.FROM_LIBRARY, "floor", "ceil", "abs", "neg", "sqrt", *binary
            ops += "sigmoid", "softplus"
            nodes = [a.call(op, *[shared + 1] * (op in binary)) for op in ops for a in (x, shared)]
            nodes.append(((shared > 0) & ~(x > 0)).select(x, float("nan")))
            functions = toolchain.Functions(source.Source(Program(graph, [[x]], [nodes])))
            for target, suffix in ((("cuda", 80), "cubin"), (("hip", "gfx942"), "hsaco")):
                print(sum(bool(x.asm[suffix]) for x in functions.compile_for(*target).values()))
    """
    result = run_python(code, TRITON_INTERPRET="0", TRITON_CACHE_DIR=str(tmp_path))
    assert result.stdout.split() == ["2"] * 4
