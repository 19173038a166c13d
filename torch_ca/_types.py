"""Names for the kinds of argument that callers pass."""

import os
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

Values: TypeAlias = ArrayLike | Tensor  # numbers or labels, in any container
# An array, a tensor, a SciPy matrix, a data frame or a shard. They have no type in common.
Features: TypeAlias = Any
Budget: TypeAlias = int | float | str | None  # bytes, text such as "2GB", or a fraction of the data's size
Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None
PathLike: TypeAlias = str | os.PathLike[str]
HistoryRow: TypeAlias = dict[str, float]
Validation: TypeAlias = tuple[Any, ...] | None  # held-out X and y, and perhaps weights and offsets
Callback: TypeAlias = Callable[[HistoryRow], object]
State: TypeAlias = dict[str, Any]  # tensors and plain values, as torch.load(weights_only=True) reads them

__all__ = ["Budget", "Callback", "Features", "HistoryRow", "PathLike", "Seed", "State", "Validation", "Values"]
