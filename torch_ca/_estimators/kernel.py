"""What the kernel models share, and kernel ridge regression."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from functools import partial
from numbers import Number
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from sklearn.base import MultiOutputMixin
from sklearn.metrics import pairwise_kernels
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from .._checks import choice, integer
from .._fitting.agreement import Arguments
from .._fitting.centres_fit import CentresFit, drawn_rows
from .._fitting.fit import Fit
from .._fitting.kernel_fit import KernelFit, kernel_budget
from .._host import shielded
from .._math.kernel_functions import Kernel, chi2, cosine, laplacian
from .._matrix import Data, Matrix, as_matrix
from .._matrix.centres import Centres
from .._matrix.digest import digest_of_data
from .._matrix.intake import has_columns
from .._matrix.kernel import kernel_times
from .._types import Budget, Features, Values
from .base import Convex, Regressor, estimator, to_numpy, to_tensor
from .given_kernels import called, looked_up, precomputed, require_semidefinite
from .least_squares import alphas_for

_NAMES = ("linear", "poly", "polynomial", "rbf", "laplacian", "chi2", "cosine", "precomputed")
_INDEFINITE = {"sigmoid": "rbf", "additive_chi2": "chi2"}  # scikit-learn's other kernels, and the nearest of ours
_QUERY_ENTRIES = 2**23  # entries of the samples to predict for are rescaled or moved this many at a time


def _moved(matrix: Matrix, shift: np.ndarray) -> Matrix:
    """Return `matrix` less `shift`, which is zero for most features."""
    if not shift.any():
        return matrix
    if not matrix.sparse:
        return matrix.combined(torch.sub, to_tensor(shift, matrix.device))
    from scipy.sparse import csr_matrix

    shifts = csr_matrix(np.ones((matrix.shape[0], 1))) @ csr_matrix(shift)
    return as_matrix(matrix.to_numpy() - shifts).to(matrix.device)


class Prepared(NamedTuple):
    """A kernel model's fit, before it is solved."""

    rows: KernelFit  # the fit on all rows
    shift: np.ndarray  # what was subtracted from the features
    on_centres: CentresFit | None = None
    centres: Any = None  # as the caller's features, on the host
    places: np.ndarray = np.empty(0, np.int64)  # the centres' row numbers, if they were drawn


