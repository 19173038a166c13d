"""Factors on the sample weights: for classes, and for folds.

A fold is the whole data with the held-out samples given weight 0, so nothing is copied or moved between ranks.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import choice, number
from .._fitting.fit import Fit
from .base import to_numpy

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


def folds(fit: Fit, cv: Any, classifier: bool) -> list[tuple[Tensor, Tensor]]:
    """For each fold, how often each of this rank's rows is in training, and in testing. Rank 0 draws the folds."""
    from sklearn.model_selection import check_cv

    data, y = fit.data, to_numpy(fit.data.gather_rows(fit.targets))
    marks = torch.zeros(0, 2, len(y), dtype=torch.uint8)
    with data.comm.together():
        if data.comm.rank == 0:
            splits = check_cv(cv, y, classifier=classifier).split(np.empty((len(y), 0)), y)
            counts = [[np.bincount(np.arange(len(y))[part], minlength=len(y)) for part in split] for split in splits]
            if not counts:
                raise ValueError("cv gave no folds.")
            marks = torch.from_numpy(np.array(counts, np.uint8))
    marks = data.comm.gather(marks)[0].to(data.local.device)
    return [(data.local_rows(train).double(), data.local_rows(test).double()) for train, test in marks]
