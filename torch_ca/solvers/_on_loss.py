"""What the methods on a loss share: the choice of features, an estimate of the gap, and the line search."""

import math

import torch
from torch import Tensor

from .._compute import backend, numbers
from .._problems.certificates.penalty_side import penalty_side
from .._problems.forms.block import Block, block_of, whole_block
from .._problems.forms.composite import Composite
from .._problems.operators.linear_loss import Evaluation
from .._problems.problem import Certificate
from .._types import State
from ._run import Run

LOOSEST = 0.03  # the least reduction of an inner problem's gap
_FIRST_FEATURES = 200  # the size of the first working set
_FEW_MORE = 16  # features that join a working set although they do not yet want to move
# Up to these sizes, full precision costs next to nothing.
_TINY_PARAMETERS = 128
TINY_ENTRIES = 20_000  # so sweeps of the dual, which would not reach it, are not offered there
_TINY_SAMPLES = 2000
_SEARCHES = 30
_EXACT_SEARCHES = 8  # after this many trials, any length that makes the objective fall is taken
_SUFFICIENT = 1e-3  # Armijo's constant: the fraction of the predicted decrease that a step must achieve
# A search stops where the slope is within these fractions of the first: at any length, and at the full step.
_FLAT = 0.3
_FLAT_AT_FULL_STEP = 0.6
# Where samples are being separated, curvature fades along a step, and the minimum lies well beyond it.
_STEEP = 0.15  # a longer step is tried while the slope keeps this fraction of the first
_EXTENSION = 1.7  # the factor on the length at each such try
_LONGEST = 8
_FAR_FROM_GOAL = 3  # a step may be extended only if its predicted decrease is this many times the goal
_HOPELESS = 0.5  # a first gap above this fraction of the baseline proves hardly more than the loss's floor does
_MOST_OPTIMISM = 1e4  # beyond it, a goal would be lost in the rounding of float32 products
NOISE = 1e-14  # the relative rounding error of an objective
LEAST_ROUNDED = 0.03
_PAST_GOAL = 0.3  # an inner problem is solved no further than to this fraction of the goal
# A gap within this many times the goal closes in the passes that correcting the dual point would take.
_WORTH_CORRECTING = 5
_OFF_THE_ENDS = 0.1  # a trial keeps this fraction of the bracket from either end, or it would hardly shrink it


def is_tiny(problem: Composite) -> bool:
    samples, features = problem.data.shape
    has_few_parameters = features * problem.loss.outputs <= _TINY_PARAMETERS
    return has_few_parameters and problem.data.entries <= TINY_ENTRIES and samples <= _TINY_SAMPLES