class KernelModel(Convex):
    kernel: str | Callable[..., Any]
    gamma: float | str | None
    degree: int
    coef0: float
    n_components: int | Features | None
    n_components_: int | None = None  # as in a file that predates it
    _gamma: float
    _shift: np.ndarray
    _units: np.ndarray | None = None
    _serials: np.ndarray | None = None  # as `KernelFit` has them
    _stored = Convex._stored | {name: f"_{name}" for name in ("gamma", "shift", "units", "weights", "serials")}
    _reads_narrow: ClassVar[bool] = True

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.kernel == "precomputed"
        return tags

    def _on_blocks(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return the caller's kernel as a function of two matrices."""
        return function

    def _kernel(self, gamma: float, table: Tensor | None = None) -> Kernel:
        if callable(self.kernel):
            return Kernel("own", between=partial(called, self._on_blocks(self.kernel)))
        if self.kernel is None and hasattr(self, "result_"):
            raise ValueError("A model file cannot hold a kernel's code. Call set_params(kernel=...) with it first.")
        if isinstance(self.kernel, str) and self.kernel in _INDEFINITE:
            raise ValueError(
                f"kernel={self.kernel!r} is not positive semidefinite, so no duality gap can be given. "
                f"Use {_INDEFINITE[self.kernel]!r}."
            )
        choice("kernel", self.kernel, _NAMES)
        others: dict[str, Callable[..., Tensor]] = {
            "laplacian": partial(laplacian, gamma),
            "chi2": partial(chi2, gamma),
            "cosine": cosine,
            "precomputed": partial(looked_up, table),
        }
        return Kernel(self.kernel, gamma, self.degree, self.coef0, others.get(self.kernel))

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        from_data = self.gamma is None or (isinstance(self.gamma, str) and self.gamma in ("scale", "auto"))
        self._kernel(1.0 if from_data else self.gamma)  # type: ignore[arg-type]
        if isinstance(self.n_components, Number | str):
            integer("n_components", self.n_components)
        elif self.n_components is not None and self.kernel == "precomputed":
            raise ValueError(
                "With a precomputed kernel the centres are drawn from the rows. Make n_components a number."
            )

    def _centres_as_features(self, layout: Any) -> Matrix:
        """Return the caller's centres as a matrix. A data frame is encoded by the `layout` of X."""
        centres = self.n_components
        if has_columns(centres):
            from .._tables.frames import features_by

            centres = features_by(layout, centres)
        try:
            return as_matrix(centres).widened()
        except (TypeError, ValueError) as error:
            raise ValueError(f"n_components must be a whole number, or centres that are like X: {error}") from error

    def _settings_to_save(self) -> dict[str, Any]:
        settings = super()._settings_to_save()
        if not isinstance(self.n_components, Number | None):
            settings["n_components"] = self._centres_as_features(self._layout).to_numpy()
        return settings

    def _given_centres(self, fit: Fit) -> Matrix:
        """Return the caller's centres, stored as the features are."""
        width = fit.data.shape[1]
        with fit.data.comm.together() as notes:
            matrix = self._centres_as_features(fit.layout).to(fit.data.local.device)
            if not matrix.shape[0] or matrix.shape[1] != width:
                raise ValueError(f"n_components has the shape {matrix.shape}, and a centre needs {width} features.")
            notes.append(digest_of_data(fit.data.alone(matrix)))
        if len(set(notes)) > 1:
            raise ValueError("The ranks disagree on the centres in n_components. Give every rank the same.")
        return matrix

    def _with_centres(self, rows: KernelFit, shift: np.ndarray, squares: float) -> Prepared:
        fit = rows.fit
        if isinstance(self.n_components, Number):
            chosen = drawn_rows(fit, integer("n_components", self.n_components))
            places = to_numpy(chosen.nonzero()[:, 0])
            samples = rows.data.subset(chosen).gathered()
            is_as_given = self.kernel != "precomputed" and not shift.any()
            given = samples.widened().to_numpy().copy() if is_as_given else self._samples(fit, chosen)
        else:
            matrix = self._given_centres(fit)
            places = np.empty(0, np.int64)
            samples = _moved(matrix, shift)
            given = matrix.to_numpy().copy()
        centres = Centres(rows.kernel, samples, fit.data.comm, squares)
        return Prepared(rows, shift, CentresFit(fit, rows.data, centres), given, places)

    def _prepare(self, fit: Fit, budget: Budget) -> Prepared:
        centred = fit.data.centred(fit.weights if fit.weighted else None, may_shift=self.kernel == "rbf")
        gamma = 1.0 if self.gamma is None and self.kernel == "chi2" else self.gamma
        samples, features = fit.data.shape
        data = centred.data
        table = serials = None
        if gamma == "scale":
            means = centred.mean + centred.shift
            spread = float(centred.scatter.sum() / centred.weight + (means - means.mean()).square().sum())
            (gamma,) = data.comm.agree_on(1 / spread if spread else 1.0)
        if self.kernel == "precomputed":  # each sample is then known by its number
            table, serials = precomputed(data.gathered().dense().double(), data.comm)
            data = data.split("rows")
            numbers = torch.arange(samples, dtype=torch.float64, device=table.device)[data.span, None]
            data = Data(as_matrix(numbers), data.comm, "rows", data.sizes, samples, False, "rows", data.on_cpu)
        kernel = self._kernel(1 / features if gamma is None or gamma == "auto" else float(gamma), table)
        as_given = fit.planner.shows_network and data.comm.process_group is not None and kernel.between is None
        if not as_given or self.n_components is not None:
            data = data.split("rows")
        if callable(self.kernel):
            require_semidefinite(kernel, data)
        rows = KernelFit(fit, data, kernel, kernel_budget(budget, fit.data), serials)
        shift = to_numpy(centred.shift)
        if self.n_components is None:
            return Prepared(rows, shift)
        unweighted = data.centred(None, may_shift=False) if fit.weighted else centred
        return self._with_centres(rows, shift, float(unweighted.squares(about_mean=False).sum()))

    def _keep_kernel(self, prepared: Prepared) -> None:
        """Store what predictions need of `_prepare`'s results."""
        self._gamma = prepared.rows.kernel.gamma
        self._shift = prepared.shift
        self.n_components_ = None if prepared.on_centres is None else prepared.on_centres.centres.count
        self.__dict__.pop("_serials", None)
        if prepared.rows.serials is not None:
            self._serials = to_numpy(prepared.rows.serials)

    def _samples(self, fit: Fit, chosen: Tensor) -> Any:
        """Return the training samples that predictions need. A precomputed kernel needs none."""
        if self.kernel == "precomputed":
            return np.empty((0, 0))
        return fit.data.subset(chosen).gathered().widened().to_numpy().copy()

    def _expansion_parts(self) -> tuple[Any, np.ndarray, Any]:
        """Return the samples, their factors, and their places in the training data."""
        raise NotImplementedError

    def _on_columns(self, factors: np.ndarray, support: Any) -> np.ndarray:
        """Return the samples' factors as coefficients on the columns of a precomputed kernel."""
        spread = np.zeros((self._width, *factors.shape[1:]))
        spread[support if self._serials is None else self._serials[support]] = factors
        return spread

    @shielded
    def _expansion(self, X: Features) -> np.ndarray:
        """Return K(X, samples)·factors, a tile at a time."""
        samples, factors, support = self._expansion_parts()
        queries = self._queries(X)
        rows = queries.split("rows")
        device = rows.local.device
        if self.kernel == "precomputed" or not len(factors):
            return to_numpy(queries.times(to_tensor(self._on_columns(factors, support), device)))
        kernel = self._kernel(self._gamma)
        columns = _moved(as_matrix(samples).to(device), self._shift)
        table = to_tensor(factors, device)
        values = table.new_empty(rows.local.shape[0], *table.shape[1:])
        step = max(1, _QUERY_ENTRIES * len(values) // max(1, rows.local.entries))
        for first in range(0, len(values), step):
            piece = rows.local.between(first, first + step)
            if self._units is not None:
                piece = piece.combined(torch.div, to_tensor(self._units, device))
            values[first : first + step] = kernel_times(kernel, _moved(piece, self._shift), columns, table)
        return to_numpy(rows.carry(values, queries))

    def _rescale(self, units: np.ndarray) -> None:
        self._units = units


@estimator
class KernelRidge(MultiOutputMixin, Regressor, KernelModel):
    """Minimises ‖y − K·a‖² + alpha·aᵀ·K·a, for the kernel matrix K. All targets are solved together.

    With `n_components` it minimises ‖y − K(X, centres)·a‖² + alpha·aᵀ·K(centres, centres)·a.

    Args:
        alpha: The penalty's strength, or one for each target. 0 stands for 1e-12 of the kernel's mean diagonal.
        kernel_params: Keyword arguments for a `kernel` that is a function, here of two samples.

    Attributes:
        dual_coef_: The coefficients a: shape (samples,), or (samples, targets). On centres, it has a row for each.
        X_fit_: The training samples of all ranks, or the centres.
        n_components_: The number of centres, or None for a model on all rows.

    Example:
        >>> predicted = KernelRidge(alpha=0.1, kernel="rbf").fit(X, y).predict(X)
    """

    alpha: Values = 1.0
    _: KW_ONLY
    kernel: str | Callable[..., Any] = "linear"
    gamma: float | str | None = None
    degree: int = 3
    coef0: float = 1.0
    kernel_params: dict[str, Any] | None = None
    n_components: int | Features | None = None

    def _on_blocks(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return partial(pairwise_kernels, metric=function, **self.kernel_params or {})

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        alphas_for(self.alpha)

    @shielded
    def fit(self, X: Features, y: Values, sample_weight: Values | None = None) -> Self:
        fit = self._agree(Arguments(X, y, sample_weight), "targets")
        with fit.session:
            prepared = self._prepare(fit, self.memory_budget)
            alphas = alphas_for(fit.in_target_order("alpha", self.alpha), fit.target_count)
            answers = (prepared.on_centres or prepared.rows).ridge(alphas)
            found = torch.stack([answer.coefficients for answer in answers], 1)
            self.X_fit_ = prepared.centres
            if prepared.on_centres is None:
                self.X_fit_ = self._samples(fit, found.new_ones(len(found), dtype=torch.bool))
        self.dual_coef_ = to_numpy(found.reshape(-1, *fit.targets.shape[1:]).contiguous())
        self._keep_kernel(prepared)
        if self.kernel == "precomputed" and prepared.on_centres is not None:  # only the centres' columns are read
            self._serials = prepared.places if self._serials is None else self._serials[prepared.places]
        self._finish(fit, X)
        return self

    def _expansion_parts(self) -> tuple[Any, np.ndarray, Any]:
        return self.X_fit_, self.dual_coef_, slice(None)

    def predict(self, X: Features) -> np.ndarray:
        check_is_fitted(self)
        return self._expansion(X)
