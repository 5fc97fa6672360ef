"""The C++ back end's compiler, cache and threads."""

import ctypes
import shutil
import threading

import pytest
import torch
from support import assert_close, cpu_kernels, solve

import torchsde_manifold as tm
from torchsde_manifold.compiler import kernels
from torchsde_manifold.compiler.backends.cpp import kernel, schedule, toolchain

pytestmark = cpu_kernels


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[: len(data) // 3],
        lambda data: b"not a library",
        lambda data: data.replace((424242).to_bytes(4, "little"), bytes(4)),
    ],
    ids=["truncated", "foreign", "altered"],
)
def test_a_damaged_cache_entry_is_rebuilt(damage, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHSDE_MANIFOLD_CACHE", str(tmp_path))
    text = 'int x = 424242; extern "C" int answer() { return x; }'
    with monkeypatch.context() as unloaded:  # A process loads each path only once.
        unloaded.setattr(ctypes, "CDLL", lambda path: None)
        toolchain.load(text)
    assert toolchain.is_cached(text)
    (path,) = tmp_path.glob("*.so")
    path.write_bytes(damage(path.read_bytes()))
    assert not toolchain.is_cached(text)
    assert toolchain.load(text).answer() == 424242


def test_cxx_keeps_its_backslashes_on_windows():
    split = toolchain._split_command
    assert split(r"C:\msys64\bin\g++.exe -m64", windows=True) == [r"C:\msys64\bin\g++.exe", "-m64"]
    assert split(r'"C:\Program Files\clang++.exe"', windows=True) == [
        r"C:\Program Files\clang++.exe"
    ]
    assert split(r"ccache my\ c++", windows=False) == ["ccache", "my c++"]


def test_cxx_may_be_a_path_with_spaces(monkeypatch, tmp_path):
    link = tmp_path / "my compiler"
    link.symlink_to(shutil.which(toolchain.find_compiler()[0]))
    monkeypatch.setenv("CXX", str(link))
    assert toolchain.find_compiler() == [str(link)]


def test_a_kernel_uses_threads_without_openmp(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHSDE_MANIFOLD_CACHE", str(tmp_path))
    monkeypatch.setattr(toolchain, "_EXTRA_FLAGS", ((),))
    monkeypatch.setattr(kernel, "_WORK_TO_START", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(kernels, "_cache", type(kernels._cache)())
    net, y = torch.nn.Linear(2, 16), torch.randn(5001, 2)
    fused = kernels.Fused(lambda y: [net(y).square().sum(1, keepdim=True)], [y])
    fused.kernel.build()
    library, together = fused.kernel._library, threading.Barrier(3, timeout=60)
    work, threads = library.work, []

    def counted(launch, thread):
        together.wait()
        threads.append(thread)
        work(launch, thread)

    library.work = counted
    assert_close(fused(y)[0], net(y).square().sum(1, keepdim=True).detach())
    assert sorted(threads) == [0, 1, 2]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cmp", "cep"])
def test_a_long_kernel_that_is_cut_into_functions_gives_the_same_results(method, monkeypatch):
    monkeypatch.setattr(schedule, "_LONGEST_KERNEL", 100)
    monkeypatch.setattr(schedule, "_LONGEST_PART", 40)
    monkeypatch.setattr(kernels, "_cache", type(kernels._cache)())
    texts, load = [], toolchain.load
    monkeypatch.setattr(toolchain, "load", lambda text: texts.append(text) or load(text))
    rate = torch.tensor(0.7, requires_grad=True)
    # The steps are so long that some paths need the loops of the projection.
    sde = tm.Diffusion(lambda y: (y**4).sum(-1) - 1, lambda t, y: (rate * y.roll(1, 1)).sin())
    y0, results = torch.eye(3).repeat(13, 1), []
    for compiled in (True, False):
        with torch.no_grad():
            plain = solve(sde, y0, [0, 0.1, 0.2], 0.05, method, compiled=compiled)
        ys = solve(sde, y0, [0, 0.1, 0.2], 0.05, method, compiled=compiled)
        results.append([plain, ys, *torch.autograd.grad(ys.sum(), rate)])
    assert sum(text.count("[&]() SEPARATE") > 10 for text in texts) == 3
    for actual, expected in zip(*results, strict=True):
        assert_close(actual, expected)
