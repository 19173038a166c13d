"""Proximal Newton: each round turns a smooth loss into weighted least squares, which another solver improves.

With scores z, slopes g and curvatures h, a round minimises Σ h·(x·w + b − (z − g/h))²/2 + penalty(w), and then searches
along the step.
"""

from __future__ import annotations

from typing import Any, ClassVar

import torch
from torch import Tensor

from .._problems.forms.composite import Composite
from .._problems.forms.primal import Primal
from .._problems.objective import Objective
from .._problems.operators.design import Design
from .._problems.problem import Answer
from ._method import Form, Solver
from ._on_loss import LossRun
from ._run import Run

_INNER_ROUNDS = 200
# The least curvature of a sample. A huge margin has none to speak of, and would put the target at infinity.
_LEAST_OF_SLOPE = 1e-6
_LEAST_IF_SMOOTH = 1e-14  # of a typical sample's
_LEAST_BEYOND_KINK = 1e-2  # there it is none at all, and a little keeps the step within reach
_ADDED_COUNTERS = ("bytes_copied", "bytes_refreshed", "bytes_certified", "steps")  # the others are settings


class QuadraticSolver(Solver):
    """One for least squares and for duals. On another loss it is given each round's quadratic model."""

    _reads_columns: ClassVar[bool] = True  # whether every round does

    def _bounds_curvature(self) -> bool:
        """Whether all rounds share one quadratic, made from the loss's largest curvature."""
        return False

    def _prefers_dual(self, objective: Objective) -> bool:
        """For a loss other than least squares."""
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
        return ProximalNewtonRun(problem, seed, self)


def floored_curvature(problem: Composite, output: int) -> tuple[Tensor, Tensor]:
    """Each sample's slope, and its weight in the quadratic model."""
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
    """With several outputs it takes them in turn, holding the others still."""

    name = "Newton"

    def __init__(self, problem: Composite, seed: int, inner: QuadraticSolver) -> None:
        super().__init__(problem, seed)
        self.inner = inner
        self._bounding = _bounding_design(problem) if inner._bounds_curvature() else None
        groups = problem.terms.groups
        if problem.loss.outputs > 1 and groups is not None and bool(groups[0] == groups[1]):
            raise ValueError(f"{type(inner).__name__} does not serve groups that span the outputs. Use solver='auto'.")
        if inner._reads_columns and not problem.data.mapped:
            problem.data.local.by_columns()  # now, so that a resumed run sums in the same order from its first round

    def _subproblem(self, output: int) -> Primal:
        problem = self.problem
        loss = self.problem.loss
        scores = problem.scores[:, output]
        design = self._bounding
        if design is None:
            slopes, curvatures = floored_curvature(problem, output)
            design = Design.primal(problem.data, curvatures, problem.fit_intercept, may_shift=False)
        else:
            slopes = loss.slopes(problem.scores)[:, output]
        assert design.weights is not None
        terms = problem.terms
        if loss.outputs > 1:
            terms = terms[torch.arange(output, problem.coefficients.numel(), loss.outputs, device=scores.device)]
        subproblem = Primal(design, scores - (slopes / design.weights).nan_to_num(0.0), terms)
        coefficients = problem.parameters[:-1, output].contiguous()
        intercept = problem.parameters[-1, output]
        subproblem.start_at(Answer(coefficients, intercept), scores - (intercept - self._mean_score(coefficients)))
        return subproblem

    def _mean_score(self, coefficients: Tensor) -> Tensor | float:
        mean = self.problem.model.mean
        return 0.0 if mean is None else mean @ coefficients

    def _improve(self, subproblem: Primal) -> None:
        run = self.inner._start(subproblem, int(self.random().integers(2**62)))
        self.name = f"Newton with {run.name}"
        subproblem.resolution = subproblem.baseline

        def gap() -> float:
            certificate = run.certify()
            return certificate.objective - max(certificate.bound, 0.0)

        run.gap = gap()
        run.goal = self.forcing() * run.gap
        for _ in range(_INNER_ROUNDS):
            run.step()
            if run.solves_in_one_round or self._bounding is not None:
                break
            if run.due():
                run.gap = gap()
                if run.gap <= run.goal:
                    break
        run.settle()
        for name, value in run.counters.items():
            self.counters[name] = value + self.counters.get(name, 0) if name in _ADDED_COUNTERS else value

    def round(self) -> None:
        problem = self.problem
        fall = 0.0
        for output in range(problem.loss.outputs):
            subproblem = self._subproblem(output)
            self._improve(subproblem)
            answer = subproblem.answer()
            proposal = problem.parameters.clone()
            proposal[:-1, output] = answer.coefficients
            proposal[-1, output] = answer.intercept + self._mean_score(answer.coefficients)
            fall += self.search(proposal)
        if problem.loss.coupled and problem.terms.is_quadratic:
            # The loss ignores a shift common to all classes, so single classes would take very long to undo one.
            problem.move(problem.comm.agree(problem.parameters - problem.parameters.mean(1, keepdim=True))[0])
        problem.tighten(fall, self.goal)
