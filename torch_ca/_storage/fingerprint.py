"""Tell one data set from another, however it is split over ranks.

A fingerprint allows for rounding, and serves to refuse other data. A digest is exact, and serves to trust an answer.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._matrix import Data
from .._types import State

_ROUNDING = 1e-12  # of a sum, beside its terms' sizes
_NAMES = ("X", "y", "sample_weight", "offset")


def _probe(count: int, device: torch.device) -> Tensor:
    """Fixed numbers with no pattern that data would share."""
    return torch.arange(1, count + 1, dtype=torch.float64, device=device).mul_(12.9898).sin_().add_(0.1)


def _sums(data: Data, parts: Sequence[Tensor]) -> list[list[float]]:
    """For each vector over this rank's rows: a weighted sum, and the size of its terms."""
    probe = data.local_rows(_probe(data.shape[0], data.local.device))
    sums = torch.stack([torch.stack([part @ probe, part.abs().sum()]) for part in parts])
    return data.comm.total(data.share(sums)).tolist()


def fingerprint(data: Data, vectors: Sequence[Tensor]) -> State:
    """Of X, and of y, the weights and any offset, which cover this rank's rows."""
    device = data.local.device
    tables = [vector[:, None] if vector.ndim == 1 else vector for vector in vectors]
    products = [data.times, *(table.matmul for table in tables)]
    own_squares = [data.part(data.local.moments()[1]), *(data.share(table.square().sum(0)) for table in tables)]
    plain = []
    scaled = []
    units = []
    for times, squares in zip(products, data.comm.sum(*own_squares), strict=True):
        probe = _probe(len(squares), device)
        norms = torch.where(squares > 0, squares.sqrt(), 1.0)
        plain.append(times(probe))
        scaled.append(times(probe / norms))  # each column on its own scale, so that a loud one hides no other
        units.append(data.comm.agree_on(float(probe @ norms.log()), float((1 + norms.log().abs()).sum())))
    for k, vector in enumerate(vectors, 1):
        if vector.ndim == 1:
            plain[k] = vector
    return {"shape": list(data.shape), "sums": _sums(data, plain), "scaled": _sums(data, scaled), "units": units}


def require_same_data(what: str, theirs: State, mine: State) -> None:
    """Released files hold only the plain sums."""
    if theirs["shape"] != mine["shape"]:
        raise ValueError(f"{what} is of other data, with shape {tuple(theirs['shape'])}, not {tuple(mine['shape'])}.")
    if len(theirs["sums"]) != len(mine["sums"]):
        raise ValueError(f"{what} is of other data: only one has an offset.")
    for kind in theirs.keys() & {"sums", "scaled", "units"}:
        for name, (old, size), (new, _) in zip(_NAMES, theirs[kind], mine[kind], strict=False):
            if abs(old - new) > _ROUNDING * size:
                raise ValueError(f"{what} is of other data: {name} differs.")
