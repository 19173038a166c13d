"""What all estimators share: the solver's settings, taking in data, and linear scores."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, dataclass_transform

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor, nn

from .._checks import choice
from .._fitting.arguments import Fit, fitting
from .._matrix import Data, Matrix, Shard
from ..solvers._driver import Result


@dataclass_transform(eq_default=False)
def estimator(cls: Any) -> Any:
    """A dataclass's constructor stores its arguments and does nothing else, as scikit-learn asks."""
    return dataclass(repr=False, eq=False)(cls)


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().numpy()


def to_tensor(array: Any, device: torch.device) -> Tensor:
    return torch.from_numpy(np.array(array, dtype=np.float64)).to(device)


@dataclass(repr=False, eq=False, kw_only=True)
class Convex(BaseEstimator):
    """The settings that every estimator takes.

    tol: the duality gap to reach, over the objective of the model with zero coefficients. 0 runs all rounds.
    max_iter: the most rounds; by default a limit that suits the solver.
    solver: "auto", a solver's name, or an object from `torch_ca.solvers`.
    memory_budget: bytes, text such as "2GB", or a share of the data, for what the solver holds beside the data.
    checkpoint: a path or a `Checkpoint`, to save to and resume from.
    callback: called with each row of the history. Returning True, on all ranks alike, stops the fit.
    verbose: show a progress bar on rank 0.
    """

    tol: float = 1e-4
    max_iter: int | None = None
    solver: Any = "auto"
    random_state: Any = None
    memory_budget: int | float | str | None = None
    checkpoint: Any = None
    callback: Callable[[dict[str, float]], Any] | None = None
    verbose: bool | int = False

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "result_" in self.__dict__

    def _check(self, matrix: Matrix) -> None:
        """Validate this estimator's own settings."""
        for name in ("fit_intercept", "positive", "warm_start"):
            if not isinstance(value := getattr(self, name, False), np.bool_):
                choice(name, value, (True, False))

    def _fitting(self, X: Any, y: Any, sample_weight: Any, kind: str) -> AbstractContextManager[Fit]:
        settings = {name: getattr(self, name) for name in self.__dataclass_fields__}
        settings["the model"] = type(self).__name__
        return fitting(settings, X, y, sample_weight, kind, self._check)

    def _finish(self, fit: Fit, X: Any, model_from: int = 0) -> None:
        for stale in ("feature_names_in_", "_units"):
            self.__dict__.pop(stale, None)
        table = X.local if isinstance(X, Shard) and X.by == "rows" else X
        if not isinstance(table, Matrix) and hasattr(table, "columns"):
            validate_data(self, table, skip_check_array=True)
        self.n_features_in_ = fit.data.shape[1]
        self.n_iter_: Any = max(result.rounds for result in fit.session.results[model_from:])
        self.result_: Result = fit.session.result(model_from)

    def _warm(self, shape: tuple[int, ...]) -> bool:
        return bool(getattr(self, "warm_start", False)) and getattr(self, "coef_", np.empty(0)).shape == shape

    def _queries(self, X: Any) -> Data:
        """Samples to predict for. Rows need no other rank."""
        check_is_fitted(self)
        X = X.local if isinstance(X, Shard) and X.by == "rows" else X
        if not isinstance(X, Shard | Matrix) and hasattr(X, "columns"):
            validate_data(self, X, reset=False, skip_check_array=True)
        data = Data.agreed(X, lambda matrix: {"same": {}}, allow_empty=True)[0]
        if data.shape[1] != self.n_features_in_:
            name = type(self).__name__
            raise ValueError(
                f"X has {data.shape[1]} features, but {name} is expecting {self.n_features_in_} features as input."
            )
        return data

    def _rescale(self, units: np.ndarray) -> None:
        """The model was fitted to features divided by `units`. Make it take them as they were."""
        raise NotImplementedError

    def save(self, path: Any) -> None:
        """Write the fitted model atomically, for `torch_ca.load`. In a process group, call it on one rank."""
        from .storage import save

        check_is_fitted(self)
        save(self, path)


class Linear(Convex):
    coef_: np.ndarray
    intercept_: Any

    def _scores(self, X: Any) -> np.ndarray:
        data = self._queries(X)
        return to_numpy(data.times(to_tensor(self.coef_, data.local.device).t())) + self.intercept_

    def _rescale(self, units: np.ndarray) -> None:
        self.coef_ = self.coef_ / units

    def to_module(self, dtype: torch.dtype | None = None) -> nn.Linear:
        """A layer that computes this model's scores."""
        check_is_fitted(self)
        weight = np.atleast_2d(self.coef_)
        layer: nn.Linear = nn.utils.skip_init(nn.Linear, *weight.shape[::-1], dtype=dtype)
        bias = np.broadcast_to(self.intercept_, len(weight))
        layer.load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})
        return layer
