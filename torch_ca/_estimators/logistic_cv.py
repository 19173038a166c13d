"""Logistic regression with its penalty chosen by cross-validation."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import KW_ONLY, field
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from sklearn.metrics import get_scorer
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from .._checks import choice, integer, number
from .._fitting.agreement import Arguments
from .._fitting.arguments import plain
from .._fitting.fit import Fit
from .._fitting.folds import Fold, HeldOut, splits_of
from .._fitting.metrics import OF_CLASSIFIERS
from .._fitting.path import walk
from .._fitting.search import Place, Search, cross_validate, fold_means, held_out_predictions, scores_of, with_offset
from .._fitting.solve import Solution, solve
from .._host import shielded
from .._matrix import Matrix
from .._matrix.intake import has_columns, is_frame
from .._problems.problem import Answer
from .._types import Features, Validation, Values
from ..losses import Softmax
from .base import estimator, to_numpy
from .classifiers import LogisticBase, LogisticRegression, l1_ratio_of
from .weighting import class_factors


class _Scored(LogisticRegression):
    """A stand-in classifier whose X is already the scores, so that scikit-learn's scorers can rate them."""

    @classmethod
    def of(cls, classes: np.ndarray) -> "_Scored":
        model = cls()
        model.classes_ = classes
        return model

    def _scores(self, X: Features, offset: Values | None = None) -> np.ndarray:
        return X


def _scorer(scoring: Any, classes: np.ndarray, **facts: Any) -> Any:
    """Return the scorer that `scoring` names.

    One of scikit-learn's is also given the positive class, and those keywords of `facts` that its metric accepts.
    """
    scorer = get_scorer(scoring)
    if not hasattr(scorer, "_score_func"):
        return scorer
    if len(classes) == 2 and 1 not in classes.tolist():  # scikit-learn's default pos_label is 1
        facts["pos_label"] = classes[1]
    accepted = inspect.signature(scorer._score_func).parameters
    scorer = copy(scorer)
    scorer._kwargs = {name: value for name, value in facts.items() if name in accepted} | scorer._kwargs
    return scorer


def _predicted(scores: Tensor) -> Tensor:
    """Return the classes, from scores whose last dimension is the outputs."""
    return (scores[..., 0] > 0).long() if scores.shape[-1] == 1 else scores.argmax(-1)


def _given_rows(fit: Fit, places: np.ndarray) -> Features:
    """Return the rows at `places` among this rank's rows of a fold, in the form that the caller gave them."""
    if fit.data.by != "rows":
        matrix = fit.data.gathered()
        return (matrix if fit.divisors is None else matrix.combined(torch.mul, fit.divisors)).to_numpy()[places]
    X = fit.given.to_numpy() if isinstance(fit.given, Matrix) else fit.given
    if hasattr(X, "tocsr"):
        X = X.tocsr()
    rows = places if fit.rows is None else to_numpy(fit.rows)[places]
    return X[rows] if has_columns(X) and not is_frame(X) else _safe_indexing(X, rows)


class _Trials:
    """The results of the fits on all folds. Arrays have shape (folds, l1_ratios, Cs, ...)."""

    scores: np.ndarray

    def __init__(
        self, folds: int, ratios: int, rising: np.ndarray, as_rows: Callable[[Answer], np.ndarray] | None
    ) -> None:
        """`rising` holds the indices that sort the values of C, which is the order in which they are tried."""
        self.rising = rising
        self.rounds = np.zeros((folds, ratios, len(rising)), int)
        self.paths: np.ndarray | None = None
        self.winners: dict[int, tuple[float, Place, Solution]] = {}  # by fold
        self._as_rows = as_rows

    def add(self, place: Place, solution: Solution, score: float) -> None:
        where = place.fold, place.path, self.rising[place.step]
        self.rounds[where] = solution.results[0].rounds
        if place.fold not in self.winners or score > self.winners[place.fold][0]:
            self.winners[place.fold] = score, place, solution
        if self._as_rows is not None:
            rows = self._as_rows(solution.model)
            if self.paths is None:
                self.paths = np.full((*self.rounds.shape, *rows.shape), np.nan)
            self.paths[where] = rows


