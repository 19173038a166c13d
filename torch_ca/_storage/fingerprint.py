"""Tell one data set from another, however it is split over ranks.

A fingerprint allows for rounding, and serves to refuse other data. A digest is exact, and serves to trust an answer.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._compute import Lines
from .._matrix import Data, matrix_of
from .._types import State

_ROUNDING = 1e-12  # a sum's allowed error, relative to the sum of its terms' magnitudes
_NAMES = ("X", "y", "sample_weight", "offset")


def _probe(count: int, device: torch.device) -> Tensor:
    """Return fixed pseudo-random numbers, which real data is unlikely to correlate with."""
    return torch.arange(1, count + 1, dtype=torch.float64, device=device).mul_(12.9898).sin_().add_(0.1)


def _sums(data: Data, parts: Sequence[Tensor]) -> list[list[float]]:
    """Return a randomly weighted sum and the L1 norm of each vector in `parts`, over all ranks' rows."""
    probe = data.local_rows(_probe(data.shape[0], data.local.device))
    sums = torch.stack([torch.stack([part @ probe, part.abs().sum()]) for part in parts])
    return data.comm.total(data.share(sums)).tolist()


def fingerprint(data: Data, vectors: Sequence[Tensor]) -> State:
    """Return the fingerprint of X and of `vectors`: y, the weights and any offset, for this rank's rows."""
    device = data.local.device
    vectors = [vector if vector.ndim == 2 and vector.is_floating_point() else vector.double() for vector in vectors]
    columns = (vector[:, None] if vector.ndim == 1 else vector for vector in vectors)
    tables = [matrix_of(Lines(table.contiguous(), table.shape[1])) for table in columns]  # float32 is read as it is
    products = [data.times, *(table.times for table in tables)]
    own_squares = [data.part(data.local.moments()[1]), *(data.share(table.moments()[1]) for table in tables)]
    plain = []
    scaled = []
    units = []
    for times, squares in zip(products, data.comm.sum(*own_squares), strict=True):
        probe = _probe(len(squares), device)
        norms = torch.where(squares > 0, squares.sqrt(), 1.0)
        plain.append(times(probe))
        scaled.append(times(probe / norms))  # normalised, so that a large-scale column hides no other
        units.append(data.comm.agree_on(float(probe @ norms.log()), float((1 + norms.log().abs()).sum())))
    for k, vector in enumerate(vectors, 1):
        if vector.ndim == 1:
            plain[k] = vector
    return {"shape": list(data.shape), "sums": _sums(data, plain), "scaled": _sums(data, scaled), "units": units}


def require_same_data(what: str, theirs: State, mine: State) -> None:
    """Raise unless two fingerprints match. Older files hold only the plain sums, and are compared by those."""
    if theirs["shape"] != mine["shape"]:
        raise ValueError(f"{what} is of other data, with shape {tuple(theirs['shape'])}, not {tuple(mine['shape'])}.")
    if len(theirs["sums"]) != len(mine["sums"]):
        raise ValueError(f"{what} is of other data: only one has an offset.")
    for kind in theirs.keys() & {"sums", "scaled", "units"}:
        for name, (old, size), (new, _) in zip(_NAMES, theirs[kind], mine[kind], strict=False):
            if abs(old - new) > _ROUNDING * size:
                raise ValueError(f"{what} is of other data: {name} differs.")
