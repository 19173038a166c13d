"""Start a fit from an earlier model."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from .._problems.objective import Objective
from .._problems.problem import Answer, Starts
from .fit import Fit


class Earlier(NamedTuple):
    coefficients: np.ndarray  # in the caller's units
    intercepts: Any  # a number, or one for each output
    duals: Sequence[np.ndarray | None] = ()  # for each independent output, over the samples of all ranks
    layout: Any = None  # the columns and levels, if the model was fitted to a table


def warm_starts(fit: Fit, earlier: Earlier | None, objective: Objective) -> Starts:
    """Return a start for each independent output. A model of another shape gives none.

    If both fits are to tables, the coefficients are matched by the names of their columns and levels.
    """
    count = objective.count
    rows = count * objective.outputs
    if earlier is not None and earlier.layout is not None and fit.layout is not None:
        carried = fit.layout.carried_from(earlier.layout, earlier.coefficients, earlier.intercepts)
        earlier = Earlier(*carried, earlier.duals)
    if earlier is None or np.atleast_2d(earlier.coefficients).shape != (rows, fit.data.shape[1]):
        return [None] * count
    as_tensor = partial(torch.tensor, dtype=torch.float64, device=fit.weights.device)
    coefficients = as_tensor(earlier.coefficients).reshape(rows, -1)
    if fit.divisors is not None:
        coefficients = coefficients * fit.divisors
    intercepts = as_tensor(np.resize(earlier.intercepts, rows))
    duals = [as_tensor(dual) if dual is not None and len(dual) == fit.data.shape[0] else None for dual in earlier.duals]
    each = zip(
        coefficients.chunk(count),
        intercepts.chunk(count),
        duals if len(duals) == count else [None] * count,
        strict=True,
    )
    # On a loss with kinks, the methods that can start from coefficients are slower than the dual is from zero.
    starts = [Answer(*parts, must_be_used=objective.loss.smooth) for parts in each]
    is_useful = coefficients.view(count, -1).any(1).tolist()  # the constant model's own intercept is a better start
    return [
        start if useful or start.dual is not None else None for start, useful in zip(starts, is_useful, strict=True)
    ]
