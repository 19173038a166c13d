"""Find each text cell's level inside a graph, as `Levels.places` and the encoder do for `predict`.

Some variations are too many to list: whitespace, "1.0" for 1, and the letter case of truth values and of the words for
a missing cell. The graph normalises those. The usual spellings of floats, dates and bins are listed in a column's table
of levels.
"""

import re
import warnings
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._tables.cells import BLANKS, TEXT, Spelling, matches, missing_codes, text_of
from .._tables.headers import MISSING, key
from .._tables.layout import Layout
from .._tables.levels import RARE, Levels
from .graph import Graph, Value, require_size

_NO_PLACE = -1
_NULLS = ("None", "nan", "NaN", "<NA>", "NaT")  # an ONNX string cannot be null, so onnxruntime passes a null's str()
_LAST_BLANK = 0x3000  # the ideographic space
_DAY = r"\d{4}-\d\d-\d\d"
_LONGER_SPELLINGS = (
    (r"^([\[(]-?\d+),", r"\1.0,"),
    (r"^([\[(][^,]+, ?-?\d+)([\])])$", r"\1.0\2"),
    (rf"^({_DAY})$", r"\1 00:00:00"),
    (rf"^({_DAY}) ", r"\1T"),
    *((rf"^({_DAY}[T ]\d\d:\d\d:\d\d)$", r"\1." + "0" * digits) for digits in (3, 6, 9)),
)


def _rejoined(graph: Graph, texts: Value, delimiter: str) -> Value:
    """Replace each `delimiter` by a space. If it is "", collapse runs of spaces, and strip those at either end."""
    pieces, counts = graph.several(2, "StringSplit", texts, delimiter=delimiter)

    def append(number: Value, goes_on: Value, joined: Value) -> list[Value]:
        is_inner = graph("And", graph("Greater", number, 0), graph("Less", number, counts))
        spaced = graph("StringConcat", joined, graph("Where", is_inner, " ", ""))
        return [goes_on, graph("StringConcat", spaced, graph("Gather", pieces, number, axis=-1))]

    body = graph.subgraph(append, [np.int64, bool, object], [bool, object])
    most_pieces = graph("Gather", graph("Shape", pieces), -1)
    return graph("Loop", most_pieces, True, graph("Expand", "", graph("Shape", texts)), body=body)


def _tidy(graph: Graph, texts: Value) -> Value:
    """Normalise the whitespace in each text, as `tidy` does outside a graph.

    ONNX can split at only one delimiter at a time, which is slow, so a batch that is already tidy skips this.
    """
    characters = pa.array(map(chr, range(_LAST_BLANK + 1)), TEXT)
    blanks = characters.filter(matches(characters, BLANKS)).to_pylist()

    def tidied() -> list[Value]:
        result = texts
        for blank in sorted(set(blanks) - {" "}):
            result = _rejoined(graph, result, blank)
        return [_rejoined(graph, result, "")]

    word = f"[^{BLANKS[1:-1]}]+"
    is_untidy = graph("Not", graph("RegexFullMatch", texts, pattern=f"({word}( {word})*)?"))
    return graph(
        "If",
        graph("Greater", graph.count_true(is_untidy), 0),
        then_branch=graph.subgraph(tidied, [], [object]),
        else_branch=graph.subgraph(lambda: [texts], [], [object]),
    )


def _as_whole_numbers(graph: Graph, texts: Value) -> Value:
    """Rewrite whole numbers and truth values as plain integers, so that "1.0", "1.00" and "true" become "1"."""
    pieces, _ = graph.several(2, "StringSplit", graph("StringConcat", texts, "."), delimiter=".", maxsplit=1)
    # Slice is used because Gather would fail on an input with no rows.
    before_point = graph("Reshape", graph("Slice", pieces, [0], [1], [-1]), graph("Shape", texts), allowzero=1)
    result = texts
    for pattern, replacement in ((r"-?\d+\.0+", before_point), ("(?i)true", "1"), ("(?i)false", "0")):
        result = graph("Where", graph("RegexFullMatch", texts, pattern=pattern), replacement, result)
    return result


def _missing_pattern(layout: Layout) -> str:
    """Return a regular expression for missing cells. Words such as NA count only if the model was fitted to a file."""
    if not layout.by_name:
        return "|".join(_NULLS)
    codes = text_of(pa.array(missing_codes(Spelling(missing=tuple(layout.missing))))).to_pylist()
    words = sorted({*MISSING, *map(key, layout.missing), *codes})
    escaped = [re.sub(r"[!-/:-@\[-`{-~]", r"\\\g<0>", word) for word in words]  # RE2 refuses some of re.escape's
    return "|".join([*_NULLS, f"(?i:{'|'.join(escaped)})"])


