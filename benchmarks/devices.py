"""What can be counted of the GPU kernels without a GPU. It needs Triton, and times no kernel."""

import re
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import torch
import torchsde
from measure import heading, in_new_process, row
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree

import torchsde_manifold as tm
from torchsde_manifold.compiler.backends.cpp.kernel import NativeKernel
from torchsde_manifold.compiler.backends.triton import toolchain
from torchsde_manifold.compiler.backends.triton.kernel import TritonKernel
from torchsde_manifold.compiler.graph.program import Program

TARGETS = {"sm_80": ("cuda", 80), "sm_90": ("cuda", 90), "gfx942": ("hip", "gfx942")}


def _solve(sde: Any, y0: Tensor, steps: int) -> Tensor:
    options = {"compile": True}
    return torchsde.sdeint(sde, y0.expand(32, -1), [0, steps / 100], dt=0.01, options=options)


def _problem(name: str, dtype: torch.dtype, steps: int) -> None:
    problem = getattr(tm.problems, name)()
    _solve(problem.sde, problem.y0.to(dtype), steps)


def _rotations(dtype: torch.dtype, steps: int) -> None:
    _solve(tm.Diffusion(tm.SpecialOrthogonal(3)), torch.eye(3, dtype=dtype).flatten(), steps)


def _network(dtype: torch.dtype, steps: int, trains: bool = False) -> None:
    net = nn.Sequential(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 3))
    net.to(dtype).requires_grad_(trains)
    ys = _solve(tm.Diffusion(tm.Sphere(), lambda t, y: net(y)), torch.eye(3, dtype=dtype)[0], steps)
    if trains:
        ys[-1, :, 0].sum().backward()


def _gradient(dtype: torch.dtype, steps: int) -> None:
    gain = torch.tensor(0.5, dtype=dtype, requires_grad=True)
    sde = tm.Diffusion(tm.Catenoid(), lambda t, y: gain * y.roll(1, 1))
    _solve(sde, torch.eye(3, dtype=dtype)[0], steps)[-1, :, 0].sum().backward()


_PROBLEMS = ("kubo", "catenoid", "spheroid", "hyperboloid", "quartic", "sphere10")
JOBS: dict[str, Callable[[torch.dtype, int], None]] = {
    **{name: partial(_problem, name) for name in _PROBLEMS},
    "SO(3)": _rotations,
    "network 3-32-32-3": _network,
    "gradient, catenoid": _gradient,
    "gradient, network": partial(_network, trains=True),
}


def largest_program(name: str, dtype: str) -> Program:
    """Of those that a job runs. They are the same for every back end, so NumPy runs them here."""
    kernels, run = [], NativeKernel.run
    with (
        mock.patch.object(NativeKernel, "build"),
        mock.patch.object(NativeKernel, "run", lambda *args: kernels.append(args[0]) or run(*args)),
    ):
        JOBS[name](getattr(torch, dtype), 2)
    return max(kernels, key=lambda kernel: kernel.statements).program


def resources(name: str, dtype: str, targets: list[str]) -> dict[str, list[float]]:
    """For each target: registers, spilt bytes, instructions, those in float64, and seconds."""
    program, found = largest_program(name, dtype), {}
    for target in targets:
        started = time.perf_counter()
        functions = toolchain.Functions(TritonKernel(program).source)
        code = functions.compile_for(*TARGETS[target])["advance"].asm
        seconds = time.perf_counter() - started
        found[target] = [*(_nvidia(code) if "cubin" in code else _amd(code)), seconds]
    return found


def _nvidia(code: Any) -> list[int]:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(code["cubin"])
        file.flush()
        tool = toolchain.import_triton().knobs.nvidia.cuobjdump.path
        command = [tool, "-res-usage", "-sass", file.name]
        text = subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL)
    names = re.findall(r"/\*[0-9a-f]{4,}\*/\s+(?:@!?U?P\d+\s+)?([A-Z][\w.]*)", text)
    doubles = sum(bool(re.match(r"D(ADD|MUL|FMA|SETP|MMA)|.*\.F64", x)) for x in names)
    return [_number(r"REG:", text), _number(r"STACK:", text), len(names), doubles]


def _amd(code: Any) -> list[int]:
    text = code["amdgcn"]
    names = re.findall(r"^\t((?:[sv]|ds|global|buffer|flat|scratch)_\w+)", text, re.MULTILINE)
    usage = [_number(key + r":\s+", text) for key in ("vgpr_count", "private_segment_fixed_size")]
    return [*usage, len(names), sum("f64" in x for x in names)]


def _number(label: str, text: str) -> int:
    return int(re.findall(label + r"(\d+)", text)[0])


class _Waits(TorchFunctionMode):
    """Counts the reads, by Python, of what comes from a kernel. On a GPU, each would wait."""

    def __init__(self) -> None:
        self.count, self._results = 0, dict[int, Tensor]()

    def note(self, values: Any) -> None:
        for x in _pytree.tree_leaves(values):
            if isinstance(x, Tensor) and x.numel():
                self._results[x.untyped_storage().data_ptr()] = x

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        tensors = [x for x in _pytree.tree_leaves(args) if type(x) is Tensor]
        if any(x.untyped_storage().data_ptr() in self._results for x in tensors):
            reads = "item tolist numpy cpu nonzero equal __bool__ __float__ __int__ __index__"
            self.count += func.__name__ in reads.split()
            self.note(result)
        return result


def traffic(name: str) -> list[int]:
    """The launches of `advance` and the waits in 100 steps. The CPU's kernels stand in for it."""
    waits, launches, run = _Waits(), [], NativeKernel.run

    def counted(kernel: NativeKernel, launch: Any) -> Tensor | None:
        launches.append(before := waits.count)
        totals = run(kernel, launch)
        waits.count = before
        waits.note([launch.arrays[len(kernel.program.inputs) :], totals])
        return totals

    with (
        mock.patch.object(NativeKernel, "build"),
        mock.patch.object(NativeKernel, "run", counted),
        waits,
    ):
        JOBS[name](torch.float32, 100)
    return [len(launches), waits.count]


def _everything(dtype: str, targets: list[str]) -> dict[str, Any]:
    return {name: resources(name, dtype, targets) for name in JOBS}


def gpu_kernels(device: str) -> None:
    heading("Launches and waits in 100 steps", "Problem", "launches", "waits")
    for name in JOBS:
        row(name, *traffic(name))
    for dtype, targets in (("float32", [*TARGETS]), ("float64", ["sm_80"])):
        heading(
            f"GPU kernels in {dtype}, compiled but not run",
            *("Problem", "target", "registers", "stack, bytes", "instructions"),
            *("of those, float64", "build, s"),
        )
        with tempfile.TemporaryDirectory() as cache:
            found = in_new_process(
                _everything, dtype, targets, TRITON_INTERPRET="0", TRITON_CACHE_DIR=cache
            )
        for name, by_target in found.items():
            for target, counts in by_target.items():
                row(name, target, *counts)
