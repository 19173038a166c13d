"""Where each feature's coefficient lives, and how values for features cross between ranks.

A *local* vector has an entry for each feature that a rank works with. An *owned* vector has one for each feature that
it answers for. Both may have a column for each output.
"""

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

_GATHERED_BYTES = 2**24  # at a time, so that a rank holds little beside the whole model


class FeatureSpace:
    """Every rank holds all features, and owns a copy of each. Sums are all-reduces."""

    is_split = False
    features: Tensor | None = None  # of a local vector, in rising order. None stands for all
    owned_features: Tensor | None = None  # likewise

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
        """Over all features, of sums over the owned ones. All ranks get the same bits."""
        return self.comm.agree_on(*numbers)

    def sum(self, *parts: Tensor) -> Sequence[Tensor]:
        """`total`, for tensors. Where ranks may round differently, what steers a step must still be agreed on."""
        return parts

    def each(self, *numbers: float) -> list[list[float]]:
        """Every owner's numbers."""
        return [list(numbers)]

    def agree(self, owned: Tensor) -> Tensor:
        """The same bits on every rank that owns a copy."""
        return self.comm.agree(owned)[0]

    @property
    def copies_may_differ(self) -> bool:
        """Whether several ranks compute the same owned values, and may round them differently."""
        return not (self.is_split or self.comm.uniform)

    def agreeing(
        self, owned: Sequence[Tensor] = (), numbers: Sequence[float] = ()
    ) -> AbstractContextManager[list[float]]:
        """`Communicator.agreeing`, for owned vectors and for numbers that follow from their sums."""
        return self.comm.agreeing(owned, numbers) if self.copies_may_differ else nullcontext(list(numbers))

    def share(self, number: float) -> float:
        """A sum over the owned features, as this rank's part of a sum over the ranks."""
        return number if self.comm.rank == 0 else 0.0

    def reduce(self, local: Tensor, numbers: Tensor, dtype: torch.dtype = torch.float64) -> tuple[Tensor, Tensor]:
        """Sum over the ranks: `local`, for the owners, and `numbers`, for all. `dtype` is a precision that serves."""
        sums, numbers = self.comm.sum(local, numbers, may_hop=True)
        return sums, numbers

    def spread(self, owned: Tensor, numbers: Tensor, dtype: torch.dtype = torch.float64) -> tuple[Tensor, Tensor]:
        """The owners' values as a local vector, and the `total` of `numbers`. `dtype` must hold the values exactly."""
        return owned, numbers

    def combine(self, local: Tensor, dtype: torch.dtype, measure: Callable[[Tensor], Tensor]) -> "Combined":
        """Sum `local` over the ranks, and measure the sum by its owned part. `local` is used up."""
        self.comm.sum_in_place(local)
        return Combined(local, None, self.total(*measure(local).tolist()))

    def gather(self, owned: Tensor) -> Tensor:
        """A copy of the whole vector, with the same bits on all ranks."""
        return self.agree(owned).clone()


class Combined(NamedTuple):
    sums: Tensor  # a local vector
    unsent: Tensor | None  # what rounding left out of them. The ranks' parts add up to the whole error
    numbers: list[float]


def _bits(marks: np.ndarray) -> Tensor:
    return torch.from_numpy(np.packbits(marks, axis=-1).reshape(-1))


def _marks(bits: Sequence[Tensor], count: int) -> np.ndarray:
    return np.unpackbits(torch.stack(list(bits)).numpy(), axis=1, count=count).view(bool)


class _Route(NamedTuple):
    """Places in a local vector, rank by rank."""

    places: list[Tensor]

    def counts(self, each: int, extra: int) -> list[int]:
        return [len(places) * each + extra for places in self.places]


