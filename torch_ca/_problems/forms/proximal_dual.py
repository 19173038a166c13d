"""The dual of a linear model, with each rank holding its own samples, and with the model allowed to lag behind.

The true weights are v = Σ a·(x − mean). The model's weights w follow them. For a frequent feature, w moves by only a
share γ of each change in v, and catches up afterwards by w ← w + γ·(v − w). That is the proximal point method on those
weights, and on the intercept it is the method of multipliers. For a rare feature, w is v less what rounding has kept
out of the messages so far.

The objective is taken at w and the bound at v, so the certificate holds wherever the model is.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..._compute import Columns, Width, backend, numbers
from ..._compute.operands import Shared
from ..._matrix.touched import Touched
from ..._types import State
from ..certificates.dual_side import DRIFT, Balance, steered
from ..problem import Answer, Certificate
from ..samples import ConstantModel, SampleLoss
from .dual import answer_with_own_duals
from .frequent import Frequent, outliers


@dataclass
class Lagging:
    """The frequent features' part of a point. All but `own_sums` are the same on all ranks."""

    weights: Tensor  # w
    sums: Tensor  # v
    own_sums: Tensor  # this rank's part of v
    intercept: float
    excess: float = 0.0  # Σ a

    def copy(self) -> Lagging:
        return replace(self, weights=self.weights.clone(), sums=self.sums.clone(), own_sums=self.own_sums.clone())

    def towards(self, other: Lagging, share: float) -> Lagging:
        return Lagging(
            weights=self.weights.lerp(other.weights, share),
            sums=self.sums.lerp(other.sums, share),
            own_sums=self.own_sums.lerp(other.own_sums, share),
            intercept=self.intercept + share * (other.intercept - self.intercept),
            excess=self.excess + share * (other.excess - self.excess),
        )


