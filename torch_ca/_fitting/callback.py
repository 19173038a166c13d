"""Wrap the caller's callback for the driver."""

import warnings
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from .._types import Callback, HistoryRow


def _is_true(reply: object) -> bool:
    """Return whether a callback's reply is the boolean True.

    Numbers do not count, since a callback such as `file.write` returns one without meaning to stop the fit.
    """
    if isinstance(reply, np.generic | np.ndarray | Tensor) and all(side == 1 for side in reply.shape):
        reply = reply.item()
    return reply is True


@dataclass
class StopRequests:
    """Passes each row to `callback`, and warns once if a stop keeps a later solve of the fit from running at all."""

    callback: Callback
    tol: float
    _has_stopped: bool = False
    _has_warned: bool = False

    def __call__(self, row: HistoryRow) -> bool:
        is_cut_off = self._has_stopped and not row["round"] and row["relative_gap"] > self.tol
        if is_cut_off and not self._has_warned:
            from sklearn.exceptions import ConvergenceWarning

            self._has_warned = True
            warnings.warn(
                "The callback stopped the fit, so its later solves never ran: those of other classes, targets, folds "
                "or strengths. Their coefficients stay where they started, often at zero. "
                "To end each solve early, use tol or max_iter.",
                ConvergenceWarning,
                stacklevel=2,
            )
        self._has_stopped |= _is_true(self.callback(row))
        return self._has_stopped
