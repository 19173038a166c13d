"""What all estimators share: the solver's settings, taking in data, and linear scores."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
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
from .._fitting.names import with_dicts
from .._fitting.solve import Solution, solve
from .._fitting.validation import held_out_fit
from .._fitting.warm_start import Earlier, warm_starts
from .._host import shielded
from .._matrix import Data, Matrix, Shard
from .._matrix.intake import as_vector, collected, from_numpy, has_columns, is_frame
from .._matrix.shards import with_shard
from .._problems.objective import Objective
from .._storage.checkpoint import Checkpoint
from .._storage.model_file import write_model
from .._types import Budget, Callback, Features, PathLike, Seed, Values
from ..losses import Loss
from ..penalties import Penalty
from ..solvers import Result
from ..solvers._method import Solver
from .descriptions import ARGUMENTS, ATTRIBUTES

if TYPE_CHECKING:  # Arrow is loaded only for tables
    from .._tables.layout import Layout

_MANY_CLASSES = 100  # with more classes, the ranks spend a collective to check that they have the memory for them
_SWITCHES = ("fit_intercept", "positive", "warm_start", "standardize", "drop_first", "probability", "alpha_per_target")

Estimator = TypeVar("Estimator", bound=type)


@dataclass_transform(eq_default=False)
def estimator(cls: Estimator) -> Estimator:
    """Make `cls` a dataclass, and complete its docstring with the shared descriptions.

    A dataclass's constructor stores its arguments and does nothing else, as scikit-learn requires.
    """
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
    # The private attributes that a model file keeps, by their names in the file.
    _stored: ClassVar[dict[str, str]] = {"origin": "_origin"}

    if TYPE_CHECKING:
        _layout: Layout | None = field(default=None, init=False)
    else:
        _layout = None
    _reads_narrow: ClassVar[bool] = False  # whether it takes features of 8 or 16 bits as they are stored

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "result_" in self.__dict__

    def _check(self, matrix: Matrix) -> None:
        """Validate this estimator's own settings."""
        for name in _SWITCHES:
            if not isinstance(value := getattr(self, name, False), np.bool_):
                choice(name, value, (True, False))

    def _agree(self, arguments: Arguments, kind: str, loss: Callable[[], Loss] | None = None) -> Fit:
        """Agree on the arguments with the other ranks. `kind` and `loss` are as in `Expected`."""
        settings = {name: getattr(self, name) for name in self.__dataclass_fields__ if not name.startswith("_")}
        settings["the model"] = type(self).__name__
        fit = agree_on_fit(settings, arguments, Expected(kind, self._check, loss, reads_narrow=self._reads_narrow))
        if kind == "labels" and len(fit.classes) > _MANY_CLASSES:
            with fit.data.comm.together():
                fit.require_room_for_classes(self._numbers_for_classes(fit))
        return fit

    def _numbers_for_classes(self, fit: Fit) -> float:
        """Return the least number of float64 values that a rank must hold at once for the classes."""
        return fit.score_count

    def _finish(self, fit: Fit, X: Features, model_from: int = 0) -> None:
        for stale in ("feature_names_in_", "_layout", "_units", "_origin"):
            self.__dict__.pop(stale, None)
        self.n_features_in_ = fit.data.shape[1]
        if fit.layout is not None:
            self._take_layout(fit.layout, fit.given)
        rounds = max(result.rounds for result in fit.session.results[model_from:])
        self.n_iter_: Any = rounds  # some models make it an array, as scikit-learn's do
        self.result_: Result = fit.session.result(model_from)

    def _take_layout(self, layout: "Layout", X: Features = None) -> None:
        """Keep the layout that was made from `X`, and set the attributes that describe its columns."""
        if hasattr(X, "iloc"):  # its names need not be text
            validate_data(self, X, skip_check_array=True)
        else:
            self.feature_names_in_ = np.array(layout.names, object)
        self._layout = layout
        self.n_features_in_ = len(layout.names)

    @property
    def coef_names_(self) -> np.ndarray:
        if self._layout is None:
            raise AttributeError("coef_names_ needs a fit to a data frame or a table.")
        return self._layout.feature_names()

    @property
    def categories_(self) -> list[list[Any] | None]:
        if self._layout is None or not self._layout.has_levels:
            raise AttributeError("categories_ needs a fit to a data frame or a table that has some.")
        return [None if levels is None else levels.values.to_pylist() for levels in self._layout.levels]

    @property
    def _width(self) -> int:
        """The number of features, in which each level of a category counts as one."""
        return self.n_features_in_ if self._layout is None else self._layout.starts[-1]

    def _from_columns(self, X: Features) -> Features:
        from .._tables.frames import features_by, names_of

        X = collected(X)
        layout = self._layout
        if is_frame(X) and not (layout is not None and (layout.by_name or names_of(X) == layout.names)):
            validate_data(self, X.to_pandas() if hasattr(X, "column_names") else X, reset=False, skip_check_array=True)
        return features_by(layout, X)

    def _encoded(self, X: Features) -> Features:
        """Encode a frame, a table or a shard of one by the columns and levels of the last fit."""
        if isinstance(X, Shard) and X.by == "rows":
            with Communicator.of(X.group).together():
                return replace(X, local=self._encoded(X.local))
        if has_columns(X):
            return self._from_columns(X)
        if self._layout is not None and self._layout.has_levels and not isinstance(X, Matrix):
            raise ValueError("The model was fitted to a data frame with categories, so X must be a data frame too.")
        return X

    def _require_width(self, data: Data) -> None:
        if data.shape[1] != self._width:
            name = type(self).__name__
            raise ValueError(
                f"X has {data.shape[1]} features, but {name} is expecting {self._width} features as input."
            )

    def _queries(self, X: Features) -> Data:
        """Check and convert the samples to predict for. A shard of rows needs no communication."""
        check_is_fitted(self)
        (X,) = with_shard(X)
        X = X.local if isinstance(X, Shard) and X.by == "rows" else X
        data = Data.agreed(self._encoded(X), lambda matrix: {"same": {}}, allow_empty=True)[0]
        self._require_width(data)
        return data if self._reads_narrow else data.widened()

    def _rescale(self, units: np.ndarray) -> None:
        """Convert a model that was fitted to features divided by `units` into one of the original features."""
        raise NotImplementedError

    @shielded
    def _settings_to_save(self) -> dict[str, Any]:
        """Return the settings in forms that a model file can hold."""
        return {name: with_dicts(value) for name, value in self.get_params(deep=False).items()}

    def save(self, path: PathLike) -> None:
        """Write the fitted model atomically, for `torch_ca.load`. In a process group, call it on one rank."""
        check_is_fitted(self)
        extras = {name: vars(self)[attribute] for name, attribute in self._stored.items() if attribute in vars(self)}
        if self._layout is not None:
            extras["layout"] = self._layout.state()
        stored = copy(self)
        stored.__dict__.update(self._settings_to_save())
        write_model(stored, extras, path)

    @shielded
    def to_onnx(self, path: PathLike) -> None:
        """Write the fitted model as an ONNX graph, with its levels, fills and link inside. It needs the "onnx" extra.

        A model of a frame or a table has an input of shape (rows,) for each column: text for a category, and float64
        otherwise. A model of a matrix has the input "X". The outputs are "prediction" and any "probabilities".
        """
        check_is_fitted(self)
        if not find_spec("onnx"):
            raise ImportError("to_onnx needs the onnx package: install torch_ca's 'onnx' extra.")
        from .._onnx.models import write_onnx

        write_onnx(self, path)


