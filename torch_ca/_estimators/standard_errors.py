"""A fitted linear model's coefficients, with their standard errors, as a table."""

import math
import warnings
from copy import copy
from importlib.util import find_spec
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from sklearn.base import is_classifier
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from .._checks import choice
from .._comm.communicator import require_same
from .._fitting.agreement import Arguments
from .._fitting.arguments import as_weights
from .._fitting.fit import Fit
from .._fitting.inference.clusters import cluster_keys
from .._fitting.inference.covariance import Estimates, Sampling, estimates_from
from .._fitting.inference.likelihood import is_log_loss, variance_power
from .._fitting.inference.optimum import Collinear, Optimum, Point
from .._host import shielded
from .._memory import require_memory
from .._problems.objective import Objective
from .._types import Features, Values
from ..losses import Loss
from .base import Linear, to_numpy, to_tensor

if TYPE_CHECKING:
    import pandas as pd

SELECTS = (
    "An L1 or group penalty selects features, and standard errors would ignore that. "
    "Refit the chosen columns on other rows, with no penalty or an L2 one."
)
_NOT_THE_FIT = "Give the X, y, sample_weight and offset of the fit, and leave the model's settings as they were."
_MOST_COEFFICIENTS = 10_000  # a Hessian of this size takes 800 MB, and each inversion takes a minute on one core
_HESSIAN_COPIES = 8  # this many arrays of the Hessian's size are held at once
_SAME_OBJECTIVE = 1e-6  # float32 products could change the objective by this fraction, in addition to the gap
_SAME_BASELINE = 1e-9  # a further allowance, relative to the baseline, for a model that leaves almost no loss
_FAR_FROM_MODEL = 0.5  # a model this many standard errors from the optimum might lead to other conclusions
_LARGE_BIAS = 1.0  # with a bias of this many standard errors, a 95% interval covers only 83% of the time
_ROUNDING = 1e-9  # a relative change in a coefficient that is put down to rounding
_QUANTILE = ndtri(0.975)


def require_smooth(loss: Loss) -> None:
    if not loss.smooth:
        raise ValueError(f"{loss!r} has no Hessian, and so no standard errors here. Use a smooth loss, or a bootstrap.")


def _check_model(model: Any) -> None:
    """Raise if the model cannot have standard errors, as far as that can be told without the data."""
    if not find_spec("pandas"):
        raise ImportError("coef_table needs pandas: install torch_ca's 'tables' extra.")
    if not isinstance(model, Linear):
        raise ValueError(f"coef_table takes one of torch_ca's linear models, not a {type(model).__name__}.")
    check_is_fitted(model)
    if not getattr(model, "refit", True):
        raise ValueError("An average of the folds' models has no standard errors. Fit with refit=True.")
    classes = 2 if getattr(model, "multilabel_", False) else len(getattr(model, "classes_", ()))
    loss = model._loss_for(classes)
    require_smooth(loss)
    size = (model._width + 1) * (classes - 1 if loss.target_kind == "classes" else 1)
    what = f"The Hessian of {size:,} coefficients"
    remedy = "Pool rare levels, or use fewer features."
    if size > _MOST_COEFFICIENTS:
        raise ValueError(f"{what} takes {8 * size**2 / 2**30:,.1f} GiB. The limit is {_MOST_COEFFICIENTS:,}. {remedy}")
    require_memory(8 * _HESSIAN_COPIES * size**2, f"{what}, with its inverse,", remedy)


def _check_penalty(objective: Objective) -> None:
    if objective.terms.sparse or objective.joint:
        raise ValueError(SELECTS)
    if not objective.terms.is_quadratic:
        raise ValueError("Coefficients with bounds are not normally distributed. Fit without positive, lower or upper.")


def _sampling(model: Linear, fit: Fit, loss: Loss, given: dict[str, Any]) -> tuple[Sampling, str | None]:
    """Agree on the covariance type and the weight type. Return the sampling model, and the type of any weights."""
    data = fit.data
    cov_type, weight_type, groups = given["cov_type"], given["weight_type"], given["groups"]
    with data.comm.together() as notes:
        choice("cov_type", cov_type, ("auto", "nonrobust", "HC0", "HC1", "cluster"))
        choice("weight_type", weight_type, ("auto", "frequency", "variance"))
        if cov_type != "auto" and (cov_type == "cluster") != (groups is not None):
            raise ValueError('cov_type="cluster" needs groups, and no other kind takes them.')
        keys = None if groups is None else cluster_keys(groups, data.local.shape[0], data.comm.size > 1)
        weights = as_weights(given["sample_weight"], data.local)
        same = {"cov_type": cov_type, "weight_type": weight_type, "whether there are groups": groups is not None}
        notes.append([same, given["sample_weight"] is not None, bool((weights == weights.round()).all())])
    settings, are_given, are_whole = zip(*notes, strict=True)
    require_same(settings)
    if weight_type == "auto":
        weight_type = "frequency" if all(are_whole) else "variance"

    has_class_weights = getattr(model, "class_weight", None) is not None
    is_regression = not is_classifier(model)
    has_likelihood = variance_power(loss) is not None if is_regression else is_log_loss(loss) and not has_class_weights
    states_variance = has_likelihood or (is_regression and loss._of_residual)
    if cov_type == "auto" and groups is not None:
        cov_type = "cluster"
    elif cov_type == "auto":
        cov_type = "nonrobust" if states_variance else "HC1"
    if cov_type == "nonrobust" and not states_variance:
        cause = "class_weight" if has_class_weights else repr(loss)
        raise ValueError(f'With {cause} the fit is no likelihood, so nonrobust errors are wrong. Use cov_type="HC1".')
    counts = weights if weight_type == "frequency" else None
    return Sampling(cov_type, counts, keys, has_likelihood), weight_type if any(are_given) else None


