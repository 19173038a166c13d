"""A problem minimises a quadratic plus separable terms, and proves how close it is."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._comm import Communicator
from .._math.terms import Terms
from .._matrix import Data
from .._types import State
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
    is_given: bool = False  # whether it is the caller's warm start

    def is_of_other_rows(self, data: Data) -> bool:
        """Whether it is a warm start that has no dual coefficients for `data`."""
        return self.is_given and self.duals_of(data) is None

    def duals_of(self, data: Data) -> Tensor | None:
        """For this rank's rows of `data`, if they are known."""
        if self.own_dual is not None:
            return self.own_dual
        if self.dual is not None and len(self.dual) == data.shape[0]:
            return data.local_rows(self.dual)
        return None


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

    level: Tensor | None = None
    rounding: float = 0.0  # what rounding that intercept may add to the objective, in the caller's units

    def of_output(self, output: int) -> Origin:
        return self if self.level is None or self.level.ndim == 0 else self._replace(level=self.level[output])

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

    def recentre(self, point: Point) -> Tensor | float:
        """Update the multiplier of the constraint, if there is one. Returns what that adds to every gradient."""
        if not self.augmentation:
            return 0.0
        change = -self.augmentation * point.correction[1]  # that is Σ a, over all ranks
        point.correction[0] += change
        return change

    def saved(self, point: Point, portable: bool) -> list[Tensor]:
        """Copies on the host. A `portable` image suits any number of ranks, and takes a collective."""
        image = self.quadratic.gather_image(point.image) if portable else point.image
        return [part.to("cpu", copy=True) for part in (point.coefficients, image, point.correction)]

    def restored(self, parts: list[Tensor], portable: bool) -> Point:
        point = Point(*(part.to(self.quadratic.device) for part in parts))
        point.image = self.quadratic.local_image(point.image) if portable else point.image
        if (len(point.coefficients), len(point.image)) != (self.size, self.quadratic.image_size):
            raise ValueError("The saved state is of data with another shape.")
        return point.copy()

    def state(self, portable: bool) -> State:
        return {"point": self.saved(self.point, portable)}

    def load(self, state: State, portable: bool) -> None:
        self.point = self.restored(state["point"], portable)


def answer_in(state: State, features: int) -> Answer:
    """Where any method may start from, given the portable state of any problem on the same data."""
    if "model" in state:
        return Answer(*state["model"][:2])
    coefficients, image, correction = state["point"]
    if len(coefficients) == features != len(image):
        return Answer(coefficients, correction.new_zeros(()))
    return Answer(image, correction[0], coefficients)