def _floats_as_printed(levels: Levels) -> dict[str, int]:
    """Map Python's and NumPy's text for each float level to its index. Arrow prints floats differently."""
    floats = levels.values
    if not pa.types.is_floating(floats.type):
        floats = levels.keys.filter(matches(levels.keys, r"^-?\d+(\.\d+|(\.\d+)?e[+-]?\d\d?)$")).cast(pa.float64())
    values = floats.to_numpy(zero_copy_only=False)
    texts = [*map(str, values.tolist()), *map(str, values)]
    return dict(zip(texts, 2 * levels.places(floats).tolist(), strict=True))


def _table(levels: Levels) -> dict[str, int]:
    """Map each level's text, and its other spellings, to the level's index."""
    require_size(levels.keys.nbytes)
    aliases, _ = levels.aliases
    others = pa.concat_arrays([aliases, levels.keys.filter(matches(levels.keys, rf"^([\[(]|{_DAY})"))])
    for pattern, replacement in _LONGER_SPELLINGS:
        longer = pc.replace_substring_regex(others.filter(matches(others, pattern)), pattern, replacement)
        others = pa.concat_arrays([others, longer])
    table = dict(zip(others.to_pylist(), levels.places(others).tolist(), strict=True))
    table.update((text, place) for text, place in _floats_as_printed(levels).items() if place != _NO_PLACE)
    table.update(zip(levels.keys.to_pylist(), range(len(levels)), strict=True))
    return {text: place for text, place in table.items() if place != _NO_PLACE}


def _looked_up(graph: Graph, spellings: Value, levels: Levels) -> Value:
    table = _table(levels)
    return graph(
        "LabelEncoder",
        spellings,
        domain="ai.onnx.ml",
        keys_strings=list(table),
        values_int64s=list(table.values()),
        default_int64=_NO_PLACE,
    )


def _warn_of_nulls(name: str, levels: Levels) -> None:
    for null in _NULLS:
        if levels.place(null) != _NO_PLACE:
            warnings.warn(
                f"Column {name!r} has the level {null!r}, which a graph cannot tell from a missing cell that is given "
                'so. Give its missing cells as "".',
                stacklevel=2,
            )


def _stacked(graph: Graph, values: list[Value]) -> Value:
    return graph("Concat", *(graph("Unsqueeze", value, [0]) for value in values), axis=0)


def level_places(graph: Graph, layout: Layout, inputs: list[Value]) -> dict[int, Value]:
    """Return each cell's index among its column's levels, in a dict keyed by the categorical columns' numbers.

    An index of one past the last level stands for an unseen level, which contributes nothing.
    """
    categories = {k: levels for k, levels in enumerate(layout.levels) if levels is not None}
    if not categories:
        return {}
    cells = _stacked(graph, [inputs[k] for k in categories])  # (categories, rows)
    tidied = _tidy(graph, cells)
    plainest = _as_whole_numbers(graph, tidied)
    spellings = _stacked(graph, [plainest, tidied, cells])  # each overrules those before it
    # Split is used because onnxruntime's Gather copies only the first string of a slice.
    parts = graph.several(len(categories), "Split", spellings, [1] * len(categories), axis=1)
    found = graph("Concat", *map(partial(_looked_up, graph), parts, categories.values()), axis=1)

    of_missing, of_unseen = [], []
    for k, levels in categories.items():
        fill = layout.fills[k]
        of_missing.append([_NO_PLACE if fill is None else levels.place(fill)])
        rare = levels.place(RARE)
        of_unseen.append([len(levels) if rare == _NO_PLACE else rare])
        if fill is not None:
            _warn_of_nulls(layout.names[k], levels)

    pattern = _missing_pattern(layout)
    is_missing = graph("Or", *(graph("RegexFullMatch", texts, pattern=pattern) for texts in (tidied, plainest)))
    places = graph("Where", is_missing, of_missing, of_unseen)
    for spelling in range(3):
        candidates = graph("Gather", found, spelling)
        places = graph("Where", graph("Equal", candidates, _NO_PLACE), places, candidates)

    columns = {k: graph("Gather", places, number) for number, k in enumerate(categories)}
    for k, column in columns.items():
        if layout.fills[k] is None:
            message = f"Column {layout.names[k]!r} has a missing cell, and the model has no fill for it."
            columns[k] = graph.unless(graph("Equal", column, _NO_PLACE), column, message)
    return columns
