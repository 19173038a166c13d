"""A category's levels, held as one Arrow array, and how cells are matched with them."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch

from .._comm import Communicator
from .._types import State
from .cells import BLANKS, TEXT, family, matches, text_of, tidy

NO_LEVEL = "(missing)"  # the level of a category's missing cells
RARE = "(rare)"  # of those that `min_count` pooled, and of any that training never saw
MOST_LEVELS = 2**28  # of one column; a few such stay within the 32 bits of a feature's index
_LEVELS_A_SEARCH = 200  # that can be hashed in the time of one binary search
_MAY_BE_RESPELLED = rf"{BLANKS}|[.:]|^(?i:true|false)$"


def _respelled(texts: pa.Array) -> pa.Array:
    """Remove the differences between spellings of one value: 1.0 and 1, true and True, and so on."""
    texts = tidy(texts)
    for pattern, replacement in (
        (r"^(-?\d+)\.0+$", r"\1"),
        (r"^([\[(]-?\d+)\.0+,", r"\1,"),  # a bin's edges, which pandas makes floats once a cell is missing
        (r"^([\[(][^,]+, ?-?\d+)\.0+([\])])$", r"\1\2"),
        ("^(?i:true)$", "1"),
        ("^(?i:false)$", "0"),
        (r"^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(\.0+)?$", r"\1 \2"),
        (r"^(\d{4}-\d\d-\d\d) 00:00:00$", r"\1"),
    ):
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    is_long = matches(texts, r"^-?\d+\.\d{12,}$")  # whose last digits depend on who printed it
    rounded = np.char.mod("%.15g", texts.filter(is_long).cast(pa.float64()).to_numpy())
    return pc.replace_with_mask(texts, pa.array(is_long), pa.array(rounded.tolist(), TEXT))


def _places_in(texts: pa.Array, keys: pa.Array) -> np.ndarray:
    return np.array(pc.index_in(texts, keys, skip_nulls=True).fill_null(-1))


class Levels:
    def __init__(self, values: pa.Array) -> None:
        self.values = (
            values if family(values.type) == "numbers" and not pa.types.is_temporal(values.type) else values.cast(TEXT)
        )

    @classmethod
    def of(cls, levels: Sequence[Any]) -> Levels:
        kinds = {type(level) for level in levels}
        return cls(
            pa.array(levels) if kinds in ({int}, {float}, {bool}, {int, float}) else pa.array(map(str, levels), TEXT)
        )

    def __len__(self) -> int:
        return len(self.values)

    def __reduce__(self) -> tuple[Any, ...]:
        return Levels, (self.values,)

    @cached_property
    def keys(self) -> pa.Array:
        return text_of(self.values)

    @cached_property
    def _order(self) -> np.ndarray:
        return pc.sort_indices(self.keys).to_numpy()

    @cached_property
    def aliases(self) -> tuple[pa.Array, np.ndarray]:
        """Return the plain spellings of the levels that may have one, and those levels' indices."""
        places = np.flatnonzero(matches(self.keys, _MAY_BE_RESPELLED))
        return _respelled(self.keys.take(places)), places

    def _search(self, text: str | None) -> int:
        keys = self.keys
        order = self._order
        if text is None:
            return -1
        at = bisect_left(order, text, key=lambda place: keys[place].as_py())
        return int(order[at]) if at < len(order) and keys[order[at]].as_py() == text else -1

    def _exactly(self, texts: pa.Array) -> np.ndarray:
        if len(texts) <= 1 + len(self) // _LEVELS_A_SEARCH and len(texts) < _LEVELS_A_SEARCH:
            return np.array([self._search(text) for text in texts.to_pylist()], np.int32)
        return _places_in(texts, self.keys)

    def place(self, level: str) -> int:
        """Return a level's index, or −1 if there is no such level."""
        return int(self._exactly(pa.array([level], TEXT))[0])

    def places(self, cells: pa.Array) -> np.ndarray:
        """Return the level's index for each cell of any type, or −1 where it is no level."""
        texts = text_of(cells)
        places = self._exactly(texts)
        others = np.flatnonzero(places < 0)
        if not len(others):
            return places
        texts = texts.take(others)
        is_changed = matches(texts, _MAY_BE_RESPELLED)
        if is_changed.any():
            changed = texts.filter(is_changed)
            tidied = self._exactly(tidy(changed))
            changed = _respelled(changed)
            places[others[is_changed]] = np.where(tidied >= 0, tidied, self._exactly(changed))
            texts = pc.replace_with_mask(texts, pa.array(is_changed), changed)
        aliases, owners = self.aliases
        if len(owners):
            found = _places_in(texts, aliases)
            is_found = (found >= 0) & (places[others] < 0)
            places[others[is_found]] = owners[found[is_found]]
        return places

    def state(self) -> State:
        if self.values.type != TEXT:
            return {"values": self.values.to_numpy(zero_copy_only=False)}
        _, offsets, text = pa.concat_arrays([self.values]).buffers()
        ends = np.frombuffer(offsets, np.int64)[: len(self) + 1]
        return {"offsets": ends, "text": torch.from_numpy(np.frombuffer(text, np.uint8)[: ends[-1]].copy())}

    @classmethod
    def from_state(cls, state: State) -> Levels:
        if "values" in state:
            return cls(pa.array(state["values"]))
        buffers = [None, pa.py_buffer(state["offsets"]), pa.py_buffer(state["text"].numpy())]
        values = pa.Array.from_buffers(TEXT, len(state["offsets"]) - 1, buffers)
        values.validate(full=True)
        return cls(values)


def packed(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def unpacked(message: bytes) -> pa.Table:
    return pa.ipc.open_stream(message).read_all()


def gathered(entries: pa.Array, counts: np.ndarray, comm: Communicator) -> list[tuple[pa.Array, np.ndarray]]:
    """Gather every rank's entries, with the number of rows that have each."""
    if comm.size == 1:
        return [(entries, counts)]
    tables = map(unpacked, comm.gather_bytes(packed(pa.table([entries, counts], ["entry", "count"]))))
    return [(table["entry"].combine_chunks(), table["count"].to_numpy()) for table in tables]


def united(parts: Sequence[tuple[pa.Array, np.ndarray]]) -> tuple[pa.Array, np.ndarray]:
    """Merge the parts into distinct entries in rising order, and their counts."""
    parts = [part for part in parts if len(part[0])] or parts[:1]
    arrays = [entries for entries, _ in parts]
    if len({array.type for array in arrays}) > 1:
        arrays = list(map(text_of, arrays))
    encoded = pc.dictionary_encode(pa.concat_arrays(arrays))
    counts = np.bincount(encoded.indices.to_numpy(), np.concatenate([counts for _, counts in parts]))
    order = pc.sort_indices(encoded.dictionary).to_numpy()
    return encoded.dictionary.take(order), counts[order]
