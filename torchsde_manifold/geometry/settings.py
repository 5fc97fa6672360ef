"""Global settings of torch that the geometry overrides while it works, and then restores."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor

from ..torch_internals import dynamo_is_loaded


class _Override:
    """A setting belongs to all threads, so the first to enter changes it and the last restores it.

    `change` registers with its argument what undoes the change.
    """

    def __init__(self, change: Callable[[ExitStack], None]) -> None:
        self._change, self._undo = change, ExitStack()
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._change(self._undo)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


def full_precision(y: Tensor) -> AbstractContextManager[None]:
    """Keeps products of float32 matrices from rounding their factors to TF32 or bfloat16."""
    if y.dtype not in (torch.float32, torch.complex64) or torch.compiler.is_compiling():
        return nullcontext()
    return _EXACT_ON_CUDA if y.is_cuda else _EXACT_PRODUCTS


def uncompiled() -> AbstractContextManager[None]:
    """Runs modules under `torch.compile` as they were written, which has second derivatives."""
    return _EAGER if dynamo_is_loaded() else nullcontext()


def _exact_products(undo: ExitStack) -> None:
    # torch 2.9 added a setting for each library, and refuses a mixture of it and the older one.
    matmuls = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    before = [(x, x.fp32_precision) for x in matmuls if hasattr(x, "fp32_precision")]  # type: ignore[union-attr]
    if before and all(precision in ("none", "ieee") for _, precision in before):
        return
    for library, precision in before:
        undo.callback(_restore, library, precision)
    with suppress(RuntimeError):
        if (older := torch.get_float32_matmul_precision()) != "highest":
            undo.callback(torch.set_float32_matmul_precision, older)
            torch.set_float32_matmul_precision("highest")
    for library, _ in before:
        library.fp32_precision = "ieee"  # type: ignore[union-attr]


def _restore(library: Any, precision: str) -> None:
    library.fp32_precision = "none"  # It then shows what it inherits, which must stay inherited.
    if library.fp32_precision != precision:
        library.fp32_precision = precision


def _exact_convolutions(undo: ExitStack) -> None:
    undo.enter_context(_EXACT_PRODUCTS)
    with suppress(RuntimeError):
        if torch.backends.cudnn.allow_tf32:
            undo.callback(setattr, torch.backends.cudnn, "allow_tf32", True)
            torch.backends.cudnn.allow_tf32 = False


def _force_eager(undo: ExitStack) -> None:
    with suppress(RuntimeError):  # Inside a compiled region the stance cannot change.
        undo.push(torch.compiler.set_stance("force_eager"))


_EXACT_PRODUCTS, _EXACT_ON_CUDA = _Override(_exact_products), _Override(_exact_convolutions)
_EAGER = _Override(_force_eager)