class LossRun(Run[Composite]):
    needs_certificate = True
    certify_every = 1  # rounds, unless the estimated gap asks for a certificate sooner

    def __init__(self, problem: Composite, seed: int) -> None:
        super().__init__(problem, seed)
        self.full_precision = is_tiny(problem)
        self._block: Block | None = None
        self._estimated_gap = math.inf  # the gap that the last round expects
        self._optimism = 1.0  # by how much such a forecast has fallen short, since it leaves the intercepts out

    @property
    def inner_goal(self) -> float:
        """The estimated gap at which a round ends."""
        return 0.5 * self.goal / self._optimism

    def certify(self) -> Certificate:
        """Certify the point. At zero, skip the Hessian that unpenalised features need, as it would prove little."""
        problem = self.problem
        loss = problem.loss.loss
        problem.thorough = self.rounds > 0 or bool(problem.coefficients.any())
        if not self.rounds and problem.fit_intercept:  # the constant model's slopes are balanced: one pass serves
            problem.evaluation()
        if not problem.thorough and loss.smooth and loss._trusted and self.whole_gap() > _HOPELESS * problem.baseline:
            return self._unproved()
        certificate = super().certify()
        gap = certificate.objective - certificate.bound
        if 0 < self._estimated_gap <= self.goal < gap < math.inf:
            self._optimism = min(max(2 * self._optimism, gap / self._estimated_gap), _MOST_OPTIMISM)
        return certificate

    def _unproved(self, float32: bool = False) -> Certificate:
        """Return the objective with no lower bound, which takes no further pass."""
        problem = self.problem
        (penalty,) = problem.space.total(problem.penalty(problem.parameters))
        (problem.objective,) = problem.comm.agree_on(problem.evaluation(float32).value + penalty)
        return Certificate(problem.objective, -math.inf)

    def due(self) -> bool:
        return self._estimated_gap <= self.goal or self.rounds % self.certify_every == 0

    def state(self, portable: bool) -> State:
        return super().state(portable) | {"optimism": self._optimism}

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        self._optimism = state.get("optimism", 1.0)

    def forcing(self) -> float:
        """Return the fraction of an inner problem's gap to leave. It shrinks near the end, to keep Newton's rate."""
        if not 0 < self.gap < math.inf:
            return LOOSEST
        return min(LOOSEST, max(math.sqrt(self.gap / self.problem.baseline), _PAST_GOAL * self.goal / self.gap))

    def estimate_gap(self, block: Block) -> float:
        """Estimate what a certificate would show, without its pass. Unpenalised coordinates are left out."""
        values = block.parameters[:-1].reshape(-1)
        gradient = block.known.gradient[:-1].reshape(-1)
        side = penalty_side(block.terms, values, gradient, block.model.space)
        gap = side.estimated_gap(block.known.value - self.problem.floor)
        return gap if block.model.space.is_split else self.problem.comm.agree_on(gap)[0]

    def expect(self, block: Block, still_to_fall: float, may_correct: bool = True) -> None:
        """Estimate the gap at a block's point. `still_to_fall` stands in for unpenalised and heavy coordinates."""
        self._estimated_gap = self.estimate_gap(block)
        # Near kinks, steps can be tiny far from the stand-in's minimum, and a round that ended there would narrow it.
        may_correct &= block.is_whole and self.problem.loss.loss.smooth
        if block.terms.free_count(block.parameters[:-1].numel()):
            self._estimated_gap = max(self._estimated_gap, still_to_fall)
        elif may_correct and still_to_fall <= self.goal < self._estimated_gap / _WORTH_CORRECTING:
            corrected = self.problem.gap_if_corrected(block.parameters, block.known.gradient, block.known.value)
            self._estimated_gap = min(self._estimated_gap, corrected + still_to_fall)

    def whole_gap(self, float32: bool = False) -> float:
        """Estimate the gap over all features. The gradient that this takes also starts the next round."""
        return self.estimate_gap(whole_block(self.problem, self.problem.evaluation(float32)))

    def _chosen_features(self, gradient: Tensor, most: int) -> Tensor:
        """Return owned features in rising order: those in use, and about as many again with the largest gaps."""
        problem = self.problem
        space = self.problem.space
        width = self.problem.model.width
        gaps = backend(gradient).gaps(problem.terms, problem.coefficients, gradient[:-1].reshape(-1), problem.baseline)
        gaps = space.agree(gaps.view(width, -1).amax(1))
        used = problem.parameters[:-1].any(1)
        own_count = int(used.sum())
        own_waiting = int(((gaps > 0) & ~used).sum())
        count, waiting = map(int, space.sum(gaps.new_tensor([own_count, own_waiting]))[0].tolist())
        # With few waiting, a few that are about to join come too. With many, the set grows by a large step.
        joining = min(max(_FIRST_FEATURES, count, waiting // 2), 2 * waiting + count // 8 + _FEW_MORE)
        if space.is_split:  # each owner's share follows its waiting features
            joining = math.ceil(joining * (own_waiting + _FEW_MORE) / (waiting + _FEW_MORE * problem.comm.size))
        if count < most:
            gaps.masked_fill_(used, math.inf)
        chosen = gaps.topk(min(own_count + joining, most, width), sorted=False).indices
        if problem.terms.groups is not None:
            groups = problem.terms.groups.view(width, -1)[:, 0]
            chosen = torch.isin(groups, groups[chosen]).nonzero()[:, 0]
        return chosen.sort().values

    def working_set(self, known: Evaluation, most: int) -> Block:
        """Choose the block for this round, with at most `most` features."""
        problem = self.problem
        width = self.problem.space.width
        if width <= most and (width <= 2 * _FIRST_FEATURES or not problem.terms.sparse):
            return whole_block(problem, known)
        self._block = block_of(problem, known, self._chosen_features(known.gradient, most), self._block)
        return self._block

    def step_length(
        self,
        known: Evaluation,
        change: Tensor,
        slope: float,
        penalty_change: float,
        curvature: float,
        *,
        may_extend: bool = False,
    ) -> float:
        """Return how much to take of a step that changes the scores by `change`. It takes no pass over the data.

        `slope` is the loss's derivative along the step, at its start. The penalty is at most
        length·penalty_change − curvature·length·(1 − length)/2 higher. The search ends near the minimum of that sum.
        With `may_extend`, which needs a quadratic penalty, it may end beyond the full step.
        """
        loss = self.problem.loss
        scores = known.scores
        value = known.value

        def visit(rows: slice, start: Tensor) -> tuple[None, list[Tensor]]:
            reached, slopes = loss.evaluate(torch.add(start, change[rows], alpha=length), rows)
            return None, [reached if rows.start else reached + loss.constant, slopes.mul_(change[rows]).sum()]

        first = slope + penalty_change - curvature / 2
        if not first < 0:  # rounding hides the descent
            return 1.0 if first <= NOISE * abs(value) else 0.0
        low = (0.0, first)
        high = (math.inf, math.nan)
        length = 1.0
        for search in range(_SEARCHES):
            reached, there = map(float, self.problem.model.sweep(visit, scores)[2])
            rise = reached - value + length * penalty_change - curvature * length * (1 - length) / 2
            rise, there = self.problem.comm.agree_on(rise, there + penalty_change + curvature * (length - 0.5))
            falls = rise <= _SUFFICIENT * length * first + NOISE * abs(value)
            is_flat = abs(there) <= -_FLAT * first or (length == 1 and there <= -_FLAT_AT_FULL_STEP * first)
            # Where the loss vanishes at once, every later slope looks flat, however far the penalty has overshot.
            overshoots = there * (length - low[0]) > _FLAT * (value - self.problem.floor + rise)
            if falls and may_extend and length < _LONGEST and there < _STEEP * first and math.isinf(high[0]):
                low = length, there
                length *= _EXTENSION
                continue
            if falls and ((is_flat and not overshoots) or search > _EXACT_SEARCHES):
                return length
            if falls and there < 0:
                low = length, there
            else:
                high = length, there
            # The secant's root, as a fraction of the bracket.
            root = low[1] / (low[1] - high[1]) if math.isfinite(high[1]) and high[1] > 0 else 0.0
            if overshoots:  # the slope may have levelled off, and the secant would then hardly move
                root = min(root, 0.5)
            length = low[0] + (high[0] - low[0]) * min(max(root, _OFF_THE_ENDS), 1 - _OFF_THE_ENDS)
        return low[0]

    def search(self, proposal: Tensor, may_extend: bool = False) -> tuple[float, float]:
        """Move towards proposed parameters. Return the fall that was promised, and the step's length."""
        problem = self.problem
        known = problem.evaluation()
        step = proposal - problem.parameters
        own = numbers(
            known.gradient.flatten() @ step.flatten(),
            problem.terms.rise(problem.coefficients, proposal[:-1].reshape(-1)),
            (problem.l2 * step).flatten() @ step.flatten(),
        )
        with problem.space.agreeing([proposal, step], own) as agreed:  # one collective serves all three
            pass
        slope, rise, bend = problem.space.total(*agreed) if problem.space.is_split else agreed
        change = problem.model.scores(step)
        if may_extend and -slope - rise <= _FAR_FROM_GOAL * self.goal:
            # The last steps serve the proof, which depends on the gradient that a full step leaves.
            may_extend = False
            reached = problem.model.evaluate(proposal, known.scores + change)
            if reached.value - known.value + rise <= _SUFFICIENT * (slope + rise) + NOISE * abs(known.value):
                problem.move(proposal, reached.scores, reached)
                return -slope - rise, 1.0
        length = self.step_length(known, change, slope, rise, bend, may_extend=may_extend)
        problem.move(torch.lerp(problem.parameters, proposal, length), torch.add(known.scores, change, alpha=length))
        return -slope - rise, length
