"""Data frames with categorical or text columns.

A category stays as its codes: they are the column indices of sparse rows, which also hold the numeric columns.
"""

import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch

from .._comm import Communicator
from .._compute import Lines
from .._matrix import matrix_of
from .._matrix.intake import is_frame
from .._matrix.matrix import Matrix
from .._types import Features

MOST_LEVELS = 1_000_000  # of one column; all ranks exchange them as text
Level: TypeAlias = str | int | float | bool
Categories: TypeAlias = list[list[Level] | None]  # each column's levels, or None for a column of numbers


class _Coded(NamedTuple):
    codes: np.ndarray  # −1 for a missing cell
    levels: list[Level]
    declared: bool  # whether the column's type is categorical


def _columns(frame: Features) -> list[Any]:
    return frame.get_columns() if hasattr(frame, "get_columns") else [column for _, column in frame.items()]


def _is_coded(dtype: object) -> bool:
    return str(dtype).lower().startswith(("categor", "enum", "object", "str", "large_str", "dictionary"))


def has_levels(X: Features) -> bool:
    return is_frame(X) and any(map(_is_coded, X.dtypes))


def _plain(level: object) -> Level:
    level = level.item() if isinstance(level, np.generic) else level
    return level if isinstance(level, str | int | float) else str(level)


def _coded(column: Any) -> _Coded:
    if hasattr(column, "iloc"):
        declared = str(column.dtype) == "category"
        codes, levels = (column.cat.codes.to_numpy(), column.cat.categories) if declared else column.factorize()
        return _Coded(codes, [_plain(level) for level in levels], declared)
    import polars

    enum = isinstance(column.dtype, polars.Enum)
    levels = column.dtype.categories if enum else column.drop_nulls().unique()
    texts = polars.Enum(levels.cast(polars.String))
    codes = column.cast(polars.String).cast(texts).to_physical().cast(polars.Int32).fill_null(-1).to_numpy()
    return _Coded(codes, levels.to_list() if enum or not _is_coded(column.dtype) else texts.categories.to_list(), enum)


def _are_numbers(levels: Sequence[Level]) -> bool:
    try:
        np.array(levels, float)
    except ValueError:
        return False
    return True


def one_hot(columns: Sequence[np.ndarray], categories: Categories) -> Matrix:
    """From numbers, and from codes into each category's levels. The code −1 contributes nothing."""
    pairs = [(column, levels) for column, levels in zip(columns, categories, strict=True) if levels != []]
    count = len(columns[0])
    first = 0
    values = np.ones((count, len(pairs)))
    indices = np.empty((count, len(pairs)), np.int32)
    for start in range(0, max(1, count), 8192):  # a piece that stays in cache while its columns are written
        rows = slice(start, start + 8192)
        first = 0
        for k, (column, levels) in enumerate(pairs):
            if levels is None:
                values[rows, k] = column[rows]
                indices[rows, k] = first
            elif column[rows].min(initial=0) < 0:
                values[rows, k] = column[rows] >= 0
                indices[rows, k] = first + column[rows].clip(0)
            else:
                indices[rows, k] = first + column[rows]
            first += 1 if levels is None else len(levels)
    starts = torch.arange(count + 1) * len(pairs)
    return matrix_of(Lines(torch.from_numpy(values.ravel()), first, torch.from_numpy(indices.ravel()), starts))


def coefficient_names(names: Sequence[object], categories: Categories) -> np.ndarray:
    labels = (
        [f"{name}"] if levels is None else [f"{name}[{level}]" for level in levels]
        for name, levels in zip(names, categories, strict=True)
    )
    return np.array([label for some in labels for label in some], object)


def _numbers(column: Any) -> np.ndarray:
    try:
        values = column.to_numpy(float, na_value=np.nan) if hasattr(column, "iloc") else column.to_numpy().astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Column {column.name!r} of X must hold numbers: {error}") from error
    if not np.isfinite(np.einsum("i,i", values, values)):  # not by BLAS, whose threads would spin beside torch's
        row = int(np.argmin(np.abs(values) < 1e150))
        raise ValueError(f"X contains NaN or infinity in column {column.name!r}, row {row}. Drop or impute it.")
    return np.asarray(values)


def _codes(name: object, coded: _Coded, levels: list[Level]) -> np.ndarray:
    if coded.codes.min(initial=0) < 0:
        raise ValueError(
            f"X has a missing category (NaN) in column {name!r}, row {coded.codes.argmin()}. Give it a level."
        )
    if coded.levels == levels:
        return coded.codes.astype(np.int32)
    # The same level may come as a number in one frame and as text in another.
    places: dict[Level, int] = {str(level): k for k, level in enumerate(levels)} | {
        level: k for k, level in enumerate(levels)
    }
    codes = np.array([places.get(level, places.get(str(level), -1)) for level in coded.levels], np.int32)[coded.codes]
    if len(unseen := np.unique(coded.codes[codes < 0])):
        warn_unseen(name, [coded.levels[k] for k in unseen])
    return codes


def warn_unseen(name: object, levels: Sequence[Level]) -> None:
    listed = ", ".join(map(repr, levels[:5]))
    if len(levels) > 5:
        listed += f" and {len(levels) - 5:,} more"
    warnings.warn(
        f"Column {name!r} has levels that training never saw, which contribute nothing: {listed}.", stacklevel=2
    )


def encode(frame: Features, categories: Categories, known: dict[int, _Coded] | None = None) -> Matrix:
    columns = _columns(frame)
    if len(columns) != len(categories):
        raise ValueError(
            f"X has {len(columns)} features, but the model is expecting {len(categories)} features as input."
        )
    arrays = [
        _numbers(column) if levels is None else _codes(column.name, (known or {}).get(k) or _coded(column), levels)
        for k, (column, levels) in enumerate(zip(columns, categories, strict=True))
    ]
    return one_hot(arrays, categories)


def _united(found: list[tuple[list[Level], bool]]) -> list[Level]:
    """A declared order is kept if the ranks agree on it."""
    if all(declared and levels == found[0][0] for levels, declared in found):
        return found[0][0]
    return sorted({level for levels, _ in found for level in levels}, key=lambda v: (not isinstance(v, Real), v))


def encode_agreed(frame: Features, comm: Communicator) -> tuple[Features, Categories | None]:
    """This rank's rows, with the levels of all ranks. A frame that has only numbers is returned as it is."""
    with comm.together() as notes:
        columns = _columns(frame)
        known = {k: _coded(column) for k, column in enumerate(columns) if _is_coded(column.dtype)}
        for k, coded in known.items():
            if len(coded.levels) > MOST_LEVELS:
                raise ValueError(f"Column {columns[k].name!r} has over {MOST_LEVELS:,} levels, the limit. Group them.")
        typed = [k for k in known if str(columns[k].dtype).lower().startswith(("categor", "enum"))]
        notes.append([[str(name) for name in frame.columns], {str(k): coded[1:] for k, coded in known.items()}, typed])
    if any(note[0] != notes[0][0] for note in notes):
        raise ValueError("The ranks disagree on the columns of X. Give every rank the same, in the same order.")
    categories: Categories = []
    for k in range(len(columns)):
        found = [note[1][str(k)] for note in notes if str(k) in note[1]]
        levels = _united(found) if found else []
        # Text that all reads as numbers is a column of numbers, unless its type says otherwise.
        categories.append(levels if any(k in note[2] for note in notes) or not _are_numbers(levels) else None)
    if all(levels is None for levels in categories):
        return frame, None
    with comm.together():
        matrix = encode(frame, categories, known)
    return matrix, categories
