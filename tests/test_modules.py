"""Our classes behave as ordinary modules, on any device."""

import copy
import pickle
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from support import (
    METHODS,
    SDE,
    Increments,
    assert_close,
    both_ways,
    both_ways_in_ci,
    diffusion_of,
    solve,
    unit_sphere,
)
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchsde_manifold as tm
from torchsde_manifold.engine.inputs.options import parse_method, parse_options
from torchsde_manifold.engine.inputs.preparation import prepare
from torchsde_manifold.engine.noise import CounterNoise
from torchsde_manifold.geometry.tables import Tables


class Network(nn.Module):
    noise_type, sde_type = "general", "stratonovich"

    def __init__(self):
        super().__init__()
        self.net = nn.Linear(3, 3)

    def f(self, t, y):
        return self.net(y)

    def g(self, t, y):
        return torch.diag_embed(self.net(y).sigmoid())


def test_state_dict_format():
    """Format 1. Saved models depend on these keys, so they must keep loading."""
    modules = {
        "radius center": tm.Sphere(2, [0.0, 1.0]),
        "radius": tm.Sphere(),
        "G h f0": tm.Quadric(torch.eye(2), [1.0, 2.0]),
        "c": tm.Spheroid(2),
        "parts.0.c": tm.Hyperboloid(2).on([0, 1, 2]),
        "weights": tm.PowerSurface(4, [1.0, 2.0]),
        "major minor": tm.Torus(2, 1),
        "lengths": tm.FixedDistances([(0, 1)], 1),
        "fn.weight fn.bias": tm.Constraint(nn.Linear(3, 1)),
        "parts.1.radius": tm.Stiefel(2, 1) & tm.Sphere(),
        "sigma drift.weight": tm.Diffusion(tm.Catenoid(), nn.Bilinear(1, 1, 1, bias=False)),
        "temperature constraint.radius": tm.Langevin(tm.Sphere(), unit_sphere),
        "constraint.radius sde.net.weight sde.net.bias": tm.ConstrainedSDE(Network(), tm.Sphere()),
    }
    for keys, module in modules.items():
        saved = {key: torch.full_like(module.state_dict()[key], 3) for key in keys.split()}
        module.load_state_dict(saved)
        assert all((value == 3).all() for value in module.state_dict().values())


def test_files_of_version_0_1_load():
    """That version saved these SDEs, their `state_dict`s, and their paths on given increments."""
    path = Path(__file__).parent / "data" / "modules_0_1.pt"
    saved = torch.load(path, torch.get_default_device(), weights_only=False)
    fresh = {
        "pose": tm.Diffusion(tm.SpecialOrthogonal(2).on(range(4)) & tm.Sphere().on([4, 5])),
        "chain": tm.Diffusion(tm.FixedDistances([(0, 1), (2, 1)], [3.0, 3.0], dim=2)),
        "torus": tm.Diffusion(tm.Torus(nn.Parameter(torch.tensor(9.0)), 1.0)),
        "plane": tm.Diffusion(nn.Linear(3, 1)),
    }
    for name, sde in fresh.items():
        pickled, state, increments, ys = saved[name]
        sde.load_state_dict(state)
        for loaded in (pickled, sde):
            assert not loaded.constraint.has_metric
            assert_close(solve(loaded, ys[0], [0, 0.02], 0.01, bm=Increments(increments, 0.01)), ys)


@both_ways
def test_copy_pickle_reload_and_cast(compiled):
    def make(c):
        return tm.ConstrainedSDE(
            Network(), tm.Spheroid(nn.Parameter(torch.tensor(c))) & tm.Unconstrained()
        )

    sde, y0, reloaded = make(0.8), torch.eye(3)[:2], make(2.0)
    expected = solve(sde, y0, compiled=compiled)
    reloaded.load_state_dict(sde.state_dict())
    for twin in (copy.deepcopy(sde), pickle.loads(pickle.dumps(sde)), reloaded):
        assert torch.equal(solve(twin, y0, compiled=compiled), expected)
    assert_close(solve(sde.float(), y0.float()).double(), expected, 1e-5)


def test_wrapper_passes_attributes_through():
    inner = SDE(context=1)
    sde = tm.ConstrainedSDE(inner, unit_sphere)
    sde.context = 2
    assert sde.context == inner.context == 2


@both_ways_in_ci
@pytest.mark.parametrize("adjoint", [False, True])
def test_autocast_reaches_the_network_but_not_the_geometry(adjoint, compiled):
    model, seen = Network().float(), set()
    model.net.register_forward_hook(lambda module, args, out: seen.add(out.dtype))
    matrix = torch.eye(3, dtype=torch.float32)
    sde = tm.ConstrainedSDE(model, lambda y: ((y @ matrix) * y).sum(-1) - 1)
    with torch.autocast(matrix.device.type, torch.bfloat16):
        ys = solve(sde, matrix, compiled=compiled, adjoint=adjoint)
    ys.sum().backward()
    assert seen == {torch.bfloat16} and model.net.weight.grad.abs().sum() > 0
    assert_close(unit_sphere(ys), 0, 4e-7)


