"""Logistic regression with its penalty chosen by cross-validation."""

import inspect
import warnings
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import KW_ONLY, field
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import torch
from sklearn.metrics import get_scorer
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from .._checks import choice, integer, number
from .._fitting.agreement import Arguments
from .._fitting.arguments import plain
from .._fitting.fit import Fit
from .._fitting.folds import Fold, cross_validate, draw_folds, scores_of
from .._fitting.path import walk
from .._host import shielded
from .._matrix import Matrix
from .._matrix.intake import is_frame
from .._problems.problem import Answer, stacked
from .._types import Features, Values
from .base import estimator, to_numpy
from .classifiers import LogisticBase, LogisticRegression, l1_share, log_loss
from .weighting import class_factors, class_weighted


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
    accepted = inspect.signature(scorer._score_func).parameters
    scorer = copy(scorer)
    scorer._kwargs = {name: value for name, value in facts.items() if name in accepted} | scorer._kwargs
    return scorer


def _predicted(scores: Tensor) -> Tensor:
    """Classes, from scores whose last dimension is the outputs."""
    return (scores[..., 0] > 0).long() if scores.shape[-1] == 1 else scores.argmax(-1)


def _given_rows(fit: Fit, places: np.ndarray) -> Features:
    """Some of this rank's rows of a fold, as the caller gave them."""
    if fit.data.by != "rows":
        matrix = fit.data.gathered()
        return (matrix if fit.divisors is None else matrix.combined(torch.mul, fit.divisors)).to_numpy()[places]
    X = fit.given.to_numpy() if isinstance(fit.given, Matrix) else fit.given
    if hasattr(X, "tocsr"):
        X = X.tocsr()
    return _safe_indexing(X, places if fit.rows is None else to_numpy(fit.rows)[places])


class _Winner(NamedTuple):
    score: float
    row: int
    column: int
    answer: Answer


