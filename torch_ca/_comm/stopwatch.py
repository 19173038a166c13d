"""The time that a rank spends waiting in collectives."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

import torch


class Stopwatch:
    def __init__(self) -> None:
        self._seconds = 0.0
        self._events: deque[tuple[torch.cuda.Event, torch.cuda.Event]] = deque()

    @property
    def seconds(self) -> float:
        while self._events:
            self._read_oldest()
        return self._seconds

    def _read_oldest(self) -> None:
        start, end = self._events.popleft()
        end.synchronize()
        self._seconds += start.elapsed_time(end) / 1e3

    @contextmanager
    def timing(self, on_gpu: bool) -> Iterator[None]:
        """NCCL returns at once and makes the GPU's stream wait, so there the wait is between two events."""
        if not on_gpu:
            started = time.perf_counter()
            yield
            self._seconds += time.perf_counter() - started
            return
        start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        start.record()
        yield
        end.record()
        self._events.append((start, end))
        while self._events and self._events[0][1].query():
            self._read_oldest()
