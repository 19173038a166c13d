"""Logistic regression with its penalty chosen by cross-validation."""

import inspect
from copy import copy
from dataclasses import KW_ONLY, field
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from sklearn.metrics import get_scorer
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from .._checks import choice, integer, number
from .._fitting.fit import Fit
from .._fitting.path import scores_of
from .._host import shielded
from .._matrix import Matrix
from .._problems.problem import Answer
from .._tables.frames import is_frame
from .._types import Features, Values
from .base import estimator, plain, to_numpy
from .classifiers import LogisticBase, LogisticRegression, l1_share, log_loss
from .weighting import class_factors, folds


class _Scored(LogisticRegression):
    """Takes scores for X, so that scikit-learn's scorers work on what the ranks have computed."""

    def _scores(self, X: Features, offset: Values | None = None) -> np.ndarray:
        return X


def _scorer(scoring: Any, classes: np.ndarray, **facts: Any) -> Any:
    """If it is one of scikit-learn's, it is told which class is positive, and those of `facts` that it takes."""
    scorer = get_scorer(scoring)
    if not hasattr(scorer, "_score_func"):
        return scorer
    if len(classes) == 2 and 1 not in classes.tolist():  # 1 is their default
        facts["pos_label"] = classes[1]
    accepted, scorer = inspect.signature(scorer._score_func).parameters, copy(scorer)
    scorer._kwargs = {name: value for name, value in facts.items() if name in accepted} | scorer._kwargs
    return scorer


