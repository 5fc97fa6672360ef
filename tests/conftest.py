import logging
import os
import shutil

import pytest
import torch
from hypothesis import HealthCheck, settings

from torchsde_manifold.engine.routes import costs

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

if not torch.cuda.is_available():  # It must be set before Triton is imported.
    os.environ.setdefault("TRITON_INTERPRET", "1")


def pytest_addoption(parser):
    default = "cuda" if torch.cuda.is_available() else "cpu"
    parser.addoption("--device", default=default, help="where tests make their tensors")


@pytest.fixture(scope="session", autouse=True)
def _environment(request, tmp_path_factory):
    """One kernel cache for all workers, new unless one is named, and one thread for each."""
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        folder = folder.parent
        os.environ["OMP_NUM_THREADS"] = "1"
        torch.set_num_threads(1)
    os.environ.setdefault("TORCHSDE_MANIFOLD_CACHE", str(folder / "kernels"))
    os.environ["MPLBACKEND"] = "Agg"
    if request.config.getoption("--device") != "cpu":
        torch.set_default_device(request.config.getoption("--device"))


@pytest.fixture(autouse=True)
def _seeded_float64():
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    costs.forget()  # What 'auto' does must not depend on the tests that came before.
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def routes(caplog):
    """A function that lists the routes, such as 'fused', that solves have taken so far."""
    caplog.set_level(logging.DEBUG, logger="torchsde_manifold")
    return lambda: [record.args[1] for record in caplog.records if "ran on" in record.msg]


@pytest.fixture
def auto_interprets(monkeypatch):
    """Makes compile='auto' interpret whatever lowers, however small or large the solve."""
    from torchsde_manifold.compiler import kernels

    kernels._cache.clear()
    for choice in ("tracing", "interpreting", "compiling"):
        monkeypatch.setattr(costs, f"{choice}_pays", lambda *_, yes=choice != "compiling": yes)


@pytest.fixture(params=["native", "baseline", "clang++"])
def each_toolchain(request, monkeypatch, tmp_path):
    """Kernels for this processor, for the oldest of its family, and from the other compiler."""
    from torchsde_manifold.compiler import kernels
    from torchsde_manifold.compiler.backends.cpp import toolchain

    if request.param == "baseline":
        monkeypatch.setattr(toolchain, "_EXTRA_FLAGS", ((),))
        monkeypatch.setenv("TORCHSDE_MANIFOLD_CACHE", str(tmp_path))
    elif request.param == "clang++":
        monkeypatch.setenv("CXX", shutil.which("clang++") or pytest.skip("no clang++"))
    kernels._cache.clear()
    yield
    kernels._cache.clear()


@pytest.fixture
def compilations(monkeypatch):
    """The text of each kernel that is compiled or loaded from disk."""
    from torchsde_manifold.compiler.backends.cpp import toolchain

    seen, load = [], toolchain.load
    monkeypatch.setattr(toolchain, "load", lambda text: seen.append(text) or load(text))
    return seen


@pytest.fixture
def triton_backend(monkeypatch):
    """Sends every kernel to Triton: to its interpreter, where there is no GPU."""
    pytest.importorskip("triton")
    monkeypatch.setenv("TORCHSDE_MANIFOLD_BACKEND", "triton")