def _coefficients(model: Linear, fit: Fit, objective: Objective) -> Tensor:
    """Return the model in the units of the fit's data, with the intercepts in the last column."""
    device = fit.weights.device
    coefficients = torch.atleast_2d(to_tensor(model.coef_, device))
    has_its_classes = np.array_equal(getattr(model, "classes_", fit.classes), fit.classes)
    if len(coefficients) != objective.count * objective.outputs or not has_its_classes:
        raise ValueError(f"y has other classes or columns than the model was fitted to. {_NOT_THE_FIT}")
    coefficients = coefficients if fit.divisors is None else coefficients * fit.divisors
    return torch.cat([coefficients, to_tensor(model.intercept_, device).reshape(-1, 1)], 1)


def _require_same_data(model: Linear, starts: list[tuple[Optimum, Point]]) -> None:
    """Raise unless the model's objective on the given data is the one that its fit reported."""
    found = sum(optimum.objective.scale * start.value for optimum, start in starts)
    reported = model.result_.objective
    excess = abs(found - reported) - model.result_.gap - _SAME_OBJECTIVE * abs(reported)
    if excess <= 0:
        return
    if not excess <= _SAME_BASELINE * sum(one.objective.scale * one.objective.constant.baseline for one, _ in starts):
        raise ValueError(
            f"The model's objective is {found:.7g} on this data, and was {reported:.7g} in its fit. {_NOT_THE_FIT}"
        )


def _feature_names(fit: Fit) -> np.ndarray:
    if fit.layout is not None:
        return fit.layout.feature_names()
    return np.array(fit.column_names or [f"x{k}" for k in range(fit.data.shape[1])], object)


def _listed(fit: Fit, marks: np.ndarray) -> str:
    """Name the features that are marked, and a category as a whole if all its levels are."""
    from .._tables.decisions import listed

    names = _feature_names(fit)
    if fit.layout is None:
        return listed(names[marks].tolist())
    found: list[str] = []
    for column, (first, last) in zip(fit.layout.names, pairwise(fit.layout.starts), strict=True):
        is_whole = last - first > 1 and marks[first:last].all()
        found += [f"the levels of {column}"] if is_whole else names[first:last][marks[first:last]].tolist()
    return listed(found)


def _explained(error: Collinear, fit: Fit) -> str:
    names = _listed(fit, to_numpy(error.features))
    remedy = "Leave out one of each set that repeats the others."
    if fit.layout is not None and fit.layout.has_levels:
        remedy += " Fit with drop_first=True." if fit.layout.references is None else " Remove levels that no row has."
    return f"These columns are collinear, constant or empty, so their errors are infinite: {names}. {remedy}"


def _in_errors(distances: Tensor, estimates: Estimates) -> float:
    """Return the largest of the features' `distances`, each measured in that coefficient's standard error."""
    return float((distances / estimates.errors)[:, :-1].nan_to_num(0.0, 0.0).max())


def _warn(fit: Fit, found: list[Estimates], starts: list[tuple[Optimum, Point]]) -> None:
    marks = to_numpy(torch.cat([optimum.is_undetermined for optimum, _ in starts]).any(0))
    if marks.any():
        warnings.warn(
            f"There is no finite or no unique optimum for {_listed(fit, marks[:-1]) or 'the intercept'}, as where a "
            "level has only zeros or only one class. Those errors are NaN. Pool such levels, or add an L2 penalty.",
            stacklevel=4,
        )
    distance = 0.0
    for one, (optimum, start) in zip(found, starts, strict=True):
        moves = (one.coefficients - optimum.model(start.parameters)).abs() - _ROUNDING * one.coefficients.abs()
        distance = max(distance, _in_errors(moves, one))
    if distance > _FAR_FROM_MODEL:
        warnings.warn(
            f"The table shows the exact optimum, and the model's own coefficients lie up to {distance:.2g} standard "
            "errors from it. Fit with a smaller tol to make them agree.",
            stacklevel=4,
        )
    if (bias := max(_in_errors(one.biases.abs(), one) for one in found)) > _LARGE_BIAS:
        warnings.warn(
            f"The penalty shrinks a coefficient by about {bias:.2g} standard errors, which the intervals and p-values "
            "ignore. Fit with a weaker penalty, or none, before relying on them.",
            stacklevel=4,
        )


