"""The memory that a solver may use in addition to the data."""

import math
import re

import numpy as np

from .._types import Budget

DEFAULT_BUDGET = 2**30  # bytes
SPARSE_WORKSPACE = 2**26  # bytes that a sparse fit on a GPU may take for each output, however small its data
GRAM_COPIES = 4  # Gram matrices held at once: the cache, the block, and two for a factorisation
_UNITS = {"": 1, "K": 2**10, "M": 2**20, "G": 2**30, "T": 2**40}


def _parsed(text: str) -> int | float | str:
    """Parse text as a number of bytes (an int) or a fraction (a float). Return it unchanged if it is neither."""
    found = re.fullmatch(r"(\d+\.?\d*) ?([KMGT]?)(I?B)?", text.strip().upper())
    if found is None:
        return text
    amount, prefix, unit = found.groups()
    if "." in amount and not prefix and not unit:
        return float(amount)
    return int(float(amount) * _UNITS[prefix])


def budget_bytes(budget: Budget, data_bytes: int = 0) -> int:
    """Convert a budget to bytes.

    It may be a count of bytes, text such as "512MB" (in powers of 1024), or a float up to 1 as a fraction of the data.
    """
    if budget is None:
        return DEFAULT_BUDGET
    if isinstance(budget, str):
        budget = _parsed(budget)
    if isinstance(budget, bool) or not isinstance(budget, int | float | np.number) or not 0 < budget < 2**62:
        raise ValueError(
            f"memory_budget must be bytes, text such as '512MB', or a fraction such as 0.25, not {budget!r}."
        )
    is_fraction = isinstance(budget, float | np.floating) and budget <= 1
    return int(budget * data_bytes if is_fraction else budget)


def most_in_gram(budget: int) -> int:
    """Return the order of the largest Gram matrix that a budget allows."""
    return max(2, math.isqrt(budget // (8 * GRAM_COPIES)))
