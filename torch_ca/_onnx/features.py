"""Declare an ONNX graph's inputs, and encode them into the model's features."""

import numpy as np

from .._tables.cells import Spelling, missing_codes
from .._tables.layout import Layout
from .graph import Graph, Value, require_size
from .levels import level_places

ROWS = "rows"


class Features:
    def __init__(self, graph: Graph, layout: Layout | None, width: int) -> None:
        self._graph = graph
        self._layout = layout
        if layout is None:
            self._matrix = graph.input("X", np.float64, [ROWS, width])
            return
        inputs = [
            graph.input(name, np.float64 if levels is None else object, [ROWS])
            for name, levels in zip(layout.names, layout.levels, strict=True)
        ]
        places = level_places(graph, layout, inputs)
        codes = missing_codes(Spelling(missing=tuple(layout.missing)))
        self._columns = [
            places[k] if k in places else self._numbers(values, codes, layout.fills[k])
            for k, values in enumerate(inputs)
        ]

    def _numbers(self, values: Value, codes: np.ndarray, fill: float | None) -> Value:
        """Return a numeric column in shape (rows, 1). Missing cells become `fill`, or NaN if there is none."""
        graph = self._graph
        if fill is not None or len(codes):
            is_known = graph("Equal", values, values)
            for code in codes:
                is_known = graph("And", is_known, graph("Not", graph("Equal", values, code)))
            values = graph("Where", is_known, values, np.nan if fill is None else float(fill))
        return graph("Unsqueeze", values, [1])

    def times(self, weights: np.ndarray) -> Value:
        """Multiply the features by a matrix with a row for each feature."""
        require_size(weights.nbytes)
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
                table = np.vstack(
                    [layout.by_level(k, weights[starts[k] : starts[k + 1]].T).T, np.zeros(weights.shape[1])]
                )
                parts.append(graph("Gather", table, self._columns[k]))
        return graph("Sum", *parts)

    def dense(self) -> Value:
        graph = self._graph
        if self._layout is None:
            return self._matrix
        parts = []
        for column, levels in zip(self._columns, self._layout.levels, strict=True):
            if levels is not None:
                column = graph.one_hot(column, len(levels))
            parts.append(column)
        return graph("Concat", *parts, axis=1)
