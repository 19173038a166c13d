"""Cross-validate along paths: solve for a sequence of strengths on each fold, and score on its held-out rows."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._comm import Communicator
from .._matrix import Data
from .._problems.objective import as_columns
from .._problems.problem import Answer, stacked
from ..losses import Logistic, Loss, Softmax
from .fit import Fit
from .folds import Fold, HeldOut
from .metrics import Predictions, log_chances_of
from .solve import Solution

_SCORES = 2**22  # at most this many scores are held at once, when answers are scored together


class Place(NamedTuple):
    path: int
    step: int
    fold: int


class Search(NamedTuple):
    paths: Callable[[Fit], Sequence[Iterator[Solution]]]  # starts the paths on a fold's training rows, strongest first
    length: int  # the number of strengths in a path
    score: Callable[[Fit, list[Answer]], Any]  # gives each answer a held-out score, or a row of them. Higher is better
    patience: int | None = None
    seen: Callable[[Place, Solution, Any], None] | None = None  # is called with each solution and its score


def scores_of(data: Data, answers: Sequence[Answer], float32: bool = False) -> Tensor:
    """Return the scores without any offset, from one product, in shape (this rank's rows, answers, outputs)."""
    together = stacked(answers)
    coefficients = together.coefficients.float().T if float32 else together.coefficients.T.contiguous()
    scores = data.times(coefficients) + together.intercept
    return scores.reshape(len(scores), len(answers), len(together.intercept) // len(answers))


def with_offset(fit: Fit, scores: Tensor) -> Tensor:
    """Add the offset of this rank's rows to one answer's scores, of shape (rows, outputs)."""
    return scores if fit.offset is None else scores + as_columns(fit.offset)


def held_out_predictions(held_out: Fit, scores: Tensor, loss: Loss) -> Predictions:
    """Return the `Predictions` for a metric, given one answer's scores of shape (rows, outputs) and its loss."""
    scores = with_offset(held_out, scores)
    comm = held_out.data.comm if held_out.data.by == "rows" else Communicator()
    found = Predictions(comm=comm, weights=held_out.weights, targets=held_out.targets, values=scores)
    if loss.target_kind == "real":
        found.targets = held_out.target_columns.double()
        found.values = loss.predict(scores)
    if held_out.tags is not None:
        found.targets = held_out.tags.dense().double()
    found.classes = len(held_out.classes)
    if isinstance(loss, Logistic | Softmax):
        found.log_chances = partial(log_chances_of, scores, against_rest=isinstance(loss, Logistic))
    return found


def fold_means(scores: np.ndarray, axis: int) -> np.ndarray:
    """Average over the folds, ignoring those that have no weight. A strength that was skipped stays NaN."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.nanmean(scores, axis)


def within_patience(means: np.ndarray, patience: int) -> np.ndarray:
    """Return whether `patience` allows each step of a path, given the mean scores in shape (steps, ...).

    The result has one more row, which says whether the next step is allowed. Leading steps with the same score as the
    first are not counted, since a path may start with several constant models.
    """
    best = np.full(means.shape[1:], -np.inf)
    idle = np.zeros(means.shape[1:], int)
    has_moved = np.zeros(means.shape[1:], bool)
    taken = [idle < patience]
    for row in means:
        has_moved = has_moved | (row != means[0])
        idle = np.where((row > best) | ~has_moved, 0, idle + 1)
        best = np.fmax(best, row)
        taken.append(taken[-1] & (idle < patience))
    return np.array(taken)


def skipping(scores: np.ndarray, patience: int | None) -> np.ndarray:
    """Return the scores, of shape (steps, folds, ...), with NaN for the steps that `patience` leaves out."""
    if patience is None:
        return scores
    return np.where(within_patience(fold_means(scores, 1), patience)[:-1, None], scores, np.nan)


def _scored(search: Search, held_out: Fit, solutions: list[Solution], first: Place) -> np.ndarray:
    scores = np.asarray(search.score(held_out, [solution.model for solution in solutions]), dtype=float)
    for offset, (solution, score) in enumerate(zip(solutions, scores, strict=True)):
        if search.seen is not None:
            search.seen(first._replace(step=first.step + offset), solution, score)
    return scores


def _on_fold(fit: Fit, split: Fold | HeldOut, fold: int, search: Search) -> np.ndarray:
    train, held_out = split.parts(fit, copies=1)
    size = max(1, _SCORES // (max(fit.data.shape) * max(fit.target_count, len(fit.classes))))
    table = []
    for path, solutions in enumerate(search.paths(train)):
        scores: list[np.ndarray] = []
        while batch := list(islice(solutions, size)):
            scores.extend(_scored(search, held_out, batch, Place(path, len(scores), fold)))
        table.append(scores)
    return np.array(table)


def _abreast(fit: Fit, splits: Sequence[Fold | HeldOut], search: Search, patience: int) -> np.ndarray:
    """Walk all folds' paths in lockstep, so that their mean score can end a path early. Return the scores."""
    parts = [split.parts(fit, copies=len(splits)) for split in splits]
    table = []
    for path, walks in enumerate(zip(*(search.paths(train) for train, _ in parts), strict=True)):
        steps: list[list[np.ndarray]] = []
        goes_on = True
        while goes_on and len(steps) < search.length:
            places = (Place(path, len(steps), fold) for fold in range(len(parts)))
            steps.append([_scored(search, parts[at.fold][1], [next(walks[at.fold])], at)[0] for at in places])
            wanted = within_patience(fold_means(np.array(steps), 1), patience)[-1].any()
            goes_on = bool(fit.data.comm.agree_on(float(wanted))[0])
        scores = np.full((search.length, *np.shape(steps[0])), np.nan)
        scores[: len(steps)] = skipping(np.array(steps), patience)
        table.append(scores)
    return np.array(table)


def cross_validate(fit: Fit, splits: Sequence[Fold | HeldOut], search: Search) -> np.ndarray:
    """Return the held-out scores. Their shape is (paths, steps, folds), followed by that of one answer's score."""
    if search.patience is None:
        scores = np.stack([_on_fold(fit, split, fold, search) for fold, split in enumerate(splits)], 2)
    else:
        scores = _abreast(fit, splits, search, search.patience)
    return fit.data.comm.agree(torch.from_numpy(scores))[0].numpy()


def chosen_alpha(errors: np.ndarray, one_standard_error: bool) -> int:
    """Return the index of the alpha with the least mean error. `errors` has shape (falling alphas, folds).

    With `one_standard_error`, it is the largest alpha whose mean error is within one standard error of the least.
    """
    errors = errors[:, ~np.isnan(errors).all(0)]  # a fold of no weight says nothing
    means = np.nan_to_num(errors.mean(1), nan=np.inf, posinf=np.inf)
    best = int(means.argmin())
    count = errors.shape[1]
    if not one_standard_error or count < 2:
        return best
    return int(np.argmax(means <= means[best] + errors[best].std(ddof=1) / count**0.5))
