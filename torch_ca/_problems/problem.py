"""A problem minimises a quadratic plus separable terms, and proves how close it is."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._comm import Communicator
from .._math.terms import L2, LINEAR, Terms
from .._matrix import Data
from .._types import State
from .certificates.whitening import EPSILON
from .operators.quadratic import Point, Quadratic

FINEST = 1e-11  # a Gram matrix whose rounding error is below this fraction of the baseline is trusted at any tolerance


class Certificate(NamedTuple):
    objective: float  # the current model's objective
    bound: float  # no model's objective is lower
    rounding: float = 0.0  # no smaller gap can be told from the errors of arithmetic
    doubt: str = ""  # what prevents a better bound, if anything does


class Answer(NamedTuple):
    coefficients: Tensor  # one for each feature, or in a kernel model for each sample
    intercept: Tensor
    dual: Tensor | None = None  # the dual coefficients of all ranks' samples
    own_dual: Tensor | None = None  # those of this rank's samples, if each rank keeps only its own
    must_be_used: bool = False  # whether a fit must choose a method that can start from this answer

    @property
    def needs_primal(self) -> bool:
        """Whether this start rules out dual methods, which can start only from dual coefficients."""
        return self.must_be_used and self.dual is None and self.own_dual is None

    def duals_of(self, data: Data) -> Tensor | None:
        """Return the dual coefficients of this rank's rows of `data`, or None if they are not known."""
        if self.own_dual is not None:
            return self.own_dual
        if self.dual is not None and len(self.dual) == data.shape[0]:
            return data.local_rows(self.dual)
        return None


Starts = Sequence[Answer | None]  # for each independent output, the point to start at, if there is one


def start_rows(starts: Starts, default: Tensor, part: str = "coefficients") -> Tensor:
    """Stack the field `part` of each start as a row. A start that lacks it takes its row of `default`."""
    parts = (None if start is None else getattr(start, part) for start in starts)
    rows = []
    for given, own in zip(parts, default, strict=True):
        rows.append(own if given is None or given.numel() != own.numel() else given.to(own.device).reshape(own.shape))
    return torch.stack(rows)


def stacked(answers: Sequence[Answer]) -> Answer:
    """Combine answers into one, with a row of coefficients for each output."""
    if len(answers) == 1 and answers[0].coefficients.ndim == 2:
        return Answer(answers[0].coefficients, answers[0].intercept.flatten())
    if all(answer.coefficients.ndim == 1 and answer.intercept.ndim == 0 for answer in answers):
        coefficients = torch.stack([answer.coefficients for answer in answers])
        return Answer(coefficients, torch.stack([answer.intercept for answer in answers]))
    coefficients = torch.vstack([answer.coefficients for answer in answers])
    return Answer(coefficients, torch.cat([answer.intercept.flatten() for answer in answers]))


class Origin(NamedTuple):
    """The level that was subtracted from targets far from zero. It is added back to the intercept."""

    level: Tensor | None = None  # a number, or one for each output
    weight: float = 0.0  # the total weight of the samples, in the objective's units
    at_kink: float = 0.0  # the fraction of the samples that may lie at a kink of the loss

    @property
    def rounding(self) -> float:
        """A bound on how much the objective rises when so large an intercept is rounded to float64."""
        if self.level is None:
            return 0.0
        error = EPSILON / 2 * float(self.level.norm())
        return self.weight * (error**2 + error * self.at_kink)

    def of(self, outputs: int | slice | Tensor) -> Origin:
        return self if self.level is None or self.level.ndim == 0 else self._replace(level=self.level[outputs])

    def each(self, count: int) -> list[Origin]:
        """Return an origin for each independent output. A single problem keeps the levels of all its targets."""
        return [self] if count == 1 else [self.of(output) for output in range(count)]

    def added_to(self, answer: Answer) -> Answer:
        if self.level is None:
            return answer
        return answer._replace(intercept=answer.intercept + self.level.to(answer.intercept))

    def subtracted_from(self, answer: Answer) -> Answer:
        return answer if self.level is None else Origin(-self.level).added_to(answer)


class Certifiable(Protocol):
    """The interface of a problem that the driver can solve. `scale` turns the objective into the caller's units."""

    form: str
    baseline: float  # the objective of the model with zero coefficients, above the floor
    floor: float  # the least that the loss could be with any scores
    scale: float
    resolution: float  # the gap that a certificate must be able to show

    @property
    def comm(self) -> Communicator: ...

    def certify(self) -> Certificate: ...

    def answer(self) -> Answer: ...

    def start_at(self, answer: Answer) -> None: ...

    def state(self, portable: bool) -> State: ...

    def load(self, state: State, portable: bool) -> None: ...


class ManyProblems:
    """Independent problems on the same features, whose products are made together. Each has its own certificate."""

    form: str
    scale: float
    floor = resolution = 0.0
    baselines: Tensor
    stalled = False  # whether rounding keeps every unfinished problem from its goal

    def certificates(self) -> list[Certificate]:
        """Return each problem's certificate, with the same figures on all ranks."""
        raise NotImplementedError

    def aim(self, gaps: list[float], goals: list[float]) -> None:
        """Record each problem's latest gap, and the gap that the driver wants it to reach."""
        raise NotImplementedError

    def answers(self) -> list[Answer]:
        raise NotImplementedError

    def state(self, portable: bool) -> State:
        raise NotImplementedError

    def load(self, state: State, portable: bool) -> None:
        raise NotImplementedError


