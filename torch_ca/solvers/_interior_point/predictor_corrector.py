"""Mehrotra's predictor-corrector method (1992), on the normal equations.

With D the barriers' curvature, u their duals and ρ their pull, as in `barriers.py`, a step in the parameters solves

    (XᵀD·X + D_penalty + l2)·Δw = Xᵀ(u + D·ρ) + (u + D·ρ)_penalty − l2·w.

One factorisation serves two solves. The predictor aims at μ = 0. How far it gets sets the corrector's μ.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._math.cholesky import LEAST_DAMPING, factorise, substitute
from ..._math.terms import L2
from ..._problems.forms.composite import Composite
from ..._problems.given_slopes import GivenSlopes
from ..._problems.operators.hessian import gram
from ..._problems.problem import Certificate
from ..._types import State
from .._on_loss import is_tiny
from .._run import Run
from .barriers import Barrier, Iterate, loss_barrier, penalty_barriers

_TO_BOUNDARY = 0.99  # the fraction of the longest feasible step that is taken
_CENTRING_POWER = 3  # the power in Mehrotra's heuristic for μ
_SHORTEST_STEP = 1e-6  # one that is shorter shows that rounding has taken over
_SMALLEST_GAP = 1e-17  # at this fraction of the baseline, the slacks lie below the duals' last digit
_CERTIFY_EVERY = 8  # rounds between certificates, which until the end serve only the history and the callback
_WORTH_CERTIFYING = 3  # Σ slack × multiplier overstates the gap by about this factor


class _Direction(NamedTuple):
    parameters: Tensor
    scores: Tensor
    barriers: list[Iterate]
    longest: float  # up to 1 / _TO_BOUNDARY
    products: list[float]  # Σ slack × multiplier along it, as a quadratic's coefficients

    def gap_at(self, length: float) -> float:
        constant, linear, square = self.products
        return constant + length * (linear + length * square)


class InteriorPointRun(Run[Composite]):
    """The method under way. Its iterates need not descend, so the problem's point is the best one evaluated."""

    name = "interior point"
    limit = 300

    def __init__(self, problem: Composite, seed: int) -> None:
        super().__init__(problem, seed)
        terms = problem.loss.dual_terms(1.0)
        if terms is None or terms.entropy or problem.loss.outputs > 1:
            raise ValueError(
                "InteriorPoint needs one output, and a loss made of straight and quadratic pieces, such as Hinge, "
                f"Quantile or EpsilonInsensitive. Use solver='auto' for {problem.loss.loss!r}."
            )
        self.full_precision = is_tiny(problem)
        self._parameters = problem.parameters.clone()
        self._scores = problem.scores.double().clone()
        self._slopes = GivenSlopes(problem.loss)
        self._candidate = problem.with_loss(self._slopes)
        self._curvature = problem.constant.curvature * problem.scatter.where(problem.scatter > 0, 1.0)
        self._least: float | None = None  # the objective at the problem's point, once there is an iterate to compare
        self._is_settled = True
        self._estimated_gap = math.inf

        mu = problem.baseline / problem.data.shape[0]  # the starting gap for each sample
        (epsilons,) = problem.comm.sum_numbers(float(terms.sparse))  # a rank with no rows cannot tell
        self._of_loss = loss_barrier(terms, self._scores[:, 0], mu, has_kink=epsilons > 0)
        self._of_penalty = penalty_barriers(problem.terms, self._coefficients, mu, self._curvature)
        self._barriers: list[Barrier] = [self._of_loss, *self._of_penalty]
        (own,) = problem.comm.sum_numbers(float(self._of_loss.constraints))
        self._constraints = max(1.0, own + sum(float(barrier.constraints) for barrier in self._of_penalty))
        self._pinned = (~problem.terms.movable).expand(problem.model.width).nonzero()[:, 0]
        self._agree()

    @property
    def _coefficients(self) -> Tensor:
        return self._parameters[:-1, 0]

    def _agree(self) -> None:
        """Give all ranks the same bits of the penalty's barriers, which each keeps, so that they cannot drift apart."""
        for barrier in self._of_penalty:
            barrier.point = Iterate(*self.problem.comm.agree(*barrier.point))

    def _factor(self) -> Tensor:
        self._of_loss.linearise(self._scores[:, 0])
        rows = torch.arange(len(self._scores), device=self._scores.device)
        matrix = gram(self.problem.model, rows, self._of_loss.curvature)
        of_coefficients = matrix[:-1, :-1]
        of_coefficients.diagonal().add_(self.problem.terms.fields[L2])
        for barrier in self._of_penalty:
            barrier.linearise(self._coefficients)
            barrier.add_curvature(of_coefficients)
        if len(self._pinned):
            matrix.index_fill_(0, self._pinned, 0.0).index_fill_(1, self._pinned, 0.0)
        return factorise(matrix, LEAST_DAMPING)

    def _direction(self, factor: Tensor, mu: float, predicted: Sequence[Iterate | None]) -> _Direction:
        problem = self.problem
        pulls = [barrier.pull(mu, step) for barrier, step in zip(self._barriers, predicted, strict=True)]
        forces = self._of_loss.force_after(pulls[0])[:, None]
        rhs = problem.model.sweep(lambda rows, _: (forces[rows], []), self._scores).correlations
        rhs[:-1, 0] -= problem.terms.fields[L2] * self._coefficients
        for barrier, pull in zip(self._of_penalty, pulls[1:], strict=True):
            rhs[:-1, 0] += barrier.force_after(pull)
        (parameters,) = problem.comm.agree(substitute(factor, rhs.index_fill_(0, self._pinned, 0.0)))
        scores = problem.model.scores(parameters)

        steps = [self._of_loss.step(pulls[0], scores[:, 0])]
        figures = problem.comm.gather(self._of_loss.figures(steps[0])[None], [1] * problem.comm.size)
        for barrier, pull in zip(self._of_penalty, pulls[1:], strict=True):
            steps.append(barrier.step(pull, parameters[:-1, 0]))
            figures.append(barrier.figures(steps[-1])[None])
        table = torch.cat(figures).cpu().numpy()
        steepest, *products = problem.comm.agree_on(float(table[:, 0].max()), *table[:, 1:].sum(0).tolist())
        return _Direction(parameters, scores, steps, 1 / max(steepest, _TO_BOUNDARY), products)

    def round(self) -> None:
        if self.stalled:
            return
        factor = self._factor()
        predictor = self._direction(factor, 0.0, [None] * len(self._barriers))
        gap = predictor.gap_at(0.0)
        reduction = max(0.0, predictor.gap_at(min(1.0, predictor.longest))) / gap if gap > 0 else 0.0
        mu = min(1.0, reduction) ** _CENTRING_POWER * gap / self._constraints
        direction = self._direction(factor, mu, predictor.barriers)

        length = _TO_BOUNDARY * direction.longest
        self._estimated_gap = direction.gap_at(length)
        if not length > _SHORTEST_STEP:
            self.stalled = True
            return
        self.stalled = self._estimated_gap < _SMALLEST_GAP * self.problem.baseline
        self._parameters.add_(direction.parameters, alpha=length)
        self._scores.add_(direction.scores, alpha=length)
        for barrier, step in zip(self._barriers, direction.barriers, strict=True):
            barrier.advance(step, length)
        self._agree()
        self._is_settled = False

    def due(self) -> bool:
        """Ask for a certificate in every round near the goal, since near full precision rounding spoils the duals."""
        wanted = max(self.goal, self.problem.resolution)
        return self._estimated_gap <= _WORTH_CERTIFYING * wanted or self.rounds % _CERTIFY_EVERY == 0

    def _snapped(self) -> Tensor:
        """Return the parameters, with each moved to any kink or bound where a proximal step would put it."""
        terms = self.problem.terms
        coefficients = self._coefficients
        if terms.is_unconstrained:
            return self._parameters.clone()
        curvature = self._curvature if terms.groups is None else terms.group_sums(self._curvature)
        descent = terms.fields[L2] * coefficients - sum(barrier.force for barrier in self._of_penalty)
        stepped = terms.prox(curvature * coefficients + descent, curvature)
        parameters = self._parameters.clone()
        parameters[:-1, 0] = torch.where(terms.interior(stepped), terms.clip(coefficients), stepped)
        return self.problem.comm.agree(parameters)[0]

    def _objective_of(self, problem: Composite) -> float:
        loss = float(problem.comm.total(problem.loss.value(problem.scores)))
        return problem.comm.agree_on(loss + problem.penalty(problem.parameters))[0]

    def settle(self) -> None:
        if self._is_settled:
            return
        if self._least is None:
            self._least = self._objective_of(self.problem)
        self._candidate.move(self._snapped())
        objective = self._objective_of(self._candidate)
        if objective <= self._least:
            self._least = objective
            self.problem.move(self._candidate.parameters, self._candidate.scores)
        self._is_settled = True

    def certify(self) -> Certificate:
        """Certify the best point so far. Once the method has taken a step, the dual point is its own."""
        self.settle()
        if self._least is None:
            return super().certify()
        self._of_loss.linearise(self._scores[:, 0])
        self._slopes.give(-self._of_loss.force, self._of_loss.curvature)
        own = self._candidate.certify()
        bound, rounding = self.problem.comm.agree_on(own.bound, own.rounding)
        return Certificate(self._least, bound, rounding, own.doubt)

    def state(self, portable: bool) -> State:
        def of_samples(values: Tensor) -> Tensor:
            by_rows = values.movedim(-1, 0).contiguous()
            return (self.problem.data.gather_rows(by_rows) if portable else by_rows).to("cpu", copy=True)

        return super().state(portable) | {
            "stalled": self.stalled,
            "parameters": self._parameters.to("cpu", copy=True),
            "samples": [of_samples(part) for part in (self._scores[:, 0], *self._of_loss.point)],
            "penalty": [[part.to("cpu", copy=True) for part in barrier.point] for barrier in self._of_penalty],
        }

    def load(self, state: State, portable: bool) -> None:
        device = self._scores.device

        def own(values: Tensor) -> Tensor:
            by_rows = self.problem.data.local_rows(values) if portable else values
            return by_rows.to(device, copy=True).movedim(0, -1).contiguous()

        super().load(state, portable)
        self._least = None
        self._is_settled = self.rounds == 0
        self.stalled = state["stalled"]
        self._parameters = state["parameters"].to(device, copy=True)
        scores, *point = map(own, state["samples"])
        self._scores = scores[:, None]
        self._of_loss.point = Iterate(*point)
        for barrier, parts in zip(self._of_penalty, state["penalty"], strict=True):
            barrier.point = Iterate(*(part.to(device, copy=True) for part in parts))
