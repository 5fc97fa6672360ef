"""What every back end provides, and the arguments of one call of a kernel."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..graph.nodes import F64, Node
from ..graph.program import Program, arithmetic


class CompilerError(RuntimeError):
    """A kernel cannot be built: its compiler is missing, or has failed."""


class Launch(NamedTuple):
    """The arguments of one call of a kernel. Its tensors are all on one device.

    Attributes:
        arrays: Inputs, outputs and final carried values. Each has shape (paths, columns), or
            (steps or slots, paths, columns), with any strides.
        parameters: The shared values, in float64.
        clock: The times of each step in turn, as numbers or as a flat float64 tensor.
        slots: For each step, the row of the outputs that it fills, or -1.
        first_path: With `first_step` and the round `keys`, it places the noise.
        samples: For each step, whether it updates the sampled values, if there are any.
        rows: In int64, the number of each path, to which `first_path` is added. By default the
            paths are numbered from zero.
    """

    arrays: Sequence[Tensor]
    paths: int
    parameters: Tensor
    clock: Sequence[float] | Tensor
    slots: Sequence[int]
    first_path: int = 0
    first_step: int = 0
    keys: Sequence[int] = ()
    samples: Sequence[bool] = ()
    rows: Tensor | None = None


def columns(nodes: Sequence[Node]) -> int:
    """The width of the array that holds these nodes."""
    return sum(node.width or 1 for node in nodes)


class Kernel(ABC):
    """A program in the form that one back end runs.

    The constructor raises `CannotFuseError` for a program that does not suit the back end.

    Attributes:
        name: The value of TORCHSDE_MANIFOLD_BACKEND that selects this back end.
        devices: The types of device that it serves.
        interprets: Whether it runs at a useful speed before it is built.
        statements: The number of values that it computes for each path.
        operations: The number of scalar operations for one path, outside the loops for stragglers.
    """

    name: ClassVar[str]
    devices: ClassVar[tuple[str, ...]]
    interprets: ClassVar[bool] = False

    def __init__(self, program: Program) -> None:
        live = program.live_nodes()
        self.program = program
        self.dtype = torch.float64 if program.graph.real == F64 else torch.float32
        self.statements = sum(node.varying for node in live)
        self.operations = sum(arithmetic(node) for node in live if not node.inside)

    @property
    @abstractmethod
    def is_built(self) -> bool:
        """Whether `run` uses compiled code."""

    @abstractmethod
    def build_time(self) -> float:
        """A guess, in seconds, at what `build` would take."""

    @abstractmethod
    def build(self) -> None:
        """Compile the kernel if that has not been done, or raise `CompilerError`."""

    @abstractmethod
    def run(self, launch: Launch) -> Tensor | None:
        """Fill the outputs among the arrays. Returns the totals in float64, if there are any."""

    def __call__(
        self, inputs: Sequence[Tensor], clock: Sequence[Tensor], parameters: Tensor
    ) -> list[Tensor]:
        """One step. Returns the outputs, then the totals if the program has any."""
        inputs = [x.resolve_neg() for x in inputs]
        model = inputs[0]
        paths = model.shape[0]
        outputs = [model.new_empty(paths, columns(nodes)) for nodes in self.program.outputs]
        times: Sequence[float] | Tensor
        if all(t.is_cpu for t in clock):
            times = [t.item() for t in clock]
        else:  # Reading them would wait for the device.
            times = torch.stack([t.to(parameters, non_blocking=True) for t in clock])
        totals = self.run(Launch([*inputs, *outputs], paths, parameters, times, [0]))
        return outputs if totals is None else [*outputs, totals]

    def _check(self, launch: Launch) -> None:
        """Compiled code trusts its pointers, so a wrong tensor must not get that far."""
        device, rows = launch.parameters.device, launch.rows
        for x in launch.arrays:
            if x.dtype != self.dtype or x.device != device or device.type not in self.devices:
                raise TypeError(
                    f"A {self.name} kernel for {self.dtype} got {x.dtype} on {x.device}."
                )
        if rows is not None and (rows.dtype, rows.device, *rows.shape) != (
            (torch.int64, device, launch.paths)
        ):
            raise TypeError(f"A kernel needs one int64 number on {device} for each path.")
