"""Join the process group that torchrun describes, if there is one."""

import atexit
import gc
import os
import time
import uuid
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
import torch.distributed as dist

from .transport import leave_shared_memory

_GRACE = 0.1  # seconds for a group's threads to let go of its last messages, even on a busy host


def find_device(name: str | torch.device) -> torch.device:
    """Return the device called `name`, after checking that it exists. A bare "cuda" is this rank's own GPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f"device must be 'cpu', 'cuda' or 'cuda:N', not {name!r}.")
    if device.type == "cpu":
        return device
    index = int(os.environ.get("LOCAL_RANK", 0)) if device.index is None else device.index
    if index >= torch.cuda.device_count():
        raise ValueError(f"device cuda:{index} is not there: torch sees {torch.cuda.device_count()} GPUs. Use 'cpu'.")
    return torch.device("cuda", index)


def _attempt(store: dist.Store, rank: int, size: int, timeout: float) -> str:
    """Return a name that the living ranks share, and that no earlier attempt had.

    torchrun keeps its store over restarts, with the dead ranks' addresses, and each agent counts only its own restarts.
    So every rank posts a fresh name, and rank 0 answers each with its own until all have taken it.
    """
    own = uuid.uuid4().hex
    deadline = time.monotonic() + timeout
    if rank:
        store.set(f"torch_ca/asking/{rank}", own)
        shared = bytes(store.get(f"torch_ca/answer/{own}")).decode()
        store.set(f"torch_ca/taken/{shared}/{rank}", "")
        return shared
    waiting = list(range(1, size))
    while waiting := [other for other in waiting if not store.check([f"torch_ca/taken/{own}/{other}"])]:
        if time.monotonic() > deadline:
            raise ConnectionError(f"Rank {waiting[0]} did not join the group within {timeout:g} seconds.")
        for other in waiting:
            store.set(f"torch_ca/answer/{bytes(store.get(f'torch_ca/asking/{other}')).decode()}", own)
        time.sleep(0.005)
    return own


def _let_threads_end(group: Callable[[], dist.ProcessGroup | None]) -> None:
    """Let Gloo's threads end with their group. They abort the process if they ask for the GIL while Python ends."""
    if group() is not None:
        gc.collect()  # a cycle of references may be all that holds it
    if group() is not None:
        time.sleep(_GRACE)


@contextmanager
def join_group(device: str | torch.device = "cpu", timeout: float = 300.0) -> Iterator[torch.device]:
    """Under torchrun, join its process group, and leave it at the end. On one process there is none to join.

    It gives this rank's device. The backend is Gloo for "cpu" and NCCL for "cuda". It is safe over restarts.

    Args:
        device: "cpu"; "cuda" for this rank's own GPU; or "auto" for that if there is one.
        timeout: Seconds after which a collective gives up on a silent rank.

    Example:
        >>> with join_group() as device:
        ...     model = torch_ca.Lasso(0.1).fit(torch_ca.shard(X), y)
    """
    own = find_device(device)
    if own.type == "cuda":
        torch.cuda.set_device(own)
    if not ("WORLD_SIZE" in os.environ and "RANK" in os.environ and not dist.is_initialized()):
        yield own
        return
    limit = timedelta(seconds=timeout)
    backend = "nccl" if own.type == "cuda" else "gloo"
    store, rank, size = next(dist.rendezvous("env://", timeout=limit))
    attempt = dist.PrefixStore(_attempt(store, rank, size, timeout), store)
    dist.init_process_group(backend, store=attempt, rank=rank, world_size=size, timeout=limit)
    atexit.register(_let_threads_end, weakref.ref(dist.group.WORLD))
    try:
        yield own
    except BaseException:
        leave_shared_memory(dist.group.WORLD)
        # An orderly end waits for collectives that the others have begun, and this one never will.
        if backend == "nccl":
            dist.distributed_c10d._abort_process_group()
        else:
            dist.destroy_process_group()
        raise
    leave_shared_memory(dist.group.WORLD)
    dist.destroy_process_group()
