"""A rank's rows in the features that they touch, with each feature's moments at its owner."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from .._comm.exchange import FeatureSpace, OwnedFeatures
from .._compute import Lines, backend
from .data import Centred, Data
from .matrix import Matrix
from .storages import matrix_of

WIDE = 2**15  # features, from which a whole vector takes longer to cross than a second collective's latency
_RENUMBER_BELOW = 0.45  # the share of the features, up to which short vectors are worth a copy of the indices


def is_wide(data: Data) -> bool:
    """Whether its features are worth splitting among owners."""
    local = data.local
    is_by_rows = data.by == "rows" and data.stored_by == "rows"
    return data.comm.size > 1 and local.sparse and is_by_rows and data.shape[1] >= WIDE and not data.mapped


class Touched(NamedTuple):
    """The vectors are `Centred`'s, for the owned features."""

    centred: Centred
    space: FeatureSpace
    matrix: Matrix  # this rank's rows of `centred.data`, with a column for each local feature


def replicated(data: Data, weights: Tensor | None, may_shift: bool) -> Touched:
    centred = data.centred(weights, may_shift)
    return Touched(centred, FeatureSpace(data.comm, data.shape[1]), centred.data.local)


def _renumbered(rows: Lines, space: OwnedFeatures) -> Lines:
    if space.numbers is None:
        return rows
    values, indices, starts = rows.parts
    numbers, space.numbers = space.numbers, None  # it has the whole width, and has now served
    return Lines(values, space.local_size, backend(values).renumber(indices, numbers), starts)


def split_features(data: Data) -> tuple[FeatureSpace, Matrix]:
    rows = data.local.by_rows()
    space = OwnedFeatures(data.comm, backend(rows.values).touched(rows), _RENUMBER_BELOW)
    return space, matrix_of(_renumbered(rows, space))


def with_owners(data: Data, weights: Tensor | None, may_shift: bool) -> Touched:
    """As `replicated`, unless the data is wide."""
    if not is_wide(data):
        return replicated(data, weights, may_shift)
    space, matrix = data.remembered(split_features)
    own_weight = matrix.shape[0] if weights is None else float(weights.sum())
    own_sums, own_squares = backend(matrix.stored.values).moments(matrix.stored, weights, along=False)
    sums, weight = space.reduce(own_sums, own_sums.new_tensor([own_weight]))
    squares, _ = space.reduce(own_squares, weight[:0])
    centred, far = data.about_means(sums, squares, float(weight))
    if not may_shift or not space.total(len(far))[0]:
        return Touched(centred, space, matrix)
    whole = data.centred(weights)
    shift, mean, scatter = (space.owned_part(part) for part in (whole.shift, whole.mean, whole.scatter))
    shifted = matrix_of(replace(matrix.stored, values=whole.data.local.by_rows().values))
    return Touched(Centred(whole.data, shift, mean, scatter, whole.weight), space, shifted)
