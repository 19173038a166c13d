"""The Hessian of a model on centres, estimated from a sample of the rows.

The centres stand in for rows too. Their features are the rows of L, which are at hand, and they cover what the sample
misses. With them alone this is the preconditioner of Rudi, Carratino and Rosasco (2017).
"""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..._comm import Communicator
from ..._compute import Lines, backend
from ..._matrix import matrix_of
from ..._matrix.centres import CentreMatrix

# On covtype, a sample of r rows for each centre takes about 4 + 20/√r iterations: 16 for 3, and 9 for 12. If a row for
# each centre costs c passes' flops, the two together are least at r = (_BALANCE / c)^(2/3).
_BALANCE = 7
_LEAST_FOR_A_CENTRE = 3
_SAVED_BY_ALL = 5  # the exact Hessian saves at least this many passes over any sample
_ALWAYS_CHEAP = 1e9  # the exact Hessian is always made if it adds no more flops than this
_CENTRE_WEIGHT = 0.5  # relative to a sampled row's. A centre is nearer to a centre than a typical row is


class Curved(NamedTuple):
    """Some rows' features, with the loss's curvature for each."""

    matrix: CentreMatrix
    curvature: Tensor
    rows: float  # how many have any curvature, on all ranks
    total: float  # their curvature, on all ranks

    @property
    def sample_size(self) -> float:
        """How many of the rows are worth their 2·centres² flops each."""
        count = self.matrix.centres.count
        each = 2 * count**2
        a_pass = self.rows * count * self.matrix.centres.value_flops
        size: float = count * max(_LEAST_FOR_A_CENTRE, (_BALANCE * a_pass / (count * each)) ** (2 / 3))
        return self.rows if (self.rows - size) * each <= max(_SAVED_BY_ALL * a_pass, _ALWAYS_CHEAP) else size


def sampled_hessian(curved: Curved, comm: Communicator, random: np.random.Generator) -> Tensor:
    """Return an estimate of the loss's Hessian, for one all-reduce. It is exact if `sample_size` takes all rows."""
    matrix, curvature, rows, total = curved
    count = matrix.centres.count
    width = matrix.shape[1]
    is_float32 = matrix.dtype == torch.float32
    size = curved.sample_size
    chances = curvature.sign() if size == rows else (curvature * (size / total)).clamp(max=1)
    chosen = (torch.from_numpy(random.random(len(chances))).to(chances) < chances).nonzero()[:, 0]
    # The fraction of the total curvature that the centres stand for.
    of_centres = _CENTRE_WEIGHT * (1 - size / max(rows, 1)) * count / (count + size)
    unit = total / max(rows, 1) or 1.0  # float32 has a narrow range
    weights = (1 - of_centres) / unit * curvature[chosen] / chances[chosen]
    gram = matrix.take_rows(chosen).gram(weights=weights.to(matrix.dtype), float32=is_float32)
    if of_centres:
        own = F.pad(matrix.centres.root_in(matrix.dtype)[comm.rank :: comm.size], (0, width - count), value=1.0)
        gram.add_(matrix_of(Lines(own.contiguous(), width)).gram(float32=is_float32), alpha=of_centres * rows / count)
    if comm.size > 1:
        loops = backend(gram)
        gram = loops.unpack(comm.total(loops.pack(gram).to(matrix.dtype)).double(), width)
    return gram.mul_(unit)
