"""Where each feature's coefficient lives, and how values for features cross between ranks.

A *local* vector has an entry for each feature that a rank works with. An *owned* vector has one for each feature that
the rank is responsible for. A local entry that another rank owns is a *ghost*, as in a distributed sparse matrix. Both
kinds of vector may have a column for each output.
"""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._compute import backend
from .._memory import zeros
from .communicator import Communicator

# A block of a bitmap covers 64 features. A message then reads whole cache lines of a vector, and skips the others.
_BLOCK_BYTES = 8
_FEWEST_BLOCKS = 64  # each rank gets at least this many, so that their loads are even
_PIECES = 4  # the 16-bit pieces of a float64
_GATHERED_BYTES = 2**24  # gathered at a time, so that a rank holds little more than the whole model


class FeatureSpace:
    """The features as every rank holds them whole, and owns a copy of each. Sums are all-reduces."""

    is_split = False
    features: Tensor | None = None  # those of a local vector, in rising order. None stands for all
    owned_features: Tensor | None = None  # those of an owned vector, in the same way

    def __init__(self, comm: Communicator, width: int) -> None:
        self.comm = comm
        self.width = width
        self.local_size = width

    def local_part(self, whole: Tensor) -> Tensor:
        return whole if self.features is None else whole[self.features]

    def owned_part(self, whole: Tensor) -> Tensor:
        return whole if self.owned_features is None else whole[self.owned_features]

    def owned_of(self, local: Tensor) -> Tensor:
        return local

    def total(self, *numbers: float) -> list[float]:
        """Turn sums over the owned features into sums over all features. All ranks get the same bits."""
        return self.comm.agree_on(*numbers)

    def sum(self, *parts: Tensor) -> Sequence[Tensor]:
        """Turn tensors of sums over the owned features into sums over all. The ranks' bits may still differ."""
        return parts

    def each(self, *numbers: float) -> list[list[float]]:
        """Return every owner's numbers."""
        return [list(numbers)]

    def agree(self, owned: Tensor) -> Tensor:
        """Return the vector with the same bits on every rank that owns a copy of it."""
        return self.comm.agree(owned)[0]

    @property
    def copies_may_differ(self) -> bool:
        """Whether several ranks compute the same owned values, and may round them differently."""
        return not (self.is_split or self.comm.uniform)

    def agreeing(
        self, owned: Sequence[Tensor] = (), numbers: Sequence[float] = ()
    ) -> AbstractContextManager[list[float]]:
        """Agree as `Communicator.agreeing` does, on owned vectors and on numbers that follow from their sums."""
        return self.comm.agreeing(owned, numbers) if self.copies_may_differ else nullcontext(list(numbers))

    def share(self, number: float) -> float:
        """Turn a sum over the owned features into this rank's term of a sum over the ranks."""
        return number if self.comm.rank == 0 else 0.0

    def reduce(self, local: Tensor, numbers: Tensor, dtype: torch.dtype = torch.float64) -> tuple[Tensor, Tensor]:
        """Sum `local` over the ranks for its owners, and `numbers` for all. `local` may travel as `dtype`."""
        comm = self.comm
        if dtype != torch.float32 or comm.size == 1 or not 0 < _PIECES * comm.size * len(numbers) < local.numel() / 2:
            sums, numbers = comm.sum(local, numbers, may_hop=True)
            return sums, numbers
        # The numbers keep their precision. A rank writes their bits in its own row, in pieces that float32 holds.
        table = local.new_zeros(comm.size, _PIECES * len(numbers), dtype=dtype)
        table[comm.rank] = numbers.contiguous().view(torch.int16)
        sums, table = comm.sum(local.to(dtype), table, may_hop=True)
        first, *others = table.short().view(torch.float64)
        return sums.to(local.dtype), sum(others, first)

    def spread(self, owned: Tensor, numbers: Tensor, dtype: torch.dtype = torch.float64) -> tuple[Tensor, Tensor]:
        """Return the owners' values as a local vector, and the `total` of `numbers`. `dtype` must be exact for them."""
        return owned, numbers

    def combine(self, local: Tensor, dtype: torch.dtype, measure: Callable[[Tensor], Tensor]) -> "Combined":
        """Sum `local` over the ranks, overwriting it. The `total` of `measure(owned sums)` comes back with it."""
        self.comm.sum_in_place(local)
        return Combined(local, None, self.total(*measure(local).tolist()))

    def without(self, excluded: Tensor) -> "FeatureSpace":
        """Return a space whose messages may leave out the features that a local mask marks, alike on all ranks."""
        return self

    def gather(self, owned: Tensor) -> Tensor:
        """Return a copy of the whole vector, with the same bits on all ranks."""
        return self.agree(owned).clone()


