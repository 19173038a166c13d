"""What the kernel models share, and kernel ridge regression."""

from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from .._fitting.fit import Fit
from .._matrix import Data, Matrix, as_matrix
from .._objectives.kernels import Kernel
from .._planning.kernels import plan_kernel
from .._problems.dual import Dual
from .._problems.kernel import SplitFeatures, SplitSamples, kernel_times
from .._problems.problem import Answer
from .._problems.quadratic import Quadratic
from .._problems.samples import SampleLoss
from .._types import Features, Values
from ..losses import Loss, Squared
from ..solvers import SStep
from ..solvers._driver import Attempt
from ..solvers._run import Solver
from .base import Convex, estimator, to_numpy, to_tensor
from .least_squares import alphas_for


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
    kernel: str
    gamma: Any
    degree: int
    coef0: float
    _gamma: float
    _shift: np.ndarray
    _units: np.ndarray | None = None
    _stored = Convex._stored | {"gamma": "_gamma", "shift": "_shift", "units": "_units", "weights": "_weights"}

    def _kernel(self, gamma: float) -> Kernel:
        return Kernel(self.kernel, gamma, self.degree, self.coef0)

    def _check(self, matrix: Matrix) -> None:
        from_data = self.gamma is None or (isinstance(self.gamma, str) and self.gamma in ("scale", "auto"))
        self._kernel(1.0 if from_data else self.gamma)

    def _prepare(self, fit: Fit, budget: Any) -> tuple[Data, Solver, float, np.ndarray]:
        """The data as the solver is to see it, the solver, gamma, and what was taken from the features."""
        solver, self._plan = plan_kernel(fit.planner, isinstance(self, KernelRidge), budget)
        centred = fit.data.centred(fit.weights if fit.weighted else None, may_shift=self.kernel == "rbf")
        gamma, features = self.gamma, fit.data.shape[1]
        if gamma == "scale":
            means = centred.mean + centred.shift
            spread = float(centred.scatter.sum() / centred.weight + (means - means.mean()).square().sum())
            gamma = 1 / spread if spread else 1.0
        data = centred.data if isinstance(solver, SStep) and fit.data.comm.process_group else centred.data.split("rows")
        return data, solver, 1 / features if gamma in (None, "auto") else float(gamma), to_numpy(centred.shift)

    def _quadratic(self, data: Data, gamma: float, intercept: bool) -> Quadratic:
        return (SplitSamples if data.by == "rows" else SplitFeatures)(data, self._kernel(gamma), intercept)

    def _solve(
        self,
        fit: Fit,
        solver: Solver,
        quadratic: Quadratic,
        loss: Loss,
        targets: torch.Tensor,
        weights: torch.Tensor,
        ridge: float,
        scale: float,
    ) -> Answer:
        def begin(seed: int, start: Answer | None) -> Any:
            samples = SampleLoss(loss, targets, weights)
            problem = Dual(quadratic, samples, samples.constant_model(quadratic.basis is not None), ridge, scale)
            if start is not None:
                problem.start_at(start)
            return solver._start(problem, seed)

        return fit.session.solve([Attempt("the given solver on the dual", begin)], self._plan)

    def _expansion(self, X: Features, samples: Any, factors: np.ndarray) -> np.ndarray:
        """K(X, samples)·factors, a tile at a time."""
        queries = self._queries(X)
        rows = queries.split("rows")
        device = rows.local.device
        local = rows.local if self._units is None else rows.local.combined(torch.div, to_tensor(self._units, device))
        left, right = _moved(as_matrix(samples).to(device), self._shift), _moved(local, self._shift)
        values = kernel_times(self._kernel(self._gamma), left, right, to_tensor(factors, device))
        return to_numpy(rows.carry(values, queries))

    def _rescale(self, units: np.ndarray) -> None:
        self._units = units


@estimator
class KernelRidge(MultiOutputMixin, RegressorMixin, KernelModel):
    """Minimises ‖y − K·a‖² + alpha·aᵀ·K·a. An alpha of 0 stands for 1e-12 of the kernel's mean diagonal."""

    alpha: Any = 1.0
    _: KW_ONLY
    kernel: str = "linear"
    gamma: Any = None
    degree: int = 3
    coef0: float = 1.0

    def _check(self, matrix: Matrix) -> None:
        super()._check(matrix)
        alphas_for(self.alpha)

    def fit(self, X: Features, y: Values, sample_weight: Values | None = None) -> Self:
        fit = self._agree(X, y, sample_weight, "targets")
        with fit.session:
            data, solver, gamma, shift = self._prepare(fit, self.memory_budget)
            targets, weights = fit.data.gather_rows(fit.targets), fit.data.gather_rows(fit.weights)
            columns, quadratic, answers = targets.view(len(targets), -1).T, self._quadratic(data, gamma, False), []
            for target, alpha in zip(columns, alphas_for(self.alpha, len(columns)), strict=True):
                alpha = alpha or 1e-12 * float(quadratic.curvature.mean()) or 1.0
                answers.append(self._solve(fit, solver, quadratic, Squared(), target.contiguous(), weights, alpha, 2.0))
            self.X_fit_ = fit.data.gathered().to_numpy().copy()
        self.dual_coef_ = to_numpy(torch.stack([answer.coefficients for answer in answers], 1).view_as(targets))
        self._gamma, self._shift = gamma, shift
        self._finish(fit, X)
        return self

    def predict(self, X: Features) -> np.ndarray:
        check_is_fitted(self)
        return self._expansion(X, self.X_fit_, self.dual_coef_)