def _table(model: Any, fit: Fit, found: list[Estimates]) -> "pd.DataFrame":
    import pandas as pd

    units = np.append(np.ones(fit.data.shape[1]) if fit.divisors is None else to_numpy(fit.divisors), 1.0)
    order = np.arange(-1 if model.fit_intercept else 0, fit.data.shape[1])  # the intercept comes first
    coefficients = (to_numpy(torch.cat([one.coefficients for one in found])) / units)[:, order]
    errors = (to_numpy(torch.cat([one.errors for one in found])) / units)[:, order]
    index = pd.Index(np.append(_feature_names(fit), "intercept")[order].tolist())
    if (rows := len(coefficients)) > 1:
        outputs = fit.classes[-rows:] if len(fit.classes) else fit.target_names or range(rows)
        index = pd.MultiIndex.from_product([outputs, index], names=["class" if len(fit.classes) else "target", None])
    table = pd.DataFrame({"coef": coefficients.ravel(), "std_err": errors.ravel()}, index)
    table["z"] = table["coef"] / table["std_err"]
    table["p_value"] = 2 * ndtr(-table["z"].abs())
    table["ci_lower"] = table["coef"] - _QUANTILE * table["std_err"]
    table["ci_upper"] = table["coef"] + _QUANTILE * table["std_err"]
    table.attrs = {
        "deviance": sum(one.deviance for one in found),
        "aic": sum(2 * one.degrees_of_freedom - 2 * one.log_likelihood for one in found),
        "bic": sum(math.log(one.observations) * one.degrees_of_freedom - 2 * one.log_likelihood for one in found),
        "dispersion": found[0].dispersion if len(found) == 1 else [one.dispersion for one in found],
    }
    return table


@shielded
def coef_table(
    model: Any,
    X: Features,
    y: Values,
    sample_weight: Values | None = None,
    *,
    offset: Values | None = None,
    cov_type: str = "auto",
    groups: Values | None = None,
    weight_type: str = "auto",
) -> "pd.DataFrame":
    """Return a pandas frame of a model's intercept and coefficients, with their standard errors.

    Its columns are `coef`, `std_err`, `z`, `p_value`, `ci_lower` and `ci_upper`, for a 95% interval. Its `attrs` has
    `deviance`, `aic`, `bic`, `dispersion`, and the `cov_type` and `weight_type` that were used. The coefficients are
    the exact optimum, which the model has reached only within its `tol`. A softmax's are differences from its first
    class. On a shard all ranks call this, and each gets the whole table.

    Args:
        model: A fitted linear model with a smooth loss, and with no penalty or an L2 one. It is not changed.
        X: The features that it was fitted to, or a shard of them.
        y: The targets or labels of the fit.
        sample_weight: The weights of the fit.
        offset: The offset of the fit.
        cov_type: "nonrobust", "HC0", "HC1" or "cluster", as in statsmodels. "auto" is "cluster" with `groups`, and
            otherwise "nonrobust"; or "HC1" for a fit that is no likelihood, such as one with `class_weight`.
        groups: Each row's cluster, as a label. A cluster may have rows on several ranks.
        weight_type: "frequency" if a weight of 2 stands for two observations, or "variance" if it stands for one with
            half the variance, such as a mean of two. "auto" is "frequency" if all weights are whole numbers.

    Example:
        >>> model = torch_ca.LinearRegression().fit(X, y)
        >>> significant = coef_table(model, X, y, cov_type="HC1").query("p_value < 0.05")
    """
    _check_model(model)
    arguments = Arguments(X, y, sample_weight, offset).as_shards()
    fit = copy(model).set_params(checkpoint=None, random_state=None)._take_in_like(model, arguments)
    objective = model._objective(fit)
    _check_penalty(objective)
    given = {
        "cov_type": cov_type,
        "weight_type": weight_type,
        "groups": groups,
        "sample_weight": arguments.sample_weight,
    }
    sampling, weights_meant = _sampling(model, fit, objective.loss, given)
    with fit.data.comm.relaying_errors():
        optima = [Optimum(objective.output(k)) for k in range(objective.count)]
        models = _coefficients(model, fit, objective).chunk(objective.count)
        starts = [(optimum, optimum.point(rows)) for optimum, rows in zip(optima, models, strict=True)]
        _require_same_data(model, starts)
        if getattr(model, "_is_unpenalised", False):  # its slight ridge only served the solver
            for optimum in optima:
                optimum.ridge.zero_()
        try:
            found = [estimates_from(optimum, start, sampling) for optimum, start in starts]
        except Collinear as error:
            raise ValueError(_explained(error, fit)) from None
    _warn(fit, found, starts)
    table = _table(model, fit, found)
    table.attrs |= {"cov_type": sampling.cov_type, "weight_type": weights_meant}
    return table
