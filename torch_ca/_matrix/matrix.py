"""One rank's matrix, as the products that solvers use. A subclass stands for a kind of storage."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .._compute import Backend, Lines, backend
from .._compute.blas import gram_by_openblas, product
from .._memory import require_memory, zeros

CHUNK = 2**20  # numbers in a dense temporary
_GPU_CHUNK = 2**24  # a GPU has no cache to stay within, and pays for each launch
_FEWEST_ROWS = 64  # the least height of a chunk
_PANEL = 96  # columns of a dense Gram matrix done at once; what lies above the panels is mirrored
_MOST_PANELS = 12  # beyond this many, panels grow wider, since BLAS packs the other operand anew for each
_GRAM_ROWS = 1024  # the least height of a Gram matrix's chunk, so that adding up the chunks' products costs little
_GRAM_CHUNKS = 16  # with a chunk of this fraction of the entries, its float64 copies stay well below the data's size
# Whole numbers up to this size, in this many rows, have sums of products within the 24 bits that float32 holds exactly.
_EXACT_ENTRY = 128
_EXACT_ROWS = 1024
_FAIRLY_DENSE = 0.05  # above this density, two small sparse pieces are multiplied faster as dense ones


def _add_lower_gram(result: Tensor, block: Tensor, panel: int) -> None:
    """Add blockᵀ·block to `result`. Entries above the panels on the diagonal may be left out."""
    whole = gram_by_openblas(block)
    if whole is not None:
        result += whole
        return
    for start in range(0, len(result), panel):
        stop = start + panel
        result[start:stop, :stop] += product(block[:, start:stop].T, block[:, :stop])


class Matrix(ABC):
    """A matrix A, stored by rows or by columns. The other layout is made when `by_rows` or `by_columns` asks."""

    sparse: ClassVar[bool]

    def __init__(self, lines: Lines, *, by_columns: bool = False, mapped: bool = False) -> None:
        # Keyed by axis, and shared with the transpose.
        self._forms = {int(by_columns): lines}
        self._moments: dict[int, Tensor] = {}
        self._row_axis = 0
        self.stored = lines
        self.mapped = mapped  # on disk, so never to be copied whole
        self.source: Matrix | None = None  # the mapped matrix that this is a part of, if every rank can open it
        self.shape = (lines.width, len(lines)) if by_columns else (len(lines), lines.width)
        self.device = lines.values.device
        self.dtype = lines.values.dtype
        self.entries = lines.values.numel()
        self.entry_bytes = lines.entry_bytes
        self.nbytes = self.entries * lines.entry_bytes

    # The storage.

    @property
    def T(self) -> Self:
        """The transpose, as a view."""
        flipped = object.__new__(type(self))
        flipped.__dict__ = self.__dict__ | {"_row_axis": 1 - self._row_axis, "shape": self.shape[::-1]}
        flipped.source = None if self.source is None else self.source.T
        return flipped

    @property
    def has_rows(self) -> bool:
        return self._row_axis in self._forms

    @property
    def has_columns(self) -> bool:
        return 1 - self._row_axis in self._forms

    @property
    def stored_by(self) -> str:
        """The major axis of `stored`: "rows" or "columns"."""
        return "rows" if self._forms.get(self._row_axis) is self.stored else "columns"

    @property
    def _loops(self) -> Backend:
        return backend(self.stored.values)

    def by_rows(self) -> Lines:
        """Return the rows. If only columns are stored, transpose all the data and keep the copy."""
        if not self.has_rows:
            self._forms[self._row_axis] = self._loops.transpose(self.stored)
        return self._forms[self._row_axis]

    def by_columns(self) -> Lines:
        """Return the columns. If only rows are stored, transpose all the data and keep the copy."""
        return self._forms[1 - self._row_axis] if self.has_columns else self.T.by_rows()

    def add_columns(self, columns: Lines) -> None:
        """Keep `columns` as a second layout of the same matrix."""
        self._forms[1 - self._row_axis] = columns

    def to(self, device: torch.device) -> Self:
        if device == self.device:
            return self
        remedy = "Leave it on the host, and use solver=DuHL(device=...), or more ranks."
        require_memory(self.nbytes, f"Putting X on {device}", remedy, device)
        return type(self)(self.stored.to(device), by_columns=self.stored_by == "columns")

    @property
    def is_narrow(self) -> bool:
        """Whether an entry has fewer than 32 bits."""
        return self.dtype not in (torch.float32, torch.float64)

    def widened(self, dtype: torch.dtype | None = None) -> Self:
        """Copy a narrow matrix to `dtype`: by default float32 for floats, and float64 for whole numbers."""
        if not self.is_narrow:
            return self
        dtype = dtype or (torch.float32 if self.dtype.is_floating_point else torch.float64)
        lines = replace(self.stored, values=self.stored.values.to(dtype))
        return type(self)(lines, by_columns=self.stored_by == "columns")

    @abstractmethod
    def to_numpy(self) -> Any:
        """Return the matrix as a NumPy array, or a SciPy CSR matrix."""

    @abstractmethod
    def to_torch(self) -> Tensor:
        """Return the matrix as a dense or CSR tensor."""

    # Parts.

    @abstractmethod
    def dense(self, first: int = 0, last: int | None = None, which: Tensor | None = None) -> Tensor:
        """Return A[first:last, which] as a dense tensor, possibly a view."""

    @abstractmethod
    def between(self, first: int, last: int) -> Self:
        """Return A[first:last], which is a view if A is stored by rows."""

    @abstractmethod
    def take(self, which: Tensor) -> Self:
        """Return a copy of A[:, which], stored by columns."""

    def take_rows(self, which: Tensor) -> Self:
        """Return a copy of A[which]."""
        return self.T.take(which).T

    def restrict(self, which: Tensor) -> Self:
        """Return a copy of A[:, which] in A's own layout. `which` must be in rising order."""
        return type(self)(self._loops.restrict(self.by_rows(), which)) if self.has_rows else self.take(which)

    @abstractmethod
    def combined(self, operation: Callable[[Tensor, Tensor], Tensor], numbers: Tensor) -> Self:
        """Return a float64 copy in which each stored entry of column j is `operation(entry, numbers[j])`."""

    # Products.

    @abstractmethod
    def column_counts(self) -> Tensor:
        """Return the number of stored entries in each column."""

    def moments(self, weights: Tensor | None = None) -> Tensor:
        """Return each column's weighted sum and sum of squares, with shape (2, columns)."""
        if weights is None and self._row_axis in self._moments:
            return self._moments[self._row_axis]
        lines = self.by_columns() if self.has_columns else self.by_rows()
        result = self._loops.moments(lines, weights, self.has_columns)
        if weights is None:
            self._moments[self._row_axis] = result
        return result

    def row_squares(self, weights: Tensor) -> Tensor:
        """Return each row's sum of squares, with a weight for each column."""
        return self.T.moments(weights)[1]

    def forget_moments(self) -> None:
        """Drop the cached moments, which take 16 bytes for each column, even an empty one."""
        self._moments.pop(self._row_axis, None)

    def _multiplied(self, vectors: Tensor) -> Tensor:
        """Return Aᵀ·vectors, computed by the backend's own loop."""
        if self.has_columns:
            return backend(vectors).multiply(self.by_columns(), vectors, transposed=False)
        return backend(vectors).multiply(self.by_rows(), vectors, transposed=True)

    def _correlate_many(self, vectors: Tensor) -> Tensor:
        return self._multiplied(vectors)

    def correlate(self, vector: Tensor, which: Tensor | None = None) -> Tensor:
        """Return A[:, which]ᵀ·vector. Without `which`, `vector` may be a matrix, whose precision is then kept."""
        if vector.ndim == 2 and vector.shape[1] == 1:
            return self.correlate(vector[:, 0].double().contiguous())[:, None]
        if vector.ndim == 2:
            return self._correlate_many(vector)
        if self.has_columns:
            return backend(vector).dots(self.by_columns(), vector, which)
        result = zeros(self.shape[1], dtype=vector.dtype, device=vector.device)
        backend(vector).accumulate(self.by_rows(), vector, result)
        return result if which is None else result[which]

    def times(self, vector: Tensor) -> Tensor:
        """Return A·vector."""
        return self.T.correlate(vector)

    def add_times(self, out: Tensor, which: Tensor, factors: Tensor) -> None:
        """Add A[:, which]·factors to `out`."""
        if self.has_columns:
            backend(out).accumulate(self.by_columns(), factors, out, which)
        else:
            out += self.times(factors.new_zeros(self.shape[1]).index_add_(0, which, factors))

    def _chunk_rows(self, width: int) -> int:
        return max(_FEWEST_ROWS, (CHUNK if self.device.type == "cpu" else _GPU_CHUNK) // max(1, width))

    def _row_ranges(self, width: int) -> Iterator[tuple[int, int]]:
        size = self._chunk_rows(width)
        return ((first, min(first + size, self.shape[0])) for first in range(0, self.shape[0], size))

    def gram(self, which: Tensor | None = None, weights: Tensor | None = None, float32: bool = False) -> Tensor:
        """Return BᵀWB for B = A[:, which], summed in float64. `float32` lets dense chunks multiply in float32."""
        size = self.shape[1] if which is None else len(which)
        if size == 1 and which is None:
            return self.moments(weights)[1:]
        if size <= _PANEL and size * self.shape[0] <= CHUNK:
            block = self.dense(which=which).double()
            return (block if weights is None else block * weights[:, None]).T @ block
        result = zeros(size, size, device=self.device)
        panel = max(_PANEL, size // _MOST_PANELS) if self.device.type == "cpu" else size
        # A GPU takes whole numbers in float64: short chunks would cost it more in launches than float32 saves.
        is_exact = weights is None and not self.dtype.is_floating_point and self.device.type == "cpu"
        rows = max(_GRAM_ROWS, min(self._chunk_rows(size), max(CHUNK, self.entries // _GRAM_CHUNKS) // size))
        if is_exact:
            rows = min(rows, _EXACT_ROWS)
        for first in range(0, self.shape[0], rows):
            block = self.dense(first, min(first + rows, self.shape[0]), which)
            if weights is not None:
                block = block * weights[first : first + rows, None].sqrt()
            elif self.dtype == torch.uint8 and self.device.type == "cpu":
                is_exact = bool(block.max() <= _EXACT_ENTRY)
            block = block.to(torch.float32 if float32 or is_exact else torch.float64)
            _add_lower_gram(result, block, panel)
        for start in range(0, size, panel):
            stop = start + panel
            corner = result[start:stop, start:stop]
            corner.copy_(corner.tril() + corner.tril(-1).T)
            result[:start, start:stop] = result[start:stop, :start].T
        return result

    @abstractmethod
    def cross(self, left: Tensor, right: Tensor, weights: Tensor | None = None) -> Tensor:
        """Return A[:, left]ᵀ·W·A[:, right], where W is the diagonal matrix of `weights`."""

    @property
    def is_fairly_dense(self) -> bool:
        return self.entries > _FAIRLY_DENSE * self.shape[0] * self.shape[1]

    def inner(self, other: Matrix) -> Tensor:
        """Return A·otherᵀ in float64. A should have few rows."""
        return other._times_rows(self.dense().double())

    def _times_rows(self, rows: Tensor) -> Tensor:
        """Return rows·Aᵀ."""
        pieces = [rows @ self.dense(first, last).double().T for first, last in self._row_ranges(self.shape[1])]
        return pieces[0] if len(pieces) == 1 else torch.cat([rows[:, :0], *pieces], 1)
