"""Proximal Newton: each round turns a smooth loss into weighted least squares, which another solver improves."""

import torch

from .._problems.forms.composite import Composite
from .._problems.forms.primal import Primal
from .._problems.operators.design import Design
from .._problems.problem import Answer
from ._cg.conjugate_gradients import ConjugateRun
from ._duhl.duhl import DuHL
from ._on_loss import CompositeRun
from ._run import Solver
from ._working_set.working_set import GramRun, WorkingSet

_INNER_ROUNDS = 200


class LeastSquaresRun(CompositeRun):
    """With several outputs it takes them in turn, holding the others still."""

    name = "Newton"

    def __init__(self, problem: Composite, seed: int, inner: Solver) -> None:
        super().__init__(problem, seed)
        self.inner, self._bounding = inner, None
        if isinstance(inner, DuHL) and inner.subproblem == "direct":  # one quadratic for all rounds, so columns stay
            loss, zeros = problem.loss, problem.loss.zeros(problem.loss.size, problem.loss.outputs)
            weights = zeros[:, 0] + 1 if loss.weights is None else loss.weights
            largest = (loss.curvature(zeros).amax(1) / weights).nan_to_num(0.0).tolist()
            bound = max(problem.comm.notes(max([problem.constant.curvature, *largest])))
            self._bounding = Design.primal(problem.data, bound * weights, problem.fit_intercept, may_shift=False)
        groups = problem.terms.groups
        if problem.loss.outputs > 1 and groups is not None and bool(groups[0] == groups[1]):
            raise ValueError(f"{type(inner).__name__} does not serve groups that span the outputs. Use solver='auto'.")
        if not isinstance(inner, WorkingSet) and not problem.data.mapped:
            _ = problem.data.local.columns  # now, so that a resumed run sums in the same order from its first round

    def _improve(self, subproblem: Primal) -> None:
        run = self.inner._start(subproblem, int(self.random().integers(2**62)))
        self.name, subproblem.resolution = f"Newton with {run.name}", subproblem.baseline
        objective, bound, *_ = run.certify()
        run.gap = objective - max(bound, 0.0)
        run.goal = self.forcing() * run.gap
        single = isinstance(run, GramRun) or (isinstance(run, ConjugateRun) and run.always_due) or bool(self._bounding)
        for _ in range(1 if single else _INNER_ROUNDS):
            run.step()
            if not single and run.due():
                objective, bound, *_ = run.certify()
                run.gap = objective - max(bound, 0.0)
                if run.gap <= run.goal:
                    break
        run.settle()
        for name, value in run.counters.items():
            self.counters[name] = value + self.counters.get(name, 0) * name.startswith(("bytes", "steps"))

    def round(self) -> None:
        problem, loss, fall = self.problem, self.problem.loss, 0.0
        # A huge margin has no curvature to speak of, and would put the target at infinity. Beyond a kink there is
        # none at all, and a little keeps the step within reach.
        least = problem.constant.curvature * (1e-14 if loss.loss.smooth else 1e-2)
        for k in range(loss.outputs):
            slopes, own = loss.slopes(problem.scores)[:, k], problem.parameters[:, k]
            floor = 1e-6 * slopes.abs() + least * (1.0 if loss.weights is None else loss.weights)
            weights = torch.maximum(loss.curvature(problem.scores)[:, k], floor)
            centre = 0.0 if problem.model.mean is None else problem.model.mean @ own[:-1]
            design = self._bounding or Design.primal(problem.data, weights, problem.fit_intercept, may_shift=False)
            terms = (
                problem.terms[torch.arange(k, problem.coefficients.numel(), loss.outputs, device=own.device)]
                if loss.outputs > 1
                else problem.terms
            )
            used = weights if design.weights is None else design.weights
            subproblem = Primal(design, problem.scores[:, k] - (slopes / used).nan_to_num(0.0), terms)
            subproblem.start_at(Answer(own[:-1].contiguous(), own[-1]), problem.scores[:, k] - (own[-1] - centre))
            self._improve(subproblem)
            proposal, (coefficients, intercept, _) = problem.parameters.clone(), subproblem.answer()
            proposal[:-1, k] = coefficients
            proposal[-1, k] = intercept + (0.0 if problem.model.mean is None else problem.model.mean @ coefficients)
            fall += self.search(proposal)
        if loss.coupled and problem.terms.is_quadratic:
            # The loss ignores a shift common to all classes, so single classes would take very long to undo one.
            problem.move(problem.comm.agree(problem.parameters - problem.parameters.mean(1, keepdim=True))[0])
        problem.tighten(fall, self.goal)
