"""The few columns that give their coefficients the most curvature: those in large units, and the most frequent ones.

They spread the Hessian's spectrum, and they magnify every error of a dual point. Their block of the Hessian is small
enough to factorise, so it serves both a preconditioner and a certificate.
"""

from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._compute.operands import NARROW
from ..._math.cholesky import LEAST_DAMPING, factorise
from ..._matrix.data import Centred, Data
from . import hessian
from .linear_loss import LinearLoss

FEW = 8  # the block of this many columns costs about a pass, however full they are
_LARGEST_BLOCK = 512  # the most parameters in a block with several outputs
# A row may have this many pairs of heavy entries for each entry. The block then costs about four passes.
_PAIRS_AN_ENTRY = 12
_FACTOR_FLOPS = 100  # a factorisation does this many in the time that a pass takes for one entry
# The block is damped by this fraction of the curvature of the heaviest column that is left out. A step that the block
# hardly resists would disturb such columns by more than it gains.
_DAMPING = 0.2


def _most_columns(model: LinearLoss) -> int:
    data = model.data
    if model.loss.outputs > 1:
        return max(0, min(FEW, _LARGEST_BLOCK // model.loss.outputs - 1))
    if data.mapped or data.by != "rows":  # there each column is dear to pick out
        return FEW
    return max(FEW, min(NARROW, int((_FACTOR_FLOPS * data.entries) ** (1 / 3))))


def _affordable(data: Data, fullness: Tensor) -> int:
    """Count how many columns, from the first on, have a block that costs no more than a few passes.

    `fullness` is each one's mean² over its mean square, which is at most the fraction of the rows that have it.
    """
    samples, features = data.shape
    entries = fullness.clamp(min=data.entries / samples / features).cumsum(0)
    return int((entries.square() <= _PAIRS_AN_ENTRY * data.entries / samples).sum())


class HeavyColumns:
    """The heavy columns. Their blocks, whole on every rank, have a row for each and a last for the intercept."""

    def __init__(self, whole: LinearLoss, centred: Centred, most: int | None = None) -> None:
        """Choose at `most` so many columns, by default as many as cost a few passes.

        `centred` has the moments of the owned columns.
        """
        self._whole = whole
        self._weight = centred.weight
        scatter = centred.squares(about_mean=whole.mean is not None)
        space = whole.space
        most = _most_columns(whole) if most is None else most
        sizes, places = scatter.topk(min(most + 1, len(scatter)))
        numbers = places if space.owned_features is None else space.owned_features[places]
        means = centred.mean[places]
        fullness = means.square() / (means.square() + centred.scatter[places] / centred.weight)
        table = torch.stack([sizes, numbers.double(), means, fullness], 1)
        if space.is_split:
            table = torch.cat(whole.comm.gather(table))
        table = table[table[:, 1].argsort()]
        ranked = table[table[:, 0].argsort(descending=True, stable=True)[: most + 1]]
        ranked = ranked[ranked[:, 0] > (ranked[most, 0] if len(ranked) > most else 0.0)]  # ties are left out together
        count = max(FEW, _affordable(whole.data, ranked[:, 3]))
        is_heavy = torch.isin(table[:, 1], ranked[:count, 1])
        self._next_scatter = float(F.pad(table[~is_heavy, 0], (0, 1)).max())
        self.features = table[is_heavy, 1].long()  # in rising order
        self._mean = None if whole.mean is None else table[is_heavy, 2]
        is_own = torch.isin(numbers, self.features)
        self.places = places[is_own]  # where this rank's heavy columns are among its owned features
        self._rows = torch.searchsorted(self.features, numbers[is_own])  # their rows in a block

    @cached_property
    def model(self) -> LinearLoss:
        """The linear model on these columns alone. It may hold a copy of them."""
        if self._whole.data.by == "columns":
            return self._whole.on_features(self.features)
        return self._whole.restricted(self.features, self._mean)

    def own_part(self, parameters: Tensor) -> Tensor:
        """Return this rank's rows of a block, from values shaped as its parameters. `space.sum` completes it."""
        block = parameters.new_zeros(len(self.features) + 1, parameters.shape[1])
        block[self._rows] = parameters[self.places]
        if self._whole.holds_intercept:
            block[-1] = parameters[-1]
        return block

    def store(self, block: Tensor, parameters: Tensor) -> None:
        """Copy this rank's rows of `block` into `parameters`."""
        parameters[self.places] = block[self._rows]
        parameters[-1] = block[-1] if self._whole.holds_intercept else 0.0

    def gram(self, weights: Tensor) -> Tensor:
        """Return the block of the Hessian for one output, whose samples have the curvatures `weights`."""
        return hessian.gram(self.model, torch.arange(len(weights), device=weights.device), weights)

    def factor(self, matrix: Tensor, total: Tensor, l2: Tensor | float) -> Tensor:
        """Add the penalty's `l2` and a damping to a block of the Hessian, and return its Cholesky factor.

        `total` is the curvature of all samples, for a typical output.
        """
        diagonal = matrix.diagonal().view(len(self.features) + 1, -1)
        diagonal[:-1] += torch.minimum(diagonal[:-1], total * (self._next_scatter / self._weight)) * _DAMPING
        diagonal += l2
        return factorise(matrix, LEAST_DAMPING)
