"""The dual of a linear model, with each rank holding its own samples, and with the model allowed to lag behind.

The duals' weights are v = Σ a·(x − mean). The model's weights w follow them. For a frequent feature, w moves by only a
step size γ times each change in v, and catches up afterwards by w ← w + γ·(v − w). That is the proximal point method on
those weights, and on the intercept it is the method of multipliers. For a rare feature, w is v less what rounding has
kept out of the messages so far.

The objective is taken at w and the bound at v, so the certificate holds wherever the model is.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._comm.exchange import FeatureSpace
from ..._compute import Columns, Width, backend, numbers
from ..._compute.operands import Shared
from ..._matrix.touched import Touched
from ..._types import State
from ..certificates.correction import corrected_duals
from ..certificates.dual_side import DRIFT, Balance
from ..operators.heavy_columns import FEW, HeavyColumns
from ..operators.linear_loss import LinearLoss
from ..problem import Answer, Certificate
from ..samples import ConstantModel, SampleLoss
from .dual import answer_with_own_duals
from .frequent import frequent_features


@dataclass
class Lagging:
    """The frequent features' part of a point. All but `unsent` are the same on all ranks."""

    weights: Tensor  # w
    sums: Tensor  # v, as far as it has been sent
    unsent: Tensor  # √γ times this rank's part of the rest, which rounding has kept out of the messages
    intercept: float
    excess: float = 0.0  # Σ a·t, where t is the column of `Frequent.intercept`

    def copy(self) -> Lagging:
        return replace(self, weights=self.weights.clone(), sums=self.sums.clone(), unsent=self.unsent.clone())

    def towards(self, other: Lagging, fraction: float) -> Lagging:
        return Lagging(
            weights=self.weights.lerp(other.weights, fraction),
            sums=self.sums.lerp(other.sums, fraction),
            unsent=self.unsent.lerp(other.unsent, fraction),
            intercept=self.intercept + fraction * (other.intercept - self.intercept),
            excess=self.excess + fraction * (other.excess - self.excess),
        )


