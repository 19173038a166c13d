"""The sum of the outer products of the clusters' gradients, for clusters whose rows may lie on several ranks.

Each rank sums its own rows by cluster, and sends each sum to the rank that the cluster's label hashes to. So no rank
holds all the labels, and the messages are no longer than the data.
"""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..._comm import Communicator
from ..._matrix import as_matrix
from ..._matrix.data import Centred
from ..._types import Values
from ..arguments import plain


def cluster_keys(groups: Values, rows: int, across_ranks: bool) -> Tensor:
    """Return an integer key for each row's label. With `across_ranks` it is a hash, which is the same on every rank."""
    import pandas as pd

    labels: Any = groups if isinstance(groups, pd.Series) else np.asarray(plain(groups))
    if labels.shape != (rows,):
        raise ValueError(f"groups has shape {labels.shape}, but X has {rows} samples. Give one label for each.")
    codes, distinct = pd.factorize(labels)
    if (codes < 0).any():
        raise ValueError(f"groups has a missing label, first in row {int(codes.argmin())}. Give each row a cluster.")
    if across_ranks:
        distinct = np.asarray(distinct)
        texts = distinct.astype(str).tolist()
        if distinct.dtype.kind == "f":  # another rank may have read the same labels as whole numbers
            texts = [text.removesuffix(".0") for text in texts]
        codes = pd.util.hash_array(np.array(texts, object), categorize=False).view(np.int64)[codes]
    return torch.from_numpy(codes.astype(np.int64))


def _at_owners(keys: np.ndarray, sums: Any, comm: Communicator) -> Any:
    """Send each row of the sparse `sums` to its cluster's owner, and add up those that arrive here."""
    entries = np.stack([keys[sums.row], sums.col.astype(np.int64), sums.data.view(np.int64)], 1)
    owners = entries[:, 0] % comm.size
    parts = [torch.from_numpy(entries[owners == rank].ravel()) for rank in range(comm.size)]
    keys, columns, values = torch.cat(comm.exchange(parts)).numpy().reshape(-1, 3).T
    distinct, rows = np.unique(keys, return_inverse=True)
    return sparse.coo_matrix((values.copy().view(np.float64), (rows, columns)), (len(distinct), sums.shape[1]))


def cluster_products(
    centred: Centred, intercept: bool, slopes: Tensor, keys: Tensor, is_used: Tensor
) -> tuple[Tensor, int]:
    """Return Σ g·gᵀ, where g is the loss's gradient summed over one cluster, and the number of clusters.

    `slopes` has a column for each row of the parameters. With an `intercept`, the features are centred.
    """
    import pandas as pd

    comm = centred.data.comm
    features = centred.data.local.widened().to_numpy()
    height, count = features.shape
    used = is_used.cpu().numpy().nonzero()[0]
    clusters, distinct = pd.factorize(keys.cpu().numpy()[used])
    parts = []
    for column in slopes.cpu().numpy().T:
        members = sparse.csr_matrix((column[used], (clusters, used)), (len(distinct), height))
        parts += [members @ features, members.sum(1)]
    parts.append(np.ones((len(distinct), 1)))  # so that a cluster counts even if its gradient is zero
    sums = sparse.hstack(list(map(sparse.coo_matrix, parts)), "coo")
    if comm.size > 1:
        sums = _at_owners(distinct, sums, comm)
    own = as_matrix(sums).gram()[:-1, :-1].to(slopes.device)
    products, number = comm.sum(own, own.new_tensor(sums.shape[0]))

    rows = slopes.shape[1]
    blocks = products.reshape(rows, count + 1, rows, count + 1)
    if intercept:
        blocks[:, :count] -= centred.mean[:, None, None] * blocks[:, count:]
        blocks[..., :count] -= centred.mean * blocks[..., count:]
    width = count + intercept
    return blocks[:, :width, :, :width].reshape(rows * width, -1), int(number)
