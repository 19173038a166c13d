"""Any estimator as a `LinearModel`'s loss, penalty and weights, so that `LinearModelCV` can search for it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import is_classifier

import torch_ca

from .. import losses, penalties
from .._estimators.base import Linear
from .._estimators.weighting import class_weighted
from .._fitting.agreement import Arguments
from .._matrix import Shard
from .._tables.datasets import Dataset

_SHARED_SETTINGS = ("tol", "solver", "memory_budget", "fit_intercept", "standardize", "random_state", "verbose")


def _loss_and_penalty(model: Any, classes: int) -> tuple[losses.Loss, penalties.Penalty]:
    """Return the model's loss and penalty. A kernel model is given those of its linear counterpart."""
    if isinstance(model, torch_ca.MultiTaskLasso | torch_ca.MultiTaskElasticNet | torch_ca.RidgeClassifier):
        raise ValueError(f"{type(model).__name__} has no search and no --alpha-ratio. Give it an alpha.")
    if isinstance(model, Linear):
        return model._loss_for(classes), model._penalty()
    if isinstance(model, torch_ca.SVC):
        return losses.Hinge() if model.loss == "hinge" else losses.SquaredHinge(), penalties.L2(1.0)
    return losses.Squared(), penalties.L2(1.0)


@dataclass
class LinearForm:
    """A model's problem on this rank's rows: the weighted mean of `loss`, plus alpha times `penalty`."""

    loss: losses.Loss
    penalty: penalties.Penalty
    settings: dict[str, Any]  # the model's, as far as a `LinearModel` has them too
    X: Shard
    y: np.ndarray
    weights: np.ndarray | None  # with the classes' weights multiplied in
    offset: np.ndarray | None

    @classmethod
    def of(cls, model: Any, X: Shard, data: Dataset) -> "LinearForm":
        """Every rank calls this. For a classifier it takes collectives, to agree on the classes."""
        y = np.asarray(data.y)
        weights = data.extras.get("weight")
        classes = 0
        if is_classifier(model):
            if y.ndim > 1:
                raise ValueError("Rows with several labels take no search and no --alpha-ratio. Give --alpha or --C.")
            fit = torch_ca.LinearModel(losses.Logistic())._take_in(Arguments(X, y, weights))
            classes = len(fit.classes)
            if getattr(model, "class_weight", None) is not None:
                weights = class_weighted(fit, model.class_weight).weights.cpu().numpy()
        loss, penalty = _loss_and_penalty(model, classes)
        settings = {"fit_intercept": False}  # for `KernelRidge`, which has no such setting
        settings |= {name: getattr(model, name) for name in _SHARED_SETTINGS if hasattr(model, name)}
        return cls(loss, replace(penalty, alpha=1.0), settings, X, y, weights, data.extras.get("offset"))

    def largest_alpha(self) -> float:
        """Return the smallest alpha that gives all zeros. A penalty with no L1 part is taken for an L1 penalty."""
        is_sparse = isinstance(self.penalty, penalties.GroupL2) or self.penalty.shares()[0]
        penalty = self.penalty if is_sparse else penalties.L1(1.0)
        # The hinge has no single slope at its kink, so it takes the scale of half its square.
        loss, factor = (losses.SquaredHinge(), 0.5) if isinstance(self.loss, losses.Hinge) else (self.loss, 1.0)
        settings = {name: self.settings.get(name, False) for name in ("fit_intercept", "standardize")}
        model = torch_ca.LinearModel(loss, penalty, **settings)
        # `path` would give the same alpha, but it starts a solver, which may gather a Gram matrix.
        fit = model._take_in(Arguments(self.X, self.y, self.weights, self.offset))
        return factor * max(model._unit_objective(fit).largest_factors())

    def search(self, validation: Any, **options: Any) -> Any:
        """Return a fitted `LinearModelCV` with these `options`."""
        model = torch_ca.LinearModelCV(self.loss, self.penalty, **self.settings, **options)
        return model.fit(self.X, self.y, self.weights, self.offset, validation=validation)
