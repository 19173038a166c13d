"""Bring the rarer types of pandas, Arrow and Parquet to the plain ones that `cells` reads."""

from typing import Any

import pyarrow as pa

from .cells import TEXT

_BYTES = ("binary", "large_binary", "binary_view", "fixed_size_binary")


def _decoded(cells: pa.Array) -> pa.Array:
    """Decode bytes as text. Those that are not UTF-8, as in a digest, are escaped and so stay distinct."""
    try:
        return cells.cast(TEXT)
    except pa.ArrowException:
        texts = [None if cell is None else cell.decode(errors="backslashreplace") for cell in cells.to_pylist()]
        return pa.array(texts, TEXT)


def _is_plain(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return _is_plain(kind.value_type)
    return not isinstance(kind, pa.BaseExtensionType) and not str(kind).startswith(_BYTES)


def plain(cells: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Bytes become text, periods dates, and intervals their text. Any other extension type gives what it stores."""
    if _is_plain(cells.type):
        return cells
    if isinstance(cells, pa.ChunkedArray):
        return pa.chunked_array([plain(chunk) for chunk in cells.chunks or [pa.nulls(0, cells.type)]])
    if pa.types.is_dictionary(cells.type):
        return pa.DictionaryArray.from_arrays(cells.indices, plain(cells.dictionary))
    if not isinstance(cells.type, pa.BaseExtensionType):
        return _decoded(cells)
    if cells.type.extension_name.startswith("pandas."):
        return from_pandas(cells.type.to_pandas_dtype().__from_arrow__(cells))
    if cells.type.extension_name == "arrow.uuid":
        return pa.array([None if cell is None else str(cell) for cell in cells.to_pylist()], TEXT)
    return plain(cells.storage)


def from_pandas(values: Any) -> pa.Array | pa.ChunkedArray:
    """Convert a pandas array. What Arrow has no type for, such as intervals or mixed cells, becomes text."""
    if hasattr(values.dtype, "freq"):
        values = values.to_timestamp()
    if hasattr(values, "to_dense"):
        values = values.to_dense()
    try:
        cells = pa.array(values, from_pandas=True)
        if not isinstance(cells.type, pa.BaseExtensionType):
            return plain(cells)
    except (pa.ArrowException, OverflowError):
        pass
    return pa.array([None if gone else str(cell) for cell, gone in zip(values, values.isna(), strict=True)], TEXT)
