"""What all estimators share: the solver's settings, taking in data, and linear scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, dataclass_transform

import numpy as np
import torch
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor, nn

from .._checks import choice
from .._comm import Communicator
from .._docs import documented
from .._fitting.agreement import Arguments, Expected, agree_on_fit
from .._fitting.arguments import plain
from .._fitting.fit import Fit
from .._fitting.validation import held_out_fit
from .._fitting.warm_start import Earlier, warm_starts
from .._host import shielded
from .._matrix import Data, Matrix, Shard
from .._matrix.intake import as_vector, is_frame
from .._matrix.shards import with_shard
from .._problems.problem import Answer
from .._storage.checkpoint import Checkpoint
from .._storage.model_file import write_model
from .._tables.frames import Categories, coefficient_names, encode, encode_agreed, has_levels
from .._types import Budget, Callback, Features, PathLike, Seed, Values
from ..losses import Loss
from ..solvers import Result
from ..solvers._method import Solver
from .descriptions import ARGUMENTS, ATTRIBUTES

Estimator = TypeVar("Estimator", bound=type)


@dataclass_transform(eq_default=False)
def estimator(cls: Estimator) -> Estimator:
    """A dataclass's constructor stores its arguments and does nothing else, as scikit-learn asks."""
    dataclass(init="__init__" not in vars(cls), repr=False, eq=False)(cls)
    return documented(ARGUMENTS, getattr(cls, "_attributes", {}) | ATTRIBUTES)(cls)


def to_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().numpy()


def _dense(array: Any) -> Any:
    return array.toarray() if issparse(array) else array


def to_tensor(array: Values, device: torch.device) -> Tensor:
    return torch.from_numpy(np.array(_dense(array), dtype=np.float64)).to(device)


@dataclass(repr=False, eq=False, kw_only=True)
class Convex(BaseEstimator):
    """The settings that every estimator takes. `descriptions.py` describes them."""

    tol: float = 1e-4
    max_iter: int | None = None
    solver: str | Solver = "auto"
    random_state: Seed = None
    memory_budget: Budget = None
    checkpoint: PathLike | Checkpoint | None = None
    callback: Callback | None = None
    verbose: bool | int = False

    _attributes: ClassVar[dict[str, str]] = {}  # the descriptions that a family of estimators shares
    # What a model file keeps beside the settings and the public attributes: its name there, and the attribute's.
    _stored: ClassVar[dict[str, str]] = {"origin": "_origin"}

    _reads_narrow: ClassVar[bool] = False  # whether it takes features of 8 or 16 bits as they are stored

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "result_" in self.__dict__

    def _check(self, matrix: Matrix) -> None:
        """Validate this estimator's own settings."""
        for name in ("fit_intercept", "positive", "warm_start", "standardize", "probability", "alpha_per_target"):
            if not isinstance(value := getattr(self, name, False), np.bool_):
                choice(name, value, (True, False))

    def _agree(self, arguments: Arguments, kind: str, loss: Callable[[], Loss] | None = None) -> Fit:
        """`kind` and `loss` are as in `Expected`."""
        settings = {name: getattr(self, name) for name in self.__dataclass_fields__ if not name.startswith("_")}
        settings["the model"] = type(self).__name__
        return agree_on_fit(settings, arguments, Expected(kind, self._check, loss, reads_narrow=self._reads_narrow))

    def _finish(self, fit: Fit, X: Features, model_from: int = 0) -> None:
        for stale in ("feature_names_in_", "coef_names_", "categories_", "_units", "_origin"):
            self.__dict__.pop(stale, None)
        table = X.local if isinstance(X, Shard) and X.by == "rows" else X
        if not isinstance(table, Matrix) and hasattr(table, "columns"):
            validate_data(self, table, skip_check_array=True)
        self.n_features_in_ = fit.data.shape[1]
        rounds = max(result.rounds for result in fit.session.results[model_from:])
        self.n_iter_: Any = rounds  # or an array, as scikit-learn's
        self.result_: Result = fit.session.result(model_from)

    def _name_columns(self, names: Sequence[object], categories: Categories | None) -> None:
        self.coef_names_ = coefficient_names(names, categories or [None] * len(names))
        if categories and any(levels is not None for levels in categories):
            self.categories_ = categories
            self.n_features_in_ = len(categories)

    def _queries(self, X: Features) -> Data:
        """Samples to predict for. Rows need no other rank."""
        check_is_fitted(self)
        (X,) = with_shard(X)
        X = X.local if isinstance(X, Shard) and X.by == "rows" else X
        if not isinstance(X, Shard | Matrix) and hasattr(X, "columns"):
            validate_data(self, X, reset=False, skip_check_array=True)
        categories = getattr(self, "categories_", None)
        width = len(getattr(self, "coef_names_", ())) or self.n_features_in_
        if categories and not isinstance(X, Matrix) and not is_frame(X):
            raise ValueError("The model was fitted to a data frame with categories, so X must be a data frame too.")
        X = encode(X, categories) if categories and is_frame(X) else X
        data = Data.agreed(X, lambda matrix: {"same": {}}, allow_empty=True)[0]
        if data.shape[1] != width:
            name = type(self).__name__
            raise ValueError(f"X has {data.shape[1]} features, but {name} is expecting {width} features as input.")
        return data if self._reads_narrow else data.widened()

    def _rescale(self, units: np.ndarray) -> None:
        """The model was fitted to features divided by `units`. Make it take them as they were."""
        raise NotImplementedError

    @shielded
    def save(self, path: PathLike) -> None:
        """Write the fitted model atomically, for `torch_ca.load`. In a process group, call it on one rank."""
        check_is_fitted(self)
        write_model(self, self._stored, path)