@estimator
class LogisticRegressionCV(LogisticBase):
    """`LogisticRegression`, with C and `l1_ratio` chosen by cross-validation.

    Args:
        Cs: How many values of C to try, from 1e-4 to 1e4, or the values.
        l1_ratios: The L1 shares to try. By default 0.
        penalty: "l1" and "l2" override `l1_ratios`.
        scoring: A scorer's name, or a function of (estimator, X, y). By default accuracy.
        refit: Fit all the data with the best settings. Otherwise average each fold's best model, and its settings;
            `result_` then describes the folds' fits, and says nothing of that average.
        use_legacy_attributes: Given either way, it keeps `coefs_paths_`, which can be large, and each fit's `n_iter_`.
            True lays the attributes out as scikit-learn did before 1.10: in dicts by class, with C before the L1 share.

    Attributes:
        C_: The chosen C, a number.
        l1_ratio_: The chosen L1 share.
        Cs_: The values that were tried.
        l1_ratios_: Likewise.
        scores_: Shape (folds, l1_ratios, Cs).
        coefs_paths_: Shape (folds, l1_ratios, Cs, rows of `coef_`, features), with the intercept as one more feature.

    Example:
        >>> best = LogisticRegressionCV(Cs=[0.1, 1, 10], cv=3).fit(X, labels).C_
    """

    _: KW_ONLY
    Cs: Any = 10
    l1_ratios: Any = None
    penalty: str = "auto"
    cv: Any = None
    scoring: Any = None
    refit: bool = True
    use_legacy_attributes: bool | None = None

    if TYPE_CHECKING:  # their types depend on `use_legacy_attributes`
        scores_: Any = field(init=False)
        coefs_paths_: Any = field(init=False)
        C_: Any = field(init=False)
        l1_ratio_: Any = field(init=False)

    def _grid(self) -> tuple[np.ndarray, list[float]]:
        choice("penalty", self.penalty, ("auto", "l1", "l2", "elasticnet"))
        ratios = dict.fromkeys(l1_share(self.penalty, ratio) for ratio in np.ravel(self.l1_ratios).tolist())
        if isinstance(self.Cs, Integral):
            return np.logspace(-4, 4, integer("Cs", self.Cs)), list(ratios)
        return np.array([number("Cs", C, positive=True) for C in np.ravel(self.Cs).tolist()]), list(ratios)

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        integer("the number of Cs", len(self._grid()[0]))
        get_scorer(self.scoring)
        choice("refit", self.refit, (True, False))
        choice("use_legacy_attributes", self.use_legacy_attributes, (True, False, None))

    def _own_score(self, fit: Fit, answer: Answer, weights: Tensor) -> float:
        """A caller's function sees each rank's held-out rows of X. Its results are averaged by their weight."""
        model, held, value = LogisticRegression(), to_numpy(weights > 0), 0.0
        model.classes_, model.n_features_in_, model.result_ = fit.classes, fit.data.shape[1], fit.session.results[-1]
        model.coef_, model.intercept_ = (
            np.atleast_2d(to_numpy(answer.coefficients)),
            np.atleast_1d(to_numpy(answer.intercept)),
        )
        X = fit.given if fit.data.by == "rows" else fit.data.gathered().to_numpy()
        X = X.to_numpy() if isinstance(X, Matrix) else X.tocsr() if hasattr(X, "tocsr") else X
        if is_frame(X):
            validate_data(model, X, skip_check_array=True)
            model._name_columns(list(X.columns), fit.categories)
        weighting = {"sample_weight": to_numpy(weights)[held]} if fit.weighted else {}
        with fit.data.comm.together():
            if held.any():
                rows, labels = _safe_indexing(X, held.nonzero()[0]), fit.classes[to_numpy(fit.targets)[held]]
                accepted = weighting if "sample_weight" in inspect.signature(self.scoring).parameters else {}
                value = float(self.scoring(model, rows, labels, **accepted))
        return fit.weight_of(weights * value) / (fit.weight_of(weights) or np.nan)

    def _score(self, fit: Fit, answer: Answer, weights: Tensor) -> float:
        if callable(self.scoring) and not hasattr(self.scoring, "_score_func"):  # not one that make_scorer made
            return self._own_score(fit, answer, weights)
        data, held = fit.data, weights > 0
        scores = scores_of(data, [answer])
        if self.scoring is None:
            right = (scores[:, 0] > 0 if scores.shape[1] == 1 else scores.argmax(1)) == fit.targets
            return fit.weight_of(weights * right) / (fit.weight_of(weights) or np.nan)
        parts = (part[held] for part in (scores, fit.targets, weights))
        values, labels, factors = (to_numpy(torch.cat(data.comm.gather(p)) if data.by == "rows" else p) for p in parts)
        if not len(labels):
            return np.nan
        model, weighting = _Scored(), {"sample_weight": factors} if fit.weighted else {}
        model.classes_ = fit.classes
        scorer = _scorer(self.scoring, fit.classes, labels=fit.classes)  # a fold may lack a rare class
        return float(scorer(model, values, fit.classes[labels], **weighting))

    def score(self, X: Features, y: Values, sample_weight: Values | None = None) -> float:
        """By `scoring`, on this rank's rows."""
        check_is_fitted(self)
        weighting = {} if sample_weight is None else {"sample_weight": plain(sample_weight)}
        return float(_scorer(self.scoring or "accuracy", self.classes_)(self, X, plain(y), **weighting))

    def _lay_out_by_class(self, rounds: np.ndarray) -> None:
        def reordered(values: np.ndarray) -> np.ndarray:
            return values[:, 0] if self.l1_ratios is None else values.swapaxes(1, 2)

        labels = self.classes_[-len(self.coef_) :].tolist()
        self.coefs_paths_ = {label: reordered(self.coefs_paths_[..., k, :]) for k, label in enumerate(labels)}
        self.scores_, self.n_iter_ = dict.fromkeys(labels, reordered(self.scores_)), reordered(rounds)[None]
        self.C_, self.l1_ratio_ = np.full(len(labels), self.C_), np.full(len(labels), self.l1_ratio_)

    def _as_rows(self, answer: Answer) -> np.ndarray:
        coefficients, intercepts = np.atleast_2d(to_numpy(answer.coefficients)), to_numpy(answer.intercept)
        return np.c_[coefficients, intercepts.ravel()] if self.fit_intercept else coefficients

    @shielded
    def fit(self, X: Features, y: Values, sample_weight: Values | None = None, groups: Values | None = None) -> Self:
        """`groups` is for the splitter, and covers this rank's rows."""
        fit = self._agree(X, y, sample_weight, "labels")
        with fit.session:
            weights = fit.weights * class_factors(fit, self.class_weight)[fit.targets]
            (Cs, ratios), splits = self._grid(), folds(fit, self.cv, True, groups)
            scores, rounds = (np.empty((len(splits), len(ratios), len(Cs)), kind) for kind in (float, int))
            paths, winners = {}, dict[int, tuple[float, float, float, Answer]]()
            for fold, (train, test) in enumerate(splits):
                trained = weights * train
                for row, ratio in enumerate(ratios):
                    answer = None
                    for column in Cs.argsort():
                        answer = self._solve_for(fit, log_loss(fit), trained, Cs[column], ratio, answer)
                        scores[fold, row, column] = score = self._score(fit, answer, fit.weights * test)
                        rounds[fold, row, column] = fit.session.results[-1].rounds
                        if self.use_legacy_attributes is not None:
                            paths[fold, row, column] = self._as_rows(answer)
                        if not self.refit and (fold not in winners or score > winners[fold][0]):
                            winners[fold] = score, Cs[column], ratio, answer
            row, column = np.unravel_index(np.nanmean(scores, 0).round(12).argmax(), scores.shape[1:])
            choosing, C, ratio = len(fit.session.results) * self.refit, Cs[column], ratios[row]
            if self.refit:
                answer = self._solve_for(fit, log_loss(fit), weights, C, ratio, None)
            else:
                _, strengths, shares, answers = zip(*winners.values(), strict=True)
                C, ratio = np.mean(strengths), float(np.mean(shares))
                answer = Answer(*(torch.stack([a[k].flatten() for a in answers]).mean(0) for k in range(2)))
                answer = answer._replace(coefficients=answer.coefficients.view(-1, fit.data.shape[1]))
        self.Cs_, self.l1_ratios_ = Cs, np.array(ratios)
        self.scores_, self.C_, self.l1_ratio_ = scores, float(C), ratio
        self._store(fit, X, [answer], choosing)
        self.__dict__.pop("coefs_paths_", None)
        if paths:
            stacked = np.array([paths[place] for place in np.ndindex(scores.shape)])
            self.coefs_paths_ = stacked.reshape(*scores.shape, *stacked.shape[1:])
        if self.use_legacy_attributes:
            self._lay_out_by_class(rounds)
        elif self.use_legacy_attributes is not None:
            self.n_iter_ = rounds
        return self
