"""Join the process group that torchrun describes, if there is one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
import torch.distributed as dist


def find_device(name: str | torch.device) -> torch.device:
    """The device called `name`, checked to exist. A bare "cuda" is this rank's own GPU."""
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


@contextmanager
def launched(device_name: str = "cpu", timeout: float = 300.0) -> Iterator[torch.device]:
    """This rank's device, inside a group under torchrun. A collective fails after `timeout` seconds."""
    device = find_device(device_name)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    joining = "WORLD_SIZE" in os.environ and "RANK" in os.environ and not dist.is_initialized()
    if joining:
        limit = timedelta(seconds=timeout)
        store, rank, size = next(dist.rendezvous("env://", timeout=limit))
        # torchrun keeps its store over restarts, where the addresses of dead ranks would still be found.
        attempt = dist.PrefixStore(f"attempt{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", store)
        backend = "nccl" if device.type == "cuda" else "gloo"
        dist.init_process_group(backend, store=attempt, rank=rank, world_size=size, timeout=limit)
    try:
        yield device
    finally:
        if joining:
            dist.destroy_process_group()