class Regressor(RegressorMixin):
    def score(self, X: Features, y: Values, sample_weight: Values | None = None) -> float:
        """R², on this rank's rows."""
        return float(super().score(X, plain(y), plain(sample_weight)))


class Classifier(ClassifierMixin):
    def score(self, X: Features, y: Values, sample_weight: Values | None = None) -> float:
        """Accuracy, on this rank's rows."""
        return float(super().score(X, plain(y), plain(sample_weight)))


def _encoded(X: Features) -> tuple[Features, Categories | None]:
    """With a data frame's categories as one-hot columns, numbered alike on all ranks."""
    if not isinstance(X, Shard):
        return encode_agreed(X, Communicator()) if has_levels(X) else (X, None)
    if not is_frame(X.local):
        return X, None
    comm = Communicator.of(X.group)
    if X.by == "rows":
        local, categories = encode_agreed(X.local, comm)
        return replace(X, local=local), categories
    with comm.together():
        if has_levels(X.local) and encode_agreed(X.local, Communicator())[1]:
            raise ValueError("A data frame with categories must be split by rows, not by columns.")
    return X, None


@dataclass(repr=False, eq=False, kw_only=True)
class Linear(Convex):
    standardize: bool = False

    _reads_narrow: ClassVar[bool] = True

    if TYPE_CHECKING:
        coef_: np.ndarray = field(init=False)
        intercept_: Any = field(init=False)  # a number or an array, as scikit-learn has it for each model

    def _needs_even_penalty(self) -> bool:
        """Whether its penalty or method cannot take a strength for each feature."""
        return False

    def _agree(self, arguments: Arguments, kind: str, loss: Callable[[], Loss] | None = None) -> Fit:
        arguments = arguments.as_shards()
        X, categories = _encoded(arguments.X)
        fit = super()._agree(arguments._replace(X=X), kind, loss)
        fit.categories = categories
        fit.given = arguments.X.local if isinstance(arguments.X, Shard) else arguments.X
        if self.standardize:
            fit.standardize(by_copy=self._needs_even_penalty())
        if arguments.validation is not None:
            fit.held_out = held_out_fit(fit, arguments.validation)
        return fit

    def _starts(self, fit: Fit, outputs: int, solves: int) -> list[Answer | None]:
        """The last fit's answers, if this one is to start from them."""
        earlier = None
        if getattr(self, "warm_start", False) and hasattr(self, "coef_"):
            earlier = Earlier(_dense(self.coef_), getattr(self, "intercept_", 0.0), getattr(self, "_duals", ()))
        return warm_starts(fit, earlier, outputs, solves)

    def _finish(self, fit: Fit, X: Features, model_from: int = 0) -> None:
        super()._finish(fit, X, model_from)
        if is_frame(table := X.local if isinstance(X, Shard) and X.by == "rows" else X):
            self._name_columns(list(table.columns), fit.categories)
        if fit.divisors is not None:
            self._rescale(to_numpy(fit.divisors))

    @shielded
    def _scores(self, X: Features, offset: Values | None = None) -> np.ndarray:
        data = self._queries(X)
        scores = data.times(to_tensor(self.coef_, data.local.device).t().contiguous())
        if offset is not None:
            shifts = as_vector("offset", offset, len(scores), scores.device, several=scores.ndim > 1)
            scores += shifts if shifts.ndim == scores.ndim else shifts[:, None]
        return np.add(to_numpy(scores), self.intercept_, order="C")

    def _rescale(self, units: np.ndarray) -> None:
        self.coef_ = self.coef_ / units

    def to_module(self, dtype: torch.dtype | None = None) -> nn.Linear:
        """A layer that computes this model's scores."""
        check_is_fitted(self)
        weight = np.atleast_2d(_dense(self.coef_))
        layer: nn.Linear = nn.utils.skip_init(nn.Linear, *weight.shape[::-1], dtype=dtype)
        bias = np.broadcast_to(self.intercept_, len(weight))
        layer.load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})
        return layer
