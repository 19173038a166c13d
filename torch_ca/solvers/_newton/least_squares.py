"""Proximal Newton: each round turns a smooth loss into weighted least squares, which another solver improves."""

import torch

from ..._problems.design import Design
from ..._problems.primal import Primal
from ..._problems.problem import Answer
from ..._problems.smooth import Smooth
from .._linear.conjugate import Cholesky, ConjugateRun
from .._run import Solver
from .._working_set.rounds import GramRun, WorkingSet
from .rounds import NewtonRun

_INNER_ROUNDS = 200


class LeastSquaresRun(NewtonRun):
    """With several outputs it takes them in turn, holding the others still."""

    name = "Newton"

    def __init__(self, problem: Smooth, seed: int, inner: Solver) -> None:
        super().__init__(problem, seed)
        self.inner = inner
        if not isinstance(inner, Cholesky | WorkingSet) and not problem.data.mapped:
            _ = problem.data.local.columns  # now, so that a resumed run sums in the same order from its first round

    def _improve(self, subproblem: Primal) -> None:
        run = self.inner._start(subproblem, int(self.random().integers(2**62)))
        self.name = f"Newton with {run.name}"
        objective, bound = run.certify()
        run.gap = objective - bound
        run.goal = self.forcing() * run.gap
        single = isinstance(run, GramRun) or (isinstance(run, ConjugateRun) and run.always_due)
        for _ in range(1 if single else _INNER_ROUNDS):
            run.step()
            if not single and run.due():
                objective, bound = run.certify()
                run.gap = objective - bound
                if run.gap <= run.goal:
                    break
        run.settle()
        for name, value in run.counters.items():
            self.counters[name] = value + self.counters.get(name, 0) * name.startswith(("bytes", "steps"))

    def round(self) -> None:
        problem = self.problem
        for k in range(problem.loss.outputs):
            if k:
                problem.slopes, problem.curvatures = problem.loss.derivatives(problem.scores)
            slopes, scores = problem.slopes[:, k], problem.scores[:, k]
            # Huge margins have no curvature to speak of, and would put the target at infinity.
            weights = torch.maximum(problem.curvatures[:, k], 1e-6 * slopes.abs() + 1e-14 * problem.loss.costs)
            design = Design.primal(problem.data, weights, problem.fit_intercept, may_shift=False)
            subproblem = Primal(design, scores - (slopes / weights).nan_to_num(0.0), problem.terms)
            subproblem.start_at(Answer(problem.coefficients[k], problem.intercept[k]), scores - problem.intercept[k])
            self._improve(subproblem)
            coefficients, intercept = problem.coefficients.clone(), problem.intercept.clone()
            coefficients[k], intercept[k], _ = subproblem.answer()
            change = torch.zeros_like(problem.scores)
            shift = intercept[k] - problem.intercept[k]
            change[:, k] = problem.data.times(coefficients[k] - problem.coefficients[k]) + shift
            self.search(coefficients, intercept, change)
        if problem.loss.outputs > 1 and not problem.terms.sparse:
            # The loss ignores a shift common to all classes, so single classes would take very long to undo one.
            problem.coefficients -= problem.coefficients.mean(0)
            problem.scores = problem.scores_of(problem.coefficients, problem.intercept)
            problem.certify()
