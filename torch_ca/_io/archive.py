"""Versioned files of tensors and plain values, written atomically and read without running code."""

import io
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import torch
from filelock import FileLock

from .._types import PathLike


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole and on disk.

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
    # One fixed name, so that a killed writer's leftover is reused; the lock keeps two writers apart.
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
                lock.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(f"Cannot write {path}: {error.strerror or error}. Any earlier file is unchanged.") from error


def write_archive(path: PathLike, kind: str, version: int, content: dict[str, Any]) -> None:
    """Save tensors and plain values, so that a crash or a full disk leaves any earlier file whole.

    Args:
        path: The file.
        kind: What it holds, in a few words.
        version: Of that kind's format, from 1.
        content: What to save.

    Example:
        >>> write_archive("run.pt", "my run", 1, {"epoch": 3})
    """
    buffer = io.BytesIO()  # torch's own writer hides a full disk behind a RuntimeError
    torch.save({"format": f"torch_ca {kind}", "version": version, **content}, buffer)
    with replacing(path) as file:
        file.write(buffer.getbuffer())


def read_archive(path: PathLike, kind: str, newest: int) -> dict[str, Any]:
    """What `write_archive` saved, with its "version". A damaged, foreign or newer file raises a ValueError.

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
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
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
