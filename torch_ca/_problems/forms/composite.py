"""Any loss of the scores X·W + b, plus any penalty on W: what Newton's and the quasi-Newton methods work on.

The dual point is the loss's slopes, made orthogonal to the intercept and to unpenalised features, and then scaled
into the penalty's kinks.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from ..._comm import Communicator
from ..._compute import backend
from ..._math.terms import L2, Terms
from ..._matrix import Data
from ..._types import State
from ..certificates.penalty_side import DROPPED, MOST_FREE, TOO_MANY, orthogonalised, penalty_side
from ..certificates.whitening import EPSILON, whiten
from ..operators import hessian
from ..operators.linear_loss import Evaluation, LinearLoss
from ..problem import Answer, Certificate
from ..samples import ConstantModel, SampleLoss
from ..smoothed import SmoothedLoss
from ..user_loss import not_convex

DualPoint = Callable[[slice, Tensor], Tensor]  # from some rows and their scores


class Composite:
    """`loss` covers this rank's rows of `data`, and `terms` the coefficients, flattened feature by feature."""

    form = "primal"
    resolution = 0.0
    multi_task = False  # as `Objective.is_multi_task`
    curvature_sum: float | None = None  # over all samples, at the last certificate, if it is set to a number
    thorough = True  # whether a certificate may spend a Hessian on unpenalised features

    def __init__(
        self, data: Data, loss: SampleLoss, constant: ConstantModel, terms: Terms, intercept: bool, scale: float
    ) -> None:
        self.loss = loss if loss.loss.smooth else SmoothedLoss(loss, constant)
        self.terms, self.scale, self.constant, self.fit_intercept = terms, scale, constant, intercept
        centred = data.centred(loss.weights, may_shift=intercept)
        self.data, self.shift = centred.data, centred.shift
        self.squares = centred.scatter + centred.weight * centred.mean.square()  # Σ weight·x², for each feature
        self.scatter = centred.scatter if intercept else self.squares
        self.model = LinearLoss(self.data, self.loss, centred.mean if intercept else None)
        self.parameters = loss.zeros(data.shape[1] + 1, loss.outputs)
        self.parameters[-1] = constant.intercept
        self._evaluation: Evaluation | None = None
        self._scores: Tensor | None = None
        self.floor, self.baseline = constant.floor, constant.baseline
        if terms.boxed and self.coefficients.copy_(terms.clip(self.coefficients)).any():  # zero is out of bounds
            self.baseline = self.evaluation().value + self.penalty(self.parameters) - self.floor
        if not math.isfinite(self.baseline):  # a loss with no least value: take what Newton's steps on each sample gain
            slopes = self.loss.slopes(self.scores)
            self.baseline = (
                float(loss.comm.total(slopes.square().sum()))
                / (2 * constant.curvature)
                * data.shape[0]
                / constant.weight
            )
        self.objective = math.inf

    @property
    def comm(self) -> Communicator:
        return self.data.comm

    @property
    def coefficients(self) -> Tensor:
        """A flat view of the parameters, without the intercepts."""
        return self.parameters[:-1].view(-1)

    @property
    def scores(self) -> Tensor:
        if self._scores is None:
            self._scores = self.model.scores(self.parameters)
        return self._scores

    @cached_property
    def leverage(self) -> Tensor:
        """Roughly how much each of this rank's rows alone decides: its squares, over its columns' own."""
        ridge = self.terms.fields[L2].min() / self.constant.curvature
        inverse = (1 / (self.squares + ridge)).nan_to_num(posinf=0.0)
        return self.data.local.T.moments(inverse)[1] + 1 / self.constant.weight

    def penalty(self, parameters: Tensor) -> float:
        return backend(parameters).penalty(self.terms, parameters[:-1].reshape(-1))

    def move(self, parameters: Tensor, scores: Tensor | None = None, evaluation: Evaluation | None = None) -> None:
        """Take a new point, with what is already known of it."""
        self.parameters, self._scores, self._evaluation = parameters, scores, evaluation

    def evaluation(self, rough: bool = False) -> Evaluation:
        if self._evaluation is None:
            self._evaluation = self.model.evaluate(self.parameters, self.scores, rough)
        return self._evaluation

    def tighten(self, error: float, goal: float) -> bool:
        """For a loss with kinks: update its stand-in, if `error`, the distance to that one's minimum, is small."""
        if self.loss.loss.smooth or not self.loss.tighten(self.scores.double(), error, goal):
            return False
        self._evaluation = None
        return True

    def repenalise(self, terms: Terms) -> None:
        self.terms = terms

    def start_at(self, answer: Answer) -> None:
        parameters = torch.zeros_like(self.parameters)
        given = answer.coefficients.to(parameters.device).reshape(self.loss.outputs, -1).T
        parameters[:-1] = self.terms.clip(given.reshape(-1)).view_as(given)
        if self.model.mean is not None:
            parameters[-1] = (
                answer.intercept.to(parameters.device).flatten() + (self.shift + self.model.mean) @ parameters[:-1]
            )
        if not parameters[:-1].any():  # the constant model is then the better start
            return self.move(torch.cat([parameters[:-1], self.constant.intercept[None]]))
        self.move(self.comm.agree(parameters)[0])
        if not self.evaluation().value < 1e3 * self.baseline + self.constant.value:  # a start that overflows is no help
            parameters[:-1] = self.terms.clip(0 * self.coefficients).view_as(given)
            self.move(torch.cat([parameters[:-1], self.constant.intercept[None]]))

    def _stored_intercept(self) -> Tensor:
        mean = self.model.mean
        return self.parameters[-1] if mean is None else self.parameters[-1] - mean @ self.parameters[:-1]

    def answer(self) -> Answer:
        intercept = self._stored_intercept() - self.shift @ self.parameters[:-1]
        (intercept,) = self.comm.agree(intercept - intercept.mean() * self.loss.coupled)
        return Answer(self.parameters[:-1].T.clone(memory_format=torch.contiguous_format), intercept)

    def _balanced(self) -> DualPoint:
        loss = self.loss
        if not self.fit_intercept:
            return lambda rows, scores: loss.slopes(scores, rows)
        if self._evaluation is not None:
            imbalance = self._evaluation.imbalance
        else:
            (imbalance,) = self.model.sweep(
                lambda rows, z: (None, [loss.imbalance(loss.slopes(z, rows))]), self.scores
            )[2]
        return lambda rows, scores: loss.balanced(loss.slopes(scores, rows), imbalance, rows)

    def _correlate(self, dual: DualPoint) -> tuple[Tensor, list[float]]:
        """A dual point's correlations; and the loss, its conjugate there, the point's squared norm, and any fault."""
        loss, known = self.loss, self._evaluation
        reuse = known is not None and self._is_plain(dual)

        def visit(rows: slice, scores: Tensor) -> tuple[Tensor | None, list[Tensor]]:
            duals = dual(rows, scores)
            sums = [
                loss.value(scores, rows),
                loss.conjugate(duals, scores, rows),
                duals.square().sum(),
                loss.fault(scores, rows),
            ]
            sums += [] if self.curvature_sum is None else [loss.curvature(scores, rows).sum()]
            return None if reuse else duals, [torch.stack(sums)]

        _, correlations, (sums,) = self.model.sweep(visit, self.scores)
        return (known.gradient if known is not None and reuse else correlations), sums.tolist()

    def _is_plain(self, dual: DualPoint) -> bool:
        """Whether the known gradient is that of `dual`, as it is where the slopes need no balancing."""
        assert self._evaluation is not None
        sums, sizes = self._evaluation.imbalance
        balanced = not self.fit_intercept or bool(
            (sums.abs() <= 1e-13 * (self.constant.weight if self.loss.coupled else sizes)).all()
        )
        return balanced and not isinstance(dual, _Refitted) and self.model.precision(True) == torch.float64

    def _refitted(self, coordinates: Tensor) -> tuple[DualPoint | None, str]:
        """The slopes as they would be after a Newton step in `coordinates` and the intercepts."""
        loss, scores, outputs = self.loss, self.scores, self.loss.outputs
        if len(coordinates) > MOST_FREE:
            return None, TOO_MANY
        features = (coordinates // outputs).unique()
        model = self.model.on_features(features)
        moving = torch.zeros(len(self.parameters), outputs, dtype=torch.bool, device=scores.device)
        moving.view(-1)[coordinates], moving[-1] = True, self.fit_intercept
        rows = torch.cat([features, features.new_tensor([len(moving) - 1])])
        if loss.coupled:  # a shift of all classes changes nothing, so the last may stand still
            moving[:, -1] &= ~moving.all(1)
        chosen = moving[rows].flatten().nonzero()[:, 0]

        def spread(directions: Tensor) -> Tensor:
            return directions.new_zeros(len(rows) * outputs, directions.shape[1]).index_copy_(0, chosen, directions)

        def measure(directions: Tensor) -> tuple[Tensor, Tensor]:
            products, small = hessian.measure(model, scores, self.comm.agree(spread(directions))[0])
            return products[chosen], small

        curved = loss.curvature(scores).any(1).nonzero()[:, 0]
        gram = hessian.hessian(model, scores, curved, scores.new_ones(len(curved)))
        totals = gram.diagonal()[-outputs:] if self.fit_intercept else loss.zeros(outputs)
        origin = loss.zeros(len(rows)) if model.mean is None else torch.cat([model.mean, totals[:1] * 0])
        shifted = origin + torch.cat([self.shift[features], totals[:1] * 0])
        norms = [
            (gram.diagonal().clamp(min=0) + (o.square()[:, None] * totals).flatten()).sqrt()[chosen]
            for o in (origin, shifted)
        ]
        space = whiten(gram[chosen][:, chosen], norms[0], norms[1], measure, self.comm)
        (step,) = self.comm.agree(spread(space.solve(self.evaluation().gradient[rows].flatten()[chosen, None])))
        return (_Refitted(loss, model.scores(step.view(-1, outputs))), "") if space.proven else (None, DROPPED)

    def certify(self) -> Certificate:
        """A pass over the data and an all-reduce, with a short one more where an L1 part shrinks the dual point."""
        if self._scores is not None and self._scores.dtype != torch.float64:
            self.move(self.parameters)
        terms, values, doubt = self.terms, self.coefficients, ""
        dual = self._balanced()
        correlations, sums = self._correlate(dual)
        self.curvature_sum = sums[4] if len(sums) > 4 else None
        if self._evaluation is None and not self.fit_intercept and self.loss.loss.smooth:  # the same pass serves a step
            self._evaluation = Evaluation(self.scores, sums[0], correlations, self.loss.zeros(2, self.loss.outputs))
        if sums[3]:
            raise not_convex(self.loss.loss)
        if math.isnan(sums[0]) and not self.loss.loss._trusted:
            raise ValueError(f"{self.loss.loss!r} returned NaN during the fit. It must be defined for every score.")
        self.gradient = correlations[:-1].reshape(-1)
        penalty, _, conjugates = penalty_side(terms, values, self.gradient)
        self.objective = sums[0] + penalty
        norms = (self.squares * (self.data.shape[0] / self.constant.weight)).sqrt()[:, None] * math.sqrt(sums[2])

        def refit(coordinates: Tensor) -> Tensor | None:
            nonlocal dual, sums, doubt
            if not self.gradient[coordinates].any():
                return self.gradient
            found, doubt = self._refitted(coordinates) if self.thorough else (None, "")
            if found is None:
                return None
            dual, (corrected, sums) = found, self._correlate(found)
            left = corrected.abs() > 1e-10 * torch.cat(
                [norms, norms.new_full((1, 1), math.sqrt(sums[2] * self.data.shape[0]))]
            )
            return None if left[-1].any() or left[:-1].flatten()[coordinates].any() else corrected[:-1].reshape(-1)

        if terms.free_count(len(values)):
            gradient = orthogonalised(terms, values, self.gradient, refit)
            conjugates = [] if gradient is None else penalty_side(terms, values, gradient)[2]
        scales = self.comm.agree_on(*(scale for scale, _ in conjugates)) if conjugates else []
        losses = {scale: sums[1] if scale == 1 else self._conjugate(dual, scale) for scale in dict.fromkeys(scales)}
        bound = max((-losses[s] - pair[1] for s, pair in zip(scales, conjugates, strict=True)), default=-math.inf)
        rounding = EPSILON * float((norms * self.parameters[:-1]).norm()) / math.sqrt(self.data.shape[0])
        return Certificate(self.objective, -math.inf if math.isnan(bound) else bound, rounding, doubt)

    def _conjugate(self, dual: DualPoint, scale: float) -> float:
        def visit(rows: slice, scores: Tensor) -> tuple[None, list[Tensor]]:
            return None, [self.loss.conjugate(scale * dual(rows, scores), scores, rows)]

        return float(self.model.sweep(visit, self.scores)[2][0])

    def state(self, portable: bool) -> State:
        gather = self.data.gather_rows if portable else torch.clone
        parts = self.parameters[:-1].T, self._stored_intercept(), gather(self.scores.double().contiguous())
        exact = {"intercept": self.parameters[-1].to("cpu", copy=True)}
        return {"model": [part.to("cpu", copy=True) for part in parts], **exact, **self.loss.state(gather)}

    def load(self, state: State, portable: bool) -> None:
        coefficients, intercept, scores = (part.to(self.loss.device, copy=True) for part in state["model"])
        if self.model.mean is not None:
            intercept = (
                state["intercept"].to(intercept) if "intercept" in state else intercept + coefficients @ self.model.mean
            )
        local = self.data.local_rows if portable else torch.clone
        self.loss.load(state, local)
        self.move(torch.cat([coefficients.T, intercept[None]]).contiguous(), local(scores))


class _Refitted:
    """The slopes, to first order, after the scores fall by `change`."""

    def __init__(self, loss: SampleLoss, change: Tensor) -> None:
        self._loss, self._change = loss, change

    def __call__(self, rows: slice, scores: Tensor) -> Tensor:
        return self._loss.slopes(scores, rows) - self._loss.hessian(scores, rows)(self._change[rows, :, None])[:, :, 0]
