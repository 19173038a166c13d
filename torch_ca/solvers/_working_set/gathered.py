"""What a working set has gathered so far, so that each round sends only what is new."""

import torch
from torch import Tensor

from ..._compute import Lines
from ..._matrix import Matrix, matrix_of
from ..._matrix.storages import stacked_rows
from ..._matrix.transfer import gather_lines
from ..._problems.operators.design import Design
from ..._problems.operators.quadratic import Cache

_ALWAYS_KEPT = 256  # coordinates, whose Gram matrix is too small to be worth pruning


class _Held(Cache):
    def __init__(self, design: Design) -> None:
        self.design = design
        self.coordinates = torch.zeros(0, dtype=torch.int64, device=design.device)
        self.slot = torch.full((design.size,), -1, device=design.device)

    def missing(self, block: Tensor) -> Tensor:
        return block[self.slot[block] < 0]

    def _hold(self, coordinates: Tensor) -> None:
        self.slot[self.coordinates] = -1
        self.coordinates = coordinates
        self.slot[coordinates] = torch.arange(len(coordinates), device=coordinates.device)

    def _keep_only(self, block: Tensor) -> Tensor:
        """Forget all but `block`, and return the old slots of what stays."""
        slots = self.slot[block]
        slots = slots[slots >= 0]
        self._hold(self.coordinates[slots])
        return slots


class GramStore(_Held):
    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self._gram = design.zeros(0, 0)

    def of(self, block: Tensor, most: int) -> Tensor:
        new = self.missing(block)
        if len(new):
            if len(self.coordinates) + len(new) > min(most, max(_ALWAYS_KEPT, 2 * len(block))):
                slots = self._keep_only(block)
                self._gram = self._gram[slots][:, slots]
            side, corner = self.design.extension(self.coordinates, new)
            self._gram = torch.cat([torch.cat([self._gram, side.T], 1), torch.cat([side, corner], 1)])
            self._hold(torch.cat([self.coordinates, new]))
        slots = self.slot[block]
        return self._gram.index_select(0, slots).gather(1, slots.expand(len(slots), -1))


class ColumnStore(_Held):
    """The whole columns that have been gathered on every rank."""

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self._columns: Matrix | None = None

    def of(self, block: Tensor, budget: int) -> Lines:
        design = self.design
        new = self.missing(block)
        if len(new):
            entries = design.rank_counts[:, new].sum(1).tolist()
            needed = sum(entries) * design.matrix.stored.entry_bytes
            if self._columns is not None and self._columns.nbytes + needed > budget:
                self._columns = self._columns.take(self._keep_only(block))
            shapes = [(len(new), height) for height in design.data.sizes]
            pieces = gather_lines(design.comm, design.matrix.take(new).by_columns(), shapes, entries)
            fetched = stacked_rows([matrix_of(piece, by_columns=True) for piece in pieces]).by_columns()
            held = [] if self._columns is None else [self._columns.by_columns()]
            self._columns = matrix_of(Lines.joined([*held, fetched]), by_columns=True)
            self._hold(torch.cat([self.coordinates, new]))
        assert self._columns is not None
        return self._columns.by_columns()