class OwnedFeatures(FeatureSpace):
    """A rank holds the features that its rows touch, and each feature has one owner.

    A feature that one rank alone touches is that rank's, and never travels. Any other belongs to its home, the rank
    whose number is the feature's modulo the ranks. The lists of who touches what cross once, as bitmaps.
    """

    is_split = True

    def __init__(self, comm: Communicator, touched: Tensor, renumber_below: float) -> None:
        """Local vectors keep the whole width, unless the share of features that they need is below `renumber_below`."""
        super().__init__(comm, len(touched))
        ranks = comm.size
        rank = comm.rank
        device = touched.device
        each = -(-self.width // ranks)
        mine = np.zeros((each, ranks), bool)  # feature j is at [j // ranks, its home]
        mine.reshape(-1)[: self.width] = touched.cpu().numpy()
        by_home = np.ascontiguousarray(mine.T)
        sizes = [-(-each // 8)] * ranks
        visitors = _marks(comm.all_to_all(_bits(by_home), sizes, sizes).chunk(ranks), each)
        visits = visitors.sum(0, dtype=np.int32)
        homely = _marks(comm.gather(_bits(visits != 1), sizes), each)  # owned by its home
        owned = mine & ~homely.T
        owned[:, rank] |= homely[rank]
        needed = (mine | owned).reshape(-1)[: self.width]
        numbers = None
        if np.count_nonzero(needed) < renumber_below * self.width:
            features = np.flatnonzero(needed)
            self.features = torch.from_numpy(features).to(device)
            self.local_size = len(features)
            numbers = np.zeros(self.width, np.int32)
            numbers[features] = np.arange(len(features), dtype=np.int32)
        self.numbers = None if numbers is None else torch.from_numpy(numbers).to(device)  # each feature's local place

        def places(features: np.ndarray) -> Tensor:
            return torch.from_numpy(features if numbers is None else numbers[features].astype(np.int64)).to(device)

        def route(marks: np.ndarray, homes: Sequence[int]) -> _Route:
            marks[rank] = False
            return _Route([places(np.flatnonzero(row) * ranks + home) for row, home in zip(marks, homes, strict=True)])

        owned_features = np.flatnonzero(owned.reshape(-1)[: self.width])
        self.owned_features = torch.from_numpy(owned_features).to(device)
        self._owned = places(owned_features)
        self._borrowed = route(by_home & homely, range(ranks))  # from each owner
        self._lent = route(visitors & homely[rank], [rank] * ranks)  # to each visitor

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
        """One all-to-all. Each part is followed by the bits of `numbers`, which all ranks then add in rank order."""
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
        received, numbers = self._cross(parts, numbers, self._borrowed, self._lent)
        for places, values in zip(self._lent.places, received, strict=True):
            backend(local).add_at(local, places, values)
        return numbers

    def _to_visitors(self, local: Tensor, numbers: Tensor, dtype: torch.dtype) -> Tensor:
        parts = [backend(local).pick(local, places, dtype) for places in self._lent.places]
        received, numbers = self._cross(parts, numbers, self._lent, self._borrowed)
        for places, values in zip(self._borrowed.places, received, strict=True):
            backend(local).put_at(local, places, values)
        return numbers

    def reduce(self, local: Tensor, numbers: Tensor, dtype: torch.dtype = torch.float64) -> tuple[Tensor, Tensor]:
        """`local` is used up."""
        parts = [backend(local).pick(local, places, dtype) for places in self._borrowed.places]
        numbers = self._to_owners(local, parts, numbers)
        return self.owned_of(local), numbers

    def spread(self, owned: Tensor, numbers: Tensor, dtype: torch.dtype = torch.float64) -> tuple[Tensor, Tensor]:
        local = zeros(self.local_size, *owned.shape[1:], dtype=owned.dtype, device=owned.device)
        backend(local).put_at(local, self._owned, owned)
        return local, self._to_visitors(local, numbers, dtype)

    def combine(self, local: Tensor, dtype: torch.dtype, measure: Callable[[Tensor], Tensor]) -> Combined:
        loops = backend(local)
        parts = [loops.pick(local, places, dtype) for places in self._borrowed.places]
        self._to_owners(local, parts, local.new_zeros(0))
        for places, part in zip(self._borrowed.places, parts, strict=True):
            loops.add_at(local, places, part, -1.0)
        owned = loops.pick(local, self._owned, dtype)
        loops.add_at(local, self._owned, owned, -1.0)
        owned = owned.double()
        sums, numbers = self.spread(owned, measure(owned), dtype)
        return Combined(sums, local, numbers.tolist())

    def gather(self, owned: Tensor) -> Tensor:
        """Only the rows that are not zero travel, each followed by its feature's number."""
        assert self.owned_features is not None
        row = owned.shape[1:]
        words = 2 * math.prod(row)  # of 32 bits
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
