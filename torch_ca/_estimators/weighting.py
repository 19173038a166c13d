"""Turn `class_weight` into factors on the sample weights."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import number
from .._compute import choice
from .._fitting.fit import Fit
from .._fitting.names import with_dicts
from .._problems.outputs import Labels

ClassWeight = dict[Any, float] | str | None


def class_factors(fit: Fit, class_weight: ClassWeight, least: int = 2) -> Tensor:
    """Return the factor on each class's sample weights. Raise if fewer than `least` classes have any weight."""
    totals = fit.total(fit.targets.bincount(fit.weights, len(fit.classes)).double())
    class_weight = with_dicts(class_weight)
    if isinstance(class_weight, dict):
        labels = fit.classes.tolist()
        unknown = set(class_weight) - set(labels)
        if unknown and not set(labels) <= set(class_weight):
            raise ValueError(f"class_weight names {sorted(unknown, key=str)}, which y does not hold.")
        factors = totals.new_tensor([number("class_weight", class_weight.get(label, 1.0)) for label in labels])
    else:
        choice("class_weight", class_weight, (None, "balanced"))
        even = (totals.sum() / totals.count_nonzero() / totals).nan_to_num(posinf=0.0)
        factors = even if class_weight else torch.ones_like(totals)
    if (totals * factors).count_nonzero() < least:
        raise ValueError("y has only one class of any weight, and a classifier needs samples of at least 2 classes.")
    return factors


def class_weighted(fit: Fit, class_weight: ClassWeight) -> Fit:
    factors = class_factors(fit, class_weight)
    return fit if class_weight is None else fit.reweighted(factors[fit.targets])


def label_weighting(fit: Fit, class_weight: ClassWeight) -> Callable[[Labels], Fit] | None:
    """Return a function that reweights the fit for one label or class against the rest, or None if none is needed."""

    def of_label(label: Labels) -> Fit:
        """Apply `class_weight` to this label's own two classes, 0 and 1."""
        one = replace(fit, targets=label.members()[:, 0].long(), classes=np.arange(2))
        return fit.reweighted(class_factors(one, class_weight, least=1)[one.targets])

    if fit.tags is not None:
        return None if class_weight is None else of_label
    factors = class_factors(fit, class_weight)

    def of_class(label: Labels) -> Fit:
        """Apply this class's weight to its own rows. As in LIBLINEAR, the other classes' rows are not reweighted."""
        return fit.reweighted(torch.where(label.members()[:, 0], factors[fit.targets], 1.0))

    return None if class_weight is None else of_class
