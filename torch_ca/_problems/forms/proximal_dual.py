"""The dual of a linear model, with each rank holding its own samples, and with the model allowed to lag behind.

A feature that many samples share, or that is in large units, makes the dual stiff: every step is spent on keeping that
one weight right. So such a feature's weight moves by only a share γ of what the samples ask for, and catches up after
each sweep. That is the proximal point method on those weights, and on the intercept it is the method of multipliers.
The dual bound still uses the true sum Σ a·x, so the certificate holds wherever the model is.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._compute import Columns, Width, backend
from ..._matrix import Data
from ..._types import State
from ..problem import Answer, Certificate
from ..samples import ConstantModel, SampleLoss
from .dual import DRIFT, answer_with_own_duals, dual_bound

# Times the penalty's curvature: the most that the samples' may be in one feature. At 20 the weights lag for twice the
# epochs, and with no limit ranks with unlike rows take tens.
_STIFFEST = 100
_FREQUENT_FROM = 1.0  # samples' worth of curvature, over all ranks: below it, the penalty absorbs a collision
_ENTRIES_EACH = (
    800  # of the data, for each frequent feature that is allowed, so that merging stays small beside a sweep
)
_STEPS = 4  # of γ, for each halving


class ProximalDual:
    """scale·(loss + ridge·‖w‖²/2). A sample's score is x·`weights` + `intercept`."""

    form = "dual"
    floor = resolution = 0.0
    gradient: Tensor  # the scores, and the objective, at the last certificate
    objective: float

    def __init__(
        self, data: Data, loss: SampleLoss, constant: ConstantModel, ridge: float, scale: float, intercept: bool
    ) -> None:
        terms, centred = loss.dual_terms(ridge), data.centred(loss.weights, intercept)
        assert terms is not None
        self.data, self.comm, self.terms, self.loss, self._shift = centred.data, data.comm, terms, loss, centred.shift
        self.baseline, self.scale, self.keeps_dual = constant.baseline / ridge, scale * ridge, True
        self.duals, self.weights, self.intercept = (
            loss.zeros(loss.size),
            loss.zeros(data.shape[1]),
            float(constant.intercept[0]),
        )
        scatter = centred.scatter if intercept else centred.scatter + centred.weight * centred.mean.square()
        marks, self._factors = self._choose(scatter * (constant.curvature / ridge))
        self.centre = centred.mean if intercept else torch.zeros_like(self.weights)
        self.mean = self.centre[self.frequent]
        self.augmentation = intercept * _STIFFEST * ridge / (constant.curvature * constant.weight)
        # Over all ranks: Σ a·(x − mean) in the frequent features, and Σ a. The other weights never lag.
        self.sums, self.excess = loss.zeros(len(self.shares)), 0.0
        self.marks, lines = marks, self.data.local.by_rows()
        softened = torch.zeros_like(self.weights).index_copy_(0, self.frequent, self.shares * self.mean)
        self.plain, marked, products = backend(softened).tiers(lines, marks, self._factors, softened)
        square = float(self.mean @ (self.shares * self.mean))
        self.marked = marked.add_(products, alpha=-2).add_(square).clamp_(min=0)
        self._norms = (self.plain + self.marked).sqrt_()  # with the frequent features centred and softened
        self.marked += self.augmentation
        self._basis = torch.stack([torch.ones_like(products), products], 1) if intercept else None
        self._core = products.new_tensor([[square + self.augmentation, -1], [-1, 0]])

    def _choose(self, stiffness: Tensor) -> tuple[Tensor, Tensor]:
        """Find the frequent features and their shares γ. Returns the marks and factors, as `Damping` has them."""
        (stiffness,), samples = self.comm.agree(stiffness), self.data.shape[0]
        self.frequent = torch.arange(len(stiffness), device=stiffness.device)
        if self.data.local.sparse:
            (least,) = self.comm.agree_on(_FREQUENT_FROM * (1 + float(stiffness.clamp(max=_STIFFEST).sum()) / samples))
            chosen = (stiffness >= min(least, _STIFFEST)).nonzero()[:, 0]
            if len(chosen) > (most := max(4096, self.data.entries // _ENTRIES_EACH)):
                chosen = chosen[stiffness[chosen].topk(most, sorted=False).indices].sort().values
            self.frequent = chosen
        (levels,) = self.comm.agree(((stiffness[self.frequent] / _STIFFEST).log2() * _STEPS).round().clamp(0, 254))
        factors = torch.tensor(
            [1.0] + [0.5 ** (k / _STEPS) for k in range(255)], dtype=torch.float64, device=levels.device
        )
        self.shares, marks = factors[levels.long() + 1], torch.zeros_like(stiffness, dtype=torch.uint8)
        return marks.index_copy_(
            0, self.frequent, levels.byte() + 1
        ), factors if self.data.local.sparse else self.shares

    def columns(self) -> Columns:
        return Columns(self.data.local.by_rows(), self.terms, self.plain, None, self._basis, self._core, width=Width())

    def factors(self, frequent: float, rare: float) -> Tensor:
        """With each kind of feature damped so."""
        factors = self._factors * frequent
        if self.data.local.sparse:
            factors[0] = rare
        return factors

    def certify(self) -> Certificate:
        (self.weights, self.sums), (self.intercept,) = (
            self.comm.agree(self.weights, self.sums),
            self.comm.agree_on(self.intercept),
        )
        loops, duals, own = backend(self.duals), self.duals, self.weights[self.frequent]
        self.gradient = (
            self.data.local.times(self.weights).add_(self.intercept)
            if self.weights.any()
            else 0 * duals + self.intercept
        )
        norm, lag = float(self.weights @ self.weights) / 2, self.sums - own
        loss, size = loops.conjugate(self.terms, self.gradient, 1.0), float((self._norms * duals).square().sum())
        (loss, size), balanced, penalty, change = dual_bound(
            self.terms, duals, bool(self.augmentation), self.comm, [loss, size]
        )
        self.objective, bound = norm + loss, -norm - float(lag @ (own + lag / 2)) - penalty
        if change is not None:  # what making Σ a = 0 adds to the true weights
            moved = self.data.correlate(change)
            moved.index_add_(0, self.frequent, self.mean, alpha=balanced)
            bound -= float(moved @ self.weights) + float(moved[self.frequent] @ lag) + float(moved @ moved) / 2
        return Certificate(
            self.objective, bound, DRIFT**2 * size / float(self.shares.min() if len(self.shares) else 1.0)
        )

    def answer(self) -> Answer:
        weights, intercept = self.comm.agree(self.weights.clone(), self.intercept - self._shift @ self.weights)
        return answer_with_own_duals(
            self.data, Answer(weights, intercept, own_dual=self.duals.clone()), self.keeps_dual
        )

    def _set_duals(self, duals: Tensor) -> None:
        self.duals = self.terms.clip(duals.to(self.weights.device))
        self.weights, excess = self.comm.sum(self.data.local.correlate(self.duals), self.duals.sum())
        self.excess = float(excess)
        self.sums = self.weights[self.frequent] - self.excess * self.mean

    def start_at(self, answer: Answer) -> None:
        duals = answer.duals_of(self.data)
        if duals is None:
            return
        self._set_duals(duals)
        given = answer.coefficients.to(self.weights).flatten()
        self.weights[self.frequent] = torch.lerp(given[self.frequent], self.sums, self.shares)
        if self.augmentation:
            moved = self.mean @ (self.weights - given)[self.frequent]
            self.intercept = float(answer.intercept.to(given).sum() + self._shift @ given - moved)

    def state(self, portable: bool) -> State:
        duals, correction = self.data.gather_rows(self.duals) if portable else self.duals, [self.intercept, 0.0]
        parts = duals, self.weights, self.weights.new_tensor(correction), self.frequent, self.sums
        point = [part.to("cpu", copy=True) for part in parts]
        return {"point": point[:3], "lag": [*point[3:], self.excess]}

    def load(self, state: State, portable: bool) -> None:
        duals, weights, correction = (part.to(self.weights.device, copy=True) for part in state["point"])
        duals = self.data.local_rows(duals) if len(duals) == self.data.shape[0] else duals
        if (len(duals), len(weights)) != (len(self.duals), len(self.weights)):
            raise ValueError("The saved state is of data with another shape.")
        frequent, sums, excess = state.get("lag", [None] * 3)
        if frequent is not None and torch.equal(frequent, self.frequent.cpu()):
            self.duals, self.weights, self.sums, self.excess = (
                duals.clone(),
                weights,
                sums.to(weights, copy=True),
                excess,
            )
        else:
            self._set_duals(duals)
            self.weights[self.frequent] = weights[self.frequent] + correction[1] * self.mean
        self.intercept = float(correction[0])
