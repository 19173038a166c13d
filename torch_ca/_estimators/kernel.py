"""What the kernel models share, and kernel ridge regression."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import MultiOutputMixin
from sklearn.metrics import pairwise_kernels
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from .._checks import choice
from .._fitting.agreement import Arguments
from .._fitting.fit import Fit
from .._fitting.kernel_fit import KernelFit, kernel_budget
from .._host import shielded
from .._math.kernel_functions import Kernel, chi2, cosine, laplacian
from .._matrix import Data, Matrix, as_matrix
from .._problems.operators.kernel import kernel_times
from .._types import Budget, Features, Values
from .base import Convex, Regressor, estimator, to_numpy, to_tensor
from .given_kernels import called, looked_up, precomputed, require_semidefinite
from .least_squares import alphas_for

_NAMES = ("linear", "poly", "polynomial", "rbf", "laplacian", "chi2", "cosine", "precomputed")
_INDEFINITE = {"sigmoid": "rbf", "additive_chi2": "chi2"}  # scikit-learn's other kernels, and the nearest of ours


def _moved(matrix: Matrix, shift: np.ndarray) -> Matrix:
    """`matrix` less `shift`, which is zero for most features."""
    if not shift.any():
        return matrix
    if not matrix.sparse:
        return matrix.combined(torch.sub, to_tensor(shift, matrix.device))
    from scipy.sparse import csr_matrix

    shifts = csr_matrix(np.ones((matrix.shape[0], 1))) @ csr_matrix(shift)
    return as_matrix(matrix.to_numpy() - shifts).to(matrix.device)


class KernelModel(Convex):
    kernel: str | Callable[..., Any]
    gamma: float | str | None
    degree: int
    coef0: float
    _gamma: float
    _shift: np.ndarray
    _units: np.ndarray | None = None
    _serials: np.ndarray | None = None  # as `KernelFit` has them
    _stored = Convex._stored | {name: f"_{name}" for name in ("gamma", "shift", "units", "weights", "serials")}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.kernel == "precomputed"
        return tags

    def _on_blocks(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The caller's kernel, as a function of two matrices."""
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

    def _prepare(self, fit: Fit, budget: Budget) -> tuple[KernelFit, np.ndarray]:
        """And what was taken from the features."""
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
        if not as_given:
            data = data.split("rows")
        if callable(self.kernel):
            require_semidefinite(kernel, data)
        return KernelFit(fit, data, kernel, kernel_budget(budget, fit.data), serials), to_numpy(centred.shift)

    def _keep_kernel(self, problems: KernelFit, shift: np.ndarray) -> None:
        """Store what predictions need of `_prepare`'s results."""
        self._gamma = problems.kernel.gamma
        self._shift = shift
        self.__dict__.pop("_serials", None)
        if problems.serials is not None:
            self._serials = to_numpy(problems.serials)

    def _samples(self, fit: Fit, chosen: Tensor) -> Any:
        """The training samples that predictions need. A precomputed kernel needs none."""
        return (
            np.empty((0, 0)) if self.kernel == "precomputed" else fit.data.subset(chosen).gathered().to_numpy().copy()
        )

    def _expansion_parts(self) -> tuple[Any, np.ndarray, Any]:
        """The samples, their factors, and their places in the training data."""
        raise NotImplementedError

    def _on_columns(self, factors: np.ndarray, support: Any) -> np.ndarray:
        """Return the samples' factors as coefficients on the columns of a precomputed kernel."""
        spread = np.zeros((self._width, *factors.shape[1:]))
        spread[support if self._serials is None else self._serials[support]] = factors
        return spread

    @shielded
    def _expansion(self, X: Features) -> np.ndarray:
        """K(X, samples)·factors, a tile at a time."""
        samples, factors, support = self._expansion_parts()
        queries = self._queries(X)
        rows = queries.split("rows")
        device = rows.local.device
        if self.kernel == "precomputed" or not len(factors):
            return to_numpy(queries.times(to_tensor(self._on_columns(factors, support), device)))
        local = rows.local if self._units is None else rows.local.combined(torch.div, to_tensor(self._units, device))
        left = _moved(as_matrix(samples).to(device), self._shift)
        right = _moved(local, self._shift)
        values = kernel_times(self._kernel(self._gamma), left, right, to_tensor(factors, device))
        return to_numpy(rows.carry(values, queries))

    def _rescale(self, units: np.ndarray) -> None:
        self._units = units


@estimator
class KernelRidge(MultiOutputMixin, Regressor, KernelModel):
    """Minimises ‖y − K·a‖² + alpha·aᵀ·K·a, for the kernel matrix K. All targets share one factorisation.

    Args:
        alpha: The penalty's strength, or one for each target. 0 stands for 1e-12 of the kernel's mean diagonal.
        kernel_params: Keyword arguments for a `kernel` that is a function, here of two samples.

    Attributes:
        dual_coef_: The coefficients a: shape (samples,), or (samples, targets).
        X_fit_: The training samples of all ranks.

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

    def _on_blocks(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return partial(pairwise_kernels, metric=function, **self.kernel_params or {})

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        alphas_for(self.alpha)

    @shielded
    def fit(self, X: Features, y: Values, sample_weight: Values | None = None) -> Self:
        fit = self._agree(Arguments(X, y, sample_weight), "targets")
        with fit.session:
            duals, shift = self._prepare(fit, self.memory_budget)
            targets = fit.data.gather_rows(fit.targets.double().contiguous())
            weights = fit.data.gather_rows(fit.weights)
            alphas = alphas_for(fit.in_target_order("alpha", self.alpha), fit.target_count)
            answers = duals.ridge(targets.view(len(targets), -1), weights, alphas)
            found = torch.stack([answer.coefficients for answer in answers], 1)
            self.X_fit_ = self._samples(fit, torch.ones_like(weights, dtype=torch.bool))
        self.dual_coef_ = to_numpy(found.reshape(targets.shape).contiguous())
        self._keep_kernel(duals, shift)
        self._finish(fit, X)
        return self

    def _expansion_parts(self) -> tuple[Any, np.ndarray, Any]:
        return self.X_fit_, self.dual_coef_, slice(None)

    def predict(self, X: Features) -> np.ndarray:
        check_is_fitted(self)
        return self._expansion(X)
