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

FINEST = 1e-11  # of the baseline: a Gram matrix that rounds less than this is trusted, whatever the tolerance


class Certificate(NamedTuple):
    objective: float  # of the model
    bound: float  # no model's objective is lower
    rounding: float = 0.0  # no smaller gap can be told from the errors of arithmetic
    doubt: str = ""  # what prevents a better bound, if anything does


class Answer(NamedTuple):
    coefficients: Tensor  # for each feature; for a kernel model, for each sample
    intercept: Tensor
    dual: Tensor | None = None  # for the samples of all ranks
    own_dual: Tensor | None = None  # for this rank's own, if the ranks hold different ones
    must_be_used: bool = False  # whether a fit that starts at it should choose a method that can

    @property
    def needs_primal(self) -> bool:
        """Whether it rules out the methods on a dual, which can go on only from dual coefficients."""
        return self.must_be_used and self.dual is None and self.own_dual is None

    def duals_of(self, data: Data) -> Tensor | None:
        """For this rank's rows of `data`, if they are known."""
        if self.own_dual is not None:
            return self.own_dual
        if self.dual is not None and len(self.dual) == data.shape[0]:
            return data.local_rows(self.dual)
        return None


Starts = Sequence[Answer | None]  # for each independent output, the point to start at, if there is one


def start_rows(starts: Starts, default: Tensor, part: str = "coefficients") -> Tensor:
    """Stack one part of the starts, with a row for each. `default` has the rows of those that lack it."""
    parts = (None if start is None else getattr(start, part) for start in starts)
    rows = []
    for given, own in zip(parts, default, strict=True):
        rows.append(own if given is None or given.numel() != own.numel() else given.to(own.device).reshape(own.shape))
    return torch.stack(rows)


def stacked(answers: Sequence[Answer]) -> Answer:
    """One answer for all their outputs, with a row of coefficients for each."""
    if len(answers) == 1 and answers[0].coefficients.ndim == 2:
        return Answer(answers[0].coefficients, answers[0].intercept.flatten())
    if all(answer.coefficients.ndim == 1 and answer.intercept.ndim == 0 for answer in answers):
        coefficients = torch.stack([answer.coefficients for answer in answers])
        return Answer(coefficients, torch.stack([answer.intercept for answer in answers]))
    coefficients = torch.vstack([answer.coefficients for answer in answers])
    return Answer(coefficients, torch.cat([answer.intercept.flatten() for answer in answers]))


class Origin(NamedTuple):
    """What was taken from targets that lie far from zero. The intercept takes it up again."""

    level: Tensor | None = None  # a number, or one for each output
    weight: float = 0.0  # of all samples, in the objective's units
    at_kink: float = 0.0  # the fraction of the samples that may lie at a kink of the loss

    @property
    def rounding(self) -> float:
        """What rounding so large an intercept may add to the objective."""
        if self.level is None:
            return 0.0
        error = EPSILON / 2 * float(self.level.norm())
        return self.weight * (error**2 + error * self.at_kink)

    def of(self, outputs: int | slice | Tensor) -> Origin:
        return self if self.level is None or self.level.ndim == 0 else self._replace(level=self.level[outputs])

    def each(self, count: int) -> list[Origin]:
        """Return one for each independent output. A single problem keeps the levels of all its targets."""
        return [self] if count == 1 else [self.of(output) for output in range(count)]

    def added_to(self, answer: Answer) -> Answer:
        if self.level is None:
            return answer
        return answer._replace(intercept=answer.intercept + self.level.to(answer.intercept))

    def subtracted_from(self, answer: Answer) -> Answer:
        return answer if self.level is None else Origin(-self.level).added_to(answer)


class Certifiable(Protocol):
    """What the driver needs. `scale` turns the objective into the caller's units."""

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
        """Return the same figures on all ranks."""
        raise NotImplementedError

    def aim(self, gaps: list[float], goals: list[float]) -> None:
        """Take each problem's last gap, and the one that the driver is after."""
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
    gradient: Tensor  # of the quadratic, and the objective, at the last certificate
    objective: float
    augmentation = 0.0  # above 0 if the coordinates must sum to zero: the weight of the penalty on their sum

    def __init__(self, quadratic: Quadratic, terms: Terms, scale: float, comm: Communicator | None = None) -> None:
        """`comm` joins ranks that each hold other coordinates. By default all hold all, as the quadratic's ranks do."""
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
        """Of each coordinate's column, by which a product's rounding grows."""
        return self.on_data.curvature.sqrt()

    @property
    def on_data(self) -> Quadratic:
        """The quadratic, as it is before `condense`."""
        return self.quadratic

    def condense(self) -> None:
        """Trade the data for its Gram matrix, if this form can."""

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
        """Under an L2 penalty the gap follows from the residual, so a certificate is needed only to confirm it."""
        return float(residual @ (residual / self.terms.fields[L2])) / 2 <= goal

    def recentre(self, point: Point) -> Tensor | float:
        """Update the multiplier of the constraint, if there is one. Returns what that adds to every gradient."""
        if not self.augmentation:
            return 0.0
        change = -self.augmentation * point.correction[1]  # that is Σ a, over all ranks
        point.correction[0] += change
        return change

    def saved(self, point: Point, portable: bool) -> list[Tensor]:
        """Copies on the host. A `portable` shared vector suits any number of ranks, and takes a collective."""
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