@estimator
class LogisticRegressionCV(LogisticBase):
    """`LogisticRegression`, with C and `l1_ratio` chosen by cross-validation.

    Args:
        Cs: How many values of C to try, from 1e-4 to 1e4, or the values.
        l1_ratios: The L1 ratios to try. The default is 0 alone.
        penalty: "l1" and "l2" override `l1_ratios`.
        scoring: A scorer's name, or a function of (estimator, X, y). By default accuracy. If the fit has an offset,
            the function gets its rows' offsets by the keyword `offset`.
        refit: Fit all the data with the best settings. Otherwise average each fold's best model, and its settings;
            `result_` then describes the folds' fits, and says nothing of that average.
        use_legacy_attributes: Either True or False keeps `coefs_paths_`, which can be large, and each fit's `n_iter_`.
            True lays the attributes out as scikit-learn did before 1.10: in dicts by class, with C before the L1 ratio.

    Attributes:
        C_: The chosen C, a number.
        l1_ratio_: The chosen L1 ratio.
        Cs_: The values of C that were tried.
        l1_ratios_: The L1 ratios that were tried.
        scores_: The held-out scores, in shape (folds, l1_ratios, Cs).
        coefs_paths_: Each fit's coefficients, in shape (folds, l1_ratios, Cs, rows of `coef_`, features). The
            intercept counts as one more feature.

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
    patience: int | None = None
    use_legacy_attributes: bool | None = None

    if TYPE_CHECKING:  # their types depend on `use_legacy_attributes`
        scores_: Any = field(init=False)
        coefs_paths_: Any = field(init=False)
        C_: Any = field(init=False)
        l1_ratio_: Any = field(init=False)

    def _grid(self) -> tuple[np.ndarray, list[float]]:
        choice("penalty", self.penalty, ("auto", "l1", "l2", "elasticnet"))
        ratios = dict.fromkeys(l1_ratio_of(self.penalty, ratio) for ratio in np.ravel(self.l1_ratios).tolist())
        if isinstance(self.Cs, Integral):
            return np.logspace(-4, 4, integer("Cs", self.Cs)), list(ratios)
        return np.array([number("Cs", C, positive=True) for C in np.ravel(self.Cs).tolist()]), list(ratios)

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        integer("the number of Cs", len(self._grid()[0]))
        get_scorer(self.scoring)
        choice("refit", self.refit, (True, False))
        choice("use_legacy_attributes", self.use_legacy_attributes, (True, False, None))

    def _strengths(self) -> tuple[float, float]:
        return float(np.ravel(self.C_)[0]), float(np.ravel(self.l1_ratio_)[0])

    def _take_in(self, arguments: Arguments) -> Fit:
        return self._agree(arguments, "labels")

    @property
    def _has_own_scorer(self) -> bool:
        """Whether `scoring` is a function of the caller's, and not a name or one that `make_scorer` made."""
        return callable(self.scoring) and not hasattr(self.scoring, "_score_func")

    def _own_score(self, held_out: Fit, answer: Answer) -> float:
        """Call the caller's scoring function on each rank's held-out rows, and average its results by their weight."""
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
        if held_out.layout is not None:
            model._take_layout(held_out.layout, X)
        options = {} if held_out.offset is None else {"offset": to_numpy(held_out.offset)[held]}
        value = 0.0
        if held_out.weighted and "sample_weight" in inspect.signature(self.scoring).parameters:
            options["sample_weight"] = to_numpy(held_out.weights)[held]
        with held_out.data.comm.together():
            if held.any():
                value = float(self.scoring(model, X, held_out.classes[to_numpy(held_out.targets)[held]], **options))
        return float(held_out.mean(torch.full_like(held_out.weights, value)))

    def _named_score(self, held_out: Fit, scores: Tensor) -> float:
        held = held_out.weights > 0
        classes = held_out.classes
        parts = with_offset(held_out, scores), held_out.targets, held_out.weights
        values, labels, weights = (to_numpy(held_out.data.gather_some_rows(part[held])) for part in parts)
        if not len(labels):
            return np.nan
        scorer = _scorer(self.scoring, classes, labels=classes)  # a fold may lack a rare class
        weighting = {"sample_weight": weights} if held_out.weighted else {}
        return float(scorer(_Scored.of(classes), values, classes[labels], **weighting))

    def _scores_on(self, held_out: Fit, answers: list[Answer]) -> list[float]:
        if self._has_own_scorer:
            return [self._own_score(held_out, answer) for answer in answers]
        scores = scores_of(held_out.data, answers)
        name = self.scoring or "accuracy"
        if isinstance(name, str) and name in OF_CLASSIFIERS:
            return [OF_CLASSIFIERS[name](held_out_predictions(held_out, part, Softmax())) for part in scores.unbind(1)]
        return [self._named_score(held_out, part) for part in scores.unbind(1)]

    def _warn_if_constant(self, fit: Fit, answer: Answer) -> None:
        predicted = _predicted(with_offset(fit, scores_of(fit.data, [answer])[:, 0]))
        if fit.total(predicted.bincount(minlength=len(fit.classes)).double()).count_nonzero() == 1:
            warnings.warn(
                "The model with the best accuracy predicts one class for every sample, so accuracy cannot tell the "
                'values of C apart. Use scoring="neg_log_loss" or "roc_auc".',
                stacklevel=4,
            )

    def score(self, X: Features, y: Values, sample_weight: Values | None = None, offset: Values | None = None) -> float:
        """Return the score by `scoring`, on this rank's rows."""
        check_is_fitted(self)
        scorer = _scorer(self.scoring or "accuracy", self.classes_)
        options = {} if sample_weight is None else {"sample_weight": plain(sample_weight)}
        if not self._has_own_scorer:
            return float(scorer(_Scored.of(self.classes_), self._scores(X, offset), plain(y), **options))
        return float(scorer(self, X, plain(y), **options, **({} if offset is None else {"offset": plain(offset)})))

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

    def _search(self, fit: Fit, splits: Sequence[Fold | HeldOut]) -> _Trials:
        Cs, ratios = self._grid()
        factors = class_factors(fit, self.class_weight)
        as_rows = None if self.use_legacy_attributes is None else self._as_rows
        trials = _Trials(len(splits), len(ratios), Cs.argsort(), as_rows)

        def paths(train: Fit) -> list[Iterator[Solution]]:
            weighted = train if self.class_weight is None else train.reweighted(factors[train.targets])
            units = [self._penalised(weighted, 1.0, ratio) for ratio in ratios]
            return [walk(weighted, unit, 1 / Cs[trials.rising], per_factor=True) for unit in units]

        scores = cross_validate(fit, splits, Search(paths, len(Cs), self._scores_on, self.patience, trials.add))
        trials.scores = np.moveaxis(scores, 2, 0)[:, :, trials.rising.argsort()]
        return trials

    def _refitted(self, fit: Fit, trials: _Trials) -> Answer:
        """Choose C and the L1 ratio, and fit all the data. Start from a fold's best model if it has those settings."""
        Cs, ratios = self._grid()
        means = np.nan_to_num(fold_means(trials.scores, 0).round(12), nan=-np.inf)
        row, column = np.unravel_index(means.argmax(), means.shape)
        alike = (
            solution.answers[0]  # with its duals, without which a method on the dual would start from zero
            for _, at, solution in trials.winners.values()
            if (at.path, trials.rising[at.step]) == (row, column)
        )
        self.C_, self.l1_ratio_ = float(Cs[column]), ratios[row]
        start = next(alike, None)
        if start is not None and fit.held_out is None:  # a rank's own duals are then those of a fold's rows
            start = start._replace(own_dual=None)
        return solve(fit, self._objective(fit), [start]).model

    def _averaged(self, trials: _Trials) -> Answer:
        """Average the folds' best models, and set C and the L1 ratio to the means of theirs."""
        Cs, ratios = self._grid()
        _, places, solutions = zip(*trials.winners.values(), strict=True)
        coefficients = torch.stack([solution.model.coefficients for solution in solutions]).mean(0)
        intercept = torch.stack([solution.model.intercept for solution in solutions]).mean(0)
        self.C_ = float(np.mean([Cs[trials.rising[place.step]] for place in places]))
        self.l1_ratio_ = float(np.mean([ratios[place.path] for place in places]))
        return Answer(coefficients, intercept)

    def _store_trials(self, trials: _Trials) -> None:
        self.scores_ = trials.scores
        self.__dict__.pop("coefs_paths_", None)
        if self.use_legacy_attributes is None:
            return
        self.coefs_paths_ = trials.paths
        if self.use_legacy_attributes:
            self._lay_out_by_class(trials.rounds)
        else:
            self.n_iter_ = trials.rounds

    @shielded
    def fit(
        self,
        X: Features,
        y: Values,
        sample_weight: Values | None = None,
        groups: Values | None = None,
        *,
        offset: Values | None = None,
        validation: Validation = None,
    ) -> Self:
        """Choose C and the L1 ratio by cross-validation, and fit with them.

        `groups` is passed to the splitter. `validation` gives held-out rows to use in place of folds, as (X, y[,
        sample_weight[, offset]]).
        """
        fit = self._take_in(Arguments(X, y, sample_weight, offset, validation))
        with fit.session:
            trials = self._search(fit, splits_of(fit, self.cv, groups))
            choosing = len(fit.session.results) if self.refit else 0
            answer = self._refitted(fit, trials) if self.refit else self._averaged(trials)
            if self.scoring in (None, "accuracy"):
                self._warn_if_constant(fit, answer)
        self.Cs_, ratios = self._grid()
        self.l1_ratios_ = np.array(ratios)
        self._store(fit, X, answer, choosing)
        self._store_trials(trials)
        return self