class ProximalDual:
    """scale·(loss + ridge·‖w‖²/2). A sample's score is x·`weights` + `lagging.intercept`."""

    form = "dual"
    floor = resolution = 0.0
    keeps_dual = True
    objective = math.inf  # at the last certificate
    _scores_certified: Tensor | None = None  # likewise, until `take_gaps` has used them

    def __init__(
        self,
        touched: Touched,
        frequent: Frequent,
        loss: SampleLoss,
        constant: ConstantModel,
        *,
        ridge: float,
        scale: float,
    ) -> None:
        terms = loss.dual_terms(ridge)
        assert terms is not None
        self.terms = terms
        self.loss = loss
        self.frequent = frequent
        self.centred, self.space, self.matrix = touched
        self.data = self.centred.data
        self.comm = self.data.comm
        self.baseline = constant.baseline / ridge
        self.scale = scale * ridge
        zeros = torch.zeros_like(frequent.mean)
        self.duals = loss.zeros(loss.size)
        self.weights = loss.zeros(self.space.local_size)
        self.unsent: Tensor | None = None  # this rank's part of v − w in the rare features
        self.lagging = Lagging(zeros, zeros.clone(), zeros.clone(), intercept=float(constant.intercept[0]))
        self.sums_are_rounded = False  # whether `lagging.sums` has come through messages in float32
        self._measure_samples()
        self._outliers = outliers(frequent)

    def _local(self, values: Tensor) -> Tensor:
        """From values for the frequent features to a local vector."""
        frequent = self.frequent
        return self.loss.zeros(len(self.weights)).index_copy_(0, frequent.places, values[frequent.present])

    def _frequent_part(self, local: Tensor) -> Tensor:
        frequent = self.frequent
        return torch.zeros_like(frequent.mean).index_copy_(0, frequent.present, local[frequent.places])

    def _measure_samples(self) -> None:
        """Each sample's curvature in the rare features, and in the frequent ones, centred and softened."""
        frequent = self.frequent
        softened = frequent.shares * frequent.mean
        rows = self.matrix.by_rows()
        square = float(frequent.mean @ softened)
        tiers = backend(softened).tiers(rows, frequent.marks, frequent.factors, self._local(softened))
        self.rare_curvature, self.frequent_curvature, products = tiers
        self.frequent_curvature.add_(products, alpha=-2).add_(square).clamp_(min=0)

        self._basis = None
        if frequent.intercept_step:
            self._basis = self.loss.zeros(len(products), 2)
            self._basis[:, 0] = 1.0
            self._basis[:, 1] = products
        self.frequent_curvature += frequent.intercept_step
        self._core = products.new_tensor([[square + frequent.intercept_step, -1], [-1, 0]])

    def columns(self) -> Columns:
        rows = self.matrix.by_rows()
        return Columns(rows, self.terms, self.rare_curvature, None, self._basis, self._core, width=Width())

    @property
    def shared(self) -> Shared:
        frequent = self.frequent
        return Shared(frequent.all_places, frequent.shares, frequent.mean, self.lagging.weights, self.lagging.sums)

    def take_lagging(self) -> None:
        """Copy the frequent weights into `weights`."""
        backend(self.weights).load_shared(self.shared, self.weights)

    def _scores(self) -> Tensor:
        if self.weights.any():
            return self.matrix.times(self.weights).add_(self.lagging.intercept)
        return self.loss.zeros(len(self.duals)).fill_(self.lagging.intercept)

    def _summed(self, sums: list[float]) -> list[float]:
        """Over the ranks. The same all-reduce clears v of rounding."""
        if not self.sums_are_rounded:
            return self.comm.sum_numbers(*sums)
        self.lagging.sums, totals = self.comm.sum(self.lagging.own_sums, self.duals.new_tensor(sums))
        self.sums_are_rounded = False
        return totals.tolist()

    def _shortfall(self, change: Tensor | None) -> list[float]:
        """With s the known part of v, and d this rank's part of what the balanced v has beyond it: s·d, and ‖d‖."""
        if change is None and self.unsent is None:
            return [0.0, 0.0]
        missing = torch.zeros_like(self.weights) if change is None else self.matrix.correlate(change)
        frequent = self._frequent_part(missing)
        missing.index_fill_(0, self.frequent.places, 0.0)
        if change is not None:
            frequent -= change.sum() * self.frequent.mean
        if self.unsent is not None:
            missing += self.unsent
        product = missing @ self.weights + frequent @ self.lagging.sums
        return numbers(product, (missing @ missing + frequent @ frequent).sqrt())

    def _size_of_terms(self) -> float:
        """Σ ‖a·x‖² over this rank's samples, beside which v is rounded."""
        total = self.duals.new_zeros(())
        for piece in self.terms.pieces(len(self.duals)):
            squares = self.frequent_curvature[piece] - self.frequent.intercept_step
            total += self.duals[piece].square() @ squares.add_(self.rare_curvature[piece])
        return float(total)

    @cached_property
    def _outlying_columns(self) -> Tensor:
        """Centred, and followed by the intercept's."""
        mean = self.frequent.mean
        columns = []
        for outlier in self._outliers.tolist():
            unit = torch.zeros_like(mean)
            unit[outlier] = 1.0
            columns.append(self.matrix.times(self._local(unit)) - mean[outlier])
        columns.append(torch.full_like(self.duals, float(self.frequent.intercept_step > 0)))
        return torch.stack(columns, 1)

    def _duals_to_certify(self) -> Tensor:
        """A feature in huge units magnifies the duals' errors in its v, so they are steered until that is its w."""
        if not len(self._outliers):
            return self.duals
        targets = torch.cat([self.lagging.weights[self._outliers], self.loss.zeros(1)])
        return steered(self.terms, self.duals, self._outlying_columns, targets, self._summed)

    def certify(self) -> Certificate:
        """A pass over this rank's rows, and two all-reduces, of which one may hold the frequent features.

        Outlying features take a third.
        """
        loops = backend(self.duals)
        duals = self._duals_to_certify()
        lagging = self.lagging
        self._scores_certified = None  # their memory is free for the new ones
        scores = self._scores()
        owned = self.space.owned_of(self.weights)
        balance = Balance(self.terms, duals) if self.frequent.intercept_step else None
        own = [
            self.space.share(float(owned @ owned) / 2),
            loops.conjugate(self.terms, scores, 1.0),
            self._size_of_terms(),
        ]
        norm, loss, size, *balancing = self._summed(own + (balance.sums if balance else []))
        self.objective = norm + loss
        if self.loss.loss._duals_at_bounds():
            self._scores_certified = scores
        del scores
        change = balance.change(balancing) if balance else None
        lag = lagging.sums - lagging.weights
        moved = change
        if duals is not self.duals:
            moved = duals - self.duals if change is None else duals - self.duals + change
        shortfall = self._shortfall(moved)
        own_penalty = loops.penalty(self.terms, duals if change is None else change.add_(duals))
        penalty, product, length = self.comm.sum_numbers(own_penalty, *shortfall)
        # At least ‖v‖²/2: the ranks' parts of the shortfall are taken as if they were parallel.
        true_norm = norm + float(lag @ (lagging.weights + lag / 2)) + product + length**2 / 2
        least_share = float(self.frequent.shares.min()) if len(lag) else 1.0
        return Certificate(self.objective, -true_norm - penalty, DRIFT**2 * size / least_share)

    def take_gaps(self) -> Tensor | None:
        """Each sample's, as `Terms.gaps` has them, if the last certificate kept its scores. They are given once."""
        scores = self._scores_certified
        self._scores_certified = None
        return None if scores is None else backend(scores).gaps(self.terms, self.duals, scores, self.objective)

    def _shifted_score(self, owned: Tensor) -> float:
        return self.space.total(float(self.centred.shift @ owned))[0]

    def answer(self) -> Answer:
        owned = self.space.owned_of(self.weights)
        intercept = owned.new_tensor(self.lagging.intercept - self._shifted_score(owned))
        answer = Answer(self.space.gather(owned), intercept, own_dual=self.duals.clone())
        return answer_with_own_duals(self.data, answer, self.keeps_dual)

    def _set_duals(self, duals: Tensor) -> None:
        """And w = v, in float64."""
        self.duals = self.terms.clip(duals.to(self.weights.device))
        own = self.matrix.correlate(self.duals)
        lagging = self.lagging
        lagging.own_sums = self._frequent_part(own) - self.duals.sum() * self.frequent.mean
        lagging.sums, excess = self.comm.sum(lagging.own_sums.clone(), self.duals.sum())
        lagging.excess = float(excess)
        self.weights = self.space.combine(own, torch.float64, lambda owned: owned[:1] * 0).sums
        self.unsent = None
        self.sums_are_rounded = False

    def start_at(self, answer: Answer) -> None:
        duals = answer.duals_of(self.data)
        if duals is None:
            return
        self._set_duals(duals)
        given = answer.coefficients.to(self.weights).flatten()
        frequent = self.frequent
        lagging = self.lagging
        lagging.weights = torch.lerp(given[frequent.features], lagging.sums, frequent.shares)
        if frequent.intercept_step:
            moved = frequent.mean @ (lagging.weights - given[frequent.features])
            (intercept,) = self.comm.agree_on(float(answer.intercept.to(given).sum() - moved))
            lagging.intercept = intercept + self._shifted_score(self.space.owned_part(given))
        self.take_lagging()

    def _whole_weights(self, portable: bool) -> Tensor:
        """Without a collective, the features that this rank lacks are left at zero."""
        if portable:
            return self.space.gather(self.space.owned_of(self.weights))
        if self.space.features is None:
            return self.weights
        return self.weights.new_zeros(self.space.width).index_copy_(0, self.space.features, self.weights)

    def state(self, portable: bool) -> State:
        """The part "exact" suits only the same shard, and spares computing v again."""
        lagging = self.lagging
        duals = self.data.gather_rows(self.duals) if portable else self.duals
        point = duals, self._whole_weights(portable), duals.new_tensor([self.lagging.intercept, 0.0])
        state: State = {"point": [part.to("cpu", copy=True) for part in point]}
        if not portable or self.comm.size == 1:
            unsent = self.weights[:0] if self.unsent is None else self.unsent
            vectors = self.weights, unsent, lagging.weights, lagging.sums, lagging.own_sums
            state["exact"] = {
                "ranks": self.comm.size,
                "frequent": self.frequent.features.cpu(),
                "vectors": [vector.to("cpu", copy=True) for vector in vectors],
                "excess": lagging.excess,
                "rounded": self.sums_are_rounded,
            }
        return state

    def load(self, state: State, portable: bool) -> None:
        duals, weights, correction = (part.to(self.weights.device, copy=True) for part in state["point"])
        if len(duals) == self.data.shape[0]:
            duals = self.data.local_rows(duals).clone()
        if (len(duals), len(weights)) != (len(self.duals), self.space.width):
            raise ValueError("The saved state is of data with another shape.")
        exact = state.get("exact")
        if exact and exact["ranks"] == self.comm.size and torch.equal(exact["frequent"], self.frequent.features.cpu()):
            self.duals = duals
            self.weights, unsent, own, sums, own_sums = (part.to(self.weights, copy=True) for part in exact["vectors"])
            self.unsent = unsent if len(unsent) else None
            self.lagging = Lagging(own, sums, own_sums, intercept=float(correction[0]), excess=exact["excess"])
            self.sums_are_rounded = exact["rounded"]
            return
        self._set_duals(duals)
        self.lagging.weights = weights[self.frequent.features] + correction[1] * self.frequent.mean
        self.lagging.intercept = float(correction[0])
        self.take_lagging()
