"""Tell whether two processes round alike."""

import hashlib
import os
import platform
from contextlib import suppress
from functools import cache
from importlib.metadata import version

import numpy as np
import torch

from . import backend
from .threads import thread_count

# The variables by which BLAS libraries, torch and numba choose their instructions.
_PREFIXES = ("MKL_", "OPENBLAS_", "ATEN_", "ONEDNN_", "DNNL_", "NUMBA_", "NPY_", "OMP_DYNAMIC")


@cache
def _installation() -> str:
    processor = platform.machine()
    with suppress(OSError), open("/proc/cpuinfo") as file:
        first = file.read(8192).split("\n\n")[0].splitlines()
        processor += "".join(line for line in first if line.startswith(("model", "flags", "cache", "CPU", "Features")))
    draws = torch.from_numpy(np.random.default_rng(0).random((67, 67)))
    sample = torch.cat([(draws @ draws)[0], draws.exp().sum(1), draws.log() @ draws[0]]).tolist()
    return repr([processor, torch.__version__, np.__version__, version("numba"), sample])


def arithmetic_signature(tensor: torch.Tensor) -> str | None:
    """Return a hash that is equal on processes that round alike, or None on a GPU, whose atomics never do."""
    if not tensor.is_cpu:
        return None
    variables = sorted((name, os.environ[name]) for name in os.environ if name.startswith(_PREFIXES))
    facts = _installation(), variables, backend(tensor).NAME, torch.get_num_threads(), thread_count()
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
