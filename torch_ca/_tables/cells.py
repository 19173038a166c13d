"""What a cell holds: a number, a date, a truth value, a word, or nothing. Every function takes a whole Arrow array."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .headers import MISSING, key

TEXT = pa.large_string()
BLANKS = r"[\s\p{Z}\x0b\x1c-\x1f\x{85}]"
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_DATE = r"^\d{4}(-\d\d?-\d\d?|/\d\d?/\d\d?|\.\d\d\.\d\d)([T ]\d\d?:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)?)?$"
_TO_ISO_8601 = (
    (r"^(\d{4}).(\d+).", r"\1-\2-"),
    (r"^(\d{4}-)(\d-)", r"\10\2"),
    (r"^(\d{4}-\d\d-)(\d($|[T ]))", r"\10\2"),
    (r"([T ])(\d:)", r"\10\2"),
    (r"(\.\d{6})\d+", r"\1"),
)
_ZONE = r":\d\d(\.\d+)?(Z|[+-]\d\d:?\d\d)$"
_TICKS_A_DAY = {"s": 86400, "ms": 86400e3, "us": 86400e6, "ns": 86400e9}


class Kind(IntEnum):
    MISSING = 0
    NUMBER = 1
    WORD = 2
    DATE = 3  # its value is days since 1970, in UTC if it has a zone
    BOOLEAN = 4


class Spelling(NamedTuple):
    """Says how text stands for numbers and for missing cells."""

    decimal: str | None = None  # with None, both marks are decimal, and the table judges that at the end
    missing: tuple[str, ...] = ()  # beside the usual ones
    is_loose: bool = True  # False takes text as Python would: no decimal commas, and no word is a missing cell
    is_literal: bool = False  # True leaves out the usual words for a missing cell, so that NA may be Namibia


class Parsed(NamedTuple):
    values: np.ndarray  # NaN for words and missing cells
    kinds: np.ndarray


def mask(flags: pa.Array) -> np.ndarray:
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def matches(texts: pa.Array, pattern: str) -> np.ndarray:
    return mask(pc.match_substring_regex(texts, pattern))


def is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or str(kind) == "string_view"


def family(kind: pa.DataType) -> str:
    """Name the family of an Arrow type. Types of one family can stand in the same column."""
    if pa.types.is_dictionary(kind):
        return family(kind.value_type)
    if is_text(kind):
        return "text"
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return "dates"
    if pa.types.is_duration(kind) or pa.types.is_time(kind):
        return "durations"
    if pa.types.is_null(kind):
        return "nothing"
    if pa.types.is_interval(kind):
        return "nested values"
    return "numbers" if pa.types.is_primitive(kind) or pa.types.is_decimal(kind) else "nested values"


def tidy(texts: pa.Array) -> pa.Array:
    """Strip outer blanks, and turn each inner run of them, no-break spaces too, into one space."""
    if pc.all(pc.ascii_is_alnum(texts)).as_py() or not matches(texts, BLANKS).any():
        return texts
    return pc.utf8_trim(pc.replace_substring_regex(texts, f"{BLANKS}+", " "), " ")


def text_of(cells: pa.Array) -> pa.Array:
    """Write cells as the text by which levels are compared. A whole number is the same whatever its type."""
    if pa.types.is_boolean(cells.type):
        return pc.if_else(cells, "True", "False").cast(TEXT)
    if not pa.types.is_floating(cells.type):
        return cells.cast(TEXT)
    values = cells.to_numpy(zero_copy_only=False)
    is_whole = (np.abs(values) < 2**63) & (values == np.round(values))
    whole = pa.array(np.where(is_whole, values, 0).astype(np.int64)).cast(TEXT)
    return pc.if_else(pa.array(is_whole), whole, pa.array(values, from_pandas=True).cast(TEXT))


def _floats(cells: pa.Array) -> np.ndarray:
    return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def ticks(cells: pa.Array) -> np.ndarray:
    """Return dates, times or durations as counts of their own unit."""
    return _floats(cells.view(pa.int32() if cells.type.bit_width == 32 else pa.int64()))


def _days(cells: pa.Array) -> np.ndarray:
    if pa.types.is_date32(cells.type):
        return ticks(cells)
    return ticks(cells) / _TICKS_A_DAY[getattr(cells.type, "unit", "ms")]


def _typed(cells: pa.Array) -> Parsed:
    values = _days(cells) if pa.types.is_temporal(cells.type) else _floats(cells)
    kind = Kind.NUMBER
    if family(cells.type) == "dates":
        kind = Kind.DATE
    elif pa.types.is_boolean(cells.type):
        kind = Kind.BOOLEAN
    kinds = np.full(len(values), kind, np.uint8)
    others = np.flatnonzero(~np.isfinite(values))
    if len(others):
        kinds[others] = np.where(np.isnan(values[others]), Kind.MISSING, Kind.WORD)
        values = np.where(kinds == kind, values, np.nan)
    return Parsed(values, kinds)


def plain_numbers(texts: pa.Array, spelling: Spelling) -> pa.Array | None:
    """Cast the texts to numbers if Arrow can read them all as they stand, and otherwise return None."""
    if spelling.decimal == ",":
        return None
    try:
        texts[:100].cast(pa.float64())  # a column of words fails at once
        return texts.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def _with_points(texts: pa.Array, spelling: Spelling) -> pa.Array:
    texts = pc.replace_substring(texts, "\u2212", "-")
    if spelling.decimal:
        grouping = "." if spelling.decimal == "," else ","
        is_grouped = pc.match_substring_regex(texts, rf"^[+-]?\d+([{grouping}]\d{{3}})+([{spelling.decimal}]\d*)?$")
        texts = pc.if_else(
            is_grouped, pc.replace_substring(texts, grouping, ""), pc.replace_substring(texts, grouping, "?")
        )
    return pc.replace_substring(texts, ",", ".") if spelling.is_loose else texts


def _dates(texts: pa.Array) -> np.ndarray:
    """Return days since 1970, for dates that are written with the year first. No other order is free of doubt."""
    for pattern, replacement in _TO_ISO_8601:
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    days = np.full(len(texts), np.nan)
    has_zone = matches(texts, _ZONE)
    for chosen, zone in ((has_zone, "UTC"), (~has_zone, None)):
        try:
            days[chosen] = _days(texts.filter(chosen).cast(pa.timestamp("us", zone)))
        except pa.ArrowInvalid:  # no such day, so they are words
            continue
    return days


def _written(texts: pa.Array, spelling: Spelling) -> Parsed:
    texts = tidy(texts)
    values = np.full(len(texts), np.nan)
    kinds = np.full(len(texts), Kind.WORD, np.uint8)
    with_digit = np.flatnonzero(matches(texts, "^[-+.,\u2212]*\\d"))
    candidates = _with_points(texts.take(with_digit), spelling)
    is_number = matches(candidates, _NUMBER)
    values[with_digit[is_number]] = _floats(pc.utf8_ltrim(candidates.filter(is_number), "+"))
    kinds[np.isfinite(values)] = Kind.NUMBER
    dated = with_digit[~is_number][matches(texts.take(with_digit[~is_number]), _DATE)]
    values[dated] = _dates(texts.take(dated))
    kinds[dated[np.isfinite(values[dated])]] = Kind.DATE
    lower = pc.utf8_lower(texts)
    truths = pc.index_in(lower, pa.array(["false", "true"], texts.type)).fill_null(-1).to_numpy()
    values[truths >= 0] = truths[truths >= 0]
    kinds[truths >= 0] = Kind.BOOLEAN
    is_missing = mask(texts.is_null())
    if spelling.is_loose:
        usual = [""] if spelling.is_literal else MISSING
        is_missing = is_missing | mask(pc.is_in(lower, pa.array([*usual, *map(key, spelling.missing)], texts.type)))
    kinds[is_missing] = Kind.MISSING
    return Parsed(np.where(is_missing | (kinds == Kind.WORD), np.nan, values), kinds)


def missing_codes(spelling: Spelling) -> np.ndarray:
    """Return the numbers that stand for a missing cell, however they are written."""
    if not spelling.missing:
        return np.empty(0)
    values, kinds = _written(pa.array(spelling.missing, TEXT), Spelling())
    return values[kinds == Kind.NUMBER]


def parse(cells: pa.Array, spelling: Spelling) -> Parsed:
    if family(cells.type) == "text":
        values, kinds = _written(cells.cast(TEXT), spelling)
    else:
        values, kinds = _typed(cells)
    codes = missing_codes(spelling)
    if not len(codes):
        return Parsed(values, kinds)
    is_code = np.isin(values, codes) & (kinds == Kind.NUMBER)
    return Parsed(np.where(is_code, np.nan, values), np.where(is_code, np.uint8(Kind.MISSING), kinds))