class ProximalDual:
    """The dual of scale·(loss + ridge·‖w‖²/2). A sample's score is x·`weights` + `intercept`."""

    form = "dual"
    floor = resolution = 0.0
    keeps_dual = True
    is_reconditioned = False
    objective = math.inf  # the objective at the last certificate
    _scores_certified: Tensor | None = None  # the scores there, until `take_gaps` has used them

    def __init__(
        self,
        touched: Touched,
        loss: SampleLoss,
        constant: ConstantModel,
        *,
        intercept: bool,
        ridge: float,
        scale: float,
        limit: float,
    ) -> None:
        """Start at zero duals. `limit` bounds γ times a feature's curvature, as in `frequent_features`."""
        # Even with no intercept, a model soon finds the targets' level, and there the loss is less curved.
        level = constant if intercept else loss.constant_model(intercept=True)
        curvature = min(constant.curvature, level.curvature) / ridge
        terms = loss.dual_terms(ridge)
        assert terms is not None
        self.terms = terms
        self.loss = loss
        self._touched = touched
        self.space = touched.space
        self.matrix = touched.matrix
        self.data = touched.centred.data
        self.comm = self.data.comm
        self.baseline = constant.baseline / ridge
        self.scale = scale * ridge
        self._has_intercept = intercept
        self._limit = limit
        self.curvature = curvature  # a typical sample's at the start, over the penalty's
        self._choose_steps(touched)
        self.has_outliers = self.frequent.has_outliers(most=FEW)
        self.duals = loss.zeros(loss.size)
        self.weights = loss.zeros(self.space.local_size)
        self.unsent: Tensor | None = None  # this rank's part of v − w in the rare features
        self.lagging.intercept = float(constant.intercept[0])
        if self._intercept_penalty:  # from zero, its first moves would throw all the other weights off
            shrinking = 1 + self._intercept_penalty / (curvature * level.weight)
            self.lagging.intercept = float(level.intercept[0]) / shrinking
            self.take_lagging()

    def _choose_steps(self, touched: Touched) -> None:
        """Choose the frequent features, their centre and their γ, by the moments in `touched`. They start at zero."""
        frequent = frequent_features(
            touched, self.curvature, self._limit, intercept=self._has_intercept, smooth=self.loss.loss.smooth
        )
        zeros = torch.zeros_like(frequent.mean)
        self.frequent = frequent
        self.centred = touched.centred
        self.lagging = Lagging(zeros, zeros.clone(), zeros.clone(), intercept=0.0)
        self._intercept_penalty = frequent.intercept.penalty if frequent.intercept else 0.0
        self._centre = frequent.mean if self._has_intercept else zeros.clone()  # as a certificate sees the features
        vars(self).pop("rare_space", None)
        self._measure_samples()

    def recondition(self, weights: Tensor, state: State) -> None:
        """Choose the step sizes for samples with these `weights`, and go on from a `state` that is not portable."""
        self.is_reconditioned = True
        self._choose_steps(self._touched.reweighted(weights))
        self.load(state, portable=False)

    @cached_property
    def rare_space(self) -> FeatureSpace:
        """The features' space, with messages that leave the frequent ones out."""
        return self.space.without(self.frequent.marks > 0)

    def _measure_samples(self) -> None:
        """Find each sample's curvature in the rare features, and in the frequent ones, centred and times γ."""
        frequent = self.frequent
        intercept = frequent.intercept
        scaled_mean = frequent.step_sizes * frequent.mean
        rows = self.matrix.by_rows()
        tiers = backend(scaled_mean).tiers(rows, frequent.marks, frequent.factors, frequent.local(scaled_mean))
        self.rare_curvature, self.frequent_curvature, products = tiers
        self._basis = None
        square = 0.0
        if intercept is not None:
            column = intercept.column
            square = float(frequent.mean @ scaled_mean)
            self.frequent_curvature.addcmul_(column, products, value=-2).addcmul_(column, column, value=square)
            self.frequent_curvature.clamp_(min=0).addcmul_(column, column, value=intercept.step)
            square += intercept.step
            self._basis = self.loss.zeros(len(products), 2)
            self._basis[:, 0] = column
            self._basis[:, 1] = products
        self._core = products.new_tensor([[square, -1], [-1, 0]])

    def columns(self) -> Columns:
        rows = self.matrix.by_rows()
        return Columns(rows, self.terms, self.rare_curvature, None, self._basis, self._core, width=Width())

    @property
    def shared(self) -> Shared:
        frequent = self.frequent
        return Shared(frequent.all_places, frequent.step_sizes, frequent.mean, self.lagging.weights, self.lagging.sums)

    @property
    def intercept(self) -> float:
        return self.lagging.intercept if self._has_intercept else 0.0

    def _model_weights(self) -> Tensor:
        """Return w for the frequent features, with the weight along their mean if that stands in for an intercept."""
        return self.lagging.weights + self._intercept_penalty * self.lagging.intercept * self.frequent.mean

    def _dual_weights(self) -> Tensor:
        """Return v for the frequent features, about the certificate's centre."""
        return self.lagging.sums + self.lagging.excess * (self.frequent.mean - self._centre)

    def take_lagging(self) -> None:
        """Copy the frequent weights into `weights`."""
        backend(self.weights).load_shared(self.shared._replace(weights=self._model_weights()), self.weights)

    def _scores(self) -> Tensor:
        if self.weights.any():
            return self.matrix.times(self.weights).add_(self.intercept)
        return self.loss.zeros(len(self.duals)).fill_(self.intercept)

    def _own_excess(self) -> float:
        intercept = self.frequent.intercept
        if intercept is None:
            return 0.0
        return float(self.duals @ intercept.column if intercept.penalty else self.duals.sum())

    def _shortfall(self, change: Tensor | None) -> tuple[Tensor, list[float]]:
        """Return the frequent features' v for the duals plus `change`, as far as all ranks know it, and v·d and ‖d‖.

        Here d is this rank's part of what v still lacks, in all features.
        """
        known = self._dual_weights()
        if change is None and self.unsent is None and self.comm.size == 1:
            return known, [0.0, 0.0]
        missing = torch.zeros_like(self.weights) if change is None else self.matrix.correlate(change)
        frequent = self.frequent.part_of(missing).addcdiv_(self.lagging.unsent, self.frequent.root_steps)
        missing.index_fill_(0, self.frequent.places, 0.0)
        if change is not None:
            frequent -= change.sum() * self._centre
        if self.has_outliers:  # the ranks' parts of a correction are huge, and may cancel
            known += self.comm.total(frequent)
            frequent = torch.zeros_like(frequent)
        if self.unsent is not None:
            missing += self.unsent
        product = missing @ self.weights + frequent @ known
        return known, numbers(product, (missing @ missing + frequent @ frequent).sqrt())

    def _size_of_terms(self) -> float:
        """Return a bound on Σ ‖a·x‖² over this rank's samples, which sets the scale of the rounding in v."""
        frequent = self.frequent
        least_step = float(frequent.step_sizes.min()) if len(frequent.features) else 1.0
        intercept_step = frequent.intercept.step if frequent.intercept else 0.0
        if self._intercept_penalty:
            least_step = min(least_step, intercept_step * self._intercept_penalty)
        total = self.duals.new_zeros(())
        for piece in self.terms.pieces(len(self.duals)):
            squares = self.frequent_curvature[piece] - intercept_step * self._has_intercept
            total += self.duals[piece].square() @ squares.add_(self.rare_curvature[piece])
        return float(total) / least_step

    @cached_property
    def heavy(self) -> HeavyColumns:
        centred = self._touched.centred
        mean = centred.mean if self._has_intercept else None
        return HeavyColumns(LinearLoss(self.data, self.loss, mean, touched=self._touched), centred, most=FEW)

    def _duals_to_certify(self) -> Tensor:
        """Return the duals, corrected so that v = w in any large-scale features, which magnify their errors."""
        if not self.has_outliers:
            return self.duals
        parameters = F.pad(self.space.owned_of(self.weights), (0, 1))[:, None]  # the last row asks for Σ a = 0
        (wanted,) = self.space.sum(self.heavy.own_part(parameters))
        return corrected_duals(self.heavy, self.terms, self.duals, wanted)

    def certify(self) -> Certificate:
        """Certify the point, in a pass over this rank's rows and two short sums. Large-scale features add a few."""
        loops = backend(self.duals)
        duals = self._duals_to_certify()
        self._scores_certified = None  # their memory is free for the new ones
        scores = self._scores()
        owned = self.space.owned_of(self.weights)
        balance = Balance(self.terms, duals) if self._has_intercept else None
        own = [
            self.space.share(float(owned @ owned) / 2),
            loops.conjugate(self.terms, scores, 1.0),
            self._size_of_terms(),
        ]
        norm, loss, size, *balancing = self.comm.sum_numbers(*own, *(balance.sums if balance else []))
        self.objective = norm + loss
        if self.loss.loss._duals_at_bounds():
            self._scores_certified = scores
        del scores
        change = balance.change(balancing) if balance else None
        moved = change
        if self.has_outliers:
            moved = duals - self.duals if change is None else duals - self.duals + change
        known, shortfall = self._shortfall(moved)
        weights = self._model_weights()
        lag = known - weights
        own_penalty = loops.penalty(self.terms, duals if change is None else change.add_(duals))
        penalty, product, length = self.comm.sum_numbers(own_penalty, *shortfall)
        # At least ‖v‖²/2: the ranks' parts of the shortfall are taken as if they were parallel.
        true_norm = norm + float(lag @ (weights + lag / 2)) + product + length**2 / 2
        return Certificate(self.objective, -true_norm - penalty, DRIFT**2 * size)

    def take_gaps(self) -> Tensor | None:
        """Return each sample's gap, as `Terms.gaps` does, if the last certificate kept its scores. It works once."""
        scores = self._scores_certified
        self._scores_certified = None
        return None if scores is None else backend(scores).gaps(self.terms, self.duals, scores, self.objective)

    def _shifted_score(self, owned: Tensor) -> float:
        return self.space.total(float(self.centred.shift @ owned))[0]

    def answer(self) -> Answer:
        owned = self.space.owned_of(self.weights)
        intercept = owned.new_tensor(self.intercept - self._shifted_score(owned))
        answer = Answer(self.space.gather(owned), intercept, own_dual=self.duals.clone())
        return answer_with_own_duals(self.data, answer, self.keeps_dual)

    def _set_duals(self, duals: Tensor) -> None:
        """Take the duals, and compute v from them in float64. The rare features get w = v."""
        self.duals = self.terms.clip(duals.to(self.weights.device))
        own = self.matrix.correlate(self.duals)
        lagging = self.lagging
        excess = own.new_tensor(self._own_excess())
        lagging.sums, excess = self.comm.sum(self.frequent.part_of(own) - excess * self.frequent.mean, excess)
        lagging.unsent.zero_()
        lagging.excess = float(excess)
        self.weights = self.space.combine(own, torch.float64, lambda owned: owned[:1] * 0).sums
        self.unsent = None

    def _set_lagging(self, weights: Tensor, intercept: float) -> None:
        """Take a model's frequent weights and its intercept."""
        if self._intercept_penalty:
            (intercept,) = self.comm.agree_on(float(self.frequent.mean @ weights))
            weights = weights - self._intercept_penalty * intercept * self.frequent.mean
        self.lagging.weights = weights
        self.lagging.intercept = intercept

    def start_at(self, answer: Answer) -> None:
        duals = answer.duals_of(self.data)
        if duals is None:
            return
        self._set_duals(duals)
        given = answer.coefficients.to(self.weights).flatten()
        frequent = self.frequent
        lagging = self.lagging
        intercept = 0.0
        if self._has_intercept:
            intercept = float(answer.intercept.to(given).sum()) + self._shifted_score(self.space.owned_part(given))
        self._set_lagging(given[frequent.features], intercept)
        move = frequent.step_sizes * (lagging.sums - lagging.weights)
        lagging.weights += move
        (lagging.intercept,) = self.comm.agree_on(lagging.intercept - float(frequent.mean @ move))
        self.take_lagging()

    def _whole_weights(self, portable: bool) -> Tensor:
        """Return the weights of all features. Unless `portable`, those that this rank lacks are left at zero."""
        if portable:
            return self.space.gather(self.space.owned_of(self.weights))
        if self.space.features is None:
            return self.weights
        return self.weights.new_zeros(self.space.width).index_copy_(0, self.space.features, self.weights)

    def state(self, portable: bool) -> State:
        """Return the point. Its part "exact" spares computing v again, for the same shard and the first step sizes."""
        lagging = self.lagging
        duals = self.data.gather_rows(self.duals) if portable else self.duals
        point = duals, self._whole_weights(portable), duals.new_tensor([self.intercept, 0.0])
        state: State = {"point": [part.to("cpu", copy=True) for part in point]}
        if (not portable or self.comm.size == 1) and not self.is_reconditioned:
            unsent = self.weights[:0] if self.unsent is None else self.unsent
            vectors = self.weights, unsent, lagging.weights, lagging.sums, lagging.unsent
            state["exact"] = {
                "ranks": self.comm.size,
                "frequent": self.frequent.features.cpu(),
                "vectors": [vector.to("cpu", copy=True) for vector in vectors],
                "excess": lagging.excess,
                "intercept": lagging.intercept,
            }
        return state

    def load(self, state: State, portable: bool) -> None:
        duals, weights, correction = (part.to(self.weights.device, copy=True) for part in state["point"])
        if len(duals) == self.data.shape[0]:
            duals = self.data.local_rows(duals).clone()
        if (len(duals), len(weights)) != (len(self.duals), self.space.width):
            raise ValueError("The saved state is of data with another shape.")
        if self._suits(state.get("exact")):
            exact = state["exact"]
            self.duals = duals
            self.weights, unsent, own, sums, left = (part.to(self.weights, copy=True) for part in exact["vectors"])
            self.unsent = unsent if len(unsent) else None
            intercept = exact.get("intercept", float(correction[0]))
            if "rounded" in exact:  # earlier versions stored another vector in the last place
                left.zero_()
            self.lagging = Lagging(own, sums, left, intercept=intercept, excess=exact["excess"])
            return
        self._set_duals(duals)
        weights = weights[self.frequent.features]
        if self.space.is_split and not portable:  # each rank stored zeros for the features that it lacked
            sums, holders = self.comm.sum(weights, (weights != 0).double())
            weights = sums / holders.clamp(min=1)
        self._set_lagging(weights + correction[1] * self._centre, float(correction[0]))
        self.take_lagging()

    def _suits(self, exact: State | None) -> bool:
        """Say whether the exact part of a state was stored with these shards, features and centring."""
        if not exact or exact["ranks"] != self.comm.size or self.is_reconditioned:
            return False
        if exact.get("rounded"):  # earlier versions summed v in float32, and kept no remainders
            return False
        # States from before this key have other owners for the features, and no centring without an intercept.
        if "intercept" not in exact and (self.space.is_split or self._intercept_penalty):
            return False
        return torch.equal(exact["frequent"], self.frequent.features.cpu())
