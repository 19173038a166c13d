"""The compiled LIBSVM parser. It gives correctly rounded numbers, as `float` does."""

import math
import re
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from .._compute.cpu.jit import helper, kernel

Array = np.ndarray
MAX_INDEX = 2**31 - 2
_SPLITTER = 2.0**27 + 1  # Dekker's: it parts a double into halves whose products are exact
_REACH = 60
_POWERS = np.array(  # 10^k as the sum of two doubles
    [(float(p), float(p - Fraction(float(p)))) for p in (Fraction(10) ** k for k in range(-_REACH, _REACH + 1))]
)
_FINE, _BAD_LABEL, _BAD_PAIR, _BAD_VALUE, _HUGE_INDEX = range(5)
_CAUSES = {
    _BAD_LABEL: "the label {} is not a finite number. A line is: label index:value index:value ...",
    _BAD_PAIR: "{} is not index:value, with a whole number as the index.",
    _BAD_VALUE: "the value in {} is missing, or not a finite number.",
    _HUGE_INDEX: f"the feature index in {{}} is above the limit of {MAX_INDEX:,}. Number the features consecutively.",
}
MANY_LABELS = "as in multi-label data. For that, give read_libsvm multilabel=True, or fit a classifier by the command."
_LABEL_LIST = re.compile(rb"(\d{1,9}(?:,\d{1,9})*)(?![^\s#])|(?=(?:\d+|qid):)")  # or else the line's first feature
_exact_helper = partial(helper, fastmath=False)
_BLANK, _TAB, _NEWLINE, _RETURN, _HASH, _COLON = b" \t\n\r#:"
_PLUS, _MINUS, _POINT, _ZERO, _NINE, _LOWER_E, _UPPER_E = b"+-.09eE"
_QID = tuple(b"qid:")
_MOST_DIGITS = 9 * 10**17  # from which another digit could overflow 64 bits
_MOST_POWER = 10**12  # at which an exponent is cut off, far beyond any finite number


@_exact_helper
def _scaled(digits: int, exponent: int, powers: Array) -> float:
    """Return digits·10^exponent, or NaN in the rare case that twice a double's precision cannot round it."""
    if digits < 2**53 and abs(exponent) <= 22:  # both are exact, so one operation rounds correctly
        return digits * powers[_REACH + exponent, 0] if exponent >= 0 else digits / powers[_REACH - exponent, 0]
    if abs(exponent) > _REACH:
        return math.nan
    a = float(digits)
    b = powers[_REACH + exponent, 0]
    a_high = _SPLITTER * a - (_SPLITTER * a - a)
    b_high = _SPLITTER * b - (_SPLITTER * b - b)
    a_low = a - a_high
    b_low = b - b_high
    high = a * b
    low = ((a_high * b_high - high) + a_high * b_low + a_low * b_high) + a_low * b_low
    low += (digits - np.int64(a)) * b + a * powers[_REACH + exponent, 1]
    return high + low if high + (low + high * 1e-29) == high + (low - high * 1e-29) else math.nan


@_exact_helper
def _ends_word(byte: int) -> bool:
    return byte == _BLANK or _TAB <= byte <= _RETURN or byte == _HASH  # noqa: SIM109 - numba compiles this form inline


@_exact_helper
def _is_query_id(text: Array, at: int) -> bool:
    return bool(text[at] == _QID[0] and text[at + 1] == _QID[1] and text[at + 2] == _QID[2] and text[at + 3] == _QID[3])


@_exact_helper
def _number(text: Array, at: int, powers: Array) -> tuple[float, int]:
    """Return the number at `at` (NaN if it is left to Python) and where it ends, or -1 if there is none."""
    negative = text[at] == _MINUS
    if negative or text[at] == _PLUS:
        at += 1
    digits = 0
    exponent = 0
    count = 0
    point = False
    long = False
    while True:
        digit = int(np.int64(text[np.uint64(at)])) - _ZERO
        if 0 <= digit <= 9:
            long = long or digits >= _MOST_DIGITS
            digits = digits if long else digits * 10 + digit
            if point:
                exponent -= 1
            count += 1
        elif digit == _POINT - _ZERO and not point:
            point = True
        else:
            break
        at += 1
    if count and (text[at] == _LOWER_E or text[at] == _UPPER_E):
        at += 1
        sign = -1 if text[at] == _MINUS else 1
        if text[at] == _MINUS or text[at] == _PLUS:
            at += 1
        power = 0
        count = 0
        while _ZERO <= text[at] <= _NINE:
            power = min(power * 10 + text[at] - _ZERO, _MOST_POWER)
            count = count + 1
            at = at + 1
        exponent += sign * power
    if not count or not _ends_word(text[at]):
        return 0.0, -1
    value = math.nan if long else _scaled(digits, exponent, powers)
    return -value if negative else value, at


