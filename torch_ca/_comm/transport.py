"""The three collectives that all others are built from: how each travels, is counted, and fails."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist
from torch import Tensor

from .._memory import empty
from .relay import Call, Relay
from .shared import SharedSums
from .stopwatch import Stopwatch


@dataclass
class _GroupState:
    """What all communicators over one process group share."""

    sought_memory: bool = False
    shared: SharedSums | None = None
    relays: int = 0
    device: torch.device | None = None  # the GPU that holds this rank's data, if any


_states: WeakKeyDictionary[dist.ProcessGroup, _GroupState] = WeakKeyDictionary()


def leave_shared_memory(group: dist.ProcessGroup | None) -> None:
    """Tell the other ranks that this one is about to destroy `group`. Unlike sockets, shared memory cannot show it."""
    if group is not None and group in _states and (shared := _states[group].shared) is not None:
        shared.leave()


def _call_of(name: str, message: Tensor, sent: list[int] | None = None, received: list[int] | None = None) -> Call:
    return Call(name, str(message.dtype).removeprefix("torch."), message.numel(), sent, received)


def _lost_group(rank: int, error: RuntimeError) -> ConnectionError:
    """Describe a failed collective. NCCL's last line gives the cause, and any C++ stack trace is left out."""
    cause = " ".join(str(error).partition("Exception raised from")[0].split())
    if "Duplicate GPU" in cause:
        return ConnectionError(f"Rank {rank} shares its GPU with another rank. Give each rank its own. ({cause})")
    return ConnectionError(f"Rank {rank} lost its group: a rank failed or timed out. ({cause})")


