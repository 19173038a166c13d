"""Make a matrix of the class that suits its lines."""

from collections.abc import Sequence

from .._compute import Lines
from .dense import DenseMatrix
from .matrix import Matrix
from .sparse import SparseMatrix


def matrix_of(lines: Lines, *, by_columns: bool = False, mapped: bool = False) -> Matrix:
    kind = SparseMatrix if lines.sparse else DenseMatrix
    return kind(lines, by_columns=by_columns, mapped=mapped)


def on_disk(rows: Lines, columns: Lines) -> Matrix:
    matrix = matrix_of(rows, mapped=True)
    matrix.add_columns(columns)
    return matrix


def stacked_rows(pieces: Sequence[Matrix]) -> Matrix:
    """Stack the `pieces` vertically."""
    return pieces[0] if len(pieces) == 1 else matrix_of(Lines.joined([piece.by_rows() for piece in pieces]))
