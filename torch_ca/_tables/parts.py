"""Deal a data set's files out among the ranks, in order and by their sizes."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from .._comm import Communicator
from .locations import File
from .sources import OpenRecord

Made = TypeVar("Made")

_UNEVENNESS = 0.1  # of a rank's bytes, by which a cut moves to the end of a file rather than split it


class Part(NamedTuple):
    file: File
    start: float  # as fractions of the file
    stop: float

    def whole_or_nothing(self) -> "Part":
        """Give a file that cannot be divided to the rank that has its middle."""
        return self._replace(start=0.0, stop=float(self.start <= 0.5 < self.stop))


def own_parts(files: list[File], rank: int, ranks: int) -> list[Part]:
    edges = np.cumsum([0, *(max(1, file.size) for file in files)])
    bytes_each = edges[-1] / ranks

    def cut(before: int) -> float:
        nearest = edges[np.abs(edges - before * bytes_each).argmin()]
        return float(nearest if abs(nearest - before * bytes_each) <= _UNEVENNESS * bytes_each else before * bytes_each)

    starts, stops = (((cut(before) - edges[:-1]) / np.diff(edges)).clip(0, 1) for before in (rank, rank + 1))
    return [Part(*part) for part in zip(files, starts.tolist(), stops.tolist(), strict=True) if part[1] < part[2]]


def divided_if_possible(read: Callable[[bool], Made], comm: Communicator) -> Made:
    """Call `read(may_divide)` on every rank. If a cut fell within a quoted cell, call it again on whole files."""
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
