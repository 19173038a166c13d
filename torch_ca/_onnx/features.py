"""A graph's inputs, and the features that a model makes of them."""

import numpy as np

from .._tables.cells import Spelling, missing_codes
from .._tables.headers import MISSING
from .._tables.layout import Layout
from .._tables.levels import RARE, Levels
from .graph import Graph, Value

ROWS = "rows"


class Features:
    def __init__(self, graph: Graph, layout: Layout | None, width: int) -> None:
        self._graph = graph
        self._layout = layout
        if layout is None:
            self._matrix = graph.input("X", np.float64, [ROWS, width])
            return
        self._columns = [
            self._numbers(name, fill) if levels is None else self._places(name, levels, fill)
            for name, levels, fill in zip(layout.names, layout.levels, layout.fills, strict=True)
        ]

    def _numbers(self, name: str, fill: float | None) -> Value:
        """Shape (rows, 1). With no fill, NaN goes through to the outputs."""
        graph = self._graph
        assert self._layout is not None
        values = graph.input(name, np.float64, [ROWS])
        if fill is not None:
            is_known = graph("Equal", values, values)
            for code in missing_codes(Spelling(missing=tuple(self._layout.missing))):
                is_known = graph("And", is_known, graph("Not", graph("Equal", values, code)))
            values = graph("Where", is_known, values, float(fill))
        return graph("Unsqueeze", values, [1])

    def _places(self, name: str, levels: Levels, fill: str | None) -> Value:
        """Among the levels. One past the last stands for a level that contributes nothing."""
        assert self._layout is not None
        places: dict[str, int] = {}
        if fill is not None:
            words = {*MISSING, *self._layout.missing, "NaN"}
            places = dict.fromkeys(sorted(words | {word.upper() for word in words}), levels.place(fill))
        aliases, owners = levels.aliases
        places.update(zip(aliases.to_pylist(), owners.tolist(), strict=True))
        places.update(zip(levels.keys.to_pylist(), range(len(levels)), strict=True))
        rare = levels.place(RARE)
        return self._graph(
            "LabelEncoder",
            self._graph.input(name, object, [ROWS]),
            domain="ai.onnx.ml",
            keys_strings=list(places),
            values_int64s=list(places.values()),
            default_int64=len(levels) if rare < 0 else rare,
        )

    def times(self, weights: np.ndarray) -> Value:
        """By a matrix with a row for each feature."""
        graph = self._graph
        layout = self._layout
        if layout is None:
            return graph("MatMul", self._matrix, weights)
        starts = layout.starts
        numeric = [k for k, levels in enumerate(layout.levels) if levels is None]
        parts = []
        if numeric:
            numbers = graph("Concat", *(self._columns[k] for k in numeric), axis=1)
            parts.append(graph("MatMul", numbers, weights[[starts[k] for k in numeric]]))
        for k, levels in enumerate(layout.levels):
            if levels is not None:
                table = np.vstack([weights[starts[k] : starts[k + 1]], np.zeros(weights.shape[1])])
                parts.append(graph("Gather", table, self._columns[k]))
        return graph("Sum", *parts)

    def dense(self) -> Value:
        graph = self._graph
        if self._layout is None:
            return self._matrix
        parts = []
        for column, levels in zip(self._columns, self._layout.levels, strict=True):
            if levels is not None:
                column = graph.as_double(graph("Equal", graph("Unsqueeze", column, [1]), np.arange(len(levels))))
            parts.append(column)
        return graph("Concat", *parts, axis=1)
