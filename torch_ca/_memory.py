"""How much memory this process may use, so that what cannot fit is refused before it is allocated."""

import os
from contextlib import suppress
from pathlib import Path

import torch


def memory_limit(device: torch.device | None = None) -> int:
    """A GPU's memory; or the least of the machine's, its container's limit and the process's own."""
    if device is not None and device.type == "cuda":
        return int(torch.cuda.get_device_properties(device).total_memory)
    limits = [2**62]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    with suppress(ImportError):
        import resource

        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


def require_memory(needed: float, what: str, remedy: str, device: torch.device | None = None) -> None:
    if needed > 2**28 and needed > (limit := memory_limit(device)):
        raise ValueError(
            f"{what} needs {needed / 2**30:,.1f} GiB, and the limit here is {limit / 2**30:.1f} GiB. {remedy}"
        )
