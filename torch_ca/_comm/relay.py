"""Carry an error on one rank to the others, which may be waiting for it in a collective.

A collective cannot be called off, and the rank that failed does not know which one the others have reached. So they
talk through the group's key-value store:

1. The rank that failed posts its error, and how many collectives it had begun.
2. On each other rank, a thread notices a long wait, finds that error, and posts the shapes of the collectives that the
   failed rank has not begun.
3. The failed rank takes part in those with zeros. That ends the others' wait, and they raise its error.

All ranks have then made the same collectives, so the group can be used again.
"""

import json
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from typing import Any, NamedTuple

import torch.distributed as dist

_LOOK = 0.1  # seconds between a thread's looks at whether its rank is waiting
_MOST_IN_FLIGHT = 8  # collectives that a rank may begin before it waits for one
# What an error is raised as on the other ranks: the first of these that it is an instance of.
_KINDS = (ValueError, TypeError, FileNotFoundError, OSError, MemoryError, ImportError, RuntimeError)


class Failure(NamedTuple):
    rank: int
    kind: int  # its place in `_KINDS`
    message: str

    @classmethod
    def of(cls, error: BaseException, rank: int) -> "Failure":
        for kind, known in enumerate(_KINDS):
            if isinstance(error, known):
                return cls(rank, kind, str(error))
        return cls(rank, _KINDS.index(RuntimeError), f"{type(error).__name__}: {error}")

    def error(self) -> Exception:
        return _KINDS[self.kind](f"rank {self.rank}: {self.message}")


class Call(NamedTuple):
    """All that is needed to take part in a collective."""

    name: str
    dtype: str
    numel: int
    sent: list[int] | None = None  # an all-to-all's lengths for each rank, and below from each rank
    received: list[int] | None = None


def _store_of(group: dist.ProcessGroup) -> dist.Store:
    if hasattr(group, "get_group_store"):
        return group.get_group_store()
    store: dist.Store = dist.distributed_c10d._get_process_group_store(group)  # as torch 2.6 has it
    return store


class Relay:
    """One rank's part in relaying errors, during the `serial`-th stretch of work on its group."""

    def __init__(self, group: dist.ProcessGroup, serial: int, timeout: float, on_leaving: Callable[[], None]) -> None:
        """Start the watching thread. It calls `on_leaving` if this rank's group is destroyed meanwhile."""
        self._group = group
        self._store = dist.PrefixStore("torch_ca/relay", _store_of(group))
        self._rank = dist.get_rank(group)
        self._size = dist.get_world_size(group)
        self._serial = serial
        self._timeout = timeout
        self._on_leaving = on_leaving
        self._recent: deque[Call] = deque(maxlen=_MOST_IN_FLIGHT)
        self.begun = 0  # collectives, which are numbered from 1
        self.waiting_for = 0  # the number of the one that this rank is blocked in, if any
        self.failure: Failure | None = None  # another rank's
        self._over = threading.Event()
        self._watcher = threading.Thread(target=self._watch, name="torch_ca relay", daemon=True)
        self._watcher.start()

    def begin(self, call: Call) -> int:
        self._recent.append(call)
        self.begun += 1
        return self.begun

    def _post(self, calls: list[Call] | None) -> None:
        """Say that this rank is out of the work, and which collectives it waits in. Each rank reuses one key."""
        self._store.set(f"state/{self._rank}", json.dumps([self._serial, calls]))

    def _is_in_group(self) -> bool:
        try:
            dist.get_backend(self._group)
        except (ValueError, RuntimeError):
            return False
        return True

    def _watch(self) -> None:
        seen = 0
        with suppress(RuntimeError):  # the store is gone with its host, and the collective will say so
            while not self._over.wait(_LOOK):
                if not self._is_in_group():
                    return self._on_leaving()
                number = self.waiting_for
                if number and number == seen and self._answer_failure(number):
                    return
                seen = number

    def _answer_failure(self, waiting_for: int) -> bool:
        if not self._store.check([f"error/{self._serial}"]):
            return False
        joined, failure = json.loads(self._store.get(f"error/{self._serial}"))
        if waiting_for <= joined:  # this one will end by itself
            return False
        self.failure = Failure(*failure)
        self._post(list(self._recent)[joined - self.begun :])
        return True

    def close(self) -> None:
        """Stop watching, and tell the other ranks that this one waits for nothing more."""
        self._over.set()
        self._watcher.join()
        if self.failure is None:
            with suppress(RuntimeError):
                self._post(None)

    def report(self, error: BaseException) -> dict[int, list[Call]]:
        """Post this rank's error. Returns the collectives that each other rank is left waiting in."""
        failure = Failure.of(error, self._rank)
        self._store.compare_set(f"error/{self._serial}", "", json.dumps([self.begun, failure]))
        self.close()
        states = {rank: self._state_of(rank) for rank in range(self._size)}
        return {rank: [Call(*call) for call in calls] for rank, calls in states.items() if calls}

    def _state_of(self, rank: int) -> list[Any] | None:
        deadline = time.monotonic() + self._timeout
        self._store.wait([f"state/{rank}"], timedelta(seconds=self._timeout))
        while time.monotonic() < deadline:
            serial, calls = json.loads(self._store.get(f"state/{rank}"))
            if serial >= self._serial:
                return calls if serial == self._serial else None
            time.sleep(_LOOK / 20)
        raise RuntimeError(f"rank {rank} is silent")
