"""How much memory this process may use, so that what cannot fit is refused; and how large arrays are allocated."""

import math
import mmap
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import torch

_CPU = torch.device("cpu")
_HUGE = 2**22  # bytes: two huge pages
_PIECE = 2**15  # numbers
_ALWAYS_FITS = 2**28  # bytes, below which reading the limits is not worth its time


def cgroup_limits(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> list[int]:
    """Of this process's control group and of each above it. Slurm sets a job's limit some levels below the root."""
    own = {"": "/", "memory": "/"}  # the group's path in version 2, and in version 1
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own |= dict.fromkeys(controllers.split(","), path)
    limits = []
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = Path(own[controller].lstrip("/"))
        for level in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                limits.append(int((root / controller / level / name).read_text()))
    return limits


def memory_limit(device: torch.device | None = None) -> int:
    """A GPU's memory; or the least of the machine's, its control groups' limits and the process's own."""
    if device is not None and device.type == "cuda":
        return int(torch.cuda.get_device_properties(device).total_memory)
    limits = [2**62]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    limits += cgroup_limits()
    with suppress(ImportError):
        import resource

        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


def require_memory(needed: float, what: str, remedy: str, device: torch.device | None = None) -> None:
    if needed > _ALWAYS_FITS and needed > (limit := memory_limit(device)):
        raise ValueError(
            f"{what} needs {needed / 2**30:,.1f} GiB, and the limit here is {limit / 2**30:.1f} GiB. {remedy}"
        )


def _mapped_zeros(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> torch.Tensor | None:
    """In pages of its own, if it is large and Linux can make them huge.

    First touching torch's small pages takes several times as long, and the heap would not give them back.
    """
    size = math.prod(shape) * dtype.itemsize
    if device.type != "cpu" or size < _HUGE or not hasattr(mmap, "MADV_HUGEPAGE"):
        return None
    try:
        pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    except OSError:
        return None
    with suppress(OSError):  # a kernel that is built without them
        pages.madvise(mmap.MADV_HUGEPAGE)
    return torch.frombuffer(pages, dtype=dtype).view(*shape)


def empty(*shape: int, dtype: torch.dtype = torch.float64, device: torch.device = _CPU) -> torch.Tensor:
    mapped = _mapped_zeros(shape, dtype, device)
    return torch.empty(shape, dtype=dtype, device=device) if mapped is None else mapped


def zeros(*shape: int, dtype: torch.dtype = torch.float64, device: torch.device = _CPU) -> torch.Tensor:
    mapped = _mapped_zeros(shape, dtype, device)
    return torch.zeros(shape, dtype=dtype, device=device) if mapped is None else mapped


def pieces_of(size: int, device: torch.device) -> list[slice]:
    """Of a long vector, so short that a CPU keeps their temporaries in cache."""
    if device.type != "cpu" or size <= _PIECE:
        return [slice(None)]
    return [slice(first, first + _PIECE) for first in range(0, size, _PIECE)]
