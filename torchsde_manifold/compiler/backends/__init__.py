"""The back ends, which run programs. To add one, subclass `Kernel` and put it in `BACKENDS`."""

import os

import torch

from .cpp.kernel import NativeKernel
from .protocol import CompilerError, Kernel, Launch
from .triton.kernel import TritonKernel

__all__ = ["BACKENDS", "CompilerError", "Kernel", "Launch", "backend_for"]

BACKENDS: list[type[Kernel]] = [NativeKernel, TritonKernel]


def backend_for(device: torch.device) -> type[Kernel] | None:
    """The first back end that serves `device`, unless TORCHSDE_MANIFOLD_BACKEND names one."""
    name = os.environ.get("TORCHSDE_MANIFOLD_BACKEND")
    candidates = [backend for backend in BACKENDS if backend.name == name or not name]
    if not candidates:
        names = " or ".join(repr(backend.name) for backend in BACKENDS)
        raise ValueError(f"TORCHSDE_MANIFOLD_BACKEND must be {names}, or unset, not {name!r}.")
    return next((backend for backend in candidates if device.type in backend.devices), None)
