"""Run kernels that release the GIL side by side."""

import ctypes
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import torch

_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_WORK_FOR_A_THREAD = 150_000  # entries; less takes about as long as handing it over


def allowed_cpus() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def thread_count(work: float = float("inf")) -> int:
    """Return the threads to use, within torch's setting, this rank's CPUs, and what `work` entries can occupy."""
    if work < 2 * _WORK_FOR_A_THREAD:
        return 1
    cpus = len(allowed_cpus())
    ranks = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    pinned_apart = ranks == 1 or cpus * ranks <= (os.cpu_count() or 1)
    return int(max(1, min(torch.get_num_threads(), cpus if pinned_apart else cpus // ranks, work / _WORK_FOR_A_THREAD)))


@cache
def _torch_library() -> ctypes.CDLL:
    return ctypes.CDLL(str(Path(torch.__file__).parent / "lib" / "libtorch_cpu.so"))


@cache
def _openmp() -> Any:
    """Return the entry to torch's OpenMP threads, which spin after each call and would starve a second pool."""
    try:
        start = _torch_library().GOMP_parallel
    except (OSError, AttributeError):
        return None
    start.argtypes = [_TASK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    start.restype = None
    return start


def _end_threads() -> None:
    """End GNU OpenMP's threads before a fork.

    They do not survive one, and a child that asks for them waits for ever. Once ended, they start again in each process
    when it next needs them.
    """
    with suppress(OSError, AttributeError):
        _torch_library().omp_pause_resource_all(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_end_threads)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Put off Ctrl-C, which ctypes would swallow if it struck on the way into a callback."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    held: list[Any] = []
    signal.signal(signal.SIGINT, lambda *arrival: held.append(arrival))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])


def side_by_side(task: Callable[[int], Any], count: int) -> list[Any]:
    """Return `[task(0), ..., task(count - 1)]`, run on as many threads as are allowed. All have ended on return."""
    threads = 1 if count == 1 else min(count, thread_count())
    if threads <= 1:
        return [task(index) for index in range(count)]
    if _openmp() is None:
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(task, range(count)))
    waiting = iter(range(count))
    errors = []
    results: dict[int, Any] = {}

    def work(_: Any) -> None:
        try:
            for index in waiting:
                results[index] = task(index)
        except BaseException as error:  # nothing may be raised through the C frames
            errors.append(error)

    with _interrupts_held():
        _openmp()(_TASK(work), None, threads, 0)
    if errors:
        raise errors[0]
    return [results[index] for index in range(count)]
