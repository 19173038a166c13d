"""The interface of an objective's independent outputs, through which one function solves them all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._matrix import Data, Matrix
from .._memory import empty
from ..losses import Loss
from .problem import Answer, Origin


class Known(NamedTuple):
    """An output's answer that needs no solve, with its objective. Zero is a lower bound on that objective."""

    answer: Answer
    objective: float


class Outputs:
    """A set of `count` independent problems: targets, labels, pairs of classes, or strengths of a penalty.

    Each has its own certificate. Outputs that share one term, as the classes of a softmax do, count as one problem.
    """

    origin: Origin
    loss: Loss

    @property
    def data(self) -> Data:
        raise NotImplementedError

    @property
    def count(self) -> int:
        raise NotImplementedError

    @property
    def is_single(self) -> bool:
        """Whether the methods for a single problem can solve this objective as it is."""
        return self.count == 1

    @property
    def is_path(self) -> bool:
        """Whether the outputs are falling strengths of the penalty, on one target."""
        return False

    def select(self, which: Sequence[int]) -> Self:
        """Return some of the outputs. `which` is in rising order."""
        raise NotImplementedError

    def output(self, index: int) -> Any:
        """Return one output as a single problem."""
        return self.select([index])

    def identity(self, index: int) -> str | None:
        """Return a digest of an output's whole problem, or None if it holds the caller's code. It takes collectives."""
        raise NotImplementedError

    def groups(self, which: Sequence[int]) -> list[list[int]]:
        """Partition the outputs `which` into groups that one method could solve together."""
        return [list(which)]

    def known(self) -> dict[int, Known]:
        """Return the outputs whose answers are known without a solve, by their indices."""
        return {}


def by_factor(which: Sequence[int], factors: Sequence[float]) -> list[list[int]]:
    """Group the outputs that have the same factor on a quadratic penalty, and so the same Hessian."""
    groups: dict[float, list[int]] = {}
    for index in which:
        groups.setdefault(factors[index], []).append(index)
    return [groups[factor] for factor in sorted(groups)]


def as_index(which: Sequence[int], device: torch.device) -> int | slice | Tensor:
    """Return an index for the columns `which`. It drops the dimension for one column, and is a slice if it can be."""
    if len(which) == 1:
        return which[0]
    if which[-1] - which[0] == len(which) - 1:
        return slice(which[0], which[-1] + 1)
    return torch.tensor(which, device=device)


def signs(chosen: Tensor) -> Tensor:
    """Return 1 where `chosen` is true, and −1 elsewhere."""
    return empty(*chosen.shape, device=chosen.device).copy_(chosen).mul_(2).sub_(1)


@dataclass(frozen=True)
class Labels:
    """The targets of many binary problems. They are expanded to a dense table only for those being solved."""

    source: Tensor | Matrix  # for this rank's rows: each one's class, or 0 and 1 with a column for each label
    numbers: Tensor  # the indices of the classes or columns that these problems cover

    def __getitem__(self, which: int | slice | Tensor) -> Labels:
        return Labels(self.source, self.numbers[which].reshape(-1))

    def members(self) -> Tensor:
        """Return whether each of this rank's rows has each label."""
        if isinstance(self.source, Tensor):
            return self.source[:, None] == self.numbers
        return self.source.take(self.numbers).dense() != 0

    def totals(self, weights: Tensor) -> Tensor:
        """Return the weight of this rank's rows that have each label."""
        if isinstance(self.source, Tensor):
            return self.source.bincount(weights, int(self.numbers.max()) + 1).double()[self.numbers]
        return self.source.correlate(weights)[self.numbers]
