"""Take one output of a smooth fit to its exact optimum, by Newton's method with the full Hessian.

A relative gap of 1e-4 can leave the coefficients of a large data set a standard error or more from the optimum. Their
standard errors need the Hessian anyway, and with it a few Newton steps close that distance.

Parameters have shape (rows, width), on the centred features of `Stored`. There is one row, except for a softmax. Its
first class is held at zero, since a shift of all classes changes nothing, and each other class has a row.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from scipy.linalg import qr
from torch import Tensor

from ..._math.terms import L2
from ..._problems.objective import Objective
from ..._problems.operators.task_features import Stored
from .likelihood import is_log_loss, variance_power

RowWeights = Callable[[int, int], Tensor]  # gives the samples' weights for one block (k, j) of a Gram matrix

_MOST_INFLATION = 1e9  # if the variance inflation factors sum to more, columns may differ only by rounding
_FLAT = 1e-8  # an eigenvalue below this counts as zero, in a matrix that is scaled to a unit diagonal
_INVOLVED = 1e-4  # an entry of a unit null vector above this is more than rounding, so its column is involved
_MOST_STEPS = 60  # it takes about 25 steps to detect an infinite optimum, and about 3 to finish a converged fit
_MOST_HALVINGS = 40
_ROUNDING = 1e-12  # a relative change in the objective or the scores that is put down to rounding
# These bound Newton's decrement over the objective per sample. That is about a squared distance in standard errors.
_AT_OPTIMUM = 1e-10
_NEAR_OPTIMUM = 1e-4
# Where the optimum is infinite, the fit is on an exponential tail of the loss. Each step there moves some scores by
# about 1, and leaves 1/e of the decrement.
_FAR_MOVE = 0.5  # if no score moves further, the curvature changes so little that a full step is sure to descend
_SLOW_FALL = 0.1  # a step that leaves more than this fraction of the decrement may be on a tail
_STEADY = 0.7  # a coefficient whose step exceeds this fraction of its last one is diverging. Others fall by 1/e
_LAST_MOVE = 1e-3  # under a log link, a step that moves no score further is the last. Its error is half its square


class Collinear(ValueError):
    """The features are linearly dependent. `features` marks those that take part."""

    def __init__(self, features: Tensor) -> None:
        self.features = features


class Point(NamedTuple):
    parameters: Tensor
    scores: Tensor
    value: float  # the summed loss plus the ridge, or a little more


class Reached(NamedTuple):
    parameters: Tensor
    scores: Tensor
    hessian: Tensor  # the Hessian of the loss alone
    inverse: Tensor  # the inverse of that Hessian plus the ridge


class Optimum:
    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.data = objective.data.split("rows")
        self.comm = self.data.comm
        self.samples = objective.samples(self.data)
        self.weights = self.samples.all_weights()
        self.has_intercept = intercept = objective.features.intercept
        self.features = Stored(self.data, self.samples.weights, intercept)
        self.centred = self.data.centred(self.samples.weights, may_shift=intercept)
        self.rows = objective.outputs - self.samples.coupled
        terms = objective.terms.with_free(self.features.count, int(intercept))
        self._is_free = terms.movable.repeat(self.rows)
        self.free_count = int(self._is_free.sum())
        # The coefficients that turn out to have no finite or no unique optimum, as `model` lays them out.
        self.is_undetermined = self._is_free.new_zeros(self.rows, self.features.count + 1)
        # A ridge centres a softmax's coefficients over the classes, and this is its Hessian by their differences.
        coupling = torch.eye(self.rows).to(self.weights) - self.samples.coupled / objective.outputs
        self.ridge = torch.kron(coupling, terms.fields[L2].diag())
        is_constant = F.pad(self.centred.squares(about_mean=intercept) == 0, (0, int(intercept)))
        self._is_constant = is_constant.repeat(self.rows)

    def point(self, model: Tensor) -> Point:
        """Return the `Point` of a model, which has a row for each score, with the intercept last."""
        level = self.objective.origin.level
        model = model[1:] - model[0] if self.samples.coupled else model
        intercepts = model[:, -1] if level is None else model[:, -1] - level
        parameters = self.features.parameters(model[None, :, :-1], intercepts[None])[0]
        return self._evaluated(parameters, self._scores(parameters))

    def model(self, parameters: Tensor) -> Tensor:
        """Return the coefficients for these parameters, with the intercept in the last column.

        The map is linear, so the intercept lacks any level that was subtracted from the targets (`Origin`).
        """
        coefficients, intercepts = self.features.model(parameters[None])
        return torch.cat([coefficients[0], intercepts.T], 1)

    def _scores(self, parameters: Tensor) -> Tensor:
        scores = self.features.scores(parameters[None])[0].T
        return F.pad(scores, (1, 0)) if self.samples.coupled else scores

    def slopes(self, scores: Tensor) -> Tensor:
        """Return the weighted slopes, with a column for each row of the parameters."""
        return self.samples.slopes(scores)[:, -self.rows :]

    def _evaluated(self, parameters: Tensor, scores: Tensor) -> Point:
        flat = parameters.flatten()
        of_ridge = flat @ self.ridge @ flat / 2 * (self.comm.rank == 0)
        return Point(parameters, scores, float(self.comm.total(self.samples.value(scores) + of_ridge)))

    def _curvature(self, scores: Tensor) -> RowWeights:
        diagonal = self.samples.curvature(scores)[:, -self.rows :]
        if not self.samples.coupled:
            return lambda k, j: diagonal[:, 0]
        chances = self.samples.chances(scores)[:, 1:]
        return lambda k, j: diagonal[:, k] if k == j else -self.weights * chances[:, k] * chances[:, j]

    def gram(self, weights: RowWeights) -> Tensor:
        """Return the matrix whose block (k, j) is Aᵀ·diag(weights(k, j))·A. It takes one collective."""
        features = self.features
        width = features.width
        columns = torch.arange(features.count, device=self.weights.device)
        blocks = self.weights.new_zeros(self.rows, width, self.rows, width)
        for k, j in torch.tril_indices(self.rows, self.rows).T.tolist():
            own = weights(k, j)
            # A dense Gram matrix takes the weights' square roots, so weights between two classes are split by sign.
            for sign, part in [(1, own.contiguous())] if k == j else [(1, own.clamp(min=0)), (-1, -own.clamp(max=0))]:
                if part.count_nonzero():
                    blocks[k, :, j] += sign * features._own_gram(part, columns)[:width, :width]
            blocks[j, :, k] = blocks[k, :, j]
        return self.comm.total(blocks.view(len(self.ridge), -1))

    def _equilibrated(self, gram: Tensor) -> tuple[Tensor, Tensor]:
        """Add the ridge, and scale the sum to a unit diagonal. A column that is empty or constant gets zeros."""
        matrix = gram + self.ridge
        is_empty = self._is_constant & (self.ridge.diagonal() == 0)
        scales = matrix.diagonal().rsqrt().nan_to_num_(0.0, 0.0) * (self._is_free & ~is_empty)
        matrix.mul_(scales).mul_(scales[:, None]).diagonal().add_(~self._is_free)
        return matrix, scales

    def _require_independent(self) -> None:
        values, vectors = torch.linalg.eigh(self._equilibrated(self.gram(lambda k, j: self.weights * (k == j)))[0])
        marks = (vectors[:, values < _FLAT].norm(dim=1) > _INVOLVED).view(self.rows, -1).any(0)
        (marks,) = self.comm.agree(marks[: self.features.count].double())
        if marks.any():
            raise Collinear(marks.bool())

    def _hold_flat_directions(self, matrix: Tensor, scales: Tensor) -> None:
        """Hold one parameter in place for each direction in which the loss is flat, as it is far out on a tail.

        The coefficients that those directions move are undetermined. The others' errors are what they would be anyway.
        """
        values, vectors = torch.linalg.eigh(matrix)
        null = vectors[:, : max(1, int((values < _FLAT).sum()))].T
        pivots = qr(null.cpu().numpy(), mode="r", pivoting=True)[1][: len(null)]
        is_held = torch.zeros_like(scales).index_fill_(0, torch.as_tensor(pivots, device=null.device).long(), 1.0)
        null = null * (null.abs() > _INVOLVED) * scales.where(scales > 0, 1.0)
        directions = null.view(-1, self.features.width)
        moves = self.model(directions).abs()
        moves[:, -1] *= moves[:, -1] > _INVOLVED * directions[:, -1].abs()  # centring alone moves the last parameter
        is_held, moves = self.comm.agree(is_held, moves.view(len(null), self.rows, -1).sum(0))
        self._is_free &= is_held == 0
        self.is_undetermined |= moves > 0

    def inverse(self, gram: Tensor) -> Tensor:
        """Invert `gram` plus the ridge. Parameters that are held in place get zeros."""
        while True:
            matrix, scales = self._equilibrated(gram)
            factor, failed = torch.linalg.cholesky_ex(matrix)
            inverse = matrix if failed else torch.cholesky_inverse(factor)
            if self.comm.agree_on(float(not failed and inverse.trace() < _MOST_INFLATION))[0]:
                return inverse.mul_(scales).mul_(scales[:, None])
            self._require_independent()
            self._hold_flat_directions(matrix, scales)

    def _descended(self, point: Point, step: Tensor, moves: Tensor) -> Point:
        """Halve the step until it does not raise the objective, and take it. If none will do, return `point`."""
        for halvings in range(_MOST_HALVINGS):
            length = 0.5**halvings
            trial = self._evaluated(point.parameters - length * step, point.scores - length * moves)
            if trial.value <= point.value + _ROUNDING * abs(point.value):
                return trial
        return point

    def _sizes(self, moves: Tensor, scores: Tensor) -> tuple[float, bool]:
        """Return a step's largest move of a row's score, and whether it only changes the scores' last digits."""
        if self.samples.weights is not None:
            moves = moves * self.weights[:, None].sign()
        largest = torch.maximum(moves.max(), -moves.min()) if len(moves) else moves.sum()
        own = torch.stack([largest, moves.norm(), scores.norm()])
        largest, moved, size = torch.cat(self.comm.gather(own[None], [1] * self.comm.size)).amax(0)
        return float(largest), bool(moved <= _ROUNDING * size)

    def _reached(self, point: Point) -> Reached:
        hessian = self.gram(self._curvature(point.scores))
        return Reached(point.parameters, point.scores, hessian, self.inverse(hessian))

    def _mark_steady(self, step: Tensor, last_step: Tensor, parameters: Tensor) -> None:
        change, last_change, model = map(self.model, (step, last_step, parameters))
        is_steady = (change / last_change > _STEADY) & (change.abs() > _FLAT * model.abs())
        self.is_undetermined |= self.comm.agree(is_steady.double())[0].bool()

    def reached_from(self, point: Point) -> Reached:
        """Take Newton steps until the parameters are at the optimum, or are seen to have no finite one."""
        loss = self.samples.loss
        has_log_link = is_log_loss(loss) or bool(variance_power(loss))
        negligible = _NEAR_OPTIMUM * abs(point.value) / self.data.shape[0]
        last_step, last_decrement = point.parameters, torch.inf
        here = self._reached(point)
        for _ in range(_MOST_STEPS):
            parameters, scores, value = point
            gradient = self.features.correlate(self.slopes(scores).T[None]).flatten()
            gradient += self.ridge @ parameters.flatten()
            step = here.inverse @ gradient
            step, decrement = self.comm.agree(step.view_as(parameters), step @ gradient)
            moves = self._scores(step)
            largest, is_rounding = self._sizes(moves, scores)
            is_far = largest > _FAR_MOVE
            if is_rounding or (not is_far and decrement <= _AT_OPTIMUM * abs(value) / self.data.shape[0]):
                return here._replace(parameters=parameters - step, scores=scores - moves)
            if is_far and _SLOW_FALL * last_decrement < decrement <= negligible:
                self._mark_steady(step, last_step, parameters)
                return here
            if has_log_link and not is_far:
                point = Point(parameters - step, scores - moves, value)
            else:
                point = self._descended(point, step, moves)
            here = (
                here._replace(parameters=point.parameters, scores=point.scores)
                if loss._quadratic
                else self._reached(point)
            )
            if (has_log_link and largest <= _LAST_MOVE) or point.scores is scores:
                return here
            last_step, last_decrement = step, float(decrement)
        raise ValueError(
            "Newton's method finds no optimum near the model, as where the features separate the classes. "
            "Fit it with an L2 penalty, or with a smaller tol."
        )
