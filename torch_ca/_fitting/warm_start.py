"""Start a fit from an earlier model."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from .._problems.problem import Answer
from .fit import Fit


class Earlier(NamedTuple):
    coefficients: np.ndarray  # in the caller's units
    intercepts: Any  # a number, or one for each output
    duals: Sequence[np.ndarray | None] = ()  # for each solve, over the samples of all ranks
    layout: Any = None  # of its table


def warm_starts(fit: Fit, earlier: Earlier | None, outputs: int, solves: int) -> list[Answer | None]:
    """One for each of the `solves` that share the `outputs`. A model of another shape gives none.

    Between tables, coefficients follow the names of columns and levels.
    """
    if earlier is not None and earlier.layout is not None and fit.layout is not None:
        earlier = earlier._replace(coefficients=fit.layout.carried_from(earlier.layout, earlier.coefficients))
    if earlier is None or np.atleast_2d(earlier.coefficients).shape != (outputs, fit.data.shape[1]):
        return [None] * solves
    as_tensor = partial(torch.tensor, dtype=torch.float64, device=fit.weights.device)
    coefficients = as_tensor(earlier.coefficients).reshape(outputs, -1)
    if fit.divisors is not None:
        coefficients = coefficients * fit.divisors
    intercepts = as_tensor(np.resize(earlier.intercepts, outputs))
    duals = earlier.duals if len(earlier.duals) == solves else [None] * solves
    return [
        Answer(rows, levels, None if dual is None else as_tensor(dual), is_given=True)
        for rows, levels, dual in zip(coefficients.chunk(solves), intercepts.chunk(solves), duals, strict=True)
    ]
