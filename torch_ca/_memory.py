"""Find this process's memory limit, refuse work that cannot fit in it, and allocate large arrays."""

import math
import mmap
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import torch

_CPU = torch.device("cpu")
_HUGE = 2**22  # bytes. An array of at least two huge pages gets a memory map of its own
_PIECE = 2**15  # numbers in a piece of a vector, few enough that its temporaries stay in a CPU's cache
_ALWAYS_FITS = 2**28  # bytes. A smaller request is not worth the time that reading the limits takes


def cgroup_limits(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> list[int]:
    """Return the memory limits of this process's control group and of its ancestors.

    The ancestors matter because Slurm sets a job's limit some levels below the root.
    """
    own = {"": "/", "memory": "/"}  # the group's path under cgroup v2, and under cgroup v1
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
    """Return a GPU's memory in bytes, or else the least of the machine's memory, the cgroup limits and `ulimit`."""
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
    """Allocate zeros in an anonymous map of huge pages. Return None for a small or GPU tensor, or outside Linux.

    Page faults take several times as long with torch's small pages, and the heap would not return them to the system.
    """
    size = math.prod(shape) * dtype.itemsize
    if device.type != "cpu" or size < _HUGE or not hasattr(mmap, "MADV_HUGEPAGE"):
        return None
    try:
        pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    except OSError:
        return None
    with suppress(OSError):  # Linux may be built without huge pages
        pages.madvise(mmap.MADV_HUGEPAGE)
    return torch.frombuffer(pages, dtype=dtype).view(*shape)


def empty(*shape: int, dtype: torch.dtype = torch.float64, device: torch.device = _CPU) -> torch.Tensor:
    mapped = _mapped_zeros(shape, dtype, device)
    return torch.empty(shape, dtype=dtype, device=device) if mapped is None else mapped


def zeros(*shape: int, dtype: torch.dtype = torch.float64, device: torch.device = _CPU) -> torch.Tensor:
    mapped = _mapped_zeros(shape, dtype, device)
    return torch.zeros(shape, dtype=dtype, device=device) if mapped is None else mapped


def pieces_of(size: int, device: torch.device) -> list[slice]:
    """Split a long vector into slices whose temporaries fit in a CPU's cache. A GPU takes it as one slice."""
    if device.type != "cpu" or size <= _PIECE:
        return [slice(None)]
    return [slice(first, first + _PIECE) for first in range(0, size, _PIECE)]
