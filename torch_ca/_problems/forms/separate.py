"""Many models on the same features: Σ weight·loss(x·w + b + offset, target) + an L2 penalty, for each output.

An output leaves once its certificate is good enough. What this shares with `Composite`, such as the parameters, the
scores and the loss, covers the live outputs alone.
"""

import torch
from torch import Tensor

from ..._math.terms import L2, Terms
from ..._matrix.touched import Touched
from ..._types import State
from ..certificates.whitening import EPSILON
from ..operators.linear_loss import LinearLoss
from ..problem import Answer, Certificate, ManyProblems, Starts, start_rows
from ..samples import ConstantModel, SampleLoss
from .composite import USELESS_START, Composite
from .targets import fits_float32

_HALVINGS = 20
_SUFFICIENT = 1e-3  # Armijo's constant: the fraction of the predicted decrease that a step must achieve


class SeparateLosses(Composite, ManyProblems):
    _smooths_kinks = False

    def __init__(
        self,
        touched: Touched,
        loss: SampleLoss,
        constant: ConstantModel,
        terms: Terms,
        *,
        intercept: bool,
        scale: float,
    ) -> None:
        """Start at the constant models. `terms` is for one output, and the data must be split by rows."""
        super().__init__(touched, loss, constant, terms, intercept=intercept, scale=scale)
        self.whole_loss = loss
        self.live = torch.arange(loss.outputs, device=loss.device)
        self._whole = self.parameters.clone()
        self.baselines = self.comm.total(loss.value_of_each(self.scores))
        self.gaps = self.baselines
        self.goals = torch.zeros_like(self.gaps)
        # For each output, its objective, a lower bound and their rounding. The constant model needs no pass for them.
        self._figures = torch.stack([self.baselines, self.goals, self.goals], 1)
        self._certified = self.parameters
        self.dual_slopes: Tensor | None = None  # a dual point for the next certificate, in place of the loss's slopes
        if self.data.local.dtype != torch.float64 and fits_float32(self.scatter + self.l2[:-1, 0]):
            self.product_dtype = torch.float32

    @property
    def l2(self) -> Tensor:
        return torch.cat([self.terms.fields[L2].expand(self.model.width), self.loss.zeros(1)])[:, None]

    @property
    def scores(self) -> Tensor:
        self._scores = super().scores.contiguous()  # the loss takes them row by row
        return self._scores

    def whole_parameters(self) -> Tensor:
        """Return the parameters of all outputs, with the intercepts of the centred features in the last row."""
        return self._whole.index_copy_(1, self.live, self.parameters)

    def _narrow(self, live: Tensor) -> None:
        """Go on with the outputs `live`. Call it only after a certificate."""
        is_kept = torch.isin(self.live, live)
        scores = self.scores[:, is_kept] if int(is_kept.sum()) == len(live) else None
        self.move(self.whole_parameters()[:, live], scores)
        self._certified = self.parameters
        self.live = live
        self.loss = self.whole_loss.of_outputs(live)
        self.model = LinearLoss(self.data, self.loss, self.model.mean)

    def aim(self, gaps: list[float], goals: list[float]) -> None:
        self.gaps = self.gaps.new_tensor(gaps)
        self.goals = self.gaps.new_tensor(goals)
        live = (self.gaps > self.goals).nonzero()[:, 0]
        if len(live) and not torch.equal(live, self.live):
            self._narrow(live)

    def start_each_at(self, starts: Starts) -> None:
        """Move each output to its start, unless it has none, or one far worse than the constant model."""
        if not any(starts):
            return
        constant = self.parameters
        coefficients = start_rows(starts, constant[:-1].T).T
        intercepts = self._mean_score(coefficients, shifted=True)
        if self.fit_intercept:
            intercepts = intercepts + start_rows(starts, constant[-1], "intercept")
        self.move(self.space.agree(self._parameters(coefficients, intercepts)))
        values = self.comm.total(self.loss.value_of_each(self.scores))
        is_useful = coefficients.any(0) & (values < USELESS_START * self.baselines)
        if not is_useful.all():
            self.move(torch.where(is_useful, self.parameters, constant))

    def search(self, step: Tensor) -> None:
        """Take for each output the first of 1, 1/2, … times its step by which its objective falls enough."""
        l2 = self.l2
        change = self.model.scores(step.to(self.product_dtype))
        along = (l2 * self.parameters * step).sum(0)
        square = (l2 * step.square()).sum(0) / 2
        promised = (self.evaluation().gradient * step).sum(0) + along
        before = self.loss.value_of_each(self.scores)
        lengths = torch.ones_like(promised)
        for _ in range(_HALVINGS):
            rises = self.comm.total(self.loss.value_of_each(torch.addcmul(self.scores, change, lengths)) - before)
            rises += lengths * (along + lengths * square)
            (falls,) = self.comm.agree(
                (rises <= _SUFFICIENT * lengths * promised + EPSILON * self.baselines[self.live]).double()
            )
            if falls.all():
                break
            lengths = lengths * (1 + falls) / 2
        self.move(self.space.agree(torch.addcmul(self.parameters, step, lengths)))

    def _live_figures(self) -> Tensor:
        """Return each live output's objective, lower bound and rounding, in two passes over the data.

        The dual point is the slopes, balanced for the intercept.
        """
        loss = self.loss
        scores = self.scores
        slopes = loss.slopes(scores) if self.dual_slopes is None else self.dual_slopes
        if self.fit_intercept:
            slopes = loss.balanced(slopes, self.comm.total(loss.imbalance(slopes)))
        sums = loss.value_of_each(scores), loss.conjugate_of_each(slopes, scores), slopes.abs().sum(0), slopes.sum(0)
        products, losses, conjugates, sizes, totals = self.comm.sum(self.data.local.correlate(slopes), *sums)
        correlations = self.model.centred(products, totals)[:-1]
        l2 = self.l2[:-1, 0]
        squares = self.parameters[:-1].square()
        objectives = losses + l2 @ squares / 2
        bounds = -conjugates - l2.reciprocal() @ correlations.square_() / 2
        rounding = EPSILON * (objectives + sizes * (self.squares / self.constant.weight @ squares).sqrt())
        return self.comm.agree(torch.stack([objectives, bounds, rounding], 1))[0]

    def certificates(self) -> list[Certificate]:
        if self._certified is not self.parameters:
            self._figures[self.live] = self._live_figures()
            self._certified = self.parameters
            self.dual_slopes = None
        return [Certificate(*row) for row in self._figures.tolist()]

    def answers(self) -> list[Answer]:
        whole = self.whole_parameters()
        rows = whole[:-1].T.clone(memory_format=torch.contiguous_format)
        rows, intercepts = self.comm.agree(rows, whole[-1] - self._mean_score(whole[:-1], shifted=True))
        return list(map(Answer, rows, intercepts))

    def state(self, portable: bool) -> State:
        whole = self.whole_parameters()
        intercepts = whole[-1] - self._mean_score(whole[:-1], shifted=True)
        parts = {"values": whole[:-1], "intercepts": intercepts, "centred intercepts": whole[-1]}
        return {name: part.to("cpu", copy=True) for name, part in parts.items()}

    def load(self, state: State, portable: bool) -> None:
        self._narrow(torch.arange(self.whole_loss.outputs, device=self.loss.device))
        self.move(self._parameters(state["values"], state["centred intercepts"]).to(self.loss.device))
