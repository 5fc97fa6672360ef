"""Turns the text of a kernel into Triton functions. Triton is imported here, when first needed."""

import hashlib
import linecache
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from ..libraries import NUMPY
from ..protocol import CompilerError
from .formulas import FROM_LIBRARY
from .source import Source

# By default, NVIDIA's library takes subnormal numbers for zero, which torch does not.
_OPTIONS = {"num_stages": 1, "enable_fp_fusion": True, "enable_reflect_ftz": False}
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
        names["core"] = triton.language.core  # The interpreter serves only the modules named here.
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

    def block(self, paths: int, device: torch.device) -> int:
        """The number of paths that one program takes: on a GPU, one for each lane of a warp."""
        if self._interpreted:
            return min(_INTERPRETED_BLOCK, max(16, 1 << (paths - 1).bit_length()))
        return int(_target(device).warp_size)

    def launch(self, name: str, programs: int, block: int, arguments: Sequence[Any]) -> None:
        function, device = self._functions[name][(programs,)], arguments[0].device
        if self._interpreted:
            with _interpreting, np.errstate(all="ignore"):
                function(*arguments, block)
        else:
            with _on(device):
                function(*arguments, block, **self._options(name, _target(device)))

    def compile_for(self, backend: str, architecture: int | str) -> dict[str, Any]:
        """Triton's compiled kernels for a GPU that need not be present, such as ("cuda", 80)."""
        triton, lanes = import_triton(), 64 if backend == "hip" else 32
        target = triton.backends.compiler.GPUTarget(backend, architecture, lanes)
        return {
            name: triton.compile(
                triton.compiler.ASTSource(
                    self._functions[name], types | {"BLOCK": "constexpr"}, {"BLOCK": lanes}
                ),
                target,
                self._options(name, target),
            )
            for name, types in self._source.signatures.items()
        }

    def _options(self, name: str, target: Any) -> dict[str, Any]:
        warps = self._source.warps if name == "advance" else 1
        return {"num_warps": warps, **_known_options(target)}


def _on(device: torch.device) -> AbstractContextManager[Any]:
    """Triton compiles for the current device, and launches on its current stream."""
    if device.type != "cuda":
        raise CompilerError(
            "Triton runs CPU tensors only if TRITON_INTERPRET=1 is set before it is imported"
        )
    return torch.cuda.device(device)


@cache
def _target(device: torch.device) -> Any:
    with _on(device):
        return import_triton().runtime.driver.active.get_current_target()


@cache
def _known_options(target: Any) -> dict[str, Any]:
    """They differ between makers and versions, and a launch refuses any other."""
    known = import_triton().compiler.make_backend(target).parse_options(dict(_OPTIONS))
    return {name: value for name, value in _OPTIONS.items() if hasattr(known, name)}


def _library_in_numpy() -> SimpleNamespace:
    """The interpreter has no libdevice, so NumPy's functions of the same names stand in."""

    def apply(function: Callable[..., Any], *args: Any) -> Any:
        result = args[0] + args[-1]  # A new tensor of the right type and shape.
        result.handle.data[...] = function(*(x.handle.data for x in args))
        return result

    return SimpleNamespace(**{op: partial(apply, NUMPY(op)) for op in FROM_LIBRARY})
