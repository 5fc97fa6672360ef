"""Turns the text of a kernel into Triton functions. Triton is imported here, when first needed."""

import hashlib
import linecache
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from ..libraries import NUMPY
from ..protocol import CompilerError
from .formulas import FROM_LIBRARY
from .source import Source

_OPTIONS = {"num_stages": 1, "enable_fp_fusion": True}
_WARPS_FOR_LAYERS = 4
# The interpreter's cost is by the block, whatever its size.
_INTERPRETED_BLOCK = 1024
# It keeps its state in globals.
_interpreting = threading.Lock()


def import_triton() -> Any:
    try:
        import triton
        import triton.language.extra.libdevice
    except Exception as error:
        raise CompilerError(
            f"Triton cannot be imported ({error}); install it with `pip install triton`"
        ) from error
    return triton


def is_interpreting() -> bool:
    """Whether TRITON_INTERPRET was set when Triton was imported, which is when it counts."""
    triton = import_triton()
    return not isinstance(triton.language.sum, triton.JITFunction)


class Functions:
    """The two functions of a source, ready to launch. Triton compiles each at its first launch."""

    def __init__(self, source: Source) -> None:
        triton = import_triton()
        from . import memory

        self._source, self._interpreted = source, is_interpreting()
        library = _library_in_numpy() if self._interpreted else triton.language.extra.libdevice
        names = {"__name__": __name__, "tl": triton.language, "libdevice": library}
        for helper in (memory.read, memory.write, memory.add):
            # Through its wrapper, a call costs the interpreter as much as a hundred operations.
            names[helper.fn.__name__] = helper.fn if self._interpreted else helper
        # Triton reads a function's text as `inspect` does.
        filename = f"<kernel {hashlib.sha256(source.text.encode()).hexdigest()[:16]}>"
        linecache.cache[filename] = (0, None, source.text.splitlines(True), filename)
        exec(compile(source.text, filename, "exec", dont_inherit=True), names)
        if self._interpreted:
            from triton.runtime.interpreter import InterpretedFunction
        self._functions = {
            # Without these options, Triton compiles again for other sizes, strides and addresses.
            name: (InterpretedFunction if self._interpreted else triton.JITFunction)(
                names[name], do_not_specialize=[*types], do_not_specialize_on_alignment=[*types]
            )
            for name, types in source.signatures.items()
        }

    def block(self, paths: int) -> int:
        """The number of paths that one program takes."""
        if self._interpreted:
            return min(_INTERPRETED_BLOCK, max(16, 1 << (paths - 1).bit_length()))
        return self._shape(64 if torch.version.hip else 32)[0]

    def launch(self, name: str, programs: int, block: int, arguments: Sequence[Any]) -> None:
        warps = self._shape(block)[1] if name == "advance" else 1
        with self._on(arguments[0].device):
            self._functions[name][(programs,)](*arguments, block, num_warps=warps, **_OPTIONS)

    def compile_for(self, backend: str, architecture: int | str) -> dict[str, Any]:
        """Triton's compiled kernels for a GPU that need not be present, such as ("cuda", 80)."""
        triton, lanes = import_triton(), 64 if backend == "hip" else 32
        target = triton.backends.compiler.GPUTarget(backend, architecture, lanes)
        block, warps = self._shape(lanes)
        return {
            name: triton.compile(
                triton.compiler.ASTSource(
                    self._functions[name], types | {"BLOCK": "constexpr"}, {"BLOCK": block}
                ),
                target,
                {"num_warps": warps if name == "advance" else 1, **_OPTIONS},
            )
            for name, types in self._source.signatures.items()
        }

    def _shape(self, lanes: int) -> tuple[int, int]:
        """The paths and the warps of a program. One warp alone needs no barrier to end a loop."""
        return lanes, _WARPS_FOR_LAYERS if self._source.has_layers else 1

    @contextmanager
    def _on(self, device: torch.device) -> Iterator[None]:
        if self._interpreted:
            with _interpreting, np.errstate(all="ignore"):
                yield
        elif device.type == "cuda":
            with torch.cuda.device(device):  # Triton launches on the current device.
                yield
        else:
            raise CompilerError(
                "Triton runs CPU tensors only if TRITON_INTERPRET=1 is set before it is imported"
            )


def _library_in_numpy() -> SimpleNamespace:
    """The interpreter has no libdevice, so NumPy's functions of the same names stand in."""

    def apply(function: Callable[..., Any], *args: Any) -> Any:
        result = args[0] + args[-1]  # A new tensor of the right type and shape.
        result.handle.data[...] = function(*(x.handle.data for x in args))
        return result

    return SimpleNamespace(**{op: partial(apply, NUMPY(op)) for op in FROM_LIBRARY})
