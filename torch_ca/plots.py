"""Pictures of fits. Each function returns a matplotlib figure, and writes it to `path` if one is given."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ._types import PathLike
from .solvers import Result

__all__ = ["plot_history", "plot_path", "plot_validation"]


def _figure(width: float) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install torch_ca's 'plot' extra.") from error
    return Figure(figsize=(width, 3.4), layout="constrained")


def _done(figure: Any, path: Any) -> Any:
    if path is not None:
        figure.savefig(path, dpi=90)
    return figure


def plot_history(results: Mapping[str, Result], path: PathLike | None = None) -> Any:
    """The relative duality gap of each named `result_`, against time and against collectives (rounds, if none).

    Args:
        results: By their names in the legend.
        path: A picture file to write.

    Example:
        >>> figure = plot_history({"auto": torch_ca.Lasso(0.1).fit(X, y).result_})
    """
    figure = _figure(9)
    count = "collectives" if any(result.collectives for result in results.values()) else "round"
    for axes, key in zip(figure.subplots(1, 2, sharey=True), ("seconds", count), strict=True):
        for name, result in results.items():
            gaps = [max(row["relative_gap"], 1e-16) for row in result.history]
            shift = 1 if key == "round" else 0  # a logarithmic axis has no round 0
            axes.plot([row[key] + shift for row in result.history], gaps, marker=".", label=name)
        axes.set(xlabel={"round": "rounds + 1"}.get(key, key), xscale="log", yscale="log")
    figure.axes[0].set_ylabel("relative duality gap")
    figure.axes[0].legend()
    return _done(figure, path)


def plot_path(alphas: np.ndarray, coefs: np.ndarray, path: PathLike | None = None, most: int = 200) -> Any:
    """What `lasso_path` returns: the `most` coefficients that grow largest, as alpha falls.

    Args:
        alphas: The path's.
        coefs: Shape (features, alphas).
        path: A picture file to write.
        most: The number of curves.

    Example:
        >>> figure = plot_path(*torch_ca.lasso_path(X, y, alphas=10)[:2])
    """
    axes = _figure(5.5).subplots()
    axes.plot(alphas, coefs[np.abs(coefs).max(1).argsort()[-most:]].T, linewidth=0.8)
    axes.set(xlabel="alpha", ylabel="coefficient", xscale="log")
    axes.invert_xaxis()
    return _done(axes.figure, path)


def plot_validation(model: Any, path: PathLike | None = None) -> Any:
    """A cross-validated model's held-out error or score, with the spread over folds and the chosen value.

    Args:
        model: A fitted `LassoCV`, `ElasticNetCV`, `LogisticRegressionCV` or `LinearModelCV`.
        path: A picture file to write.

    Example:
        >>> figure = plot_validation(torch_ca.LassoCV(alphas=10).fit(X, y))
    """
    axes = _figure(5.5).subplots()
    if hasattr(model, "loss_path_"):
        curves = model.loss_path_[None]
        grids = model.alphas_
        chosen = model.alpha_
        labels = ("alpha", "mean loss")
    elif hasattr(model, "mse_path_"):
        curves = model.mse_path_.reshape(-1, *model.mse_path_.shape[-2:])
        grids = model.alphas_
        chosen = model.alpha_
        labels = ("alpha", "mean squared error")
    elif isinstance(model.scores_, dict):
        raise ValueError("The model must be fitted without use_legacy_attributes=True.")
    else:
        curves = model.scores_.transpose(1, 2, 0)
        grids = model.Cs_
        chosen = model.C_
        labels = ("C", "score")
    for grid, curve in zip(np.broadcast_to(grids, curves.shape[:2]), curves, strict=True):
        axes.plot(grid, curve.mean(1))
        axes.fill_between(grid, curve.min(1), curve.max(1), alpha=0.2)
    axes.axvline(chosen, color="grey", linestyle="--")
    axes.set(xlabel=labels[0], ylabel=f"held-out {labels[1]}", xscale="log")
    return _done(axes.figure, path)
