"""A rank's rows in the features that they touch, with each feature's moments at its owner."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._comm.exchange import FeatureSpace, OwnedFeatures
from .._compute import Lines, backend
from .data import Centred, Data
from .matrix import Matrix
from .storages import matrix_of

WIDE = 2**15  # from this many features, sending a whole vector takes longer than a second collective's latency
_RENUMBER_BELOW = 0.45  # a rank that touches a smaller fraction of the features copies its indices to get short vectors


def is_wide(data: Data) -> bool:
    """Say whether the data's features are worth splitting among owners."""
    return data.comm.size > 1 and data.local.sparse and data.by == "rows" and data.shape[1] >= WIDE and not data.mapped


class Touched(NamedTuple):
    """A rank's rows in its local features, with the moments of the features that it owns in `centred`."""

    centred: Centred
    space: FeatureSpace
    matrix: Matrix  # this rank's rows of `centred.data`, with a column for each local feature

    def reweighted(self, weights: Tensor) -> "Touched":
        """Return the same rows, with the moments that other sample `weights` give. The shift stays."""
        centred, _ = _about_means(self.centred.data, self.space, self.matrix.moments(weights), float(weights.sum()))
        return self._replace(centred=centred._replace(shift=self.centred.shift))


def _about_means(data: Data, space: FeatureSpace, moments: Iterable[Tensor], weight: float) -> tuple[Centred, Tensor]:
    """Do as `Data.about_means` does for the owned features, from this rank's local sums, squares and weight."""
    own_sums, own_squares = moments
    sums, total = space.reduce(own_sums, own_sums.new_tensor([weight]))
    squares, _ = space.reduce(own_squares, total[:0])
    return data.about_means(sums, squares, float(total))


def replicated(data: Data, weights: Tensor | None, may_shift: bool) -> Touched:
    centred = data.centred(weights, may_shift)
    return Touched(centred, FeatureSpace(data.comm, data.shape[1]), centred.data.local)


def _renumbered(matrix: Matrix, space: OwnedFeatures) -> Matrix:
    """Return the matrix with a column for each local feature. Its values are not copied."""
    numbers = space.numbers
    space.numbers = None  # it has the whole width, and serves only here
    if numbers is None or space.features is None:
        return matrix
    if matrix.has_rows:
        values, indices, starts = matrix.by_rows().parts
        return matrix_of(Lines(values, space.local_size, backend(values).renumber(indices, numbers), starts))
    columns = matrix.by_columns()  # those that are left out are empty
    starts = columns.parts[2]
    return matrix_of(replace(columns, starts=torch.cat([starts[space.features], starts[-1:]])), by_columns=True)


def split_features(data: Data) -> tuple[FeatureSpace, Matrix]:
    local = data.local
    touched = local.column_counts() > 0 if local.has_columns else backend(local.stored.values).touched(local.stored)
    space = OwnedFeatures(data.comm, touched, _RENUMBER_BELOW)
    return space, _renumbered(local, space)


def with_owners(data: Data, weights: Tensor | None, may_shift: bool) -> Touched:
    """Give each feature one owner if the data is wide, and otherwise do as `replicated`."""
    if not is_wide(data):
        return replicated(data, weights, may_shift)
    space, matrix = data.remembered(split_features)
    own_weight = matrix.shape[0] if weights is None else float(weights.sum())
    moments = [space.local_part(part) for part in data.local.moments(weights)]
    data.local.forget_moments()  # the exchange uses them up
    centred, far = _about_means(data, space, moments, own_weight)
    if not may_shift or not space.total(len(far))[0]:
        return Touched(centred, space, matrix)
    whole = data.centred(weights)
    shift, mean, scatter = (space.owned_part(part) for part in (whole.shift, whole.mean, whole.scatter))
    shifted = matrix.combined(torch.sub, space.local_part(whole.shift))
    return Touched(Centred(whole.data, shift, mean, scatter, whole.weight), space, shifted)
