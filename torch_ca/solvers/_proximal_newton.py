"""Proximal Newton: each round turns a smooth loss into weighted least squares, which another solver improves.

With scores z, slopes g and curvatures h, a round minimises Σ h·(x·w + b − (z − g/h))²/2 + penalty(w), and then searches
along the step.
"""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .._problems.forms.block import whole_block
from .._problems.forms.composite import Composite
from .._problems.forms.primal import Primal
from .._problems.objective import Objective
from .._problems.operators.design import Design
from .._problems.problem import Answer
from .._types import State
from ._method import Form, Solver
from ._on_loss import NOISE, LossRun
from ._run import Run

_INNER_ROUNDS = 200
_CERTIFY_EVERY = 8  # rounds on a working set, whose gradient gives an estimate of the gap in between
# The least curvature of a sample. A huge margin has none to speak of, and would put the target at infinity.
_LEAST_OF_SLOPE = 1e-6
_LEAST_IF_SMOOTH = 1e-14  # relative to a typical sample's curvature
_LEAST_BEYOND_KINK = 1e-2  # beyond a kink a sample has none at all, and a little keeps the step within reach
_ADDED_COUNTERS = ("bytes_copied", "bytes_refreshed", "bytes_certified", "steps")  # the others are settings


class QuadraticSolver(Solver):
    """A solver for least squares and for duals. On another loss it is given each round's quadratic model."""

    _reads_columns: ClassVar[bool] = True  # whether every round reads the data by columns

    def _bounds_curvature(self) -> bool:
        """Say whether all rounds share one quadratic, made from the loss's largest curvature."""
        return False

    def _start_inner(self, problem: Primal, seed: int) -> Run[Any]:
        """Start a run on a Newton step's quadratic model. No caller sees it, or asks it for certificates."""
        return self._start(problem, seed)

    def _prefers_dual(self, objective: Objective) -> bool:
        """Say whether a loss other than least squares is solved on the dual, unless the caller chooses."""
        return True

    def _form(self, objective: Objective, on_dual: bool | None) -> Form:
        if objective.has_dual:
            if on_dual is None:
                samples, features = objective.data.shape
                on_dual = samples < features if objective.is_least_squares else self._prefers_dual(objective)
            if on_dual:
                return Form.DUAL
        return Form.PRIMAL if objective.is_least_squares else Form.LOSS

    def _start_on_loss(self, problem: Composite, seed: int) -> Run[Any]:
        if self._reads_columns and not problem.data.mapped:
            problem.data.local.by_columns()  # now, so that a resumed run sums in the same order from its first round
        groups = problem.terms.groups
        if problem.loss.outputs > 1 and groups is not None and bool(groups[0] == groups[1]):
            raise ValueError(f"{type(self).__name__} does not serve groups that span the outputs. Use solver='auto'.")
        return ProximalNewtonRun(problem, seed, _InnerRuns(self))


class InnerSolver:
    """Lowers the quadratic model of each Newton step."""

    name = ""
    takes_working_set = False  # whether it is given only the features in use and those with the largest gaps
    bounds_curvature = False  # as `QuadraticSolver._bounds_curvature`

    def __init__(self) -> None:
        self.counters: dict[str, int | bool] = {}

    def improve(self, model: Primal, forcing: float, random: np.random.Generator) -> None:
        """Change the model's coefficients, so that about the fraction `forcing` of its gap is left."""
        raise NotImplementedError

    def state(self) -> State:
        return {}

    def load(self, state: State) -> None:
        pass


class _InnerRuns(InnerSolver):
    """Starts a run of any solver on each model."""

    def __init__(self, solver: QuadraticSolver) -> None:
        super().__init__()
        self._solver = solver
        self.bounds_curvature = solver._bounds_curvature()

    def improve(self, model: Primal, forcing: float, random: np.random.Generator) -> None:
        run = self._solver._start_inner(model, int(random.integers(2**62)))
        self.name = run.name
        model.resolution = model.baseline

        def gap() -> float:
            certificate = run.certify()
            return certificate.objective - max(certificate.bound, 0.0)

        run.gap = gap()
        run.goal = forcing * run.gap
        for _ in range(_INNER_ROUNDS):
            run.step()
            if run.solves_in_one_round or self.bounds_curvature:
                break
            if run.due():
                run.gap = gap()
                if run.gap <= run.goal:
                    break
        run.settle()
        for name, value in run.counters.items():
            self.counters[name] = value + self.counters.get(name, 0) if name in _ADDED_COUNTERS else value


