"""What these methods share: the choice of features, the gap that a gradient foretells, and the line search."""

import math

import torch
from torch import Tensor

from .._compute import backend
from .._math.terms import Terms
from .._problems.certificates.penalty_side import penalty_side
from .._problems.forms.composite import Composite
from .._problems.operators.linear_loss import LinearLoss
from .._problems.problem import Certificate
from .._types import State
from ._run import Run

_LOOSEST = 0.03  # the least reduction of an inner problem's gap
_FIRST_FEATURES = 200  # of a working set
_SEARCHES = 30
_MOST_OPTIMISM = 1e4  # beyond it, a goal would be lost in the rounding of float32 products
NOISE = 1e-14  # of an objective, beside its size


class LossRun(Run[Composite]):
    needs_certificate = True

    def __init__(self, problem: Composite, seed: int) -> None:
        super().__init__(problem, seed)
        self.full_precision = problem.coefficients.numel() <= 128 and problem.data.entries <= 20_000
        self.full_precision &= problem.data.shape[0] <= 2000
        self._block: tuple[Tensor, LinearLoss] | None = None
        self._foretold = math.inf  # the gap that the last round expects
        self._optimism = 1.0  # by how much such a forecast has fallen short, since it leaves the intercepts out

    @property
    def inner_goal(self) -> float:
        """The foretold gap at which a round ends."""
        return 0.5 * self.goal / self._optimism

    def certify(self) -> Certificate:
        """At zero, a certificate with unpenalised features would cost a Hessian and prove little."""
        self.problem.thorough = self.rounds > 0 or bool(self.problem.coefficients.any())
        certificate = super().certify()
        gap = certificate.objective - certificate.bound
        if 0 < self._foretold <= self.goal < gap < math.inf:
            self._optimism = min(max(2 * self._optimism, gap / self._foretold), _MOST_OPTIMISM)
        return certificate

    def state(self, portable: bool) -> State:
        return super().state(portable) | {"optimism": self._optimism}

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self._optimism = state.get("optimism", 1.0)

    def forcing(self) -> float:
        """By how much to reduce the inner problem's gap: more as the answer nears, which keeps Newton's rate."""
        if not 0 < self.gap < math.inf:
            return _LOOSEST
        return min(_LOOSEST, max(math.sqrt(self.gap / self.problem.baseline), 0.3 * self.goal / self.gap))

    def foretold_gap(self, terms: Terms, values: Tensor, gradient: Tensor, excess: float) -> float:
        """About what a certificate would show, without its pass. `excess` is the loss above its floor.

        Unpenalised coordinates are left out.
        """
        penalty, explained, conjugates = penalty_side(terms, values, gradient)
        return min(
            abs(penalty + scale * explained + conjugate) + (1 - scale) ** 2 * excess for scale, conjugate in conjugates
        )

    def whole_gap(self, rough: bool = False) -> float:
        """`foretold_gap` for all features. The gradient that it takes is the one that the next round starts from."""
        problem, known = self.problem, self.problem.evaluation(rough)
        gap = self.foretold_gap(
            problem.terms, problem.coefficients, known.gradient[:-1].view(-1), known.value - problem.floor
        )
        return problem.comm.agree_on(gap)[0]

    def restricted(self, features: Tensor) -> LinearLoss:
        """The last round's copy of the columns is let go first, unless it serves again."""
        if self._block is None or not torch.equal(self._block[0], features):
            self._block = None
            self._block = features, self.problem.model.restricted(features)
        return self._block[1]

    def chosen_features(self, gradient: Tensor, most: int) -> Tensor:
        """In rising order: the features in use, and as many again of those with the largest gaps."""
        problem, width = self.problem, len(self.problem.parameters) - 1
        if width <= min(most, 2 * _FIRST_FEATURES) or (width <= most and not problem.terms.sparse):
            return torch.arange(width, device=gradient.device)
        gaps = backend(gradient).gaps(problem.terms, problem.coefficients, gradient[:-1].reshape(-1), problem.baseline)
        (gaps,), used = problem.comm.agree(gaps.view(width, -1).amax(1)), problem.parameters[:-1].any(1)
        count, waiting = int(used.sum()), int(((gaps > 0) & ~used).sum())
        # With few waiting, a few that are about to join come too. With many, the set grows by a large step.
        size = count + min(max(_FIRST_FEATURES, count, waiting // 2), 2 * waiting + count // 8 + 16)
        if count < most:
            gaps.masked_fill_(used, math.inf)
        chosen = gaps.topk(min(size, most, width), sorted=False).indices
        if problem.terms.groups is not None:
            groups = problem.terms.groups.view(width, -1)[:, 0]
            chosen = torch.isin(groups, groups[chosen]).nonzero()[:, 0]
        return chosen.sort().values

    def rows_of(self, features: Tensor) -> tuple[Tensor, Terms]:
        """The rows of the parameters for some features and the intercept, and those features' terms."""
        problem, outputs = self.problem, self.problem.loss.outputs
        rows = torch.cat([features, features.new_tensor([len(problem.parameters) - 1])])
        if len(rows) == len(problem.parameters):
            return rows, problem.terms
        return rows, problem.terms[(features[:, None] * outputs + torch.arange(outputs, device=rows.device)).flatten()]

    def step_length(
        self, scores: Tensor, change: Tensor, value: float, slope: float, penalty_change: float, curvature: float = 0.0
    ) -> float:
        """How much to take of a step that changes the scores by `change`. It takes no pass over the data.

        `value` and `slope` are the loss and its derivative along the step, at its start. The penalty is at most
        length·penalty_change − curvature·length·(1 − length)/2 higher. The search ends near the minimum of that sum.
        """
        loss = self.problem.loss

        def visit(rows: slice, start: Tensor) -> tuple[None, list[Tensor]]:
            reached, slopes = loss.evaluate(torch.add(start, change[rows], alpha=length), rows)
            return None, [reached if rows.start else reached + loss.constant, slopes.mul_(change[rows]).sum()]

        first = slope + penalty_change - curvature / 2
        if not first < 0:  # rounding hides the descent
            return 1.0 if first <= NOISE * abs(value) else 0.0
        low, high, length = (0.0, first), (math.inf, math.nan), 1.0
        for search in range(_SEARCHES):
            reached, there = map(float, self.problem.model.sweep(visit, scores)[2])
            rise = reached - value + length * penalty_change - curvature * length * (1 - length) / 2
            rise, there = self.problem.comm.agree_on(rise, there + penalty_change + curvature * (length - 0.5))
            falls = rise <= 1e-3 * length * first + NOISE * abs(value)
            if falls and (abs(there) <= -0.3 * first or (length == 1 and there <= -0.6 * first) or search > 8):
                return length
            low, high = ((length, there), high) if falls and there < 0 else (low, (length, there))
            share = low[1] / (low[1] - high[1]) if math.isfinite(high[1]) and high[1] > 0 else 0.0  # the secant's root
            length = low[0] + (high[0] - low[0]) * min(max(share, 0.1), 0.9)
        return low[0]

    def search(self, proposal: Tensor, change: Tensor | None = None) -> float:
        """Move towards proposed parameters, whose scores differ by `change`. Returns the fall that was promised."""
        problem = self.problem
        (proposal,), known = problem.comm.agree(proposal), problem.evaluation()
        step = proposal - problem.parameters
        change = problem.model.scores(step) if change is None else change
        slope, rise = problem.comm.agree_on(
            float(known.gradient.flatten() @ step.flatten()),
            float(problem.terms.rise(problem.coefficients, proposal[:-1].reshape(-1))),
        )
        length = self.step_length(known.scores, change, known.value, slope, rise)
        problem.move(torch.lerp(problem.parameters, proposal, length), torch.add(known.scores, change, alpha=length))
        return -slope - rise