class Combined(NamedTuple):
    sums: Tensor  # a local vector
    unsent: Tensor | None  # what rounding left out of them. The ranks' parts add up to the whole error
    numbers: list[float]


def _unpacked(bitmap: np.ndarray, count: int | None = None) -> np.ndarray:
    return np.unpackbits(bitmap.reshape(-1), count=count).view(bool)


class _Homes:
    """Deals the features to the ranks in turn, in short blocks. A feature's *home* is the rank that it is dealt to.

    A *table* has a row for each rank, with a bit for each feature whose home that rank is.
    """

    def __init__(self, width: int, ranks: int) -> None:
        self._width = width
        self._ranks = ranks
        self._block_bytes = min(max(width // (8 * ranks * _FEWEST_BLOCKS), 1), _BLOCK_BYTES)
        self._blocks = -(-width // (8 * ranks * self._block_bytes))  # the blocks of each rank

    def table(self, mask: np.ndarray) -> np.ndarray:
        bitmap = np.packbits(mask)
        padded = np.zeros((self._blocks, self._ranks, self._block_bytes), np.uint8)
        padded.reshape(-1)[: len(bitmap)] = bitmap
        return np.ascontiguousarray(padded.swapaxes(0, 1)).reshape(self._ranks, -1)

    def features(self, table: np.ndarray) -> np.ndarray:
        """Return the features that a table marks, in rising order."""
        in_order = table.reshape(self._ranks, self._blocks, -1).swapaxes(0, 1)
        return np.flatnonzero(_unpacked(in_order, self._width))

    def features_at(self, home: int, row: np.ndarray) -> np.ndarray:
        """Return the features that one row of a table marks, in rising order."""
        block = 8 * self._block_bytes
        places = np.flatnonzero(_unpacked(row))
        return places + (places // block * (self._ranks - 1) + home) * block


def _set_in_one_row(bitmaps: np.ndarray) -> np.ndarray:
    """Return the bits that are set in exactly one row."""
    so_far = np.bitwise_or.accumulate(bitmaps)
    return so_far[-1] & ~np.bitwise_or.reduce(so_far[:-1] & bitmaps[1:])


class _Route(NamedTuple):
    """For each rank, the places in a local vector of the values that go to it, or that come from it."""

    places: list[Tensor]

    def counts(self, each: int, extra: int) -> list[int]:
        return [len(places) * each + extra for places in self.places]

    def masks(self, local: Tensor) -> list[Tensor]:
        return [local.index_select(0, places) for places in self.places]

    def where(self, masks: Sequence[Tensor]) -> "_Route":
        return _Route([places.masked_select(mask) for places, mask in zip(self.places, masks, strict=True)])


class OwnedFeatures(FeatureSpace):
    """The features split among owners: a rank holds those that its rows touch, and each has one owner.

    A feature that one rank alone touches is that rank's, and never travels. Any other belongs to its home. The lists of
    who touches what cross once, as bitmaps, so later messages hold only values.
    """

    is_split = True

    def __init__(self, comm: Communicator, touched: Tensor, renumber_below: float) -> None:
        """Assign the owners. Local vectors keep the whole width, unless they need less than `renumber_below` of it."""
        super().__init__(comm, len(touched))
        rank = comm.rank
        device = touched.device
        homes = _Homes(self.width, comm.size)
        mine = homes.table(touched.cpu().numpy())
        sizes = [mine.shape[1]] * comm.size
        # Each row marks the features with their home here that one rank touches.
        theirs = comm.all_to_all(torch.from_numpy(mine).view(-1), sizes, sizes).numpy().reshape(mine.shape)
        owned_by_home = torch.stack(comm.gather(torch.from_numpy(~_set_in_one_row(theirs)), sizes)).numpy()
        owned = mine & ~owned_by_home
        owned[rank] |= owned_by_home[rank]

        needed = homes.features(mine | owned)
        numbers = None
        if len(needed) < renumber_below * self.width:
            self.features = torch.from_numpy(needed).to(device)
            self.local_size = len(needed)
            numbers = np.zeros(self.width, np.int32)
            numbers[needed] = np.arange(len(needed), dtype=np.int32)
        self.numbers = None if numbers is None else torch.from_numpy(numbers).to(device)  # each feature's local place

        def places(features: np.ndarray) -> Tensor:
            return torch.from_numpy(features if numbers is None else numbers[features].astype(np.int64)).to(device)

        def route(rows: np.ndarray, their_homes: Sequence[int]) -> _Route:
            rows[rank] = 0
            return _Route([places(homes.features_at(home, row)) for home, row in zip(their_homes, rows, strict=True)])

        owned_features = homes.features(owned)
        self.owned_features = torch.from_numpy(owned_features).to(device)
        self._owned = places(owned_features)
        self._ghosts = route(mine & owned_by_home, range(comm.size))  # by their owner
        self._exports = route(theirs & owned_by_home[rank], [rank] * comm.size)  # by the rank that has their ghosts

    def _on_routes(self, ghosts: Sequence[Tensor], exports: Sequence[Tensor]) -> "OwnedFeatures":
        part = copy.copy(self)
        part._ghosts = self._ghosts.where(ghosts)
        part._exports = self._exports.where(exports)
        return part

    def without(self, excluded: Tensor) -> "OwnedFeatures":
        kept = ~excluded
        return self._on_routes(self._ghosts.masks(kept), self._exports.masks(kept))

    def restricted_to(self, in_use: Tensor) -> "OwnedFeatures":
        """Return a space in which each rank sends and receives only the ghosts that its own local mask marks.

        It takes one all-to-all of bitmaps. The other ghosts then fall behind their owners, until a `publish` here.
        """
        masks = self._ghosts.masks(in_use)
        bitmaps = [np.packbits(mask.cpu().numpy()) for mask in masks]
        counts = self._exports.counts(each=1, extra=0)
        sizes = [-(-count // 8) for count in counts]
        reply = self.comm.all_to_all(torch.from_numpy(np.concatenate(bitmaps)), list(map(len, bitmaps)), sizes)
        wanted = [_unpacked(bitmap.numpy(), count) for bitmap, count in zip(reply.split(sizes), counts, strict=True)]
        return self._on_routes(masks, [torch.from_numpy(mask).to(in_use.device) for mask in wanted])

    def owned_of(self, local: Tensor) -> Tensor:
        return backend(local).pick(local, self._owned, local.dtype)

    def total(self, *numbers: float) -> list[float]:
        return self.comm.sum_numbers(*numbers)

    def sum(self, *parts: Tensor) -> Sequence[Tensor]:
        totals = self.comm.sum(*map(Tensor.double, parts), may_hop=True)
        return [total.to(part.dtype) for total, part in zip(totals, parts, strict=True)]

    def each(self, *numbers: float) -> list[list[float]]:
        own = torch.tensor(numbers, dtype=torch.float64)
        return [theirs.tolist() for theirs in self.comm.gather(own, [len(numbers)] * self.comm.size)]

    def agree(self, owned: Tensor) -> Tensor:
        return owned

    def share(self, number: float) -> float:
        return number

    def _cross(
        self, parts: list[Tensor], numbers: Tensor, sending: _Route, receiving: _Route
    ) -> tuple[list[Tensor], Tensor]:
        """Take one all-to-all. Each part is followed by the bits of `numbers`, which all ranks add in rank order."""
        dtype = parts[0].dtype
        row = parts[0].shape[1:]
        tail = numbers.contiguous().view(dtype) if len(numbers) else parts[0].new_zeros(0)
        message = torch.cat([piece for part in parts for piece in (part.reshape(-1), tail)])
        sent, received = (route.counts(math.prod(row), len(tail)) for route in (sending, receiving))
        pieces = self.comm.all_to_all(message, sent, received).split(received)
        values = [piece[: len(piece) - len(tail)].view(-1, *row) for piece in pieces]
        if not len(tail):
            return values, numbers
        tails = torch.stack([piece[len(piece) - len(tail) :] for piece in pieces]).view(torch.float64)
        return values, sum(tails[1:], tails[0])

    def _to_owners(self, local: Tensor, parts: list[Tensor], numbers: Tensor) -> Tensor:
        received, numbers = self._cross(parts, numbers, self._ghosts, self._exports)
        for places, values in zip(self._exports.places, received, strict=True):
            backend(local).add_at(local, places, values)
        return numbers

    def _to_ghosts(self, local: Tensor, numbers: Tensor, dtype: torch.dtype) -> Tensor:
        parts = [backend(local).pick(local, places, dtype) for places in self._exports.places]
        received, numbers = self._cross(parts, numbers, self._exports, self._ghosts)
        for places, values in zip(self._ghosts.places, received, strict=True):
            backend(local).put_at(local, places, values)
        return numbers

    def reduce(self, local: Tensor, numbers: Tensor, dtype: torch.dtype = torch.float64) -> tuple[Tensor, Tensor]:
        """Sum `local` over the ranks for its owners, overwriting it, and `numbers` for all."""
        parts = [backend(local).pick(local, places, dtype) for places in self._ghosts.places]
        numbers = self._to_owners(local, parts, numbers)
        return self.owned_of(local), numbers

    def spread(self, owned: Tensor, numbers: Tensor, dtype: torch.dtype = torch.float64) -> tuple[Tensor, Tensor]:
        local = zeros(self.local_size, *owned.shape[1:], dtype=owned.dtype, device=owned.device)
        backend(local).put_at(local, self._owned, owned)
        return local, self._to_ghosts(local, numbers, dtype)

    def combine(self, local: Tensor, dtype: torch.dtype, measure: Callable[[Tensor], Tensor]) -> Combined:
        loops = backend(local)
        parts = [loops.pick(local, places, dtype) for places in self._ghosts.places]
        self._to_owners(local, parts, local.new_zeros(0))
        for places, part in zip(self._ghosts.places, parts, strict=True):
            loops.add_at(local, places, part, -1.0)
        owned = self._take_rounded(local, dtype)
        sums, numbers = self.spread(owned, measure(owned), dtype)
        return Combined(sums, local, numbers.tolist())

    def _take_rounded(self, local: Tensor, dtype: torch.dtype) -> Tensor:
        """Return the owned entries as `dtype` holds them, and leave the remainders in `local`."""
        owned = backend(local).pick(local, self._owned, dtype)
        backend(local).add_at(local, self._owned, owned, -1.0)
        return owned.double()

    def publish(self, change: Tensor, unsent: Tensor, dtype: torch.dtype) -> Tensor:
        """Return the owners' entries of a local vector, rounded to `dtype`. The remainders are added to `unsent`."""
        backend(unsent).add_at(unsent, self._owned, self.owned_of(change))
        return self.spread(self._take_rounded(unsent, dtype), unsent.new_zeros(0), dtype)[0]

    def gather(self, owned: Tensor) -> Tensor:
        """Return the whole vector. Only the rows that are not zero travel, each followed by its feature's number."""
        assert self.owned_features is not None
        row = owned.shape[1:]
        words = 2 * math.prod(row)  # 32-bit words in a row
        used = (owned if owned.ndim == 1 else owned.any(1)).nonzero()[:, 0]
        counts = [int(count) for count in self.comm.gather(used.new_tensor([len(used)]), [1] * self.comm.size)]
        whole = zeros(self.width, *row, device=owned.device)
        step = max(1, _GATHERED_BYTES // (4 * (words + 1) * self.comm.size))
        for first in range(0, max(counts), step):
            some = used[first : first + step]
            table = owned.new_empty(len(some), words + 1, dtype=torch.int32)
            table[:, :words] = owned[some].reshape(-1).view(torch.int32).view(-1, words)
            table[:, words] = self.owned_features[some]
            lengths = [min(max(count - first, 0), step) for count in counts]
            for theirs in self.comm.gather(table, lengths):
                rows = theirs[:, :words].clone(memory_format=torch.contiguous_format).view(-1).view(torch.float64)
                backend(whole).put_at(whole, theirs[:, words].long(), rows.view(-1, *row))
        return whole
