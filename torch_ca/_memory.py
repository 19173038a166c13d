"""How much memory this process may use, so that what cannot fit is refused; and how large arrays are allocated."""

import math
import os
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch

_CPU = torch.device("cpu")
_HUGE = 2**22  # bytes, from which NumPy asks for huge pages
_ALIGNMENT = 64
_PIECE = 2**15  # numbers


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
    if needed > 2**28 and needed > (limit := memory_limit(device)):
        raise ValueError(
            f"{what} needs {needed / 2**30:,.1f} GiB, and the limit here is {limit / 2**30:.1f} GiB. {remedy}"
        )


def empty(*shape: int, dtype: torch.dtype = torch.float64, device: torch.device = _CPU) -> torch.Tensor:
    """A large one comes from NumPy, which asks for huge pages: first touching torch's takes several times as long.

    It is aligned as torch's are, since BLAS rounds differently at another alignment.
    """
    size = math.prod(shape) * dtype.itemsize
    if device.type != "cpu" or size < _HUGE:
        return torch.empty(shape, dtype=dtype, device=device)
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    first = -buffer.ctypes.data % _ALIGNMENT
    return torch.from_numpy(buffer[first : first + size]).view(dtype).view(shape)


def zeros(*shape: int, dtype: torch.dtype = torch.float64, device: torch.device = _CPU) -> torch.Tensor:
    if device.type != "cpu":
        return torch.zeros(shape, dtype=dtype, device=device)
    return empty(*shape, dtype=dtype).zero_()


def pieces_of(size: int, device: torch.device) -> list[slice]:
    """Of a long vector, so short that a CPU keeps their temporaries in cache."""
    if device.type != "cpu" or size <= _PIECE:
        return [slice(None)]
    return [slice(first, first + _PIECE) for first in range(0, size, _PIECE)]
