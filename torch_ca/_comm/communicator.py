"""Sums, gathers and agreement over one process group, or over no group at all."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .relay import Failure
from .transport import Transport

_NOTE_BYTES = 1024  # a JSON note of up to this size crosses in one collective
_LENGTH_BYTES = 8  # the bytes that say how long a note is
# Numbers that a rank may send in a sum by one hop: to all ranks together, and to the only other, which adds no bytes.
_ONE_HOP = 2**13
_ONE_HOP_FOR_TWO = 2**18


class Communicator(Transport):
    """Counted collectives over a process group. Without one, each returns its input and nothing is counted."""

    def __init__(self, group: dist.ProcessGroup | None = None) -> None:
        super().__init__(group)
        # Whether all ranks are known to round alike. Then what they compute from the same bits needs no broadcast.
        self.uniform = self.size == 1
        # A number that rides on each sum, so that ranks can agree to act without a collective of its own.
        self.piggyback: Callable[[], float] | None = None
        self.piggyback_sum = 0.0
        self._defers_agreement = False  # inside `agreeing`
        self._riders: list[Tensor] = []  # the next sum overwrites these with rank 0's values

    @classmethod
    def of(cls, group: dist.ProcessGroup | None = None) -> Communicator:
        """Return a communicator over `group`: by default the world, or this process alone if there is no world."""
        if group is None:
            return cls(dist.group.WORLD if dist.is_available() and dist.is_initialized() else None)
        if not isinstance(group, dist.ProcessGroup):
            raise ValueError("group must be a process group that this rank belongs to.")
        return cls(group)

    def share_memory(self) -> bool:
        """From now on, sum through shared memory if all ranks are on one host. A group finds out once."""
        return self._share_memory(self.notes)

    def _suits_one_hop(self, message: Tensor) -> bool:
        """Say whether `message` is so short that sending it to all at once beats Gloo's two trips round a ring."""
        most = _ONE_HOP_FOR_TWO if self.size == 2 else _ONE_HOP // self.size
        return message.is_cpu and self._shared is None and self.size > 1 and len(message) <= most

    def _summed_in_one_hop(self, message: Tensor) -> Tensor:
        """Return the sum of `message`, which every rank sends to every other. All add in rank order."""
        each = [len(message)] * self.size
        first, *others = self._all_to_all(message.repeat(self.size), each, each).split(each)
        return sum(others, first)

    def sum(
        self, *parts: Tensor, meanwhile: Callable[[], None] | None = None, may_hop: bool = False
    ) -> Sequence[Tensor]:
        """Sum tensors of one dtype over the ranks in one collective. `meanwhile` runs while it is in flight.

        It is an all-reduce, unless `may_hop` allows an all-to-all where that is quicker.
        """
        if self.process_group is None:
            return parts
        if self._riders:
            return self._sum_with_riders(parts, meanwhile, may_hop)
        flat = [part if part.ndim == 1 else part.reshape(-1) for part in parts]
        if self.piggyback:
            flat.append(parts[0].new_full((1,), self.piggyback()))
        message = self._wire(torch.cat(flat))
        if may_hop and self._suits_one_hop(message):
            message = self._summed_in_one_hop(message)
        elif meanwhile is None:
            self._all_reduce(message)
        else:
            wait = self._start_all_reduce(message)
            meanwhile()
            wait()
        pieces = message.to(parts[0].device).split_with_sizes([part.numel() for part in flat])
        if self.piggyback:
            self.piggyback_sum = float(pieces[-1])
        return [piece if part.ndim == 1 else piece.view(part.shape) for piece, part in zip(pieces, parts, strict=False)]

    def _sum_with_riders(
        self, parts: Sequence[Tensor], meanwhile: Callable[[], None] | None, may_hop: bool
    ) -> Sequence[Tensor]:
        """Sum `parts`, and carry rank 0's riders in the same collective. The other ranks add zeros to those."""
        riders, self._riders = self._riders, []
        device = parts[0].device if parts else riders[0].device
        own = [(rider if self.rank == 0 else torch.zeros_like(rider)).to(device) for rider in riders]
        sums = self.sum(*(part.double() for part in parts), *own, meanwhile=meanwhile, may_hop=may_hop)
        for rider, agreed in zip(riders, sums[len(parts) :], strict=True):
            rider.copy_(agreed)
        return [total.to(part.dtype) for total, part in zip(sums, parts, strict=False)]

    def total(self, part: Tensor) -> Tensor:
        return self.sum(part)[0]

    def sum_in_place(self, message: Tensor) -> None:
        """Sum a contiguous vector over the ranks, in place. A long one is not copied on a CPU. Nothing rides on it."""
        if self.process_group is None:
            return
        wired = self._wire(message)
        if self._suits_one_hop(wired):
            wired = self._summed_in_one_hop(wired)
        else:
            self._all_reduce(wired)
        message.copy_(wired)

    def sum_numbers(self, *numbers: float) -> list[float]:
        """Sum Python numbers over the ranks, in one collective."""
        if self.process_group is None:
            return list(numbers)
        return self.sum(torch.tensor(numbers, dtype=torch.float64), may_hop=True)[0].tolist()

    def broadcast(self, *parts: Tensor) -> Sequence[Tensor]:
        """Return rank 0's values, on every rank."""
        if self.size == 1:
            return parts
        if self.rank == 0:
            return self.sum(*parts)
        return self.sum(*map(torch.zeros_like, parts))

    def agree(self, *parts: Tensor) -> Sequence[Tensor]:
        """Give all ranks the same bits of values that each has computed. It is free among ranks that round alike.

        Whatever steers a step or a branch must come from a collective or from here, or the ranks drift apart.
        """
        return parts if self.uniform or self._defers_agreement else self.broadcast(*parts)

    def agree_on(self, *numbers: float) -> list[float]:
        """Give all ranks the same bits of Python numbers, as `agree` does for tensors."""
        if self.uniform or self._defers_agreement:
            return list(numbers)
        return self.broadcast(torch.tensor(numbers, dtype=torch.float64))[0].tolist()

    @contextmanager
    def agreeing(self, tensors: Sequence[Tensor] = (), numbers: Sequence[float] = ()) -> Iterator[list[float]]:
        """Agree on float64 `tensors` and on `numbers` with no collective of their own: they ride on the block's sum.

        The tensors get rank 0's values in place. The list that is yielded has rank 0's numbers once the block ends.
        Inside the block `agree` does nothing, so nothing there may branch on its results.
        """
        agreed = list(numbers)
        if self.uniform:
            yield agreed
            return
        packed = torch.tensor(agreed, dtype=torch.float64)
        self._riders = [*tensors, packed] if agreed else list(tensors)
        self._defers_agreement = True
        try:
            yield agreed
            if self._riders:  # the block took no sum
                self.sum()
        finally:
            self._riders = []
            self._defers_agreement = False
        agreed[:] = packed.tolist()

    def gather(self, part: Tensor, lengths: Sequence[int] | None = None) -> list[Tensor]:
        """Return every rank's `part`. First dimensions may differ; giving them as `lengths` saves a collective."""
        if self.process_group is None:
            return [part]
        if lengths is None:
            lengths = [int(length) for length in self.gather(torch.tensor([len(part)]), [1] * self.size)]
        padded = self._wire(part.new_zeros((max(1, *lengths), *part.shape[1:])))
        padded[: len(part)] = part
        pieces = self._all_gather(padded)
        return [piece[:length].to(part.device) for piece, length in zip(pieces, lengths, strict=True)]

    def all_to_all(self, message: Tensor, sent: list[int], received: list[int]) -> Tensor:
        """Send the parts of a vector, of lengths `sent`, to the ranks in turn. The reply has the lengths `received`."""
        return self._all_to_all(self._wire(message), sent, received).to(message.device)

    def exchange(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """Send `parts[r]`, a vector, to rank r; return what each rank sent here."""
        if self.process_group is None:
            return list(parts)
        sent = [len(part) for part in parts]
        one_each = [1] * self.size
        received = self._all_to_all(self._wire(torch.tensor(sent)), one_each, one_each).tolist()
        reply = self._all_to_all(self._wire(torch.cat(list(parts))), sent, received)
        return list(reply.to(parts[0].device).split(received))

    def to_first(self, part: Tensor) -> list[Tensor]:
        """Return every rank's vector on rank 0, and empty ones on the other ranks."""
        return self.exchange([part if rank == 0 else part[:0] for rank in range(self.size)])

    def notes(self, note: Any) -> list[Any]:
        """Return every rank's `note`, which must be JSON data."""
        if self.process_group is None:
            return [note]
        text = json.dumps(note).encode()
        head = len(text).to_bytes(_LENGTH_BYTES, "little") + text[:_NOTE_BYTES].ljust(_NOTE_BYTES)
        heads = self.gather_bytes(head, [len(head)] * self.size)
        lengths = [int.from_bytes(head[:_LENGTH_BYTES], "little") for head in heads]
        if max(lengths) <= _NOTE_BYTES:
            return [json.loads(head[_LENGTH_BYTES:]) for head in heads]
        return [json.loads(text) for text in self.gather_bytes(text, lengths)]

    def gather_bytes(self, data: bytes, lengths: list[int] | None = None) -> list[bytes]:
        parts = self.gather(torch.frombuffer(bytearray(data), dtype=torch.uint8), lengths)
        return [part.numpy().tobytes() for part in parts]

    @contextmanager
    def together(self) -> Iterator[list[Any]]:
        """Run local work that may fail. If it fails on any rank, all raise that rank's error.

        The block may append one note to the list; afterwards the list holds every rank's, for the same collective.
        """
        notes: list[Any] = []
        if self.process_group is None:
            yield notes
            return
        failure = None
        cause = None
        try:
            yield notes
        except Exception as error:
            failure = Failure.of(error, self.rank)
            cause = error
        replies = self.notes([failure, None if failure else notes])
        for failure, _ in replies:
            if failure:
                raise Failure(*failure).error() from cause
        notes[:] = [note for _, theirs in replies for note in theirs]


def require_same(settings: Sequence[dict[str, Any]]) -> None:
    """Raise, naming the difference, unless every rank gave the same settings."""
    for rank, theirs in enumerate(settings):
        for name in sorted(settings[0].keys() | theirs.keys()):
            if theirs.get(name) != settings[0].get(name):
                raise ValueError(
                    f"The ranks disagree on {name}: rank 0 has {settings[0].get(name)}, "
                    f"rank {rank} has {theirs.get(name)}. Give every rank the same."
                )
