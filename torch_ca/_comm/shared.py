"""All-reduce through shared memory, for a Gloo group whose ranks are all on one Linux host.

Gloo goes through loopback sockets and two helper threads, which takes a millisecond or two when every core is busy.
"""

from __future__ import annotations

import ctypes
import mmap
import os
import sys
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

_SLOT = 2**19  # bytes that a rank writes at once, which stay in the shared cache
_LINE = 128  # bytes for each semaphore, so that none shares a cache line
_SPIN = 2e-3  # seconds of polling before a rank with a core of its own goes to sleep
_LOOK = 0.1  # seconds between looks at whether the others still live
_LONG = 2**15  # bytes, from which each of many ranks sums only its own part


class _Time(ctypes.Structure):
    _fields_ = (("seconds", ctypes.c_long), ("nanoseconds", ctypes.c_long))


def _lives(pid: int) -> bool:
    with suppress(OSError, IndexError):
        return Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()[0] not in "ZX"
    return False


class SharedSums:
    def __init__(self, memory: mmap.mmap, rank: int, pids: list[int], timeout: float) -> None:
        self._rank, self._pids, self._timeout, self._turn, size = rank, pids, timeout, 0, len(pids)
        whole, self._libc = np.frombuffer(memory, np.uint8), ctypes.CDLL(None)
        self._semaphores = [ctypes.c_void_p(whole.ctypes.data + _LINE * (k + 1)) for k in range(size)]
        self._slots = whole[_LINE * (size + 1) :].reshape(2, size, _SLOT)  # two sets, used in turn
        self._spin = _SPIN if size <= (os.cpu_count() or 1) and size <= len(os.sched_getaffinity(0)) else 0.0
        self._fault = "" if self._libc.sem_init(self._semaphores[rank], 1, 0) == 0 else "it has no semaphore"

    @classmethod
    def open(cls, rank: int, size: int, notes: Callable[[Any], list[Any]], timeout: float) -> SharedSums | None:
        """None on all ranks, unless all can map rank 0's memory and share its network. It has no name to leak."""
        length, own, descriptor, made = _LINE * (size + 1) + 2 * size * _SLOT, None, None, None
        if sys.platform == "linux" and os.environ.get("TORCH_CA_SHARED_MEMORY") != "0":
            with suppress(OSError):
                token = uuid.uuid4().hex
                if rank == 0:
                    descriptor = os.memfd_create("torch_ca")
                    os.posix_fallocate(descriptor, 0, length)
                    os.write(descriptor, token.encode())
                host = [Path("/proc/sys/kernel/random/boot_id").read_text()]
                own = [
                    host + [os.readlink(f"/proc/self/ns/{kind}") for kind in ("net", "pid")],
                    os.getpid(),
                    descriptor,
                    token,
                ]
        try:
            found = notes(own)
            if not all(theirs and theirs[0] == found[0][0] for theirs in found):
                return None
            with suppress(OSError, ValueError), open(f"/proc/{found[0][1]}/fd/{found[0][2]}", "r+b") as file:
                memory = mmap.mmap(file.fileno(), length)
                if memory[:32] == found[0][3].encode():
                    made = cls(memory, rank, [theirs[1] for theirs in found], timeout)
            return made if all(notes(made is not None and not made._fault)) else None
        finally:
            if descriptor is not None:
                os.close(descriptor)

    def _sleep(self, own: ctypes.c_void_p) -> None:
        deadline = time.monotonic() + self._timeout
        while self._libc.sem_timedwait(own, ctypes.byref(_Time(*divmod(time.time_ns() + int(1e9 * _LOOK), 10**9)))):
            if dead := [rank for rank, pid in enumerate(self._pids) if not _lives(pid)]:
                if self._libc.sem_trywait(own) == 0:  # it did its part first
                    return
                raise RuntimeError(f"rank {dead[0]} has ended")
            if time.monotonic() > deadline:
                raise RuntimeError(f"no answer in {self._timeout:g} seconds")

    def _barrier(self) -> None:
        """A post from the next barrier may be counted here, but only once its sender has seen all ranks arrive."""
        libc, own, until = self._libc, self._semaphores[self._rank], time.perf_counter() + self._spin
        for other in self._semaphores:
            if other is not own:
                libc.sem_post(other)
        for _ in self._pids[1:]:
            while libc.sem_trywait(own):
                if time.perf_counter() > until:
                    self._sleep(own)
                    break

    def all_reduce(self, message: np.ndarray) -> None:
        """In place. The ranks' values are added in rank order, so all get the same bits."""
        if self._fault:
            raise RuntimeError(self._fault)
        self._fault, step, size = "an earlier sum was cut short", _SLOT // message.itemsize, len(self._pids)
        for first in range(0, len(message), step):
            piece, self._turn = message[first : first + step], 1 - self._turn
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
