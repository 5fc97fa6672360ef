import pytest
import torch
from ensembles import position, simulate
from hypothesis import given
from hypothesis import strategies as st
from support import SDE, assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchsde_manifold as tm
from torchsde_manifold.engine.inputs.options import parse_method, parse_options
from torchsde_manifold.engine.inputs.preparation import prepare
from torchsde_manifold.ensemble import moments
from torchsde_manifold.ensemble.chunks import ChunkRunner
from torchsde_manifold.ensemble.moments import Moments, reduce_paths
from torchsde_manifold.ensemble.observables import Observables


@given(st.lists(st.integers(1, 40), min_size=2, max_size=6), st.floats(-1e6, 1e6), st.booleans())
def test_merged_parts_give_the_statistics_of_the_whole(sizes, offset, gaps):
    values = torch.randn(2, sum(sizes), 3, device="cpu") + offset
    if gaps:
        values[1, 2::3] = torch.nan
    total = Moments.empty(2, 3)
    for part in values.clone().split(sizes, 1):
        total = total.merge(Moments.of(reduce_paths(part, gaps)))
    for time, rows in enumerate(values):
        rows = rows[rows[:, 0].isfinite()]
        assert_close(total.average()[time], rows.mean(0), 1e-9)
        assert_close(total.standard_error()[time], rows.std(0) / len(rows) ** 0.5, 1e-9)


def test_a_device_without_float64_loses_little(monkeypatch):
    arguments = {"y0": torch.eye(3).float()[0], "extrapolate": True, "paths": 5000}
    arguments["observables"] = {"x": lambda t, y: 1000 + y[:, 0]}
    expected = simulate(**arguments | {"extrapolate": False})
    monkeypatch.setattr(moments, "_WITHOUT_FLOAT64", {"cpu", "cuda"})
    run = simulate(**arguments | {"extrapolate": False})
    assert_close(
        run.mean["x"], expected.mean["x"], 1e-7
    )  # One float32 is 6e-5 apart from the next.
    assert_close(run.sampling_error["x"], expected.sampling_error["x"], 0, 1e-5)


class Device(TorchDispatchMode):
    """Lets the meta device stand in for a GPU: counts the waits, and answers them with zeros."""

    def __init__(self):
        super().__init__()
        self.waits, self.dtypes = 0, set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if args and isinstance(args[0], torch.Tensor) and args[0].is_meta:
            if func is torch.ops.aten._local_scalar_dense.default:
                self.waits += 1
                return 0
            if kwargs.get("device") == torch.device("cpu"):
                self.waits += 1
                return torch.zeros(args[0].shape, dtype=args[0].dtype, device="cpu")
        result = func(*args, **kwargs)
        if isinstance(result, torch.Tensor) and result.is_meta:
            self.dtypes.add(result.dtype)
        return result


def runner_for(sde, y, paired=False, observable=position):
    options = parse_options({"compile": False, "projection_iterations": 1, "on_failure": "nan"})
    setup = prepare(sde, y, [0, 0.1, 0.2], 0.1, parse_method("cep"), options)
    layout = setup.system.equation.layout
    observables = Observables({"x": observable}, layout, torch.zeros(()), y, torch.inf)
    return ChunkRunner(setup, observables, 0, paired, paired)


@pytest.mark.parametrize("paired", [False, True])
def test_a_chunk_waits_once_for_its_device_and_needs_no_float64(paired, monkeypatch):
    torch.set_default_dtype(torch.float32)
    monkeypatch.setattr(moments, "_WITHOUT_FLOAT64", {"meta"})
    sde, y = tm.Diffusion(tm.Sphere()), torch.eye(3)
    runner = runner_for(sde, y, paired, lambda t, y: y.repeat(1, 33))
    size = runner.largest_chunk(torch.device("cuda"))
    assert size >= 2**19  # An H100 holds 270,000 threads.
    sde.to("meta")
    with torch.no_grad(), Device() as device:
        runner.run(torch.empty(size, 3, device="meta"), 0, 1)
    assert device.waits == 1 and torch.float64 not in device.dtypes


def test_the_noise_matrices_of_a_chunk_fit_on_a_gpu():
    def largest(sde):
        return runner_for(sde, torch.zeros(2, 512)).largest_chunk(torch.device("cuda"))

    general = SDE(
        g=lambda t, y: y.diag_embed(), noise_type="general", constraint=tm.Unconstrained()
    )
    assert largest(general) == 2**10 and largest(tm.Diffusion(tm.Unconstrained())) == 2**14
