"""Pictures of fits. Each function returns a matplotlib figure, and writes it to `path` if one is given."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ._types import PathLike
from .solvers import Result

__all__ = ["plot_history", "plot_path", "plot_validation"]

_LOGARITHMIC_FROM = 100  # an axis whose ends differ by this ratio has at least two powers of ten to label
_MOST_MARKERS = 40  # a curve with more points is drawn without markers, which would hide it
_LEAST_GAP = 1e-16  # stands for a gap of zero on a logarithmic axis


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


def _set_x_scale(axes: Any, values: np.ndarray) -> None:
    """Use a logarithmic axis only for values that span decades. On a narrower range its labels run together."""
    from matplotlib.ticker import MaxNLocator, NullFormatter

    positive = values[values > 0]
    if len(positive) and positive.max() > _LOGARITHMIC_FROM * positive.min():
        if len(positive) < len(values):  # a count starts at 0, so its first unit is linear
            axes.set_xscale("symlog", linthresh=1, linscale=0.4)
            axes.set_xlim(0, 1.5 * positive.max())
        else:
            axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_xlim(left=0)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=values.dtype.kind == "i"))


def plot_history(results: Mapping[str, Result], path: PathLike | None = None) -> Any:
    """Draw each fit's relative duality gap against time, and against collectives (or rounds, if there are none).

    A dot marks a certificate. A fit that needs few rounds has few of them.

    Args:
        results: The fits, by their names in the legend.
        path: A picture file to write.

    Example:
        >>> figure = plot_history({"auto": torch_ca.Lasso(0.1).fit(X, y).result_})
    """
    figure = _figure(9)
    count = "collectives" if any(result.collectives for result in results.values()) else "round"
    for axes, key in zip(figure.subplots(1, 2, sharey=True), ("seconds", count), strict=True):
        for name, result in results.items():
            gaps = [max(row["relative_gap"], _LEAST_GAP) for row in result.history]
            marker = "o" if len(gaps) <= _MOST_MARKERS else ""
            axes.plot([row[key] for row in result.history], gaps, marker=marker, markersize=3.5, label=name)
        axes.set(xlabel={"round": "rounds"}.get(key, key), yscale="log")
        _set_x_scale(axes, np.array([row[key] for result in results.values() for row in result.history]))
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("relative duality gap")
    figure.legend(handles=figure.axes[0].lines, loc="outside upper center", ncols=min(len(results), 5), frameon=False)
    return _done(figure, path)


def plot_path(alphas: np.ndarray, coefs: np.ndarray, path: PathLike | None = None, most: int = 200) -> Any:
    """Draw the regularisation path that `lasso_path` returns, for the `most` coefficients that grow largest.

    Args:
        alphas: The penalty's strengths along the path.
        coefs: The coefficients, of shape (features, alphas).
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
    """Draw a cross-validated model's held-out error or score, with its range over the folds and the chosen value.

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