def _floored_curvature(problem: Composite, output: int) -> tuple[Tensor, Tensor]:
    """Return each sample's slope, and its weight in the quadratic model."""
    loss = problem.loss
    slopes = loss.slopes(problem.scores)[:, output]
    least = problem.constant.curvature * (_LEAST_IF_SMOOTH if loss.loss.smooth else _LEAST_BEYOND_KINK)
    floor = _LEAST_OF_SLOPE * slopes.abs() + (least if loss.weights is None else least * loss.weights)
    return slopes, torch.maximum(loss.curvature(problem.scores)[:, output], floor)


def _bounding_design(problem: Composite) -> Design:
    loss = problem.loss
    weights = loss.all_weights()
    curvatures = loss.curvature(loss.zeros(loss.size, loss.outputs)).amax(1) / weights
    largest = max([problem.constant.curvature, *curvatures.nan_to_num(0.0).tolist()])
    bound = max(problem.comm.notes(largest))
    return Design.primal(problem.data, bound * weights, problem.fit_intercept, may_shift=False)


class ProximalNewtonRun(LossRun):
    """Proximal Newton under way. It takes several outputs in turn, with the others held fixed."""

    name = "Newton"

    def __init__(self, problem: Composite, seed: int, inner: InnerSolver) -> None:
        super().__init__(problem, seed)
        self._inner = inner
        self.counters = inner.counters
        self._bounding = _bounding_design(problem) if inner.bounds_curvature else None
        if inner.takes_working_set:
            self.certify_every = _CERTIFY_EVERY

    def _features(self) -> Tensor | slice:
        """Return the features that this round moves. They include all that are in use."""
        problem = self.problem
        if not (self._inner.takes_working_set and problem.terms.sparse):
            return slice(None)
        return self._chosen_features(problem.evaluation().gradient, problem.model.width)

    def _mean_score(self, coefficients: Tensor, features: Tensor | slice) -> Tensor | float:
        mean = self.problem.model.mean
        return 0.0 if mean is None else mean[features] @ coefficients

    def _quadratic_model(self, output: int, features: Tensor | slice) -> Primal:
        """Return the weighted least-squares model on `features`, started at the current coefficients."""
        problem = self.problem
        loss = problem.loss
        data = problem.data
        design = self._bounding
        if design is None:
            slopes, curvatures = _floored_curvature(problem, output)
            if isinstance(features, Tensor):
                data = data.alone(data.local.take(features))
            design = Design.primal(data, curvatures, problem.fit_intercept, may_shift=False)
        else:
            slopes = loss.slopes(problem.scores)[:, output]
        assert design.weights is not None
        scores = problem.scores[:, output]
        terms = problem.terms[output :: loss.outputs][features]
        model = Primal(design, scores - (slopes / design.weights).nan_to_num(0.0), terms)
        coefficients = problem.parameters[:-1, output][features].contiguous()
        intercept = problem.parameters[-1, output]
        model.start_at(Answer(coefficients, intercept), scores - (intercept - self._mean_score(coefficients, features)))
        return model

    def _step(self, output: int) -> float:
        """Take a Newton step in one output, and return the objective's predicted decrease."""
        problem = self.problem
        features = self._features()
        model = self._quadratic_model(output, features)
        self._inner.improve(model, self.forcing(), self.random())
        answer = model.answer()
        proposal = problem.parameters.clone()
        proposal[:-1, output][features] = answer.coefficients
        proposal[-1, output] = answer.intercept + self._mean_score(answer.coefficients, features)
        return self.search(proposal)[0]

    def round(self) -> None:
        problem = self.problem
        before = problem.parameters
        fall = sum(self._step(output) for output in range(problem.loss.outputs))
        self.name = f"Newton with {self._inner.name}"
        if problem.loss.coupled and problem.terms.is_quadratic:
            # The loss ignores a shift common to all classes, so single classes would take very long to undo one.
            problem.move(problem.comm.agree(problem.parameters - problem.parameters.mean(1, keepdim=True))[0])
        problem.tighten(fall, self.goal)
        if self._inner.takes_working_set:
            self.stalled = torch.equal(before, problem.parameters)
            known = problem.evaluation()
            self.expect(whole_block(problem, known), fall)
            if fall <= NOISE * (known.value - problem.floor) or math.isnan(self._estimated_gap):
                self._estimated_gap = 0.0  # no more can be gained, so a certificate is due

    def state(self, portable: bool) -> State:
        return super().state(portable) | self._inner.state()

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self._inner.load(state)
