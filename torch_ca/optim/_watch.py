"""Notice when the caller changes an array in place, since an optimizer keeps sums and factors of it."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from scipy.sparse import issparse
from torch import Tensor

from .._compute import Lines
from .._matrix import matrix_of
from .._matrix.intake import from_numpy

_RUN = 1024  # neighbouring entries that one sum of the checksum covers
_SAMPLED = 8  # entries along each dimension, at least, that a quick check compares
_ROUNDING = 1e-13  # relative to the largest sum. Another number of threads may add the terms in another order
_READ_AS_STORED = (torch.float64, torch.float32, torch.float16, torch.bfloat16, torch.int8, torch.uint8)


def view_of(given: Any) -> Tensor | None:
    """Return a tensor that shares the numbers of a dense or sparse array, or None for anything else."""
    if isinstance(given, Tensor):
        if given.layout == torch.strided:
            return given.detach()
        return given.detach()._values() if given.layout == torch.sparse_coo else given.detach().values()
    array = getattr(given, "data", None) if issparse(given) else given
    if not isinstance(array, np.ndarray) or isinstance(array, np.memmap):  # a check would read the whole file
        return None
    if array.dtype.kind not in "biuf" or array.itemsize > 8 or not (array.dtype.isnative and array.flags.aligned):
        return None
    backwards = tuple(axis for axis, stride in enumerate(array.strides) if stride < 0)
    return from_numpy(np.flip(array, backwards) if backwards else array)


def views_of(values: Iterable[Any]) -> list[Tensor]:
    """Return `view_of` each of the `values` that has one."""
    return [view for view in map(view_of, values) if view is not None]


def _checksum(values: Tensor) -> Tensor:
    """Return a weighted sum of each run of entries, in the order of the memory. It takes one pass."""
    flat = values.permute(sorted(range(values.ndim), key=values.stride, reverse=True)).contiguous().view(-1)
    flat = flat.view(torch.uint8) if flat.dtype == torch.bool else flat
    flat = flat if flat.dtype in _READ_AS_STORED else flat.double()
    whole = len(flat) - len(flat) % _RUN
    rest = flat[whole:].double()
    if not whole:
        return rest.clone()
    weights = torch.arange(2, _RUN + 2, dtype=torch.float64, device=flat.device).sqrt_()
    return torch.cat([matrix_of(Lines(flat[:whole].view(-1, _RUN), _RUN)).times(weights), rest])


class Watch:
    """Notices whether an array has changed since the watch was made."""

    def __init__(self, values: Tensor) -> None:
        self._values = values
        self._version = self._current_version()
        self._sampled = values[tuple(slice(None, None, max(1, size // _SAMPLED)) for size in values.shape)]
        self._sample = self._sampled.clone()
        self._checksum = _checksum(values)
        self._tolerance = _ROUNDING * float(self._checksum.abs().max()) if len(self._checksum) else 0.0

    def _current_version(self) -> int:
        """Return torch's count of writes, which misses those in inference mode, through `.data`, or from NumPy."""
        return 0 if self._values.is_inference() else self._values._version

    def has_changed(self, thoroughly: bool) -> bool:
        """Say whether the array has changed, by torch's count of writes and a sample, or `thoroughly` by a checksum."""
        version = self._current_version()
        if not thoroughly and version == self._version and torch.equal(self._sampled, self._sample):
            return False
        if not torch.allclose(_checksum(self._values), self._checksum, rtol=0, atol=self._tolerance):
            return True
        self._version = version  # another part of the same storage was written to
        return False
