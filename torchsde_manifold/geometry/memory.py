"""Refuse work that could not fit in memory, before the system kills the process for it."""

import os

import torch

_ALWAYS_FITS = 2**28


def require_memory(size: float, device: torch.device, what: str, advice: str) -> None:
    if size > _ALWAYS_FITS and size > (capacity := _capacity(device)):
        raise MemoryError(
            f"{what} would need about {size / 1e9:.3g} GB of memory, but {device} has "
            f"{capacity / 1e9:.3g} GB. {advice}"
        )


def _capacity(device: torch.device) -> float:
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_properties(device).total_memory
    if device.type == "cpu" and hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return float("inf")
