"""Dense and sparse matrices behind one interface, and their shards."""

from .data import Data
from .intake import as_matrix
from .matrix import Matrix
from .shards import Shard, shard
from .storages import matrix_of

__all__ = ["Data", "Matrix", "Shard", "as_matrix", "matrix_of", "shard"]