@partial(kernel, fastmath=False)
def _parse(  # noqa: C901, PLR0917 - a compiled kernel
    text: Array, powers: Array, rows: Array, labels: Array, indices: Array, values: Array, late: Array, multilabel: bool
) -> tuple[int, ...]:
    """Parse `text`, whose last newline stops every scan. `rows` gets each row's first entry and offset.

    `late` gets the offsets of numbers left to Python. With `multilabel`, the lists of labels are left to it too.
    Returns an error and its offset, the counts, and whether all is sorted.
    """
    at = 0
    row = 0
    entry = 0
    waiting = 0
    rising = 1
    labelled = False
    previous = -1
    while at < text.size:
        byte = text[np.uint64(at)]
        if byte == _HASH:
            while text[at] != _NEWLINE:
                at += 1
        elif _ends_word(byte):
            labelled = labelled and byte != _NEWLINE
            at = at + 1
        elif labelled and _is_query_id(text, at):
            while not _ends_word(text[at]):
                at += 1
        elif multilabel and not labelled:
            rows[row, 0] = entry
            rows[row, 1] = at
            while not _ends_word(text[at]) and text[at] != _COLON:
                at += 1
            if text[at] == _COLON:  # the row has no label, and this is its first feature
                at = rows[row, 1]
            row = row + 1
            labelled = True
            previous = -1
        else:
            word = at
            index = 0
            if labelled:
                while _ZERO <= text[np.uint64(at)] <= _NINE and index <= MAX_INDEX:
                    index = index * 10 + text[np.uint64(at)] - _ZERO
                    at = at + 1
                if index > MAX_INDEX or at == word or text[at] != _COLON:
                    return _HUGE_INDEX if index > MAX_INDEX else _BAD_PAIR, word, 0, 0, 0, 0
                at += 1
            value, end = _number(text, at, powers)
            if end < 0:
                return _BAD_VALUE if labelled else _BAD_LABEL, word, 0, 0, 0, 0
            if math.isnan(value):
                late[waiting, 0] = at
                late[waiting, 1] = end
                late[waiting, 2] = entry if labelled else -1 - row
                waiting += 1
            if labelled:
                rising &= index > previous
                indices[entry] = index
                values[entry] = value
                previous = index
                entry += 1
            else:
                labels[row] = value
                rows[row, 0] = entry
                rows[row, 1] = word
                row = row + 1
                labelled = True
                previous = -1
            at = end
    return _FINE, 0, row, entry, waiting, rising


class Rows(NamedTuple):
    labels: Array  # one for each row; or for multi-label data, pairs of a row and a label
    counts: Array
    indices: Array
    values: Array


class TextError(ValueError):
    def __init__(self, offset: int, cause: str) -> None:
        super().__init__(cause)
        self.offset = offset


def _word(text: bytes, offset: int) -> str:
    return repr(text[offset : offset + 40].split()[0].decode(errors="replace"))


def _label_pairs(text: bytes, offsets: Array) -> Array:
    """Pair each row's number with each of its labels, from lists such as 0,2 that begin at the `offsets`."""
    pairs: list[tuple[int, int]] = []
    for row, offset in enumerate(offsets.tolist()):
        found = _LABEL_LIST.match(text, offset)
        if found is None:
            raise TextError(offset, f"{_word(text, offset)} is not a list of labels, which are whole numbers from 0.")
        if found[1]:
            pairs += [(row, int(label)) for label in found[1].split(b",")]
    return np.array(pairs, np.int64).reshape(-1, 2)


def parse(text: bytes, multilabel: bool = False) -> Rows:
    """Parse whole lines of LIBSVM text, and sort each row's indices."""
    text = text if text.endswith(b"\n") else text + b"\n"
    data = np.frombuffer(text, np.uint8)
    lines, pairs = (int(np.count_nonzero(data == ord(mark))) for mark in "\n:")
    rows = np.empty((lines, 2), np.int64)
    labels = np.empty(lines)
    indices = np.empty(pairs, np.int32)
    values = np.empty(pairs)
    late = np.empty((lines + pairs, 3), np.int64)
    error, offset, count, entries, waiting, rising = _parse(
        data, _POWERS, rows, labels, indices, values, late, multilabel
    )
    if error == _BAD_LABEL and (found := _LABEL_LIST.match(text, offset)):
        raise TextError(offset, f"the line has {'several labels' if found[1] else 'no label'}, {MANY_LABELS}")
    if error:
        raise TextError(offset, _CAUSES[error].format(_word(text, offset)))
    for start, end, slot in late[:waiting].tolist():
        if not math.isfinite(value := float(text[start:end])):
            raise TextError(start, f"{_word(text, start)} is too large for a float64.")
        if slot >= 0:
            values[slot] = value
        else:
            labels[-1 - slot] = value
    counts = np.diff(rows[:count, 0], append=entries)
    indices = indices[:entries]
    values = values[:entries]
    if not rising:
        keys = np.repeat(np.arange(count) << 31, counts) + indices
        order = keys.argsort(kind="stable")
        keys = keys[order]
        indices = indices[order]
        values = values[order]
        if len(twice := np.flatnonzero(keys[1:] == keys[:-1])):
            raise TextError(
                rows[keys[twice[0]] >> 31, 1], f"feature {indices[twice[0]]} appears twice. Keep one value."
            )
    return Rows(_label_pairs(text, rows[:count, 1]) if multilabel else labels[:count], counts, indices, values)