class _Search:
    """What the folds' fits gave, in the order that they were made."""

    def __init__(self, folds: int, places: list[tuple[int, int]]) -> None:
        """`places` has each fit's L1 share and C, as a row and a column."""
        self._folds = folds
        self._places = places
        self.scores: list[float] = []
        self.paths: list[np.ndarray | None] = []
        self.winners: dict[int, _Winner] = {}  # by fold

    def add(self, score: float, answer: Answer | None, path: np.ndarray | None) -> None:
        fold, turn = divmod(len(self.scores), len(self._places))
        self.scores.append(score)
        self.paths.append(path)
        if answer is not None and (fold not in self.winners or score > self.winners[fold].score):
            self.winners[fold] = _Winner(score, *self._places[turn], answer)

    def laid_out(self, values: Sequence[Any]) -> np.ndarray:
        """From one for each fit to shape (folds, l1_ratios, Cs, ...)."""
        made = np.array(values)
        rows, columns = np.array(self._places).T
        result = np.empty((self._folds, rows.max() + 1, columns.max() + 1, *made.shape[1:]), made.dtype)
        result[:, rows, columns] = made.reshape(self._folds, len(rows), *made.shape[1:])
        return result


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

    def _own_score(self, held_out: Fit, answer: Answer, weighted: bool) -> float:
        """A caller's function sees each rank's held-out rows of X. Its results are averaged by their weight."""
        model = LogisticRegression()
        model.classes_ = held_out.classes
        model.n_features_in_ = held_out.data.shape[1]
        model.result_ = held_out.session.results[-1]
        model.coef_ = np.atleast_2d(to_numpy(answer.coefficients))
        if held_out.divisors is not None:
            model.coef_ = model.coef_ / to_numpy(held_out.divisors)
        model.intercept_ = np.atleast_1d(to_numpy(answer.intercept))
        held = to_numpy(held_out.weights > 0)
        X = _given_rows(held_out, held.nonzero()[0])
        if is_frame(X):
            validate_data(model, X, skip_check_array=True)
            model._name_columns(list(X.columns), held_out.categories)
        weighting = {}
        value = 0.0
        if weighted and "sample_weight" in inspect.signature(self.scoring).parameters:
            weighting["sample_weight"] = to_numpy(held_out.weights)[held]
        with held_out.data.comm.together():
            if held.any():
                value = float(self.scoring(model, X, held_out.classes[to_numpy(held_out.targets)[held]], **weighting))
        return float(held_out.mean(torch.full_like(held_out.weights, value)))

    def _named_score(self, held_out: Fit, scores: Tensor, weighted: bool) -> float:
        held = held_out.weights > 0
        classes = held_out.classes
        parts = scores, held_out.targets, held_out.weights
        values, labels, weights = (to_numpy(held_out.data.gather_some_rows(part[held])) for part in parts)
        if not len(labels):
            return np.nan
        model = _Scored()
        model.classes_ = classes
        scorer = _scorer(self.scoring, classes, labels=classes)  # a fold may lack a rare class
        weighting = {"sample_weight": weights} if weighted else {}
        return float(scorer(model, values, classes[labels], **weighting))

    def _scores_on(self, held_out: Fit, answers: list[Answer], weighted: bool) -> list[float]:
        if callable(self.scoring) and not hasattr(self.scoring, "_score_func"):  # not one that make_scorer made
            return [self._own_score(held_out, answer, weighted) for answer in answers]
        scores = scores_of(held_out.data, answers)
        if self.scoring is None:
            return held_out.mean((_predicted(scores) == held_out.targets[:, None]).double()).tolist()
        return [self._named_score(held_out, part, weighted) for part in scores.unbind(1)]

    def _warn_if_constant(self, fit: Fit, answer: Answer) -> None:
        predicted = _predicted(scores_of(fit.data, [answer]))[:, 0]
        if fit.total(predicted.bincount(minlength=len(fit.classes)).double()).count_nonzero() == 1:
            warnings.warn(
                "The model with the best accuracy predicts one class for every sample, so accuracy cannot tell the "
                'values of C apart. Use scoring="neg_log_loss" or "roc_auc".',
                stacklevel=4,
            )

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
        self.scores_ = dict.fromkeys(labels, reordered(self.scores_))
        self.n_iter_ = reordered(rounds)[None]
        self.C_ = np.full(len(labels), self.C_)
        self.l1_ratio_ = np.full(len(labels), self.l1_ratio_)

    def _as_rows(self, answer: Answer) -> np.ndarray:
        coefficients = np.atleast_2d(to_numpy(answer.coefficients))
        intercepts = to_numpy(answer.intercept)
        return np.c_[coefficients, intercepts.ravel()] if self.fit_intercept else coefficients

    def _search(self, fit: Fit, folds: list[Fold], factors: Tensor) -> _Search:
        Cs, ratios = self._grid()
        rising = Cs.argsort()
        search = _Search(len(folds), [(row, column) for row in range(len(ratios)) for column in rising])

        def candidates(train: Fit) -> Iterator[Answer]:
            if self.class_weight is not None:
                train = train.reweighted(factors[train.targets])
            for ratio in ratios:
                unit = self._penalised(train, log_loss(fit), 1.0, ratio)
                yield from walk(train, unit, (1 / Cs[rising]).tolist(), per_factor=True)

        def score(held_out: Fit, answers: list[Answer]) -> list[float]:
            scores = self._scores_on(held_out, answers, fit.weighted)
            for answer, value in zip(answers, scores, strict=True):
                path = None if self.use_legacy_attributes is None else self._as_rows(answer)
                search.add(value, None if self.refit else stacked([answer]), path)
            return scores

        cross_validate(fit, folds, candidates, score)
        return search

    def _store_search(self, search: _Search, rounds: list[int]) -> None:
        self.scores_ = search.laid_out(search.scores)
        self.__dict__.pop("coefs_paths_", None)
        if self.use_legacy_attributes is None:
            return
        self.coefs_paths_ = search.laid_out(search.paths)
        if self.use_legacy_attributes:
            self._lay_out_by_class(search.laid_out(rounds))
        else:
            self.n_iter_ = search.laid_out(rounds)

    @shielded
    def fit(self, X: Features, y: Values, sample_weight: Values | None = None, groups: Values | None = None) -> Self:
        """`groups` is for the splitter, and covers this rank's rows."""
        fit = self._agree(Arguments(X, y, sample_weight), "labels")
        with fit.session:
            Cs, ratios = self._grid()
            search = self._search(fit, draw_folds(fit, self.cv, groups), class_factors(fit, self.class_weight))
            rounds = [result.rounds for result in fit.session.results]
            if self.refit:
                means = np.nanmean(search.laid_out(search.scores), 0).round(12)
                row, column = np.unravel_index(means.argmax(), means.shape)
                C = float(Cs[column])
                ratio = ratios[row]
                answer = fit.solve(self._penalised(class_weighted(fit, self.class_weight), log_loss(fit), C, ratio))
            else:
                winners = search.winners.values()
                C = float(np.mean([Cs[winner.column] for winner in winners]))
                ratio = float(np.mean([ratios[winner.row] for winner in winners]))
                coefficients = torch.stack([winner.answer.coefficients for winner in winners])
                answer = Answer(coefficients.mean(0), torch.stack([w.answer.intercept for w in winners]).mean(0))
            if self.scoring in (None, "accuracy"):
                self._warn_if_constant(fit, answer)
        self.Cs_ = Cs
        self.l1_ratios_ = np.array(ratios)
        self.C_ = C
        self.l1_ratio_ = ratio
        self._store(fit, X, [answer], len(rounds) if self.refit else 0)
        self._store_search(search, rounds)
        return self
