"""Factors on the sample weights: for classes, and for folds.

A fold is the whole data with the held-out samples given weight 0, so nothing is copied or moved between ranks.
"""

from typing import Any

import numpy as np
import torch
from sklearn.model_selection import check_cv
from torch import Tensor

from .._checks import choice, number
from .._fitting.fit import Fit
from .._matrix import Matrix
from .._types import Features, Values
from .base import plain, to_numpy

ClassWeight = dict[Any, float] | str | None


def class_weighted(fit: Fit, class_weight: ClassWeight) -> Tensor | None:
    """The sample weights with their classes' factors, or None if they are the fit's own."""
    factors = class_factors(fit, class_weight)
    return None if class_weight is None else fit.weights * factors[fit.targets]


def class_factors(fit: Fit, class_weight: ClassWeight) -> Tensor:
    """The factor on each class's sample weights."""
    count = len(fit.classes)
    totals = fit.targets.bincount(fit.weights, count).double()
    totals = fit.data.comm.total(fit.data.share(totals))
    if isinstance(class_weight, dict):
        labels = fit.classes.tolist()
        if (unknown := set(class_weight) - set(labels)) and not set(labels) <= set(class_weight):
            raise ValueError(f"class_weight names {sorted(unknown, key=str)}, which y does not hold.")
        factors = totals.new_tensor([number("class_weight", class_weight.get(label, 1.0)) for label in labels])
    else:
        choice("class_weight", class_weight, (None, "balanced"))
        even = (totals.sum() / totals.count_nonzero() / totals).nan_to_num(posinf=0.0)
        factors = even if class_weight else torch.ones_like(totals)
    if (totals * factors).count_nonzero() < 2:
        raise ValueError("y has only one class of any weight, and a classifier needs samples of at least 2 classes.")
    return factors


def _splits(cv: Any, y: np.ndarray, classifier: bool, X: Features, groups: np.ndarray | None) -> np.ndarray:
    splitter = check_cv(cv, y, classifier=classifier)
    splits = splitter.split(X, y) if groups is None else splitter.split(X, y, groups)
    counts = [[np.bincount(np.arange(len(y))[part], minlength=len(y)) for part in split] for split in splits]
    if not counts:
        raise ValueError("cv gave no folds.")
    return np.array(counts, np.uint8)


def folds(fit: Fit, cv: Any, classifier: bool, groups: Values | None = None) -> list[tuple[Tensor, Tensor]]:
    """For each fold, how often each of this rank's rows is in training, and in testing. Rank 0 draws the folds.

    A splitter of the caller's own may read X. On a group it is gathered for that, which scikit-learn's never need.
    """
    data, y = fit.data, to_numpy(fit.data.gather_rows(fit.targets))
    y, X = fit.classes[y] if classifier else y, np.empty((len(y), 0))
    if hasattr(cv, "split") and not type(cv).__module__.startswith("sklearn."):
        X = fit.given if data.comm.size == 1 and not isinstance(fit.given, Matrix) else data.gathered().to_numpy()
    labels = (
        data.comm.notes(None if groups is None else np.asarray(plain(groups)).tolist())
        if hasattr(cv, "split")
        else [None]
    )
    marks = torch.zeros(0, 2, len(y), dtype=torch.uint8)
    with data.comm.together():
        if data.comm.rank == 0:
            parts = labels if data.by == "rows" else labels[:1]
            joined = None if labels[0] is None else np.array([label for part in parts for label in part or ()])
            marks = torch.from_numpy(_splits(cv, y, classifier, X, joined))
    marks = data.comm.gather(marks)[0].to(data.local.device)
    return [(data.local_rows(train).double(), data.local_rows(test).double()) for train, test in marks]


def chosen_alpha(errors: np.ndarray, one_standard_error: bool) -> int:
    """The best row of errors, of shape (falling alphas, folds); or the first within a standard error of it."""
    errors = errors[:, ~np.isnan(errors).all(0)]  # a fold of no weight says nothing
    means = np.nan_to_num(errors.mean(1), nan=np.inf, posinf=np.inf)
    best, count = int(means.argmin()), errors.shape[1]
    if not one_standard_error or count < 2:
        return best
    return int(np.argmax(means <= means[best] + errors[best].std(ddof=1) / count**0.5))
