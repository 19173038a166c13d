"""All-reduce through shared memory, for a Gloo group whose ranks are all on one Linux host.

Gloo goes through loopback sockets and two helper threads, which takes a millisecond or two when every core is busy.
"""

from __future__ import annotations

import ctypes
import mmap
import os
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._compute.threads import allowed_cpus

_SLOT = 2**19  # bytes that a rank writes at once, which stay in the shared cache
_LINE = 128  # bytes for each semaphore, so that none shares a cache line
_SPIN = 2e-3  # seconds of polling before a rank with a core of its own goes to sleep
_LOOK = 0.1  # seconds between looks at whether the others still live
_LONG = 2**15  # bytes, from which each of many ranks sums only its own part

_UNSUPPORTED = (OSError, ValueError, AttributeError)  # how a system, or its Python, shows that it lacks a feature


class _Time(ctypes.Structure):
    _fields_ = (("seconds", ctypes.c_long), ("nanoseconds", ctypes.c_long))


def _lives(pid: int) -> bool:
    with suppress(OSError, IndexError):
        return Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()[0] not in "ZX"
    return False


def _host() -> list[str]:
    """Return an identity that is equal on processes that see the same processes and the same network."""
    boot = Path("/proc/sys/kernel/random/boot_id").read_text()
    return [boot, os.readlink("/proc/self/ns/net"), os.readlink("/proc/self/ns/pid")]


@contextmanager
def _unnamed_file(length: int, token: str) -> Iterator[int]:
    """Yield the file descriptor of `length` bytes of memory that start with `token`."""
    with ExitStack() as files:
        if hasattr(os, "memfd_create"):
            descriptor = os.memfd_create("torch_ca")
            files.callback(os.close, descriptor)
        else:  # as in conda-forge's Python
            descriptor = files.enter_context(tempfile.TemporaryFile(dir="/dev/shm")).fileno()
        os.posix_fallocate(descriptor, 0, length)
        os.write(descriptor, token.encode())
        yield descriptor


class SharedSums:
    """Sums among the ranks of one host, through memory that they all map.

    The memory holds a line with a token, a line for each rank, and two sets of slots that are used in turn.
    A rank's line has its semaphore, and in its last byte whether it has left the group.
    """

    def __init__(self, memory: mmap.mmap, rank: int, pids: list[int], timeout: float) -> None:
        self._rank = rank
        self._pids = pids
        self._timeout = timeout
        self._turn = 0
        self._libc = ctypes.CDLL(None)
        size = len(pids)
        whole = np.frombuffer(memory, np.uint8)
        lines = whole[_LINE : _LINE * (size + 1)].reshape(size, _LINE)
        self._semaphores = [ctypes.c_void_p(line.ctypes.data) for line in lines]
        self._has_left = lines[:, -1]
        self._slots = whole[_LINE * (size + 1) :].reshape(2, size, _SLOT)
        self._spin = _SPIN if size <= len(allowed_cpus()) else 0.0
        self._fault = "" if self._libc.sem_init(self._semaphores[rank], 1, 0) == 0 else "it has no semaphore"

    @classmethod
    def open(cls, rank: int, size: int, notes: Callable[[Any], list[Any]], timeout: float) -> SharedSums | None:
        """Map rank 0's memory on every rank, or return None on all if any cannot, or is on another network.

        The memory has no name, so a crash leaks nothing.
        """
        length = _LINE * (size + 1) + 2 * size * _SLOT
        own: dict[str, Any] = {"host": None}
        with ExitStack() as files:
            if sys.platform == "linux" and os.environ.get("TORCH_CA_SHARED_MEMORY") != "0":
                with suppress(*_UNSUPPORTED):
                    if rank == 0:
                        own["token"] = uuid.uuid4().hex
                        own["descriptor"] = files.enter_context(_unnamed_file(length, own["token"]))
                    own |= {"host": _host(), "pid": os.getpid()}
            found = notes(own)
            first = found[0]
            if first["host"] is None or any(theirs["host"] != first["host"] for theirs in found):
                return None
            made = None
            with suppress(*_UNSUPPORTED), open(f"/proc/{first['pid']}/fd/{first['descriptor']}", "r+b") as file:
                memory = mmap.mmap(file.fileno(), length)
                if memory[: len(first["token"])] == first["token"].encode():
                    made = cls(memory, rank, [theirs["pid"] for theirs in found], timeout)
            everywhere = all(notes(made is not None and not made._fault))
            return made if everywhere else None

    def leave(self) -> None:
        """Tell the ranks that wait for this one that it will not come."""
        if os.getpid() == self._pids[self._rank]:  # a forked child must not speak for its parent
            self._has_left[self._rank] = 1

    def _absence(self) -> str:
        for rank, pid in enumerate(self._pids):
            if not _lives(pid):
                return f"rank {rank} has ended"
            if self._has_left[rank]:
                return f"rank {rank} has left the group"
        return ""

    def _sleep(self, own: ctypes.c_void_p) -> None:
        deadline = time.monotonic() + self._timeout
        while self._libc.sem_timedwait(own, ctypes.byref(_Time(*divmod(time.time_ns() + int(1e9 * _LOOK), 10**9)))):
            if absence := self._absence():
                if self._libc.sem_trywait(own) == 0:  # it did its part first
                    return
                raise RuntimeError(absence)
            if time.monotonic() > deadline:
                raise RuntimeError(f"no answer in {self._timeout:g} seconds")

    def _barrier(self) -> None:
        """Wait until all ranks have arrived.

        A post from the next barrier may be counted here, but only once its sender has seen all ranks arrive.
        """
        own = self._semaphores[self._rank]
        spin_until = time.perf_counter() + self._spin
        for other in self._semaphores:
            if other is not own:
                self._libc.sem_post(other)
        for _ in self._pids[1:]:
            while self._libc.sem_trywait(own):
                if time.perf_counter() > spin_until:
                    self._sleep(own)
                    break

    def all_reduce(self, message: np.ndarray) -> None:
        """Sum `message` over the ranks, in place. Values are added in rank order, so all get the same bits."""
        if self._fault:
            raise RuntimeError(self._fault)
        self._fault = "an earlier sum was cut short"
        step = _SLOT // message.itemsize
        size = len(self._pids)
        for first in range(0, len(message), step):
            piece = message[first : first + step]
            self._turn = 1 - self._turn
            slots = self._slots[self._turn].view(message.dtype)[:, : len(piece)]
            slots[self._rank] = piece
            self._barrier()
            if size == 2:
                np.add(slots[0], slots[1], out=piece)
            elif piece.nbytes < _LONG:
                np.add.reduce(slots, 0, out=piece)
            else:
                own = slice(len(piece) * self._rank // size, len(piece) * (self._rank + 1) // size)
                slots[0, own] = np.add.reduce(slots[:, own], 0)
                self._barrier()
                piece[:] = slots[0]
        self._fault = ""
