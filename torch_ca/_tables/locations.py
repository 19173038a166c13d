"""Find a data set's files, on a disk or behind a URL. Arrow lists a folder's parts, and reads their partitions."""

import glob
import io
import os
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

from .._types import PathLike

_URL = re.compile(r"([A-Za-z][\w+.-]+::)*[A-Za-z][\w+.-]+://")
_BUFFER_BYTES = 2**20  # A smaller read costs a remote store as much time as this one.
# Such a table keeps the files of its earlier versions, and only its log tells which are current.
_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi"}


@dataclass(frozen=True)
class File:
    """One part of a data set. It prints as the user would name it."""

    source: str  # the file, folder, pattern or URL that the user gave
    filesystem: fs.FileSystem
    path: str  # within the file system
    size: int = 0
    partitions: dict[str, str | None] = field(default_factory=dict)  # from folders such as region=north

    def __str__(self) -> str:
        url = _URL.match(self.source)
        if url is None:
            return self.path if os.path.isabs(self.source) else self.path.removeprefix(f"{Path.cwd().as_posix()}/")
        return self.path if self.is_local or _URL.match(self.path) else url[0] + self.path.lstrip("/")

    @property
    def is_local(self) -> bool:
        return isinstance(self.filesystem, fs.LocalFileSystem)

    @property
    def suffixes(self) -> list[str]:
        """Return the name's last two suffixes in lower case, such as .csv and .gz."""
        return [suffix.lower() for suffix in PurePosixPath(self.path).suffixes[-2:]]

    @property
    def suffix(self) -> str:
        return "".join(self.suffixes[-1:])

    def open_native(self) -> pa.NativeFile:
        return self.filesystem.open_input_file(self.path)

    def open(self) -> io.BufferedReader:
        return io.BufferedReader(self.open_native(), _BUFFER_BYTES)


def locate(source: PathLike) -> tuple[fs.FileSystem, str]:
    """Return the file system of a path or a URL, and the path within it."""
    source = os.fspath(source)
    if not _URL.match(source):
        return fs.LocalFileSystem(), Path(source).absolute().as_posix()
    from fsspec.core import url_to_fs

    try:
        filesystem, path = url_to_fs(source)
    except (ImportError, ValueError) as error:  # fsspec lacks the driver, but Arrow has its own for the large stores
        try:
            return fs.FileSystem.from_uri(source)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            raise ValueError(f"{source} cannot be opened: {error}") from error
    if source.startswith("file://"):
        return locate(unquote(path))
    return fs.PyFileSystem(fs.FSSpecHandler(filesystem)), path


def _matches(filesystem: fs.FileSystem, pattern: str) -> list[str]:
    if isinstance(filesystem, fs.LocalFileSystem):
        here = Path.cwd().as_posix()  # whose name is no part of the pattern
        if pattern.startswith(f"{here}/"):
            pattern = glob.escape(here) + pattern.removeprefix(here)
        return [Path(path).as_posix() for path in glob.glob(pattern, recursive=True)]
    from fsspec.implementations.arrow import ArrowFSWrapper

    return (filesystem.handler.fs if isinstance(filesystem, fs.PyFileSystem) else ArrowFSWrapper(filesystem)).glob(
        pattern
    )


def _parts_in(filesystem: fs.FileSystem, folder: str) -> list[str]:
    from pyarrow import dataset

    # With a schema given, no file is opened. Arrow's usual prefix "_" would also hide a partition such as _day=1.
    paths: list[str] = dataset.dataset(folder, pa.schema([]), filesystem=filesystem, ignore_prefixes=["."]).files
    if isinstance(filesystem, fs.LocalFileSystem):  # Arrow passes over a broken link in silence
        paths += [path for path in glob.iglob(f"{glob.escape(folder)}/**", recursive=True) if not os.path.exists(path)]
    return paths


def _below(path: str, root: str) -> tuple[str, ...]:
    """Return the names in `path` that follow what the user spelled out."""
    names = PurePosixPath(path).parts
    return names[len(os.path.commonprefix([names, PurePosixPath(root).parts])) :]


def _is_hidden(path: str, root: str) -> bool:
    """Recognise markers such as _SUCCESS, and files in folders such as _temporary, unless the user named them."""
    names = set(_below(path, root)) - set(PurePosixPath(root).parts)
    return any(name.startswith(".") or (name.startswith("_") and "=" not in name) for name in names)


def _partitions(path: str, root: str) -> dict[str, str | None]:
    """Read a path's Hive partitions. The values stay text, so they are judged as any column's, and 007 stays 007."""
    folders = [name for name in _below(path, root)[:-1] if "=" in name]
    if not folders:
        return {}
    from pyarrow import dataset

    names = dict.fromkeys(unquote(folder.partition("=")[0]) for folder in folders)
    hive = dataset.HivePartitioning(pa.schema(dict.fromkeys(names, pa.string())))
    try:
        return names | dataset.get_partition_keys(hive.parse("/".join([*folders, ""])))
    except pa.ArrowInvalid as error:
        raise ValueError(f"{path} lies in a partition that cannot be read: {error}. Rename the folder.") from error


def _infos(filesystem: fs.FileSystem, paths: list[str]) -> list[fs.FileInfo]:
    with ThreadPoolExecutor() as pool:  # each may be a request to a remote store
        return list(pool.map(filesystem.get_file_info, paths))


def _logged_format(files: list[File], root: str) -> str | None:
    """Name the format of a table with a transaction log, if some of the files belong to one."""
    folders = {root, *(re.sub(r"(/[^/]*=[^/]*)*/[^/]*$", "", file.path) for file in files)}  # above the partitions
    with suppress(OSError):  # a user may have the right to read a partition, and nothing above it
        for log in _infos(files[0].filesystem, [f"{folder}/{name}" for folder in folders for name in _LOGS]):
            if log.type == fs.FileType.Directory:
                return _LOGS[log.base_name]
    return None


def _natural_order(path: str) -> list[int | str]:
    return [int(piece) if k % 2 else piece for k, piece in enumerate(re.split(r"([0-9]+)", path))]


def part_files(source: PathLike) -> list[File]:
    """List one file, or all in a folder and its subfolders, or all that a pattern matches, in natural order."""
    source = os.fspath(source)
    filesystem, root = locate(source)
    named = filesystem.get_file_info(root)
    if named.is_file:
        return [File(source, filesystem, root, named.size or 0)]
    is_pattern = named.type == fs.FileType.NotFound
    paths: set[str] = set()
    for match in _infos(filesystem, _matches(filesystem, root)) if is_pattern else [named]:
        paths.update(_parts_in(filesystem, match.path) if match.type == fs.FileType.Directory else [match.path])
    files = []
    for info in _infos(filesystem, sorted((path for path in paths if not _is_hidden(path, root)), key=_natural_order)):
        file = File(source, filesystem, info.path, info.size or 0, _partitions(info.path, root))
        if info.type == fs.FileType.NotFound:
            raise FileNotFoundError(f"{file} is a broken link. Fetch what it points to, or remove it.")
        if info.is_file:
            files.append(file)
    if not files:
        raise FileNotFoundError(f"{source}: {'no such file' if is_pattern else 'no regular data file there'}.")
    if kind := _logged_format(files, root):
        table = f"{source} holds a {kind} table, whose files include rows that were replaced or deleted."
        if not is_pattern:
            raise ValueError(f"{table} Export its current version as Parquet; or give a pattern, to read every file.")
        warnings.warn(f"{table} Every file that matches is read.", stacklevel=2)
    return files
