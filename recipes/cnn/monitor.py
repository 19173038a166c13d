"""How the ranks agree, about once a second, on the loss so far and on whether to save or to stop."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch

from . import ranks

_POLL_SECONDS = 1.0  # far within the 30 s that torchrun and Slurm allow after SIGTERM, and cheap on a slow link


class Status(NamedTuple):
    loss: float  # summed over the ranks
    should_save: bool
    should_stop: bool


class Monitor:
    """Polls all ranks at the same optimizer step, though their clocks and signals differ.

    A poll costs an all-reduce and a wait for the device, so it is not made at every step. Each poll measures the pace,
    and the ranks derive from that the count of samples at which the next is due.
    """

    def __init__(self, save_every: float, device: torch.device) -> None:
        self._save_every = save_every
        self._device = device
        self._was_signalled = False
        self._saved_at = self._polled_at = time.monotonic()
        self._samples = 0
        self._samples_due = 0.0

    @contextmanager
    def catching_sigterm(self) -> Iterator[None]:
        """Turn SIGTERM into a request to save and stop."""

        def note(*_: object) -> None:
            self._was_signalled = True

        before = signal.signal(signal.SIGTERM, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, before)

    def is_due(self, batch_size: int) -> bool:
        """Count an optimizer step, and say whether a poll should follow it."""
        self._samples += batch_size
        return self._samples >= self._samples_due

    def poll(self, loss: float) -> Status:
        now = time.monotonic()
        own = [loss, self._was_signalled, now - self._saved_at >= self._save_every, now - self._polled_at]
        loss, signalled, overdue, seconds = ranks.summed(own, self._device)
        pace = self._samples / max(seconds / ranks.count(), 1e-9)
        self._samples_due = pace * min(_POLL_SECONDS, self._save_every)
        self._samples = 0
        self._polled_at = now
        return Status(loss, should_save=bool(signalled or overdue), should_stop=bool(signalled))

    def saved(self) -> None:
        self._saved_at = time.monotonic()


def outlive_sigterm(_: int) -> None:
    """Let a loader's worker heed SIGTERM only from its own rank.

    torchrun and Slurm signal the workers too. A dead worker would end the rank with an error before it has saved.
    """
    parent = multiprocessing.parent_process()
    if parent is None or not hasattr(signal, "sigwaitinfo"):
        return

    def wait_for_parent() -> None:
        while signal.sigwaitinfo({signal.SIGTERM}).si_pid != parent.pid:
            pass
        os._exit(0)

    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    threading.Thread(target=wait_for_parent, daemon=True).start()
