"""Deal a data set's files out among the ranks, in order and by their sizes."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar
from urllib.parse import unquote

import numpy as np

from .._comm import Communicator
from .._types import PathLike
from .sources import OpenRecord

Made = TypeVar("Made")

_UNEVENNESS = 0.1  # of a rank's share, by which a cut moves to the end of a file rather than split it
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class Part(NamedTuple):
    path: Path
    start: float  # as shares of the file
    stop: float

    def whole_or_nothing(self) -> "Part":
        """For a file that cannot be divided: it goes to the rank that has its middle."""
        return self._replace(start=0.0, stop=float(self.start <= 0.5 < self.stop))


def own_parts(files: list[Path], comm: Communicator) -> list[Part]:
    edges = np.cumsum([0, *(max(1, file.stat().st_size) for file in files)])
    share = edges[-1] / comm.size

    def cut(rank: int) -> float:
        nearest = edges[np.abs(edges - rank * share).argmin()]
        return float(nearest if abs(nearest - rank * share) <= _UNEVENNESS * share else rank * share)

    starts, stops = (((cut(rank) - edges[:-1]) / np.diff(edges)).clip(0, 1) for rank in (comm.rank, comm.rank + 1))
    return [Part(*part) for part in zip(files, starts.tolist(), stops.tolist(), strict=True) if part[1] < part[2]]


def partitions(path: Path, source: PathLike) -> dict[str, str | None]:
    """The columns in a file's folders' names, such as region=north, below what the caller named."""
    shared = 0
    while shared < min(len(path.parts), len(Path(source).parts)) and path.parts[shared] == Path(source).parts[shared]:
        shared += 1
    pairs = (folder.split("=", 1) for folder in path.parts[shared:-1] if "=" in folder)
    return {unquote(name): None if value == _NO_PARTITION else unquote(value) for name, value in pairs}


def divided_if_possible(read: Callable[[bool], Made], comm: Communicator) -> Made:
    """`read(may_divide)` on every rank. If a cut fell within a quoted cell, it is run again on whole files."""
    failure = None
    try:
        made = read(True)
    except Exception as error:  # which a bad cut on another rank may have caused
        failure = error
    is_bad_cut = any(comm.notes(isinstance(failure, OpenRecord)))
    with comm.together():
        if is_bad_cut:
            return read(False)
        if failure is not None:
            raise failure
        return made
