"""Turn flags into an estimator's settings.

A flag on the command line comes first, then what a script passed to its model, and last the parser's defaults.
"""

import inspect
import warnings
from argparse import Namespace
from copy import copy
from dataclasses import fields, is_dataclass, replace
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
from .._fitting.names import by_position, is_labelled
from .._tables.datasets import Dataset
from ..solvers import DuHL, SStep, SySCD
from .flags import MODELS

Settings = dict[str, Any]

_WEAK = 1e-4  # the default alpha of the models with no usual one; scikit-learn's 1 flattens most real data
_DEFAULT_KERNEL = {"kernel": "rbf", "gamma": "scale"}
_COMMAND_DEFAULTS: dict[str, Settings] = {  # where they differ from the estimator's
    "poisson": {"alpha": _WEAK},
    "gamma": {"alpha": _WEAK},
    "tweedie": {"alpha": _WEAK, "power": 1.5},
    "quantile": {"alpha": _WEAK},
    "huber": {"penalty": penalties.ElasticNet(_WEAK, 0.0)},  # its loss comes from --delta, or from the data
    "kernel-ridge": _DEFAULT_KERNEL,
}
_STRENGTH_FLAGS = ("alpha", "alpha_ratio", "C", "cv", "validation_data")  # which exclude one another
_PLAIN_FLAGS = ("kernel", "gamma", "degree", "coef0", "C", "power", "quantile", "epsilon", "delta")
_SOLVER_FLAGS = ("tol", "max_iter", "memory_budget")  # both are named as their settings
_OTHER_SETTING = {
    "seed": "random_state",
    "group_size": "groups",
    "components": "n_components",
    "s_step": "solver",
    "block_size": "solver",
}


def estimator_for(flags: Namespace) -> Any:
    """Make the estimator that `torch-ca fit` starts from."""
    if flags.model == "svr" and flags.kernel is not None:
        return torch_ca.SVR()
    return getattr(torch_ca, MODELS[flags.model])(**_COMMAND_DEFAULTS.get(flags.model, {}))


def name_of(model: Any, flags: Namespace) -> str:
    """Return the command's name for the model, or its class's if a script has chosen another model."""
    kind = type(model).__name__
    usual = MODELS.get(flags.model)
    is_usual = kind in (usual, f"{usual}CV") or (flags.model, kind) == ("svr", "SVR")
    return str(flags.model) if is_usual else kind


def passed_settings(model: Any) -> Settings:
    """Return the settings that are not the constructor's own default objects, so `alpha=1.0` counts as passed."""
    defaults = inspect.signature(type(model)).parameters
    return {name: value for name, value in model.get_params(deep=False).items() if value is not defaults[name].default}


def flags_for(model: Any, flags: Namespace) -> Namespace:
    """Copy the flags, without those of the parser's defaults that a typed flag or the model's own setting overrules."""
    typed = set(getattr(flags, "typed_flags", ()))
    passed = passed_settings(model)
    owned = set(passed)
    for part in (passed.get("loss"), passed.get("penalty")):
        if is_dataclass(part):
            owned |= {field.name for field in fields(part)}
    if "penalty" in owned or "l1_ratios" in owned:
        owned.add("l1_ratio")
    is_unpenalised = "penalty" in passed and passed["penalty"] is None
    if owned & {"alpha", "C"} or hasattr(model, "cv") or is_unpenalised or typed.intersection(_STRENGTH_FLAGS):
        owned.update(_STRENGTH_FLAGS)
    flags = copy(flags)
    for name in (*_STRENGTH_FLAGS, *_PLAIN_FLAGS, *_SOLVER_FLAGS, *_OTHER_SETTING):
        if name not in typed and _OTHER_SETTING.get(name, name) in owned:
            setattr(flags, name, None)
    for name in {"solver", "checkpoint", "l1_ratio", "loss"} & owned - typed:
        setattr(flags, name, None)
    return flags


def is_searching(flags: Namespace) -> bool:
    """Say whether the flags ask held-out rows to choose the penalty's strength."""
    return flags.cv is not None or flags.validation_data is not None


def drops_first(flags: Namespace) -> bool:
    """Say whether categories get a reference level. With none, their errors would say little or not exist."""
    return bool(flags.errors if flags.drop_first is None else flags.drop_first)


