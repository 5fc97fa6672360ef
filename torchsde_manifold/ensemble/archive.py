"""Writes `.npz` files atomically, and reads them without trusting them."""

import glob
import io
import math
import os
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

FilePath = str | os.PathLike[str]

_ZIP_MAGIC = b"PK\x03\x04"


class BadFileError(ValueError):
    """Its message continues a sentence that starts with the file's name."""


def resolve(path: FilePath) -> Path:
    """The absolute path behind any links, which must not name a folder, a pipe or a device."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"The file must be given by its path, not as {type(path).__name__}.")
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if target.exists() and not target.is_file():
        error = IsADirectoryError if target.is_dir() else OSError
        raise error(f"{os.fspath(path)!r} is not a regular file. Name one, such as 'run.npz'.")
    return target


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Whenever the process dies, `path` holds either its old content or all of the new."""
    with _draft(path) as (name, file):
        np.savez(file, **arrays)
        file.flush()
        os.fsync(file.fileno())
        file.close()
        with suppress(OSError):
            shutil.copymode(path, name)
        os.replace(name, path)


def require_writable(path: Path) -> None:
    with _draft(path):
        pass


def remove_drafts(path: Path) -> None:
    """Delete what a process left behind when it was killed while writing `path`."""
    for draft in path.parent.glob(_draft_name(glob.escape(path.name[:40]), "[0-9a-f]" * 8, path)):
        with suppress(OSError):
            draft.unlink()


@contextmanager
def _draft(path: Path) -> Iterator[tuple[Path, IO[bytes]]]:
    name = path.with_name(_draft_name(path.name[:40], secrets.token_hex(4), path))
    try:
        if path.exists() and not os.access(path, os.W_OK):
            raise PermissionError(13, "Permission denied")
        with open(name, "xb") as file:
            yield name, file
    except OSError as error:
        raise type(error)(error.errno, f"Cannot write: {error.strerror}", str(path)) from None
    finally:
        with suppress(OSError):
            name.unlink()


def _draft_name(stem: str, token: str, path: Path) -> str:
    # The stem is cut short to keep within the longest name, so a checksum stands for the rest.
    return f".{stem}.{zlib.crc32(os.fsencode(path.name)):08x}{token}.tmp"


def read_arrays(
    path: Path, first: str, check: Callable[[NDArray[Any]], Any]
) -> tuple[Any, dict[str, NDArray[Any]]]:
    """`check` of the array `first`, and then all arrays. They take no more room than the file."""
    with open(path, "rb") as file:
        start, size = file.read(len(_ZIP_MAGIC)), os.fstat(file.fileno()).st_size
        if not size:
            raise BadFileError("is empty: it was truncated, or no run was ever saved in it")
        if not _ZIP_MAGIC.startswith(start):
            raise BadFileError("is not a saved run: it is not an .npz file")
        try:
            with zipfile.ZipFile(file) as archive:
                members = archive.infolist()
                if f"{first}.npy" not in archive.namelist():
                    raise BadFileError(f"is not a saved run: it has no array {first!r}")
                if any(member.compress_type != zipfile.ZIP_STORED for member in members):
                    raise BadFileError(
                        "is not a saved run as `Run.save` writes it: it has been compressed. "
                        "Write its arrays again with `numpy.savez`"
                    )
                if sum(max(member.file_size, member.compress_size) for member in members) > size:
                    raise ValueError("it claims more data than it holds")
                checked = check(_parse(archive.read(f"{first}.npy")))
                return checked, {
                    m.filename.removesuffix(".npy"): _parse(archive.read(m)) for m in members
                }
        except BadFileError:
            raise
        except Exception as error:  # The two parsers raise a dozen kinds of error for bad bytes.
            raise BadFileError(f"is truncated or damaged ({error})") from None


def _parse(content: bytes) -> NDArray[Any]:
    stream = io.BytesIO(content)
    first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, by_columns, dtype = read_header(stream)
    if dtype.kind not in "fU":
        raise ValueError(f"it holds an array of {dtype}, and neither objects nor pickles are read")
    if math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
        raise ValueError("an array does not have the size that it claims")
    flat = np.frombuffer(content, dtype, offset=stream.tell())
    return flat.reshape(shape, order="F" if by_columns else "C").astype(dtype.newbyteorder("="))
