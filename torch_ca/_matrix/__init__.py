"""Dense and sparse matrices behind one interface, and their shards."""

from .data import Data
from .intake import as_matrix
from .matrix import Matrix
from .shards import Shard, shard

__all__ = ["Data", "Matrix", "Shard", "as_matrix", "shard"]
