"""What a finished fit tells its user: the printed summary, the JSON report and the picture."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch

from .. import losses, plots
from .._checks import counted
from .._storage.archive import replacing
from .._types import PathLike
from ..solvers import Result
from .comparison import labelled, table
from .models import strength_of
from .scoring import shown

_LARGEST = 5  # the number of coefficients that the summary names


def _detail(key: str, value: int | bool) -> str:
    return f", with {key}" if value is True else f", {key.replace('_', ' ')} = {value:,}"


@dataclass(kw_only=True)
class Summary:
    """Describes a fitted model. It takes no collective, so one rank makes it."""

    model: Any
    name: str
    scores: Mapping[str, Mapping[str, float]]  # for "training" and "test", by metric
    compared: Mapping[str, Result]  # the rows of --compare
    deviations: np.ndarray | None  # of the features, with --standardize
    ranks: int

    @property
    def _coefficients(self) -> np.ndarray:
        return np.asarray(self.model.dual_coef_ if hasattr(self.model, "kernel") else self.model.coef_)

    def _title(self) -> str:
        title = self.name
        for name, values in strength_of(self.model).items():
            title += f", {name} = {', '.join(f'{value:.4g}' for value in np.ravel(values))}"
        if isinstance(getattr(self.model, "loss", None), losses.Huber):
            title += f", delta = {self.model.loss.delta:.4g}"
        return title

    def _largest(self) -> dict[str, str]:
        """Name the largest coefficients. With --standardize they rank by the effect of one standard deviation."""
        model = self.model
        if hasattr(model, "kernel") or not model.coef_.any():
            return {}
        rows = np.atleast_2d(model.coef_)
        values = rows[np.abs(rows).argmax(0), np.arange(rows.shape[1])]
        effects = np.abs(values) * (1 if self.deviations is None else self.deviations)
        feature_name = "feature {}".format if model._layout is None else model._layout.feature_name
        best = torch.from_numpy(effects).topk(min(_LARGEST, len(effects))).indices.tolist()
        return {"largest": ", ".join(f"{feature_name(k)} {values[k]:+.3g}" for k in best if values[k])}

    def lines(self) -> list[str]:
        """Return the text to print."""
        result = self.model.result_
        rows = {
            "model": self._title(),
            "solver": result.solver + "".join(_detail(key, value) for key, value in result.details.items() if value),
            **{f"{part} {title}": text for part, found in self.scores.items() for title, text in shown(found).items()},
            "objective": f"{result.objective:.10g}",
            "relative gap": f"{result.relative_gap:.1e} ({'converged' if result.converged else 'not converged'})",
            "non-zeros": f"{np.count_nonzero(self._coefficients):,} of {self._coefficients.size:,}",
            **self._largest(),
            "seconds": f"{result.seconds:.3f}, for {counted(result.rounds, 'round')}",
            "collectives": f"{result.collectives:,} on {counted(self.ranks, 'rank')}",
        }
        comparison = [*table(self.compared, self.ranks), ""] if self.compared else []
        return [*comparison, *(f"{label:18} {text}" for label, text in rows.items())]

    def write_report(self, path: PathLike) -> None:
        """Write the result, the strength and the scores as JSON."""
        report = asdict(self.model.result_) | strength_of(self.model)
        report |= {"world_size": self.ranks, "nonzeros": int(np.count_nonzero(self._coefficients))}
        if self.compared:
            report["comparison"] = {name: asdict(row) for name, row in self.compared.items()}
        for part, found in self.scores.items():
            report[f"{part}_score"] = next(iter(found.values()))
            report |= {f"{part}_{metric}": value for metric, value in found.items() if metric.isascii()}
        with replacing(path) as file:
            file.write(json.dumps(report).encode())

    def plot(self, path: PathLike, search: Any) -> None:
        """Draw the validation curve of the `search`, if it has one, and otherwise the gaps."""
        if any(hasattr(search, curve) for curve in ("loss_path_", "mse_path_", "scores_")):
            plots.plot_validation(search, path)
        else:
            result = self.model.result_
            plots.plot_history(labelled(self.compared) or {result.solver: result}, path)
