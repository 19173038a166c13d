"""Any loss of the scores X·W + b, plus any penalty on W: what Newton's and the quasi-Newton methods work on."""

from __future__ import annotations

import math
from copy import copy
from functools import cached_property

import torch
from torch import Tensor

from ..._comm import Communicator
from ..._compute import backend
from ..._math.terms import L2, Terms
from ..._matrix.touched import Touched
from ..._types import State
from ..certificates.correction import moved_duals, moved_slopes
from ..certificates.penalty_side import orthogonalised, penalty_side
from ..certificates.slopes import Refit, SlopesDual
from ..certificates.whitening import EPSILON
from ..conditioning import units_differ
from ..operators.heavy_columns import HeavyColumns
from ..operators.linear_loss import Evaluation, LinearLoss
from ..problem import Answer, Certificate
from ..samples import ConstantModel, SampleLoss
from ..smoothed import SmoothedLoss

USELESS_START = 1e3  # a start whose loss is this many times the baseline is dropped for the constant model
_WORTH_CORRECTING = 10  # the factor by which a gap must promise to fall, since a correction takes some three passes
# Corrected slopes are sure to be feasible if no score changes by more than this fraction of the loss's reach.
_SECANT_RADIUS = 0.1


class Composite:
    """A loss plus a penalty. `loss` covers this rank's rows, and `terms` the owned coefficients, feature by feature."""

    form = "primal"
    resolution = 0.0
    multi_task = False  # as `Objective.is_multi_task`
    thorough = True  # whether a certificate may spend a Hessian on unpenalised features or heavy columns
    has_moved = False  # whether it was started elsewhere than at the constant model
    objective = math.inf  # at the last certificate
    product_dtype = torch.float64  # for products with the Hessian, which only steer a step
    _smooths_kinks = True
    _scores: Tensor | None
    _evaluation: Evaluation | None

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
        """Start at the constant model. `terms` covers all features, not only the owned ones."""
        centred = touched.centred
        self.space = touched.space
        self.loss = SmoothedLoss(loss, constant) if self._smooths_kinks and not loss.loss.smooth else loss
        self.whole_terms = terms
        owned = self.space.owned_features
        self.terms = terms.part(None if owned is None else coordinates_of(owned, loss.outputs))
        self.scale = scale
        self.constant = constant
        self.fit_intercept = intercept
        self._centred = centred
        self.data = centred.data
        self.shift = centred.shift
        self.squares = centred.squares(about_mean=False)
        self.scatter = centred.scatter if intercept else self.squares
        self.model = LinearLoss(self.data, self.loss, centred.mean if intercept else None, touched=touched)
        self.floor = constant.floor
        self.baseline = constant.baseline
        self._start_at_constant()
        if terms.boxed and self.coefficients.any():  # zero is out of bounds
            self.baseline = self.evaluation().value + self.penalty(self.parameters) - self.floor
        if not math.isfinite(self.baseline):  # a loss with no least value: take what Newton's steps on each sample gain
            squares = float(loss.comm.total(self.loss.slopes(self.scores).square().sum()))
            self.baseline = squares / (2 * constant.curvature) * self.data.shape[0] / constant.weight

    def with_loss(self, loss: SampleLoss) -> Composite:
        """Return the same problem with `loss` in place of its own."""
        other = copy(self)
        other.model = copy(self.model)
        other.loss = other.model.loss = loss
        other.move(self.parameters)
        return other

    def _parameters(self, coefficients: Tensor, intercept: Tensor) -> Tensor:
        return torch.cat([coefficients, intercept[None] if self.model.holds_intercept else 0 * intercept[None]])

    def _start_at_constant(self) -> None:
        """Move to the constant model, or as near to it as the bounds allow."""
        zeros = self.loss.zeros(self.model.width, self.loss.outputs)
        intercept = self.constant.intercept
        if self.terms.boxed:
            self.move(self._parameters(self.terms.clip(zeros.view(-1)).view_as(zeros), intercept))
        else:
            self.move(self._parameters(zeros, intercept), self.model.constant_scores(intercept))

    @property
    def comm(self) -> Communicator:
        return self.data.comm

    @property
    def coefficients(self) -> Tensor:
        """A flat view of the parameters, without the intercepts."""
        return self.parameters[:-1].view(-1)

    @property
    def l2(self) -> Tensor:
        """The L2 penalty's curvature, shaped as the parameters."""
        l2 = self.terms.fields[L2].expand(self.coefficients.numel()).view(-1, self.loss.outputs)
        return torch.cat([l2, self.loss.zeros(1, self.loss.outputs)])

    @property
    def scores(self) -> Tensor:
        if self._scores is None:
            self._scores = self.model.scores(self.parameters)
        return self._scores

    @cached_property
    def leverage(self) -> Tensor:
        """An estimate of each local row's leverage: its squared entries over their columns' squared norms, summed."""
        ridge = self.terms.fields[L2].min() / self.constant.curvature
        inverse = (1 / (self.squares + ridge)).nan_to_num(posinf=0.0)
        return self.data.local.row_squares(inverse) + 1 / self.constant.weight

    @cached_property
    def has_uneven_units(self) -> bool:
        """Whether the features' curvatures may differ by more than their frequencies explain."""
        return not self.data.local.sparse or self.space.total(float(units_differ(self._centred)))[0] > 0

    @cached_property
    def heavy(self) -> HeavyColumns:
        return HeavyColumns(self.model, self._centred)

    @property
    def heavy_l2(self) -> Tensor:
        """The L2 penalty's curvature, as a block of the heavy columns."""
        coordinates = coordinates_of(self.heavy.features, self.loss.outputs)
        l2 = self.whole_terms[coordinates].fields[L2].expand(len(coordinates)).view(-1, self.loss.outputs)
        return torch.cat([l2, self.loss.zeros(1, self.loss.outputs)])

    def penalty(self, parameters: Tensor) -> float:
        return backend(parameters).penalty(self.terms, parameters[:-1].reshape(-1))

    def move(self, parameters: Tensor, scores: Tensor | None = None, evaluation: Evaluation | None = None) -> None:
        """Take a new point, with what is already known of it."""
        self.parameters = parameters
        self._scores = scores
        self._evaluation = evaluation

    def evaluation(self, float32: bool = False) -> Evaluation:
        if self._evaluation is None or (self._evaluation.is_float32 and not float32 and self.space.is_split):
            self._evaluation = self.model.evaluate(self.parameters, self.scores, float32)
        return self._evaluation

    def tighten(self, error: float, goal: float) -> bool:
        """Update the smoothing of a non-smooth loss, if the smoothed problem's `error` is small. Say if it changed."""
        if self.loss.loss.smooth or not self.loss.tighten(self.scores.double(), error, goal):
            return False
        self._evaluation = None
        return True

    def _mean_score(self, coefficients: Tensor, shifted: bool) -> Tensor:
        """Return the score of the mean sample: as it is stored, or if `shifted`, as the caller gave it."""
        if self.model.mean is None:
            return self.loss.zeros(coefficients.shape[1])
        mean = self.model.mean + self.shift if shifted else self.model.mean
        return self.space.sum(mean @ coefficients)[0]

    def start_at(self, answer: Answer) -> None:
        whole = answer.coefficients.to(self.loss.device).reshape(self.loss.outputs, -1).T
        if not whole.any():  # the constant model is then the better start
            return self._start_at_constant()
        given = self.space.owned_part(whole)
        coefficients = self.terms.clip(given.reshape(-1)).view(given.shape)
        intercept = self._mean_score(coefficients, shifted=True)
        if self.fit_intercept:
            intercept = intercept + answer.intercept.to(intercept).flatten()
        self.move(self.space.agree(self._parameters(coefficients, intercept)))
        self.has_moved = (
            float(self.comm.total(self.loss.value(self.scores))) < USELESS_START * self.baseline + self.constant.value
        )
        if not self.has_moved:
            return self._start_at_constant()
        ridge = self.whole_terms.ridge
        if isinstance(self.loss, SmoothedLoss) and ridge and self.loss.outputs == 1 and self.data.by == "rows":
            duals = answer.duals_of(self.data)
            if duals is not None and len(duals) == self.loss.size:
                self.loss.centre_at(ridge * duals.to(self.loss.centre))

    def _centred_intercept(self) -> Tensor:
        return self.space.sum(self.parameters[-1])[0]

    def _whole_coefficients(self) -> Tensor:
        """Return all owners' coefficients, with shape (outputs, features)."""
        owned = self.parameters[:-1]
        return (self.space.gather(owned) if self.space.is_split else owned).T.clone(
            memory_format=torch.contiguous_format
        )

    def answer(self) -> Answer:
        intercept = self._centred_intercept() - self._mean_score(self.parameters[:-1], shifted=True)
        if self.loss.coupled:
            intercept = intercept - intercept.mean()
        return Answer(self._whole_coefficients(), self.comm.agree(intercept)[0])

    def _heavy_excess(self, parameters: Tensor, gradient: Tensor) -> Tensor:
        """Return the objective's least subgradient in the heavy columns and the intercept, with zeros elsewhere."""
        places = self.heavy.places
        terms = self.terms[coordinates_of(places, self.loss.outputs)]
        up, down = terms.slopes(parameters[places].flatten(), gradient[places].flatten())
        excess = torch.zeros_like(gradient)
        excess[places] = (up.clamp(max=0) - down.clamp(max=0)).view(-1, self.loss.outputs)
        excess[-1] = gradient[-1]
        return excess

    def gap_if_corrected(self, parameters: Tensor, gradient: Tensor, value: float) -> float:
        """Estimate the gap that the other columns leave, given the loss's `value` and `gradient`.

        It is infinite where slopes are not corrected: groups tie columns together, and free ones have their own refit.
        """
        if self.terms.groups is not None or self.terms.free_count(1) or not len(self.heavy.features):
            return math.inf
        corrected = (gradient - self._heavy_excess(parameters, gradient))[:-1].reshape(-1)
        side = penalty_side(self.terms, parameters[:-1].reshape(-1), corrected, self.space)
        gap = side.estimated_gap(value - self.floor)
        return gap if self.space.is_split else self.comm.agree_on(gap)[0]

    def _corrected_bound(self) -> float:
        """Return the lower bound at the slopes after a Newton step in the heavy columns and the intercept."""
        heavy = self.heavy
        scores = self.scores
        excess = self._heavy_excess(self.parameters, self.evaluation().gradient)
        (excess,) = self.space.sum(heavy.own_part(excess))
        l2 = self.heavy_l2
        if self.loss.outputs > 1:
            slopes = moved_slopes(heavy, scores, excess, l2)
        else:
            weights = self.loss.secant_curvature(scores, _SECANT_RADIUS * self.constant.reach)[:, 0]
            slopes = moved_duals(heavy, self.loss.slopes(scores)[:, 0], weights, excess, l2)[:, None]
        dual = SlopesDual(self.model, scores, slopes=slopes)
        gradient = dual.correlations[:-1].reshape(-1)
        return dual.bound(penalty_side(self.terms, self.coefficients, gradient, self.space).conjugates)

    def _is_worth_correcting(self, dual: SlopesDual, estimate: float, gap: float) -> bool:
        """Say whether the `gap` is too large, and the heavy columns cause most of the penalty's `estimate` of it."""
        if not self.thorough:
            return False
        gap, estimate = self.comm.agree_on(gap, estimate)
        if not self.resolution < gap <= 2 * estimate:
            return False
        corrected = self.gap_if_corrected(self.parameters, dual.correlations, dual.sums.value)
        return corrected <= max(self.resolution, estimate / _WORTH_CORRECTING)

    def certify(self) -> Certificate:
        """Certify the point, in one pass and one all-reduce. An L1 part that shrinks the dual adds a short one."""
        if self._scores is not None and self._scores.dtype != torch.float64:
            self.move(self.parameters)
        dual = SlopesDual(self.model, self.scores, self._evaluation)
        if self._evaluation is None and not self.fit_intercept and self.loss.loss.smooth:  # the same pass serves a step
            imbalance = self.loss.zeros(2, self.loss.outputs)
            self._evaluation = Evaluation(self.scores, dual.sums.value, dual.correlations, imbalance)
        terms = self.terms
        values = self.coefficients
        samples = self.data.shape[0]
        gradient = dual.correlations[:-1].reshape(-1)
        norms = (self.squares * (samples / self.constant.weight * dual.sums.squares)).sqrt_()
        size = float((norms[:, None] * self.parameters[:-1]).norm())
        side = penalty_side(terms, values, gradient, self.space, size)
        self.objective = dual.sums.value + side.penalty
        conjugates = side.conjugates
        doubt = ""
        if terms.free_count(len(values)):
            refit = Refit(dual, self.evaluation if self.thorough else None, self.shift, norms)
            orthogonal = orthogonalised(terms, values, gradient, refit)
            conjugates = [] if orthogonal is None else penalty_side(terms, values, orthogonal).conjugates
            doubt = refit.doubt
        bound = dual.bound(conjugates)
        if self._is_worth_correcting(dual, side.estimated_gap(dual.sums.value - self.floor), self.objective - bound):
            bound = max(bound, self._corrected_bound())
        return Certificate(self.objective, bound, EPSILON * side.size / math.sqrt(samples), doubt)

    def state(self, portable: bool) -> State:
        """Return the point. Unless it is `portable`, it covers only the owned features, and takes no collective."""
        gather = self.data.gather_rows if portable else torch.clone
        coefficients = self.parameters[:-1].T
        centred = self.parameters[-1]
        stored = centred if self.model.mean is None else centred - self.model.mean @ self.parameters[:-1]
        if portable:
            coefficients = self._whole_coefficients()
            centred, stored = self.space.sum(centred, stored)
        parts = coefficients, stored, gather(self.scores.double().contiguous())
        model = [part.to("cpu", copy=True) for part in parts]
        own = {"model": model, "intercept": centred.to("cpu", copy=True)}
        return own | {"scores_are_float32": self.scores.dtype == torch.float32} | self.loss.state(gather)

    def load(self, state: State, portable: bool) -> None:
        coefficients, intercept, scores = (part.to(self.loss.device, copy=True) for part in state["model"])
        coefficients = coefficients.T
        if len(coefficients) == self.space.width:
            coefficients = self.space.owned_part(coefficients)
        if "intercept" in state:
            intercept = state["intercept"].to(intercept)
        else:
            intercept = intercept + self._mean_score(coefficients, shifted=False)
        local = self.data.local_rows if portable else torch.clone
        self.loss.load(state, local)
        if state.get("scores_are_float32"):  # so that no certificate takes them for exact
            scores = scores.float()
        self.move(self._parameters(coefficients, intercept).contiguous(), local(scores))


def coordinates_of(features: Tensor, outputs: int) -> Tensor:
    """Return the places of the `features` among coefficients that are flattened feature by feature."""
    if outputs == 1:
        return features
    return (features[:, None] * outputs + torch.arange(outputs, device=features.device)).flatten()
