"""A working set of a `Composite`: some features and the intercept, held whole by every rank."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._math.terms import Terms
from ..operators.linear_loss import Evaluation, LinearLoss
from .composite import Composite, coordinates_of


@dataclass(kw_only=True)
class Block:
    model: LinearLoss
    terms: Terms  # the coefficients' penalty
    parameters: Tensor
    known: Evaluation
    scatter: Tensor  # for each row of the parameters; the intercept's is the total weight
    rows: Tensor | None = None  # the block's rows of the problem's parameters. None stands for all
    own: Tensor | None = None  # their places in the block, if other ranks own some
    features: Tensor | None = None

    @property
    def is_whole(self) -> bool:
        return self.rows is None

    @cached_property
    def padded_terms(self) -> Terms:
        """The terms of all the parameters, including the unpenalised intercepts."""
        return self.terms.with_free(self.parameters[:-1].numel(), self.parameters.shape[1])

    def store_in(self, problem: Composite) -> None:
        if self.rows is None:
            problem.move(self.parameters, self.known.scores, self.known)
        else:
            own = self.parameters if self.own is None else self.parameters[self.own]
            problem.move(problem.parameters.index_copy(0, self.rows, own), self.known.scores)


def whole_block(problem: Composite, known: Evaluation) -> Block:
    scatter = F.pad(problem.scatter, (0, 1), value=problem.constant.weight)
    return Block(model=problem.model, terms=problem.terms, parameters=problem.parameters, known=known, scatter=scatter)


def _from_owners(problem: Composite, table: Tensor) -> tuple[Tensor, Tensor]:
    """Gather all ranks' rows of `table`, sorted by its first column. Also return where this rank's rows went."""
    parts = problem.comm.gather(table)
    joined = torch.cat(parts)
    first = sum(len(part) for part in parts[: problem.comm.rank])
    order = joined[:, 0].argsort()
    return joined[order], order.argsort()[first : first + len(table)]


def block_of(problem: Composite, known: Evaluation, owned: Tensor, last: Block | None) -> Block:
    """Make the block that holds each rank's `owned` features, given in rising order.

    The `last` block's copy of the columns is reused if the features are the same.
    """
    model = problem.model
    space = problem.space
    outputs = problem.loss.outputs
    if not space.is_split and len(owned) == model.width:
        return whole_block(problem, known)
    rows = F.pad(owned, (0, 1), value=model.width) if model.holds_intercept else owned
    features = owned if space.owned_features is None else space.owned_features[owned]
    mean = torch.zeros_like(problem.scatter[owned]) if model.mean is None else model.mean[owned]
    facts = torch.stack([features.double(), mean, problem.scatter[owned]], 1)
    if model.holds_intercept:
        facts = torch.cat([facts, facts.new_tensor([[space.width, 0.0, problem.constant.weight]])])
    table = torch.cat([facts, problem.parameters[rows], known.gradient[rows]], 1)
    own = None
    if space.is_split:
        table, own = _from_owners(problem, table)
    features = table[:-1, 0].long()
    mean = table[:-1, 1].contiguous()
    scatter = table[:, 2].contiguous()
    parameters, gradient = (part.contiguous() for part in table[:, 3:].split(outputs, 1))
    if last is not None and last.features is not None and torch.equal(last.features, features):
        restricted = last.model
    else:
        if last is not None:
            del last.model  # its copy is let go first
        restricted = model.restricted(features, None if model.mean is None else mean)
    return Block(
        model=restricted,
        terms=problem.whole_terms[coordinates_of(features, outputs)],
        parameters=parameters,
        known=replace(known, gradient=gradient),
        scatter=scatter,
        rows=rows,
        own=own,
        features=features,
    )