def _given(**settings: Any) -> Settings:
    return {name: value for name, value in settings.items() if value is not None}


def solver_for(flags: Namespace, device: torch.device, own: Any = "auto") -> Any:
    """Return the solver that the flags describe. It keeps the other settings of the model's `own`, if of its kind."""
    stepping = _given(s=flags.s_step, block_size=flags.block_size)
    solver = flags.solver or own
    if solver in ("s-step", "accelerated"):
        return replace(own if isinstance(own, SStep) else SStep(), accelerated=solver == "accelerated", **stepping)
    if stepping and flags.solver:
        raise ValueError(f"--s-step and --block-size belong to --solver s-step or accelerated, not {solver}.")
    if stepping:
        return replace(own if isinstance(own, SStep) else SStep(), **stepping)
    if solver == "duhl":
        solver = own if isinstance(own, DuHL) else DuHL(device=device)
    if solver == "syscd":
        solver = own if isinstance(own, SySCD) else SySCD()
    typed = getattr(flags, "typed_flags", ())
    for name, value in _given(threads=flags.threads, memory_budget=flags.memory_budget).items():
        if hasattr(solver, name) and (name in typed or getattr(solver, name) is None):
            solver = replace(solver, **{name: value})
    return solver


def suits_duhl(model: Any, flags: Namespace) -> bool:
    """Say whether DuHL may take the model: it has no kernel and no groups, and nobody has chosen its solver."""
    has_groups = any(hasattr(part, "groups") for part in (model, getattr(model, "penalty", None)))
    is_refused = has_groups or hasattr(model, "kernel") or type(model).__name__.startswith("MultiTask")
    return not is_refused and getattr(model, "solver", None) == "auto" and not (flags.s_step or flags.block_size)


def _l1_settings(model: Any, l1_ratio: float | None) -> Settings:
    if isinstance(model, torch_ca.LinearSVC) and l1_ratio in (0, 1):
        return {"penalty": "l1" if l1_ratio else "l2"}
    if isinstance(model, torch_ca.LogisticRegressionCV):
        return {"penalty": "auto", "l1_ratios": [l1_ratio]}
    if isinstance(model, torch_ca.LogisticRegression):  # a named penalty would override the ratio
        return {"penalty": "auto", "l1_ratio": l1_ratio}
    return {"l1_ratio": l1_ratio}


def _flag_settings(model: Any, flags: Namespace) -> list[tuple[str, Settings | None]]:
    """List each model flag that has a value, with the settings that it stands for, or None if it has none here."""
    own_search = hasattr(model, "cv")
    by_path = is_searching(flags) and not own_search and not hasattr(model, "kernel")
    is_svm = isinstance(model, torch_ca.LinearSVC | torch_ca.SVC)
    options = [
        ("--l1-ratio", flags.l1_ratio is not None, _l1_settings(model, flags.l1_ratio)),
        ("--group-size", flags.group_size is not None, {"groups": flags.group_size}),
        ("--components", flags.components is not None, {"n_components": flags.components}),
        ("--loss", flags.loss is not None, {"loss": str(flags.loss).replace("-", "_")} if is_svm else None),
        ("--balanced", flags.balanced, {"class_weight": "balanced"}),
        ("--errors", bool(flags.errors) and hasattr(model, "kernel"), None),
        ("--drop-first", drops_first(flags), {"drop_first": True}),
        ("--positive", flags.positive, {"positive": True}),
        ("--probability", flags.probability, {"probability": True}),
        (
            "--no-intercept",
            flags.no_intercept and not isinstance(model, torch_ca.KernelRidge),
            {"fit_intercept": False},
        ),
        ("--one-standard-error", flags.one_standard_error and not by_path, {"one_standard_error": True}),
        ("--cv", flags.cv is not None and own_search, {"cv": flags.cv}),
        ("--scoring", bool(flags.scoring) and hasattr(model, "scoring"), {"scoring": next(iter(flags.scoring), None)}),
        ("--offset", bool(flags.offset) and "offset" not in inspect.signature(model.fit).parameters, None),
        ("--warm-start", bool(flags.warm_start) and not hasattr(model, "warm_start"), None),
        *((f"--{name}", getattr(flags, name) is not None, {name: getattr(flags, name)}) for name in _PLAIN_FLAGS),
    ]
    return [(flag, settings) for flag, has_value, settings in options if has_value]


