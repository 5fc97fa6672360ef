"""Turns C++ text into a loaded library, through a cache on disk."""

import contextlib
import ctypes
import hashlib
import logging
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import time
from functools import cache
from pathlib import Path

from ..protocol import CompilerError

# No flag here changes the meaning of NaN or infinity, or lets sums be reordered.
_FLAGS = ("-std=c++17", "-O2", "-fno-math-errno", "-ffp-contract=fast", "-fPIC", "-shared", "-w")
# Tried in order: not every compiler has GCC's scheduler or OpenMP, or knows the host's processor.
_EXTRA_FLAGS = (
    ("-march=native", "-fopenmp", "-fschedule-insns", "-fsched-pressure"),
    ("-march=native", "-fopenmp"),
    ("-march=native",),
    (),
)
_TIME_LIMIT = 600

logger = logging.getLogger("torchsde_manifold")


def find_compiler() -> list[str]:
    named = _split_command(os.environ.get("CXX", ""), windows=os.name == "nt")
    for command in [named] if named else [["g++"], ["clang++"], ["c++"]]:
        if path := shutil.which(command[0]):
            return [path, *command[1:]]
    raise CompilerError(
        f"no C++ compiler was found{f' at CXX={named[0]}' if named else ''}; install g++ or "
        "clang++, or name one in the CXX environment variable"
    )


def _split_command(command: str, windows: bool) -> list[str]:
    if command and shutil.which(command):  # A path with spaces needs no quotes.
        return [command]
    try:
        return shlex.split(command.replace("\\", "\\\\") if windows else command)
    except ValueError as error:
        raise CompilerError(f"CXX={command} cannot be read: {error}") from error


def is_cached(text: str) -> bool:
    try:
        return _is_whole(_library_path(text, find_compiler()))
    except CompilerError:
        return False


def load(text: str) -> ctypes.CDLL:
    compiler = find_compiler()
    path = _library_path(text, compiler)
    if _is_whole(path):
        with contextlib.suppress(OSError):
            return ctypes.CDLL(str(path))
    started = time.perf_counter()
    try:
        # Another process may build the same kernel, so it appears under its name only when whole.
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            built, checksum = _compile(compiler, text, Path(scratch)), Path(scratch, "checksum")
            checksum.write_bytes(_checksum(built))
            built.replace(path)
            checksum.replace(path.with_suffix(".sha256"))
        library = ctypes.CDLL(str(path))
    except (OSError, subprocess.TimeoutExpired) as error:
        raise CompilerError(f"a kernel could not be built in {path.parent}: {error}") from error
    logger.debug("compiled a kernel in %.2f s", time.perf_counter() - started)
    return library


def _is_whole(library: Path) -> bool:
    """Loading a damaged library would kill the process, or give wrong numbers."""
    try:
        return library.with_suffix(".sha256").read_bytes() == _checksum(library)
    except OSError:
        return False


def _checksum(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).hexdigest().encode()


def _compile(compiler: list[str], text: str, folder: Path) -> Path:
    source, library = folder / "kernel.cpp", folder / "kernel.so"
    source.write_text(text, encoding="utf-8")
    for extra in _EXTRA_FLAGS:
        command = [*compiler, *_FLAGS, *extra, str(source), "-o", str(library)]
        run = subprocess.run(command, capture_output=True, text=True, timeout=_TIME_LIMIT)
        if run.returncode == 0:
            return library
    raise CompilerError(f"the C++ compiler {compiler[0]} failed: {run.stderr[:600].strip()}")


def _library_path(text: str, compiler: list[str]) -> Path:
    identity = repr((text, compiler, os.path.getmtime(compiler[0]), _FLAGS, _processor()))
    return _cache_folder() / f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.so"


def _cache_folder() -> Path:
    chosen = os.environ.get("TORCHSDE_MANIFOLD_CACHE")
    root = os.environ.get("TORCHINDUCTOR_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    folder = Path(chosen or Path(root or os.path.expanduser("~/.cache"), "torchsde_manifold"))
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder.absolute() if os.access(folder, os.W_OK) else Path(_private_folder().name)


@cache
def _private_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="torchsde_manifold-")


@cache
def _processor() -> str:
    """A home folder may be shared by machines with different instruction sets."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    return f"{platform.machine()} {platform.node()}"
