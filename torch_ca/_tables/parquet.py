"""Parquet files. Text is read as the dictionaries that it is stored in."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from .cells import family
from .columns import Stretch
from .sources import CHUNK_CELLS, Chunk, Source

_FEWEST_ROWS = 2**14  # in a chunk


def is_parquet(path: Path) -> bool:
    """By its name, or by its first bytes: compression inside it shows in names such as .parquet.gzip."""
    with open(path, "rb") as file:
        return path.suffix.lower() in (".parquet", ".pq") or file.read(4) == b"PAR1"


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        cause = " ".join(str(error).split())[:150]
        raise ValueError(f"{path} is cut off, damaged, or not a Parquet file ({cause})") from error


def open_parquet(path: Path) -> Source:
    with _naming(path):
        metadata = parquet.read_metadata(path)
        schema = metadata.schema.to_arrow_schema()
        pandas = schema.pandas_metadata or {}
    names = [name for name in schema.names if not name.startswith("__index_level_")]
    declared = {field.name for field in schema if pa.types.is_dictionary(field.type)}
    declared |= {part["field_name"] for part in pandas.get("columns", ()) if part.get("pandas_type") == "categorical"}
    texts = [field.name for field in schema if family(field.type) == "text"]
    ends = np.cumsum([metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)], dtype=int)

    def read(places: Sequence[int], start: float, stop: float) -> Iterator[Chunk]:
        wanted = [names[place] for place in places]
        first, last = (round(share * metadata.num_rows) for share in (start, stop))
        if first == last:
            return
        groups = range(ends.searchsorted(first, "right"), ends.searchsorted(last) + 1)
        row = int(ends[groups[0] - 1]) if groups[0] else 0
        size = max(_FEWEST_ROWS, CHUNK_CELLS // max(1, len(wanted)))
        options = {"metadata": metadata, "read_dictionary": texts, "page_checksum_verification": True}
        with _naming(path), parquet.ParquetFile(path, **options) as file:
            for batch in file.iter_batches(size, row_groups=groups, columns=list(dict.fromkeys(wanted))):
                own = range(max(row, first), min(row + len(batch), last))
                if own:
                    part = batch.slice(own.start - row, len(own))
                    part.validate(full=True)
                    columns = dict(zip(part.schema.names, part.columns, strict=True))
                    stretch = Stretch(str(path), "row", 0, range(own.start + 1, own.stop + 1))
                    yield Chunk(stretch, [columns[name] for name in wanted], len(own) / metadata.num_rows)
                row += len(batch)

    index = [name for name in pandas.get("index_columns", ()) if isinstance(name, str) and name in names]
    return Source(header=names, read=read, is_divisible=True, untyped=False, declared=declared, index_columns=index)
