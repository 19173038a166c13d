"""Newton's method for an L2 penalty, with conjugate gradients for each step."""

import math

import torch

from ..._math.terms import L2
from ..._problems.forms.block import whole_block
from ..._problems.forms.composite import Composite
from ..._problems.forms.separate import SeparateLosses
from ..._problems.samples import ALL
from ..._types import State
from .._newton.steps import FIRST_DAMPING, LEAST_IN_USE, adapted
from .._on_loss import LOOSEST, LossRun
from .hessian_preconditioners import BlockDiagonal, Spectrum, for_each_output
from .newton_system import HessianProducts, solve_each, solve_one

_LONG_MESSAGE = 8192  # from this many words, a message's length matters as well as its latency
_MOST_CONDITION = 1e6  # up to this condition number, a product may be rounded to float32
_ROUND_PRODUCTS = 5  # products' worth of time for the rest of a round: its gradient, preconditioner and line search
_MARGIN = 0.5  # a factor on a step's goal, to allow for what the loss's third derivative adds to the gradient
_STILL_TO_FALL = 0.1  # a Newton step typically leaves this fraction of its predicted decrease
_CERTIFY_EVERY = 8  # rounds, unless the estimated gap asks for a certificate sooner


class NewtonCGRun(LossRun):
    name = "Newton with conjugate gradients"

    def __init__(self, problem: Composite, seed: int, spectrum: Spectrum | None = None) -> None:
        """Start the run. Many outputs may be preconditioned by the `spectrum` of the features' Gram matrix."""
        super().__init__(problem, seed)
        self._spectrum = spectrum
        self._damping = FIRST_DAMPING
        self.counters["products"] = 0
        if self._many is None:
            self.certify_every = _CERTIFY_EVERY
            self._message_dtype = _message_dtype(problem)

    @property
    def iterations(self) -> int:
        return self.counters["products"] + _ROUND_PRODUCTS * self.rounds

    def _forcing_for(self, promised: float) -> float:
        """Solve more closely as the promised fall shrinks, which keeps Newton's rate (Eisenstat and Walker, 1996)."""
        return min(LOOSEST, math.sqrt(max(promised, 0.0) / self.problem.baseline))

    def _round_of_each(self, problem: SeparateLosses) -> None:
        curvature = problem.loss.curvature(problem.scores)
        hessian = HessianProducts(problem, curvature, torch.float64)
        solved = solve_each(problem, hessian, for_each_output(problem, curvature, self._spectrum), self.forcing())
        self.counters["products"] += solved.products
        problem.search(solved.step)

    def round(self) -> None:
        problem = self.problem
        if isinstance(problem, SeparateLosses):
            return self._round_of_each(problem)
        damping = problem.constant.damping(self._damping) if self._damping > LEAST_IN_USE else None
        curvature = problem.loss.damped_curvature(problem.scores, ALL, damping)
        preconditioner = BlockDiagonal(problem, curvature.mean(1), self._message_dtype)
        hessian = HessianProducts(problem, curvature, self._message_dtype)
        solved = solve_one(problem, hessian, preconditioner, self._forcing_for, _MARGIN * self.inner_goal)
        self.counters["products"] += solved.products
        fall, length = self.search(problem.parameters + solved.step, may_extend=True)
        self._damping = adapted(self._damping, length)
        if problem.tighten(fall, self.goal):
            self._estimated_gap = math.inf  # the next step is on another loss
            return
        self.expect(whole_block(problem, problem.evaluation()), _STILL_TO_FALL * fall)

    def state(self, portable: bool) -> State:
        return super().state(portable) | {"damping": self._damping}

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self._damping = state.get("damping", FIRST_DAMPING)


def _message_dtype(problem: Composite) -> torch.dtype:
    """Rounding a product errs in the step by about ε·√condition, and trace over penalty bounds the condition.

    So float32 often serves, at half the bytes. Gradients and certificates stay in float64.
    """
    if problem.comm.size == 1 or problem.space.width * problem.loss.outputs < _LONG_MESSAGE:
        return torch.float64
    (trace,) = problem.space.total(problem.constant.curvature * float(problem.scatter.sum()))
    return torch.float32 if trace <= _MOST_CONDITION * problem.whole_terms.fields[L2].min() else torch.float64
