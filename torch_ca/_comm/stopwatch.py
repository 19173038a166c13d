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
    def timing(self, device: torch.device) -> Iterator[None]:
        """Time the block. On a GPU that takes two events, since NCCL returns at once and makes the stream wait."""
        if device.type != "cuda":
            started = time.perf_counter()
            yield
            self._seconds += time.perf_counter() - started
            return
        start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        stream = torch.cuda.current_stream(device)
        start.record(stream)
        yield
        end.record(stream)
        self._events.append((start, end))
        while self._events and self._events[0][1].query():
            self._read_oldest()