ON_DEVICE = {
    "plain": (lambda: unit_sphere, [1.0, 0, 0]),
    "torus": (lambda: tm.Torus(2, 1), [3.0, 0, 0]),
    "two": (
        lambda: (
            tm.Quadric(torch.eye(3)) & tm.Sphere().on([0, 1]).on([0, 1, 2]) & tm.Unconstrained()
        ),
        [1.0, 0, 0],
    ),
    "weights": (lambda: tm.Sphere().with_metric([1.0, 2.0, 3.0]), [1.0, 0, 0]),
    "hyperbolic": (tm.Hyperbolic, [1.0, 0, 0]),
    "stiefel": (lambda: tm.Stiefel(3, 2), [1.0, 0, 0, 1, 0, 0]),
    "chain": (lambda: tm.FixedDistances([(0, 1), (1, 2)], 1, dim=2), [0.0, 0, 1, 0, 1, 1]),
}


class IndexingByOperators(TorchFunctionMode):
    """A build without CUDA refuses `x[...]` on a fake CUDA tensor, but takes the same operators."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func is torch.Tensor.contiguous:
            return args[0].clone(memory_format=torch.contiguous_format)
        if func is not torch.Tensor.__getitem__:
            return func(*args, **(kwargs or {}))
        x, dim = args[0], 0
        entries = args[1] if isinstance(args[1], tuple) else (args[1],)
        for position, entry in enumerate(entries):
            if entry is Ellipsis:
                dim = x.dim() - sum(later is not None for later in entries[position + 1 :])
            elif isinstance(entry, int):
                x = x.select(dim, entry)
            elif entry is None:
                x, dim = x.unsqueeze(dim), dim + 1
            else:
                x, dim = (
                    torch.ops.aten.slice(x, dim, entry.start, entry.stop, entry.step or 1),
                    dim + 1,
                )
        return x


def step_on(device, name, method):
    """One unchecked step and its noise, with a system that was inspected on real CPU tensors."""
    make, point = ON_DEVICE[name]
    sde, y0 = tm.Diffusion(make(), lambda t, y: t * y), torch.tensor([point], device="cpu")
    options = parse_options({"projection_iterations": 3})
    system, grid = prepare(sde, y0, [0, 1], 0.5, parse_method(method), options)
    rows = grid.clock(0, 1)
    indexing = IndexingByOperators() if device == "cuda" else nullcontext()
    with FakeTensorMode(allow_non_fake_inputs=True), indexing, torch.no_grad():
        # Index tables would be deep-copied to the device, which needs their data.
        for tables in (x for x in sde.modules() if isinstance(x, Tables)):
            for key, table in list(tables.named_buffers(recurse=False)):
                setattr(tables, key, torch.empty(table.shape, dtype=table.dtype, device=device))
        y, t = torch.ones(4, len(point), device=device), torch.ones((), device=device)
        dw = CounterNoise(1).increments(system, 0, rows, y)[0]
        return system.advance(y, dw, t, t, t, t, t)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["torus", "two", "stiefel", "chain", "weights", "hyperbolic"])
def test_steps_on_fake_cuda_tensors(name, method):
    """A fake tensor raises if devices mix, or if the host asks for a value."""
    try:
        results = step_on("cuda", name, method)
    except RuntimeError as error:
        if "NVIDIA driver" not in str(error):
            raise
        pytest.skip("this torch needs a driver even for fake CUDA tensors")
    assert all(x.device.type == "cuda" for x in results)


@pytest.mark.parametrize("method", METHODS)
def test_autograd_steps_on_fake_tensors_of_another_device(method):
    """Autograd needs a real CUDA runtime even for fake tensors, so 'meta' stands in."""
    assert all(x.device.type == "meta" for x in step_on("meta", "plain", method))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@both_ways
@pytest.mark.parametrize("name", ON_DEVICE)
def test_cuda_agrees_with_the_cpu(name, compiled):
    make, point = ON_DEVICE[name]
    y0 = torch.tensor([point] * 50)
    expected = solve(tm.Diffusion(make(), sigma=0.3).cpu(), y0.cpu())
    assert_close(
        solve(tm.Diffusion(make(), sigma=0.3).cuda(), y0.cuda(), compiled=compiled).cpu(), expected
    )


class Synchronisations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(func.tags)
        self.count += bool(waits) and func is not torch.ops.aten.index.Tensor
        return func(*args, **(kwargs or {}))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({"projection_iterations": 3}, 0),
        ({"projection_iterations": 3, "on_failure": "nan"}, 0),
        ({"method": "tmp"}, 0),
        ({}, 1.5),
    ],
    ids=str,
)
def test_host_synchronisations_per_step(options, most):
    sde = tm.ConstrainedSDE(
        SDE(g=diffusion_of("general", torch.ones(3) / 3), noise_type="general"), unit_sphere
    )

    def count(steps):
        with Synchronisations() as mode:
            solve(sde, torch.eye(3)[[0] * 100], [0, 0.01 * steps], 0.01, **options)
        return mode.count

    assert count(10) > 0
    assert (count(110) - count(10)) / 100 <= most
