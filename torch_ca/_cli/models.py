"""From flags to an estimator's settings."""

import inspect
from argparse import Namespace
from typing import Any

import numpy as np
import torch
from scipy.sparse import issparse
from sklearn.base import is_classifier

import torch_ca

from .. import losses, penalties
from .._checks import integer
from .._fitting.arguments import plain
from .._fitting.metrics import metric_named
from .._tables.datasets import Dataset
from ..solvers import DuHL, SStep, SySCD
from ..solvers._method import Solver
from .flags import CLASSIFIERS, MODELS

_OWN_CV = ("lasso", "elastic-net", "logistic")
_WEAK = 1e-4  # the default alpha of the models with no usual one; scikit-learn's 1 flattens most real data


def _solver(flags: Namespace, device: torch.device) -> str | Solver:
    stepping = flags.s_step is not None or flags.block_size is not None
    name = flags.solver or ("s-step" if stepping else "auto")
    if name in ("s-step", "accelerated"):
        s = "auto" if flags.s_step is None else flags.s_step
        block_size = 1 if flags.block_size is None else flags.block_size
        return SStep(s, block_size, accelerated=name == "accelerated")
    if stepping:
        raise ValueError(f"--s-step and --block-size belong to --solver s-step or accelerated, not {name}.")
    if name == "duhl":
        return DuHL(flags.memory_budget, device)
    return SySCD(flags.threads) if name == "syscd" else name


def estimator_for(flags: Namespace) -> Any:
    if flags.model == "huber":
        penalty = penalties.ElasticNet(_WEAK, flags.l1_ratio or 0.0, positive=flags.positive)
        return torch_ca.LinearModel(losses.Huber(1.0 if flags.delta is None else flags.delta), penalty)
    if flags.model == "svr" and flags.kernel is not None:
        return torch_ca.SVR()
    defaults = {"alpha": _WEAK} if flags.model in ("poisson", "gamma", "tweedie", "quantile") else {}
    return getattr(torch_ca, MODELS[flags.model])(**defaults | ({"power": 1.5} if flags.model == "tweedie" else {}))


Settings = dict[str, Any]
_INAPPLICABLE: Settings = {"no such setting": None}
_PLAIN_FLAGS = ("kernel", "gamma", "degree", "coef0", "C", "power", "quantile", "epsilon")  # named as their settings


def _l1_settings(flags: Namespace, known: Settings) -> Settings:
    if flags.model == "svm" and flags.l1_ratio in (0, 1):
        return {"penalty": "l1" if flags.l1_ratio else "l2"}
    return {"l1_ratios": [flags.l1_ratio]} if "l1_ratios" in known else {"l1_ratio": flags.l1_ratio}


def _flag_settings(model: Any, flags: Namespace) -> list[tuple[str, Settings]]:
    """For each flag that was given and is not dealt with elsewhere."""
    known = model.get_params()
    is_huber = flags.model == "huber"  # whose loss and penalty objects already hold their flags
    by_path = is_searching(flags) and "cv" not in known and "kernel" not in known
    loss = {"loss": str(flags.loss).replace("-", "_")} if flags.model in CLASSIFIERS else _INAPPLICABLE
    takes_offset = "offset" in inspect.signature(model.fit).parameters
    options = [
        ("--l1-ratio", flags.l1_ratio is not None and not is_huber, _l1_settings(flags, known)),
        ("--group-size", flags.group_size is not None, {"groups": flags.group_size}),
        ("--loss", flags.loss is not None, loss),
        ("--balanced", flags.balanced, {"class_weight": "balanced"}),
        ("--positive", flags.positive and not is_huber, {"positive": True}),
        ("--probability", flags.probability, {"probability": True}),
        ("--no-intercept", flags.no_intercept and flags.model != "kernel-ridge", {"fit_intercept": False}),
        ("--one-standard-error", flags.one_standard_error and not by_path, {"one_standard_error": True}),
        ("--delta", flags.delta is not None and not is_huber, _INAPPLICABLE),
        ("--offset", bool(flags.offset) and not takes_offset, _INAPPLICABLE),
        *((f"--{name}", getattr(flags, name) is not None, {name: getattr(flags, name)}) for name in _PLAIN_FLAGS),
    ]
    return [(flag, settings) for flag, is_given, settings in options if is_given]