def _set(model: Any, name: str, value: Any) -> bool:
    """Set a parameter of the model, or of its loss or penalty object. Return whether one of them has it."""
    settings = model.get_params(deep=False)
    if name in settings:
        setattr(model, name, value)
        return True
    for role in ("loss", "penalty"):
        part = settings.get(role)
        if is_dataclass(part) and name in inspect.signature(type(part)).parameters:
            setattr(model, role, replace(part, **{name: value}))  # type: ignore[type-var]
            return True
    return False


def check_flags(flags: Namespace, device: torch.device) -> None:
    """Refuse flags that suit no model."""
    solver_for(flags, device)
    if flags.cv is not None:
        integer("--cv", flags.cv, 2)


def _check_search(model: Any, flags: Namespace) -> None:
    name = name_of(model, flags)
    strengths = _given(**{flag: getattr(flags, flag) for flag in _STRENGTH_FLAGS})
    if flags.validation_data and len(strengths) > 1:
        raise ValueError("--validation-data chooses alpha or C, so give neither, and no --cv. --test-data only scores.")
    if hasattr(model, "cv") and strengths.keys() & {"alpha", "alpha_ratio", "C"}:
        raise ValueError(f"{type(model).__name__} chooses its own strength, so give no --alpha, --alpha-ratio or --C.")
    if strengths and strength_name(model) is None:
        raise ValueError(f"--{min(strengths).replace('_', '-')} does not apply to {name}, which has no penalty.")
    if flags.compare and (is_searching(flags) or hasattr(model, "cv")):
        raise ValueError("--compare times a single fit, and not a search. Give it the --alpha or --C that one chose.")
    for metric in flags.scoring:
        metric_named(metric, is_classifier(model))
    if "neg_log_loss" in flags.scoring and not hasattr(model, "predict_proba") and not flags.probability:
        raise ValueError(f"--scoring neg_log_loss needs probabilities, which {name} does not give.")


def _as_search(model: Any, flags: Namespace) -> Any:
    """Return the model's own cross-validating estimator with the same settings, or the model if it has none."""
    settings = passed_settings(model)
    search: Any
    if type(model) is torch_ca.LogisticRegression:
        search = torch_ca.LogisticRegressionCV
        settings["scoring"] = "neg_log_loss"  # with a rare class, accuracy prefers the model that never predicts it
        if "l1_ratio" in settings:
            settings["l1_ratios"] = [settings.pop("l1_ratio")]
    elif type(model) in (torch_ca.Lasso, torch_ca.ElasticNet) and not flags.scoring:
        search = getattr(torch_ca, f"{type(model).__name__}CV")
    else:
        return model
    settings.pop(strength_name(model) or "", None)  # which the search is to choose
    known = inspect.signature(search).parameters
    lost = [name for name, value in settings.items() if name not in known or (name, value) == ("penalty", None)]
    if lost:
        flag = "--cv" if flags.cv else "--validation-data"
        named = ", ".join(f"{name}={settings[name]!r}" for name in lost)
        raise ValueError(f"{flag} searches with {search.__name__}, which cannot keep {named}. Leave out one of them.")
    return search(**settings)


def _fill_in(model: Any, flags: Namespace) -> None:
    """Give the model the command's defaults for what neither a flag nor the script has settled."""
    passed = passed_settings(model)
    if isinstance(model, torch_ca.KernelRidge) and not passed.keys() & _DEFAULT_KERNEL.keys():
        model.set_params(**_DEFAULT_KERNEL)
        if flags.kernel is None:
            message = "KernelRidge has its default kernel and gamma, so it takes the command's kernel, rbf."
            warnings.warn(f"{message} For a linear one, give --kernel linear.", stacklevel=1)
    if flags.model == "huber" and flags.delta is not None and getattr(model, "loss", "") is None:
        model.loss = losses.Huber(flags.delta)
    has_strength = any(getattr(flags, name) is not None for name in _STRENGTH_FLAGS)
    if isinstance(model, torch_ca.LogisticRegression) and model.penalty is None and has_strength:
        model.set_params(penalty="l2")  # without one, C would be ignored
    if flags.memory_budget is not None and hasattr(model, "cache_size"):
        model.cache_size = None  # which would override the budget


