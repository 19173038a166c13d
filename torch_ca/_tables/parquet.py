"""Parquet files. Text is read as the dictionaries that it is stored in."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from .arrays import from_pandas, plain
from .cells import family
from .columns import Stretch
from .locations import File
from .sources import CHUNK_CELLS, Chunk, NoRows, Source

_FEWEST_ROWS = 2**14  # in a chunk


def is_parquet(path: File) -> bool:
    """Recognise Parquet by its name, or by its first bytes, since some are named .parquet.gzip."""
    if path.suffix in (".parquet", ".pq"):
        return True
    with path.open_native() as file:
        return bool(file.read(4) == b"PAR1")


@contextmanager
def _naming(path: File) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        cause = " ".join(str(error).split())[:150]
        raise ValueError(f"{path} is cut off, damaged, or not a Parquet file ({cause})") from error


def _as_pandas_had_it(cells: pa.Array, dtype: str, described: str) -> pa.Array:
    """Parquet stores a period as a count and an interval as a record. Only pandas' metadata tells what they were."""
    if not dtype.startswith(("period[", "interval[")):
        return plain(cells)
    if not find_spec("pandas"):
        raise ImportError(f"{described} is of the type {dtype}, which needs pandas: install torch_ca's 'tables' extra.")
    from pandas.api.types import pandas_dtype

    return from_pandas(pandas_dtype(dtype).__from_arrow__(cells))


def open_parquet(path: File) -> Source:
    with path.open_native() as stream, _naming(path):
        metadata = parquet.read_metadata(stream)
        schema = metadata.schema.to_arrow_schema()
        pandas = schema.pandas_metadata or {}
    if not metadata.num_rows:
        raise NoRows(f"{path} holds no samples.")
    names = [name for name in schema.names if not name.startswith("__index_level_")]
    declared = {field.name for field in schema if pa.types.is_dictionary(field.type)}
    declared |= {part["field_name"] for part in pandas.get("columns", ()) if part.get("pandas_type") == "categorical"}
    dtypes = {part.get("field_name"): str(part.get("numpy_type")) for part in pandas.get("columns", ())}
    texts = [field.name for field in schema if family(field.type) == "text" or pa.types.is_binary(field.type)]
    ends = np.cumsum([metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)], dtype=int)

    def read(places: Sequence[int], start: float, stop: float) -> Iterator[Chunk]:
        wanted = [names[place] for place in places]
        first, last = (round(fraction * metadata.num_rows) for fraction in (start, stop))
        if first == last:
            return
        groups = range(ends.searchsorted(first, "right"), ends.searchsorted(last) + 1)
        row = int(ends[groups[0] - 1]) if groups[0] else 0
        size = max(_FEWEST_ROWS, CHUNK_CELLS // max(1, len(wanted)))
        options = {
            "metadata": metadata,
            "read_dictionary": texts,
            "page_checksum_verification": True,
            "coerce_int96_timestamp_unit": "us",  # in nanoseconds, Spark's dates after 2262 would wrap round
        }
        with path.open_native() as stream, _naming(path), parquet.ParquetFile(stream, **options) as file:
            for batch in file.iter_batches(size, row_groups=groups, columns=list(dict.fromkeys(wanted))):
                own = range(max(row, first), min(row + len(batch), last))
                if own:
                    part = batch.slice(own.start - row, len(own))
                    part.validate(full=True)
                    columns = {
                        name: _as_pandas_had_it(cells, dtypes.get(name, ""), f"{path}, column {name!r}")
                        for name, cells in zip(part.schema.names, part.columns, strict=True)
                    }
                    stretch = Stretch(str(path), "row", 0, range(own.start + 1, own.stop + 1))
                    yield Chunk(stretch, [columns[name] for name in wanted], len(own) / metadata.num_rows)
                row += len(batch)

    index = [name for name in pandas.get("index_columns", ()) if isinstance(name, str) and name in names]
    return Source(
        header=names,
        read=read,
        is_divisible=True,
        untyped=False,
        has_nulls=True,
        declared=declared,
        index_columns=index,
    )
