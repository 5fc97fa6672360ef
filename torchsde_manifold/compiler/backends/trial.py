"""Tries a kernel on the first few paths and steps of a launch, against torch on the CPU."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..graph.program import Program
from .protocol import Launch, columns

Run = Callable[[Launch], Tensor | None]

_PATHS, _STEPS = 8, 2
# The inputs are shaken so many times, by so many roundings, to see what rounding can do.
_SHAKES, _ROUNDINGS = 4, 4
_MARGIN = 30


@torch.no_grad()
def find_difference(program: Program, run: Run, in_torch: Run, launch: Launch) -> str | None:
    """In words, how `run` differs from torch by more than rounding explains, if it does."""
    few = _shortened(program, launch)

    def reference(launch: Launch) -> Tensor | None:
        with _ExactProducts():
            return in_torch(launch)

    actual = _results(program, run, few)
    few = _mapped(few, lambda x: x.cpu())
    expected = _results(program, reference, few)
    eps = torch.finfo(launch.arrays[0].dtype).eps
    floor = (
        _MARGIN * eps * max(float(_size(x).max()) for x in (*few.arrays, *expected) if x.numel())
    )
    allowed = [math.sqrt(eps) * _size(x).amax(0) + floor for x in expected]
    generator = torch.Generator().manual_seed(0)

    def shaken(x: Tensor) -> Tensor:
        if not x.is_floating_point():
            return x
        noise = torch.randn(x.shape, dtype=x.dtype, device="cpu", generator=generator)
        return x * (1 + _ROUNDINGS * eps * noise)

    for _ in range(_SHAKES + 1):
        excess = [
            gap[gap > limit]
            for gap, limit in zip(map(_gap, actual, expected), allowed, strict=True)
        ]
        if not any(map(len, excess)):
            return None
        other = _results(program, reference, _mapped(few, shaken))
        for limit, gap in zip(allowed, map(_gap, other, expected), strict=True):
            limit += _MARGIN * gap.amax(0)
    return f"they differ by {float(torch.cat(excess).max()):.3g} within {len(few.slots)} steps"


class _ExactProducts(TorchFunctionMode):
    """Under `set_float32_matmul_precision`, some CPUs round the factors to bfloat16."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (torch.matmul, Tensor.matmul, Tensor.__matmul__):
            return (args[0].double() @ args[1].double()).to(args[0].dtype)
        return func(*args, **(kwargs or {}))


def _shortened(program: Program, launch: Launch) -> Launch:
    """Its arrays are the inputs alone. Every step stores its outputs, and is a sample."""
    paths, steps = min(launch.paths, _PATHS), min(len(launch.slots), _STEPS)
    inputs = [x if x.dim() == 3 else x[None] for x in launch.arrays[: len(program.inputs)]]
    return launch._replace(
        arrays=[x[:steps, :paths] for x in inputs],
        paths=paths,
        clock=launch.clock[: len(launch.clock) // len(launch.slots) * steps],
        slots=range(steps),
        samples=[True] * steps,
        rows=None if launch.rows is None else launch.rows[:paths],
    )


def _mapped(launch: Launch, function: Callable[[Tensor], Tensor]) -> Launch:
    clock = torch.as_tensor(launch.clock, dtype=torch.float64, device="cpu")
    return launch._replace(
        arrays=[*map(function, launch.arrays)],
        parameters=function(launch.parameters),
        clock=function(clock),
        rows=None if launch.rows is None else function(launch.rows),
    )


def _results(program: Program, run: Run, launch: Launch) -> list[Tensor]:
    """Each on the CPU, in float64, with its columns along the last of two axes."""
    dtype = torch.float32 if program.graph.real == "f32" else torch.float64
    shapes = [(len(launch.slots), launch.paths, columns(nodes)) for nodes in program.outputs]
    shapes += [(1, launch.paths, columns(nodes)) for nodes in program.carried.values()]
    outputs = [launch.parameters.new_zeros(shape, dtype=dtype) for shape in shapes]
    totals = run(launch._replace(arrays=[*launch.arrays, *outputs]))
    results = [x.flatten(0, 1) for x in outputs] + ([] if totals is None else [totals[None]])
    return [x.cpu().double() for x in results]


def _size(x: Tensor) -> Tensor:
    return x.abs().nan_to_num(0, 0)


def _gap(a: Tensor, b: Tensor) -> Tensor:
    """Infinity and NaN both mark a failure, so they count as equal."""
    return torch.where(a.isfinite() | b.isfinite(), (a - b).abs().nan_to_num(math.inf, math.inf), 0)
