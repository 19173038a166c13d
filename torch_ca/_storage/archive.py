"""Versioned files of tensors and plain values, written atomically and read without running code."""

import io
import os
import pickle
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from filelock import FileLock

from .._types import PathLike


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Open a file for writing, which replaces `path` atomically once it is complete and flushed to disk.

    Args:
        path: The file to write, or to replace.

    Example:
        >>> with replacing("log.txt") as file:
        ...     count = file.write(b"done")
    """
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():  # a pipe or a device cannot be replaced
        with open(target, "wb") as file:
            yield file
        return
    # The temporary name is fixed, so that a killed writer's leftover is reused. The lock keeps two writers apart.
    partial = target.with_name(f".{target.name}.partial")
    lock = target.with_name(f".{target.name}.lock")
    try:
        if not target.parent.is_dir():
            raise FileNotFoundError(2, f"the folder {target.parent} does not exist")
        with FileLock(lock):
            try:
                with open(partial, "wb") as file:
                    yield file
                    file.flush()
                    os.fsync(file.fileno())
                os.replace(partial, target)
            finally:
                partial.unlink(missing_ok=True)
                with suppress(OSError):  # Windows cannot remove an open file, and there the lock removes its own
                    lock.unlink()
    except OSError as error:
        raise OSError(f"Cannot write {path}: {error.strerror or error}. Any earlier file is unchanged.") from error


def _plain(value: Any) -> Any:
    """Return `value` with NumPy scalars converted to Python's, at any depth of dicts, lists and tuples."""
    if isinstance(value, np.generic):
        return value.item()
    if type(value) is dict:
        return {_plain(key): _plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return value


class _StoredDtype:
    """Stands in for `np.dtype` while a file is read, so that the file cannot make NumPy run code of its choosing."""

    def __init__(self, code: str, *_: object) -> None:
        self.str = code

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        byte_order = state[1]
        self.str = byte_order + self.str


def _stored_scalar(dtype: _StoredDtype, data: bytes) -> Any:
    return np.frombuffer(data, dtype.str).item()


# Released checkpoints may hold NumPy scalars. These read them as Python's.
_SCALAR_READERS: list[Any] = [
    (_StoredDtype, "numpy.dtype"),
    (_stored_scalar, "numpy._core.multiarray.scalar"),
    (_stored_scalar, "numpy.core.multiarray.scalar"),
]


def _load(file: BinaryIO, device: str) -> Any:
    file.seek(0)
    try:
        return torch.load(file, map_location=device, weights_only=True)
    except pickle.UnpicklingError:
        file.seek(0)
        with torch.serialization.safe_globals(_SCALAR_READERS):
            return torch.load(file, map_location=device, weights_only=True)


def _require_readable(buffer: BinaryIO, path: PathLike) -> None:
    try:
        _load(buffer, "meta")  # which skips the tensors' values
    except Exception as error:
        buffer.seek(0)
        culprits = ", ".join(torch.serialization.get_unsafe_globals_in_checkpoint(buffer)) or type(error).__name__
        raise ValueError(
            f"Cannot write {path}: it could not be read back ({culprits}). Store only tensors and plain values."
        ) from error


def write_archive(path: PathLike, kind: str, version: int, content: dict[str, Any]) -> None:
    """Save tensors and plain values, so that a crash or a full disk leaves any earlier file whole.

    NumPy's scalars are saved as Python's. Anything that `read_archive` could not open raises a ValueError.

    Args:
        path: The file.
        kind: What it holds, in a few words.
        version: The version of that kind's format, counted from 1.
        content: What to save.

    Example:
        >>> write_archive("run.pt", "my run", 1, {"epoch": 3})
    """
    buffer = io.BytesIO()  # torch's own writer hides a full disk behind a RuntimeError
    torch.save({"format": f"torch_ca {kind}", "version": version, **_plain(content)}, buffer)
    _require_readable(buffer, path)
    with replacing(path) as file:
        file.write(buffer.getbuffer())


def read_archive(path: PathLike, kind: str, newest: int) -> dict[str, Any]:
    """Load what `write_archive` saved, with its "version". A damaged, foreign or newer file raises a ValueError.

    Args:
        path: The file.
        kind: What it must hold.
        newest: The highest version that the caller can read.

    Example:
        >>> torch_ca.cli.write_archive("run.pt", "my run", 1, {"epoch": 3})
        >>> epoch = read_archive("run.pt", "my run", 1)["epoch"]
    """
    with open(path, "rb") as file:
        try:
            if zipfile.ZipFile(file).testzip() is not None:  # torch.load does not look at the checksums
                raise ValueError("a checksum does not match")
            content = _load(file, "cpu")
        except Exception as error:
            raise ValueError(f"{path} is cut off, damaged, or not a torch_ca {kind} file.") from error
    if not isinstance(content, dict) or content.get("format") != f"torch_ca {kind}":
        raise ValueError(f"{path} is not a torch_ca {kind} file.")
    if content.get("version") not in range(1, newest + 1):
        raise ValueError(
            f"{path} has {kind} format version {content.get('version')}, and this release reads up to {newest}. "
            "Upgrade torch_ca."
        )
    return content
