"""The Hessian of a model on centres, estimated from a sample of the rows, and factored.

The centres stand in for rows too. Their features are the rows of L, which are at hand, and they cover what the sample
misses. With them alone this is the preconditioner of Rudi, Carratino and Rosasco (2017).
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..._compute import Lines, backend
from ..._math.cholesky import factorise, substitute
from ..._matrix import matrix_of
from ..._problems.operators.centres import CentreFeatures

# On covtype, 3 rows for each centre cut 60 iterations to 16, and 12 rows to 9.
_LEAST_FOR_A_CENTRE = 3
_PASSES = 4  # the sample may take as long as this many passes over the data
_ALWAYS_CHEAP = 1e9  # the exact Hessian is always made if it takes no more flops than this
_CENTRE_WEIGHT = 0.5  # relative to a sampled row's. A centre is nearer to a centre than a typical row is


def sample_size(features: CentreFeatures, rows: float) -> float:
    """Return how many of so many `rows` are worth their 2·centres² flops each."""
    count = features.centres.count
    flops = max(_PASSES * rows * count * features.centres.value_flops, _ALWAYS_CHEAP)
    return min(rows, max(_LEAST_FOR_A_CENTRE * count, flops / (2 * count**2)))


class SampledHessian:
    def __init__(self, features: CentreFeatures, curvature: Tensor, l2: Tensor, random: np.random.Generator) -> None:
        """Sample and factor the Hessian, from the `curvature` of this rank's rows and the penalty's `l2`."""
        comm = features.comm
        count = features.centres.count
        rows, total = comm.sum_numbers(float(curvature.count_nonzero()), float(curvature.sum()))
        size = sample_size(features, rows)
        self.flops = 2 * size * count**2 / comm.size + count**3  # on each rank
        chances = curvature.sign() if size == rows else (curvature * (size / total)).clamp(max=1)
        chosen = (torch.from_numpy(random.random(len(chances))).to(chances) < chances).nonzero()[:, 0]
        # The fraction of the total curvature that the centres stand for.
        of_centres = _CENTRE_WEIGHT * (1 - size / max(rows, 1)) * count / (count + size)
        unit = total / max(rows, 1) or 1.0  # float32 has a narrow range
        roots = ((1 - of_centres) / unit * curvature[chosen] / chances[chosen]).sqrt().to(features.dtype)
        gram = features.zeros(features.size, features.size)

        def add(block: Tensor) -> None:
            lines = Lines(block.contiguous(), features.size)
            gram.add_(matrix_of(lines).gram(float32=features.dtype == torch.float32))

        for own, block in features.take_rows(chosen).pieces():
            add(block.mul_(roots[own, None]))
        if of_centres:
            own_centres = features.centres.rounded_root(features.dtype)[comm.rank :: comm.size]
            add(F.pad(own_centres, (0, int(features.intercept)), value=1.0) * (of_centres * rows / count) ** 0.5)
        if comm.size > 1:
            loops = backend(gram)
            gram = loops.unpack(comm.total(loops.pack(gram).to(features.dtype)).double(), features.size)
        gram.mul_(unit).diagonal().add_(l2)
        self._factor = factorise(gram)

    def solve(self, residual: Tensor) -> Tensor:
        return substitute(self._factor, residual)
