"""The columns held in fast memory: one allocation of the budget's size, filled from its front."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._compute import Lines, backend
from ..._compute.operands import starts_of
from ..._matrix import Matrix

_PIECE_BYTES = 2**24


class _Uploader:
    """Host to GPU through two pinned buffers on a side stream, so that one is filled while the other is in flight."""

    def __init__(self, device: torch.device, size: int) -> None:
        self.stream = torch.cuda.Stream(device)
        self._buffers = [(torch.empty(size, dtype=torch.uint8, pin_memory=True), torch.cuda.Event()) for _ in range(2)]

    def copy(self, target: Tensor, source: Tensor) -> None:
        self._buffers.reverse()
        buffer, free = self._buffers[0]
        free.synchronize()
        staged = buffer[: source.nbytes].view(source.dtype).copy_(source)
        with torch.cuda.stream(self.stream):
            target.copy_(staged, non_blocking=True)
            free.record()


class Resident:
    def __init__(self, slow: Matrix, counts: Tensor, budget: int, device: torch.device) -> None:
        self._slow = slow
        self._counts = counts
        self._device = device
        self._entry_bytes = slow.stored.entry_bytes
        self.capacity = min(budget // self._entry_bytes, slow.entries)  # in entries
        dtypes = [slow.dtype, torch.int32] if slow.sparse else [slow.dtype]
        self._arrays = [torch.empty(self.capacity, dtype=dtype, device=device) for dtype in dtypes]
        self.coordinates = counts.new_zeros(0)
        self.holds = torch.zeros(len(counts), dtype=torch.bool, device=counts.device)
        self.bytes_copied = 0
        largest = int(counts.max()) * self._entry_bytes if len(counts) else 0
        uploading = device.type == "cuda" and slow.device.type == "cpu"
        self._uploader = _Uploader(device, _PIECE_BYTES + largest) if uploading else None

    def lines(self) -> Lines:
        starts = starts_of(self._counts[self.coordinates])
        height = self._slow.shape[0]
        values, *indices = (array[: int(starts[-1])] for array in self._arrays)
        if not indices:
            return Lines(values.view(len(self.coordinates), height), height)
        return Lines(values, height, indices[0], starts.to(self._device))

    def _pieces(self, which: Tensor, counts: Tensor, size: int) -> Iterator[Tensor]:
        piece = counts.cumsum(0) * self._entry_bytes // size
        return iter(which.split(piece.unique_consecutive(return_counts=True)[1].tolist()) if len(which) else ())

    def _write(self, lines: Lines, offset: int, uploader: _Uploader | None = None) -> int:
        size = lines.values.numel()
        for array, source in zip(self._arrays, lines.parts if lines.sparse else [lines.values.flatten()], strict=False):
            (uploader.copy if uploader else Tensor.copy_)(array[offset : offset + size], source)
        return offset + size

    def hold(self, wanted: Tensor) -> None:
        """Keep what is still wanted, moved to the front, and copy in only the rest."""
        new = wanted[~self.holds[wanted]].sort().values
        before = self.lines()
        self.holds = torch.zeros_like(self.holds).index_fill_(0, wanted, True)
        stays = self.holds[self.coordinates]
        staying = stays.nonzero()[:, 0]
        unmoved = int(stays.cumprod(0).sum())
        offset = int(self._counts[self.coordinates[:unmoved]].sum())
        moving = staying[unmoved:]
        for piece in self._pieces(moving, self._counts[self.coordinates[moving]], _PIECE_BYTES):
            offset = self._write(backend(before.values).take(before, piece.to(self._device)), offset)
        if self._uploader:
            self._uploader.stream.wait_stream(torch.cuda.current_stream(self._device))
        # Columns of data stored by rows take a pass over all of it, so there a piece is as large as can be afforded.
        size = _PIECE_BYTES if self._slow.has_columns or self._uploader else max(_PIECE_BYTES, self.capacity)
        for piece in self._pieces(new, self._counts[new], size):
            offset = self._write(self._slow.take(piece).by_columns(), offset, self._uploader)
        if self._uploader:
            torch.cuda.current_stream(self._device).wait_stream(self._uploader.stream)
        self.coordinates = torch.cat([self.coordinates[staying], new])
        self.bytes_copied += int(self._counts[new].sum()) * self._entry_bytes