def is_searching(flags: Namespace) -> bool:
    """Whether held-out rows choose the strength."""
    return flags.cv is not None or flags.validation_data is not None


def _check_search(flags: Namespace) -> None:
    if flags.cv is not None:
        integer("--cv", flags.cv, 2)
    if flags.validation_data and any(
        value is not None for value in (flags.cv, flags.alpha, flags.alpha_ratio, flags.C)
    ):
        raise ValueError("--validation-data chooses alpha or C, so give neither, and no --cv. --test-data only scores.")
    for name in flags.scoring:
        metric_named(name, flags.model in CLASSIFIERS)
    if "neg_log_loss" in flags.scoring and flags.model != "logistic" and not flags.probability:
        raise ValueError(f"--scoring neg_log_loss needs probabilities, which {flags.model} does not give.")


def warm_start(model: Any, path: str, data: Dataset, units: torch.Tensor | None) -> None:
    """Have `model` start from the one in a file. `units` are what the features were divided by."""
    earlier = torch_ca.load(path)
    if not hasattr(earlier, "coef_") or is_classifier(earlier) != is_classifier(model):
        raise ValueError(f"--warm-start {path} is a {type(earlier).__name__}, which this model cannot start from.")
    coefficients = earlier.coef_.toarray() if issparse(earlier.coef_) else earlier.coef_
    width = data.X.shape[1]
    if earlier._layout is not None and data.layout is not None:
        coefficients = data.layout.carried_from(earlier._layout, coefficients)
    elif data.zero_based is not None:  # LIBSVM text is as wide as its last feature
        lacking = np.zeros((*coefficients.shape[:-1], max(0, width - coefficients.shape[-1])))
        coefficients = np.concatenate([coefficients[..., :width], lacking], -1)
    if coefficients.shape[-1] != width:
        raise ValueError(f"--warm-start {path} has {coefficients.shape[-1]} features, and --data has {width}.")
    model.warm_start = True
    model.coef_ = coefficients if units is None else coefficients * plain(units)
    model.intercept_ = earlier.intercept_


def apply_flags(model: Any, flags: Namespace, device: torch.device, progress: bool) -> Any:
    """All but the strength of the penalty. With --cv, a model that has its own estimator for that becomes it."""
    _check_search(flags)
    if is_searching(flags) and (flags.model == "logistic" or (flags.model in _OWN_CV and not flags.scoring)):
        model = getattr(torch_ca, f"{MODELS[flags.model]}CV")(cv=flags.cv)
        if flags.model == "logistic":  # with a rare class, accuracy prefers the model that never predicts it
            model.scoring = next(iter(flags.scoring), "neg_log_loss")
    model.set_params(tol=flags.tol, max_iter=flags.max_iter, solver=_solver(flags, device), random_state=flags.seed)
    model.memory_budget = flags.memory_budget
    model.verbose = progress
    model.checkpoint = torch_ca.Checkpoint(flags.checkpoint, flags.checkpoint_every) if flags.checkpoint else None
    if "kernel" in model.get_params():
        model.set_params(kernel="rbf", gamma="scale")
    if flags.warm_start and "warm_start" not in model.get_params():
        raise ValueError(f"--warm-start does not apply to {flags.model}, as it is set up here.")
    for flag, settings in _flag_settings(model, flags):
        if not settings.keys() <= model.get_params().keys():
            raise ValueError(f"{flag} does not apply to {flags.model}.")
        model.set_params(**settings)
    return model


def strength_of(model: Any) -> tuple[str, float]:
    name = "C" if hasattr(model, "C") or hasattr(model, "Cs") else "alpha"
    holder = model.penalty if isinstance(model, torch_ca.LinearModel) else model
    return name, float(getattr(model, f"{name}_", None) or getattr(holder, name))