class Transport:
    """A rank's all-reduces, all-gathers and all-to-alls, through the group's backend or through shared memory."""

    def __init__(self, group: dist.ProcessGroup | None) -> None:
        self.process_group = group
        self.rank = 0 if group is None else dist.get_rank(group)
        self.size = 1 if group is None else dist.get_world_size(group)
        self.collectives = 0
        self.bytes_sent = 0
        self._stopwatch = Stopwatch()
        self._shared: SharedSums | None = None
        self._relay: Relay | None = None
        config = "" if group is None else dist.get_backend_config(group)
        self._backends = dict(pair.split(":") for pair in config.split(",") if pair)

    @property
    def wait_seconds(self) -> float:
        return self._stopwatch.seconds

    def _gloo_timeout(self) -> float:
        group: Any = self.process_group
        return float(group._get_backend(torch.device("cpu")).options._timeout.total_seconds())

    def _share_memory(self, notes: Callable[[Any], list[Any]]) -> bool:
        """Serve `Communicator.share_memory`. `notes` returns every rank's note."""
        group = self.process_group
        if group is None or self.size == 1 or self._backends.get("cpu") != "gloo":
            return False
        state = _states.setdefault(group, _GroupState())
        if not state.sought_memory:
            state.shared = SharedSums.open(self.rank, self.size, notes, self._gloo_timeout())
            state.sought_memory = True
            if state.shared is not None:
                weakref.finalize(group, state.shared.leave).atexit = False  # an ended process is noticed anyway
        self._shared = state.shared
        return self._shared is not None

    def use_device(self, device: torch.device) -> None:
        """Name the GPU that holds this rank's data. Host tensors then cross NCCL from it, not from the current one."""
        if self.process_group is not None and device.type != "cpu":
            _states.setdefault(self.process_group, _GroupState()).device = device

    def _wire(self, tensor: Tensor) -> Tensor:
        """Move `tensor` to a device that the backend takes: NCCL has no CPU, and Gloo lacks some CUDA calls."""
        if "cpu" not in self._backends:
            kind = next(iter(self._backends))
            device = _states.get(self.process_group, _GroupState()).device if self.process_group else None
            return tensor if tensor.device.type == kind else tensor.to(device or kind)
        return tensor if tensor.is_cuda and self._backends.get("cuda") == "nccl" else tensor.cpu()

    def _count(self, call: Call, message: Tensor) -> int:
        """Note a collective that is about to begin. Returns the number that the relay knows it by."""
        self.collectives += 1
        self.bytes_sent += message.nbytes
        return 0 if self._relay is None else self._relay.begin(call)

    def _blocked(self, number: int, message: Tensor, action: Callable[[], Any]) -> Any:
        """Run `action`, which waits for the collective `number`."""
        relay = self._relay
        if relay is not None:
            relay.waiting_for = number
        try:
            with self._stopwatch.timing(message.device):
                result = action()
        except RuntimeError as error:
            if relay is None or relay.failure is None:
                raise _lost_group(self.rank, error) from error
        if relay is not None:
            relay.waiting_for = 0
            if relay.failure is not None:
                raise relay.failure.error()
        return result

    def _all_reduce(self, message: Tensor) -> None:
        if self._shared is not None and message.is_cpu:
            number = self._count(_call_of("shared sum", message), message)
            self._blocked(number, message, partial(self._shared.all_reduce, message.numpy()))
        else:
            number = self._count(_call_of("all-reduce", message), message)
            self._blocked(number, message, partial(dist.all_reduce, message, group=self.process_group))

    def _start_all_reduce(self, message: Tensor) -> Callable[[], None]:
        """Start an all-reduce of `message`, and return the function that waits for it."""
        number = self._count(_call_of("all-reduce", message), message)
        work = self._blocked(0, message, partial(dist.all_reduce, message, group=self.process_group, async_op=True))
        return partial(self._blocked, number, message, work.wait)

    def _all_gather(self, message: Tensor) -> list[Tensor]:
        parts = list(empty(self.size, *message.shape, dtype=message.dtype, device=message.device))
        number = self._count(_call_of("all-gather", message), message)
        self._blocked(number, message, partial(dist.all_gather, parts, message, group=self.process_group))
        return parts

    def _all_to_all(self, message: Tensor, sent: list[int], received: list[int]) -> Tensor:
        reply = message.new_empty(sum(received))
        number = self._count(_call_of("all-to-all", message, sent, received), message)
        collective = partial(dist.all_to_all_single, reply, message, received, sent, group=self.process_group)
        self._blocked(number, message, collective)
        return reply

    @contextmanager
    def relaying_errors(self) -> Iterator[None]:
        """Run work that has collectives in it. If a rank raises, the others raise its error in their next one.

        NCCL's collectives do not block the host, so there a rank that raises must abort the group, as in `join_group`.
        """
        group = self.process_group
        if group is None or self.size == 1 or self._relay is not None or set(self._backends.values()) != {"gloo"}:
            yield
            return
        state = _states.setdefault(group, _GroupState())
        state.relays += 1
        relay = self._relay = Relay(group, state.relays, self._gloo_timeout(), partial(leave_shared_memory, group))
        try:
            yield
        except BaseException as error:
            self._relay = None
            if relay.failure is None and not isinstance(error, ConnectionError):
                with suppress(RuntimeError, ValueError, ConnectionError):  # the others may be gone already
                    self._release(relay.report(error))
            raise
        finally:
            self._relay = None
            relay.close()

    def _release(self, waiting: dict[int, list[Call]]) -> None:
        """Take part, with zeros, in the collectives that other ranks wait in."""
        for calls in zip(*waiting.values(), strict=False):
            name, dtype, numel, _, _ = calls[0]
            zeros = partial(torch.zeros, dtype=getattr(torch, dtype))
            if name == "all-gather":
                self._all_gather(zeros(numel))
            elif name == "all-to-all":
                sent = [0] * self.size
                received = [0] * self.size
                for rank, call in zip(waiting, calls, strict=True):
                    assert call.sent is not None and call.received is not None
                    sent[rank] = call.received[self.rank]
                    received[rank] = call.sent[self.rank]
                self._all_to_all(zeros(sum(sent)), sent, received)
            elif name == "shared sum":
                self._all_reduce(zeros(numel))
            else:
                dist.all_reduce(zeros(numel), group=self.process_group)