class Regressor(RegressorMixin):
    def score(self, X: Features, y: Values, sample_weight: Values | None = None) -> float:
        """Return R², on this rank's rows."""
        return float(super().score(X, plain(y), plain(sample_weight)))


class Classifier(ClassifierMixin):
    def score(self, X: Features, y: Values, sample_weight: Values | None = None) -> float:
        """Return the accuracy, on this rank's rows."""
        return float(super().score(X, plain(y), plain(sample_weight)))


@dataclass(repr=False, eq=False, kw_only=True)
class Linear(Convex):
    """A linear model states its loss and its penalty, how it takes in data, and the objective that follows."""

    standardize: bool = False
    drop_first: bool = False

    _reads_narrow: ClassVar[bool] = True

    if TYPE_CHECKING:
        coef_: np.ndarray = field(init=False)
        intercept_: Any = field(init=False)  # a number or an array, as scikit-learn has it for each model

    def _loss(self) -> Loss:
        raise NotImplementedError

    def _loss_for(self, classes: int) -> Loss:
        """Return the loss to use for labels with this number of classes."""
        return self._loss()

    def _penalty(self) -> Penalty:
        raise NotImplementedError

    def _take_in(self, arguments: Arguments) -> Fit:
        """Check the arguments of `fit`, and agree on them with the other ranks."""
        raise NotImplementedError

    def _objective(self, fit: Fit) -> Objective:
        """Return the objective that the coefficients minimise. A CV estimator must have chosen its strength first."""
        raise NotImplementedError

    def _take_in_like(self, fitted: "Linear", arguments: Arguments) -> Fit:
        """Take in the arguments as `_take_in` does, but encode X by the columns and levels of a `fitted` model."""
        arguments = arguments.as_shards()
        fit = self._take_in(arguments._replace(X=fitted._encoded(arguments.X)))
        fitted._require_width(fit.data)
        fit.layout = fitted._layout or fit.layout
        return fit

    @property
    def _is_multilabel(self) -> bool:
        return getattr(self, "multilabel_", False)

    def _needs_even_penalty(self) -> bool:
        """Return whether the model's penalty or method needs the same strength on every feature.

        If so, `standardize` divides a copy of the data instead of reweighting the penalty.
        """
        return False

    def _agree(self, arguments: Arguments, kind: str, loss: Callable[[], Loss] | None = None) -> Fit:
        arguments = arguments.as_shards()
        fit = super()._agree(arguments, kind, loss)
        if self.standardize:
            fit.standardize(by_copy=self._needs_even_penalty())
        if arguments.validation is not None:
            fit.held_out = held_out_fit(fit, arguments.validation)
        return fit

    def _solve(self, fit: Fit, objective: Objective, on_dual: bool | None = None) -> Solution:
        """Solve the objective. With `warm_start`, go on from the last fit, and keep what the next one needs."""
        is_warm = getattr(self, "warm_start", False)
        earlier = None
        if is_warm and hasattr(self, "coef_"):
            intercepts = getattr(self, "intercept_", 0.0)
            earlier = Earlier(_dense(self.coef_), intercepts, getattr(self, "_duals", ()), self._layout)
        # The duals of least squares are its residuals. With new targets, they are a worse start than the coefficients.
        objective = replace(objective, keeps_dual=is_warm and not objective.loss._quadratic)
        solution = solve(fit, objective, warm_starts(fit, earlier, objective), on_dual=on_dual)
        self.__dict__.pop("_duals", None)
        if objective.keeps_dual:
            self._duals = [None if answer.dual is None else to_numpy(answer.dual) for answer in solution.answers]
        return solution

    def _finish(self, fit: Fit, X: Features, model_from: int = 0) -> None:
        super()._finish(fit, X, model_from)
        if fit.divisors is not None:
            self._rescale(to_numpy(fit.divisors))

    @shielded
    def _scores(self, X: Features, offset: Values | None = None) -> np.ndarray:
        data = self._queries(X)
        coefficients = from_numpy(np.ascontiguousarray(_dense(self.coef_), np.float64)).to(data.local.device)
        scores = data.times(coefficients.t())
        if offset is not None:
            shifts = as_vector("offset", offset, len(scores), scores.device, several=scores.ndim > 1)
            if shifts.ndim == 2 and shifts.shape[1] not in (1, scores.shape[1]):
                raise ValueError(f"offset has {shifts.shape[1]} columns. Give one, or one for each output.")
            scores += shifts if shifts.ndim == scores.ndim else shifts[:, None]
        return np.add(to_numpy(scores), self.intercept_, order="C")

    def _rescale(self, units: np.ndarray) -> None:
        self.coef_ = self.coef_ / units

    def to_module(self, dtype: torch.dtype | None = None) -> nn.Linear:
        """Return a layer that computes this model's scores."""
        check_is_fitted(self)
        weight = np.atleast_2d(_dense(self.coef_))
        layer: nn.Linear = nn.utils.skip_init(nn.Linear, *weight.shape[::-1], dtype=dtype)
        bias = np.broadcast_to(self.intercept_, len(weight))
        layer.load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})
        return layer