def apply_flags(model: Any, flags: Namespace, device: torch.device) -> Any:
    """Set all but the penalty's strength, from the flags of `flags_for`. A search may return another estimator."""
    _check_search(model, flags)
    if is_searching(flags):
        model = _as_search(model, flags)
    _fill_in(model, flags)
    model.solver = solver_for(flags, device, model.solver)
    model.set_params(**_given(random_state=flags.seed, **{name: getattr(flags, name) for name in _SOLVER_FLAGS}))
    if flags.checkpoint:
        model.checkpoint = torch_ca.Checkpoint(flags.checkpoint, flags.checkpoint_every)
    elif model.checkpoint is not None and "checkpoint_every" in getattr(flags, "typed_flags", ()):
        path = getattr(model.checkpoint, "path", model.checkpoint)
        model.checkpoint = torch_ca.Checkpoint(path, flags.checkpoint_every)
    for flag, settings in _flag_settings(model, flags):
        if settings is None or not all(_set(model, name, value) for name, value in settings.items()):
            raise ValueError(f"{flag} does not apply to {name_of(model, flags)}, as it is set up here.")
    return model


def match_columns(model: Any, data: Dataset) -> None:
    """Put settings that go by a table's columns in the order of the features, since the model is given a matrix."""
    keeps_all_levels = data.layout is not None and data.layout.has_levels and data.layout.references is None
    if keeps_all_levels and getattr(model, "drop_first", False):
        raise ValueError("The model has drop_first=True, but the table has been encoded without. Give --drop-first.")
    is_named = hasattr(model, "penalty_weights") or isinstance(getattr(model, "penalty", None), penalties.Penalty)
    if data.layout is None or not is_named or not is_labelled(model._penalty()):
        return
    penalty: Any = by_position(model._penalty(), data.layout, data.X.shape[1])
    if hasattr(model, "penalty"):
        model.penalty = penalty
    else:
        model.penalty_weights = penalty.weights
    if hasattr(model, "groups"):
        model.groups = penalty.groups


def warm_start(model: Any, path: str, data: Dataset, units: torch.Tensor | None) -> None:
    """Have `model` start from the one in a file. `units` are what the features were divided by."""
    earlier = torch_ca.load(path)
    if not hasattr(earlier, "coef_") or is_classifier(earlier) != is_classifier(model):
        raise ValueError(f"--warm-start {path} is a {type(earlier).__name__}, which this model cannot start from.")
    coefficients = earlier.coef_.toarray() if issparse(earlier.coef_) else earlier.coef_
    intercepts = earlier.intercept_
    width = data.X.shape[1]
    if earlier._layout is not None and data.layout is not None:
        coefficients, intercepts = data.layout.carried_from(earlier._layout, coefficients, intercepts)
    elif data.zero_based is not None:  # LIBSVM text is as wide as its last feature
        lacking = np.zeros((*coefficients.shape[:-1], max(0, width - coefficients.shape[-1])))
        coefficients = np.concatenate([coefficients[..., :width], lacking], -1)
    if coefficients.shape[-1] != width:
        raise ValueError(f"--warm-start {path} has {coefficients.shape[-1]} features, and --data has {width}.")
    model.warm_start = True
    model.coef_ = coefficients if units is None else coefficients * plain(units)
    model.intercept_ = intercepts


def strength_name(model: Any) -> str | None:
    """Return "C" or "alpha", whichever weighs the model's penalty, or None if it has no penalty."""
    if hasattr(model, "C") or hasattr(model, "Cs"):
        return "C"
    has_alpha = hasattr(model, "alpha") or hasattr(model, "alphas") or getattr(model, "penalty", None) is not None
    return "alpha" if has_alpha else None


def strength_of(model: Any) -> dict[str, Any]:
    """Return a fitted model's strength by its name: a number, or a list with one for each target."""
    name = strength_name(model)
    if name is None:
        return {}
    holder = model.penalty if isinstance(model, torch_ca.LinearModel) else model
    value = getattr(model, f"{name}_") if hasattr(model, "cv") else getattr(holder, name)
    return {name: np.asarray(value, float).tolist()}