class Problem:
    form: str
    baseline: float
    floor = resolution = 0.0
    gradient: Tensor  # the quadratic's gradient at the last certificate
    objective: float  # the whole objective at the last certificate
    augmentation = 0.0  # the augmented Lagrangian's weight on (Σ a)²/2, or 0 if Σ a need not be zero

    def __init__(self, quadratic: Quadratic, terms: Terms, scale: float, comm: Communicator | None = None) -> None:
        """Start at zero. Pass `comm` if each rank holds different coordinates; by default every rank holds them all."""
        self._comm = comm or quadratic.comm
        self.quadratic = quadratic
        self.terms = terms
        self.scale = scale
        self.size = quadratic.size
        self.point = quadratic.origin()

    @property
    def comm(self) -> Communicator:
        return self._comm

    @property
    def norms(self) -> Tensor:
        """The norm of each coordinate's column. The rounding error of a product grows with it."""
        return self.on_data.curvature.sqrt()

    @property
    def on_data(self) -> Quadratic:
        """The quadratic that works on the data, even after `condense` has replaced it by a Gram matrix."""
        return self.quadratic

    def condense(self) -> None:
        """Replace the data by its Gram matrix, if this form allows it."""

    def expand(self) -> None:
        """Undo `condense`."""

    def certify(self) -> Certificate:
        raise NotImplementedError

    def answer(self) -> Answer:
        raise NotImplementedError

    def start_at(self, answer: Answer) -> None:
        raise NotImplementedError

    def residual(self) -> Tensor:
        """For quadratic terms, return minus the whole objective's gradient at the last certificate."""
        fields = self.terms.fields
        return (fields[LINEAR] - self.gradient - fields[L2] * self.point.coefficients) * self.terms.movable

    def along(self, direction: Tensor) -> tuple[Point, Tensor]:
        """For quadratic terms, return a step in `direction`, and the whole objective's Hessian times it."""
        step, product = self.quadratic.along(direction)
        return step, (product + self.terms.fields[L2] * direction) * self.terms.movable

    def advance(self, step: Point, length: Tensor, residual: Tensor) -> None:
        """Take a multiple of a step from `along`, which leads to about this `residual`."""
        self.point.add(step, length)

    def seems_solved(self, residual: Tensor, goal: float) -> bool:
        """Estimate from the residual whether the gap is within `goal`.

        Under an L2 penalty the gap follows from the residual, so a certificate is needed only to confirm it.
        """
        return float(residual @ (residual / self.terms.fields[L2])) / 2 <= goal

    def recentre(self, point: Point) -> Tensor | float:
        """Update the Lagrange multiplier of the constraint Σ a = 0, if any. Return what that adds to every gradient."""
        if not self.augmentation:
            return 0.0
        change = -self.augmentation * point.correction[1]  # that is Σ a, over all ranks
        point.correction[0] += change
        return change

    def saved(self, point: Point, portable: bool) -> list[Tensor]:
        """Copy a point's parts to the host. `portable` gathers the shared vector, to suit any number of ranks."""
        shared_vector = self.quadratic.gather_shared_vector(point.shared_vector) if portable else point.shared_vector
        return [part.to("cpu", copy=True) for part in (point.coefficients, shared_vector, point.correction)]

    def restored(self, parts: list[Tensor], portable: bool) -> Point:
        point = Point(*(part.to(self.quadratic.device) for part in parts))
        point.shared_vector = (
            self.quadratic.local_shared_vector(point.shared_vector) if portable else point.shared_vector
        )
        if (len(point.coefficients), len(point.shared_vector)) != (self.size, self.quadratic.shared_vector_size):
            raise ValueError("The saved state is of data with another shape.")
        return point.copy()

    def state(self, portable: bool) -> State:
        return {"point": self.saved(self.point, portable)}

    def load(self, state: State, portable: bool) -> None:
        self.point = self.restored(state["point"], portable)


def answers_in(state: State, features: int) -> list[Answer]:
    """Return points that any method may start at, from the portable state of any form on the same data."""
    if "values" in state:  # a column for each of many problems
        rows = state["values"].T
        intercepts = state.get("intercepts", rows.new_zeros(len(rows)))
        if rows.shape[1] == features:
            return list(map(Answer, rows, intercepts))
        return [Answer(rows.new_zeros(features), *parts) for parts in zip(intercepts, rows, strict=True)]
    if "model" in state:
        return [Answer(*state["model"][:2])]
    if "point" not in state:
        return []
    coefficients, shared_vector, correction = state["point"]
    if len(coefficients) == features != len(shared_vector):
        return [Answer(coefficients, correction.new_zeros(()))]
    return [Answer(shared_vector, correction[0], coefficients)]
