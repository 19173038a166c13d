"""Counted collectives over one process group, or over no group at all."""

from __future__ import annotations

import json
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist
from torch import Tensor

from .shared import SharedSums

_NOTE_BYTES = 1024  # a JSON note of up to this size crosses in one collective
_SHARED_ERRORS = (ValueError, TypeError, FileNotFoundError, OSError, MemoryError, ImportError, RuntimeError)
_hosts: WeakKeyDictionary[dist.ProcessGroup, SharedSums | None] = WeakKeyDictionary()


class Communicator:
    """Without a group, every collective returns its input and nothing is counted."""

    def __init__(self, group: dist.ProcessGroup | None = None) -> None:
        self.process_group = group
        self.rank = 0 if group is None else dist.get_rank(group)
        self.size = 1 if group is None else dist.get_world_size(group)
        self.collectives = 0
        self.bytes_sent = 0
        self._waited = 0.0
        self._events: deque[tuple[torch.cuda.Event, torch.cuda.Event]] = deque()
        # Whether all ranks are known to round alike. Then what they compute from the same bits needs no broadcast.
        self.uniform = self.size == 1
        # A number that rides on each sum, so that ranks can agree to act without a collective of its own.
        self.piggyback: Callable[[], float] | None = None
        self.piggyback_sum = 0.0
        self._shared: SharedSums | None = None
        config = "" if group is None else dist.get_backend_config(group)
        self._backends = dict(pair.split(":") for pair in config.split(",") if pair)

    @classmethod
    def of(cls, group: dist.ProcessGroup | None = None) -> Communicator:
        """Over `group`; by default over the world, or over this process if there is no world."""
        if group is None:
            return cls(dist.group.WORLD if dist.is_available() and dist.is_initialized() else None)
        if not isinstance(group, dist.ProcessGroup):
            raise ValueError("group must be a process group that this rank belongs to.")
        return cls(group)

    def share_memory(self) -> bool:
        """From now on, sum through shared memory if all ranks are on one host. A group finds out once."""
        group = self.process_group
        if group is None or self.size == 1 or self._backends.get("cpu") != "gloo":
            return False
        if group not in _hosts:
            timeout = group._get_backend(torch.device("cpu")).options._timeout.total_seconds()  # type: ignore[attr-defined]
            _hosts[group] = SharedSums.open(self.rank, self.size, self.notes, timeout)
        self._shared = _hosts[group]
        return self._shared is not None

    def sum_in_place(self, message: Tensor) -> None:
        """`total`, for a contiguous vector, with no copy where the ranks share memory. Nothing rides on it then."""
        if self._shared is not None and message.is_cpu:
            self.collectives, self.bytes_sent = self.collectives + 1, self.bytes_sent + message.nbytes
            self._waiting(self._shared.all_reduce, message.numpy())
        elif self.process_group is not None:
            message.copy_(self.total(message))

    def _wire(self, tensor: Tensor) -> Tensor:
        """`tensor` on a device that the group's backend takes: NCCL has no CPU, and Gloo lacks some CUDA calls."""
        if "cpu" not in self._backends:
            kind = next(iter(self._backends))
            return tensor if tensor.device.type == kind else tensor.to(kind)
        return tensor if tensor.is_cuda and self._backends.get("cuda") == "nccl" else tensor.cpu()

    def _call(self, collective: Callable[..., Any], sent: Tensor, *args: Any, **options: Any) -> Any:
        self.collectives += 1
        self.bytes_sent += sent.nbytes
        with self._timed_on_gpu() if sent.is_cuda else nullcontext():
            return self._waiting(collective, *args, group=self.process_group, **options)

    @contextmanager
    def _timed_on_gpu(self) -> Iterator[None]:
        """NCCL returns at once and makes the GPU's stream wait, so the wait is between two events on that stream."""
        before, (start, end) = self._waited, (torch.cuda.Event(enable_timing=True) for _ in range(2))
        start.record()
        yield
        end.record()
        self._waited = before
        self._events.append((start, end))
        self._read_events(False)

    def _read_events(self, all_of_them: bool) -> None:
        while self._events and (all_of_them or self._events[0][1].query()):
            start, end = self._events.popleft()
            end.synchronize()
            self._waited += start.elapsed_time(end) / 1e3

    @property
    def wait_seconds(self) -> float:
        self._read_events(True)
        return self._waited

    def _waiting(self, call: Callable[..., Any], *args: Any, **options: Any) -> Any:
        start = time.perf_counter()
        try:
            return call(*args, **options)
        except RuntimeError as error:
            cause = str(error).strip().splitlines()[0]
            raise ConnectionError(f"Rank {self.rank} lost its group: a rank failed or timed out. ({cause})") from error
        finally:
            self._waited += time.perf_counter() - start

    def sum(self, *parts: Tensor, meanwhile: Callable[[], None] | None = None) -> Sequence[Tensor]:
        """Sum tensors of one dtype over the ranks in one all-reduce. `meanwhile` runs while it is in flight."""
        if self.process_group is None:
            return parts
        flat = [part if part.ndim == 1 else part.reshape(-1) for part in parts]
        if self.piggyback:
            flat.append(parts[0].new_full((1,), self.piggyback()))
        message = self._wire(torch.cat(flat))
        if self._shared is not None and message.is_cpu and meanwhile is None:
            self.sum_in_place(message)
        else:
            work = self._call(dist.all_reduce, message, message, async_op=meanwhile is not None)
            if meanwhile is not None:
                meanwhile()
                with self._timed_on_gpu() if message.is_cuda else nullcontext():
                    self._waiting(work.wait)
        pieces = message.to(parts[0].device).split_with_sizes([part.numel() for part in flat])
        if self.piggyback:
            self.piggyback_sum = float(pieces[-1])
        return [p if part.ndim == 1 else p.view(part.shape) for p, part in zip(pieces, parts, strict=False)]

    def total(self, part: Tensor) -> Tensor:
        return self.sum(part)[0]

    def broadcast(self, *parts: Tensor) -> Sequence[Tensor]:
        """Rank 0's values, on every rank."""
        return parts if self.size == 1 else self.sum(*(map(torch.zeros_like, parts) if self.rank else parts))

    def agree(self, *parts: Tensor) -> Sequence[Tensor]:
        """Make the same bits of what every rank has computed for itself. It is free among ranks that round alike.

        Whatever steers a step or a branch must come from a collective or from here, or the ranks drift apart.
        """
        return parts if self.uniform else self.broadcast(*parts)

    def agree_on(self, *numbers: float) -> list[float]:
        """`agree`, for Python numbers."""
        return list(numbers) if self.uniform else self.broadcast(torch.tensor(numbers, dtype=torch.float64))[0].tolist()

    def gather(self, part: Tensor, lengths: Sequence[int] | None = None) -> list[Tensor]:
        """Every rank's `part`. First dimensions may differ; giving them as `lengths` saves a collective."""
        if self.process_group is None:
            return [part]
        if lengths is None:
            lengths = [int(n) for n in self.gather(torch.tensor([len(part)]), [1] * self.size)]
        padded = self._wire(part.new_zeros((max(1, *lengths), *part.shape[1:])))
        padded[: len(part)] = part
        parts = [torch.empty_like(padded) for _ in lengths]
        self._call(dist.all_gather, padded, parts, padded)
        return [piece[:length].to(part.device) for piece, length in zip(parts, lengths, strict=True)]

    def exchange(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """Send `parts[r]`, a vector, to rank r; return what each rank sent here."""
        if self.process_group is None:
            return list(parts)
        sent = [len(part) for part in parts]
        counts = self._wire(torch.tensor(sent))
        incoming = torch.empty_like(counts)
        self._call(dist.all_to_all_single, counts, incoming, counts)
        received = incoming.tolist()
        message = self._wire(torch.cat(list(parts)))
        reply = message.new_empty(sum(received))
        self._call(dist.all_to_all_single, message, reply, message, received, sent)
        return list(reply.to(parts[0].device).split(received))

    def notes(self, note: Any) -> list[Any]:
        """Every rank's `note`, which must be JSON data."""
        if self.process_group is None:
            return [note]
        text = json.dumps(note).encode()
        head = len(text).to_bytes(8, "little") + text[:_NOTE_BYTES].ljust(_NOTE_BYTES)
        heads = self._gather_bytes(head, [len(head)] * self.size)
        lengths = [int.from_bytes(head[:8], "little") for head in heads]
        texts = [head[8:] for head in heads] if max(lengths) <= _NOTE_BYTES else self._gather_bytes(text, lengths)
        return [json.loads(text) for text in texts]

    def _gather_bytes(self, data: bytes, lengths: list[int]) -> list[bytes]:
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
        failure, cause = None, None
        try:
            yield notes
        except Exception as error:
            kind = next((i for i, known in enumerate(_SHARED_ERRORS) if isinstance(error, known)), -1)
            failure, cause = (kind, str(error)), error
        replies = self.notes([failure, None if failure else notes])
        for rank, (failure, _) in enumerate(replies):
            if failure:
                raise _SHARED_ERRORS[failure[0]](f"rank {rank}: {failure[1]}") from cause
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
