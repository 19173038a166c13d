"""What the optimizers share."""

from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import Any, ClassVar

import torch
from torch import Tensor

from .. import penalties
from .._checks import choice, version
from .._fitting.arguments import Fit, describe, fitting
from .._fitting.setups import dual_design, primal_design, signs, starter
from .._io.checkpoint import fingerprint, require_same_data
from .._matrix import Matrix
from .._objectives.losses import Hinge, Logistic, Squared, SquaredHinge
from .._problems.dual import Dual
from .._problems.primal import Primal
from .._problems.problem import Answer
from ..solvers._run import Run

_LOSSES = {"squared": Squared, "hinge": Hinge, "squared_hinge": SquaredHinge, "logistic": Logistic}
_FIX_THE_STEPS = ("block_size", "accelerated")  # other settings may change when a state is loaded
_VERSION = 1


class ConvexOptimizer(torch.optim.Optimizer):
    """`params` is a linear layer's weight and, if it has one, its bias, which is not penalised.

    `loss` is "squared" (half the squared error; `y` has a column for each output), or for one output and two labels
    "hinge", "squared_hinge" or "logistic". Other keywords are the solver's settings, such as `s` or `threads`.
    A solver over the features starts from the layer's weights (rank 0's), and follows if all ranks change them alike.
    One over the samples starts from zero.
    """

    _settings: ClassVar[Any]
    _dual: ClassVar[bool | None] = None

    def __init__(
        self,
        params: Iterable[Any],
        X: Any,
        y: Any,
        penalty: Any,
        *,
        loss: str = "squared",
        sample_weight: Any = None,
        random_state: Any = 0,
        **settings: Any,
    ) -> None:
        if unknown := settings.keys() - {field.name for field in fields(self._settings)}:
            raise TypeError(f"{type(self).__name__} has no setting {min(unknown)!r}.")
        super().__init__(params, {})
        parameters = sorted((p for group in self.param_groups for p in group["params"]), key=lambda p: -p.ndim)
        self._weight, self._bias = parameters[0], parameters[1] if len(parameters) > 1 else None
        self._outputs = 1 if self._weight.ndim == 1 else len(self._weight)
        bias_fits = self._bias is None or self._bias.numel() == self._outputs
        if len(parameters) > 2 or self._weight.ndim not in (1, 2) or not bias_fits:
            raise ValueError("params must be the weight, and optionally the bias, of one linear layer.")
        self._solver = self._settings(**settings)
        self._penalty, self._loss, self._random_state = penalty, loss, random_state
        self.set_data(X, y, sample_weight)

    def _check(self, matrix: Matrix) -> None:
        penalty = self._penalty
        choice("loss", self._loss, ["squared"] if self._dual is False else _LOSSES)
        if not isinstance(penalty, penalties._Penalty):
            raise ValueError(f"penalty must come from torch_ca.penalties, not be {penalty!r}.")
        options = penalty.weights is not None or penalty.positive or isinstance(penalty, penalties.GroupL2)
        plain = penalty.alpha > 0 and not options
        needs_l2 = self._dual or self._loss == "hinge"
        if (needs_l2 or self._loss != "squared") and (not plain or (needs_l2 and penalty._l1_share())):
            kinds = "L2" if needs_l2 else "L1, L2 or ElasticNet"
            raise ValueError(
                f"penalty must be {kinds} with alpha above 0 and no options, for {type(self).__name__} with this loss."
            )

    def set_data(self, X: Any, y: Any, sample_weight: Any = None) -> None:
        """Go on with other data. The layer keeps its weights."""
        settings = dict.fromkeys(("max_iter", "memory_budget", "checkpoint", "callback", "verbose")) | {
            "solver": self._solver,
            "penalty": self._penalty,
            "loss": self._loss,
            "random_state": self._random_state,
            "tol": 0,
        }
        kind = "targets" if self._loss == "squared" else "labels"
        with fitting(settings, X, y, sample_weight, kind, self._check) as fit:
            outputs = len(fit.target_rows)
            if (outputs, fit.data.shape[1]) != (self._outputs, self._weight.shape[-1]):
                shape = tuple(self._weight.shape)
                raise ValueError(
                    f"X has {fit.data.shape[1]} features and y has {outputs} outputs, but the weight has shape {shape}."
                )
            if self._loss != "squared" and len(fit.classes) != 2:
                raise ValueError(f"y must hold two labels for the {self._loss} loss, not {len(fit.classes)}.")
            self._fit, self._fingerprint = fit, fingerprint(fit.data, [fit.targets.double(), fit.weights])
            self._restart()

    def _start(self, fit: Fit, weights: Tensor, bias: Tensor) -> list[Run[Any]]:
        solver, alpha, intercept, seed = self._solver, self._penalty.alpha, self._bias is not None, fit.session.seed
        if self._loss != "squared":
            costs, start = fit.weights / (fit.total_weight * alpha), Answer(weights, bias)
            loss, targets, l1_ratio = _LOSSES[self._loss], signs(fit.targets == 1), self._penalty._l1_share()
            return [starter(fit, loss, targets, costs, l1_ratio, intercept, start, alpha)(seed)]
        targets = fit.target_rows
        if self._dual:
            costs = fit.data.gather_rows(fit.weights) / (fit.total_weight * alpha)
            design = dual_design(fit.data, solver, intercept, costs)
            return [solver._start(Dual(design, Squared(fit.data.gather_rows(y), costs), alpha), seed) for y in targets]
        design, runs = primal_design(fit, solver, intercept), []
        terms = self._penalty._terms(fit.data.shape[1], targets.device).scaled(fit.total_weight)
        for y, row in zip(targets, weights, strict=True):
            problem = Primal(design, fit.data.carry(y, design.data), terms, 1 / fit.total_weight)
            problem.start_at(Answer(row, bias))
            runs.append(solver._start(problem, seed))
        return runs

    def _restart(self) -> None:
        fit = self._fit
        bias = self._weight.new_zeros(self._outputs) if self._bias is None else self._bias
        layer = [part.detach().to(fit.weights, copy=True) for part in (self._weight.reshape(self._outputs, -1), bias)]
        self._runs = self._start(fit, *fit.data.comm.broadcast(*layer))
        self._written = self._weight.detach().clone()
        self._bounds = [0.0] * len(self._runs)
        self._objectives: list[float] = []
        self._certify()

    def _follow_layer(self) -> None:
        if self._runs[0].problem.form == "primal" and not torch.equal(self._weight, self._written):
            self._restart()

    def _write_layer(self) -> None:
        for run in self._runs:
            run.settle()
        answers = [run.problem.answer() for run in self._runs]
        self._weight.copy_(torch.stack([answer.coefficients for answer in answers]).view_as(self._weight))
        if self._bias is not None:
            self._bias.copy_(torch.stack([answer.intercept for answer in answers]).view_as(self._bias))
        self._written = self._weight.detach().clone()

    def _certify(self) -> None:
        if not self._objectives:
            for k, run in enumerate(self._runs):
                objective, bound = run.certify()
                self._bounds[k] = max(self._bounds[k], bound)
                run.gap = max(0.0, objective - self._bounds[k])
                self._objectives.append(objective * run.problem.scale)

    def step(self, closure: Callable[[], float] | None = None) -> float | None:  # type: ignore[override]
        """One round, which updates the layer in place. No gradient is needed."""
        with torch.enable_grad():
            value = None if closure is None else closure()
        with torch.no_grad():
            self._follow_layer()
            if self._runs[0].needs_certificate:
                self._certify()
            for run in self._runs:
                run.step()
            self._objectives = []
            self._write_layer()
        return value

    def objective(self) -> float:
        """The mean loss plus the penalty, with the best bias. Like `relative_gap`, it takes a pass and a collective."""
        self._follow_layer()
        self._certify()
        return sum(self._objectives)

    def relative_gap(self) -> float:
        """The duality gap over the objective at zero weights; the largest, for several outputs."""
        self.objective()
        if all(run.rounds == 0 for run in self._runs):  # the bias is not yet the one that the gap speaks of
            with torch.no_grad():
                self._write_layer()
        return max(run.gap / (run.problem.baseline or 1.0) for run in self._runs)

    def _identity(self) -> dict[str, str]:
        steps = {name: describe(value) for name, value in vars(self._solver).items() if name in _FIX_THE_STEPS}
        return {"optimizer": type(self).__name__, "penalty": describe(self._penalty), "loss": self._loss, **steps}

    def state_dict(self) -> dict[str, Any]:
        """This rank's state. It holds no data, and loads with `weights_only=True`."""
        runs = [run.state(False) for run in self._runs]
        own = {
            "version": _VERSION,
            "settings": self._identity(),
            "data": self._fingerprint,
            "runs": runs,
            "bounds": [*self._bounds],
        }
        return super().state_dict() | {"solver": own}  # beside "state", whose tensors torch casts to the layer's dtype

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume exactly. This sets the layer too."""
        own = state_dict.get("solver", {})
        version("optimizer state", own, _VERSION)
        for name, value in self._identity().items():
            if own["settings"].get(name) != value:
                raise ValueError(f"The state has {name} = {own['settings'].get(name)}, not {value}.")
        require_same_data("The state", own["data"], self._fingerprint)
        super().load_state_dict(state_dict)
        with torch.no_grad():
            for run, state in zip(self._runs, own["runs"], strict=True):
                run.load(state, False)
            self._bounds, self._objectives = list(own["bounds"]), []
            self._write_layer()
