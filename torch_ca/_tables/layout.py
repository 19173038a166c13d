"""What was decided for a table's columns. A model carries it to the data that it predicts for."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._types import State
from .cells import TEXT
from .headers import key
from .levels import Levels


@dataclass(kw_only=True, eq=False)
class Layout:
    names: list[str]
    levels: list[Levels | None]  # None for a column of numbers or dates
    fills: list[Any]  # for a missing cell: a number or a level; None if that is an error
    dates: list[bool] | None = None  # which columns hold them. Model files before version 3 do not say
    by_name: bool = False  # whether new columns are found by name, as in files; or must stand in this order
    file_width: int | None = None  # of a file with no header
    missing: list[str] = field(default_factory=list)  # as `Spelling` has them
    target: str | None = None

    @property
    def has_levels(self) -> bool:
        return any(levels is not None for levels in self.levels)

    @property
    def is_plain(self) -> bool:
        """Say whether the columns are the features as they stand."""
        return not (self.has_levels or self.by_name or any(self.dates or ()))

    @property
    def starts(self) -> list[int]:
        """Return each column's first feature, and at the end the number of features."""
        return np.cumsum([0, *(1 if levels is None else len(levels) for levels in self.levels)]).tolist()

    def feature_name(self, feature: int) -> str:
        starts = self.starts
        column = int(np.searchsorted(starts, feature, side="right")) - 1
        levels = self.levels[column]
        name = self.names[column]
        return name if levels is None else f"{name}[{levels.values[feature - starts[column]].as_py()}]"

    def feature_names(self) -> np.ndarray:
        parts = [np.empty(0, object)]
        for name, levels in zip(self.names, self.levels, strict=True):
            if levels is None:
                parts.append(np.array([name], object))
            elif levels.values.type == TEXT:
                opening, closing, between = (pa.scalar(text, TEXT) for text in (f"{name}[", "]", ""))
                joined = pc.binary_join_element_wise(opening, levels.values, closing, between)
                parts.append(joined.to_numpy(zero_copy_only=False))
            else:
                parts.append(np.array([f"{name}[{level}]" for level in levels.values.to_pylist()], object))
        return np.concatenate(parts)

    def carried_from(self, earlier: Layout, coefficients: np.ndarray) -> np.ndarray:
        """Carry an earlier model's coefficients over, by the names of columns and levels. New ones get zero."""
        starts = self.starts
        old_starts = earlier.starts
        old_columns = {key(name): k for k, name in enumerate(earlier.names)}
        carried = np.zeros((*coefficients.shape[:-1], starts[-1]))
        for name, levels, start in zip(self.names, self.levels, starts, strict=False):
            k = old_columns.get(key(name))
            if k is None or (levels is None) != (earlier.levels[k] is None):
                continue
            old_levels = earlier.levels[k]
            places = np.zeros(1, int) if levels is None or old_levels is None else old_levels.places(levels.values)
            known = np.flatnonzero(places >= 0)
            carried[..., start + known] = coefficients[..., old_starts[k] + places[known]]
        return carried

    def state(self) -> State:
        return vars(self) | {"levels": [None if levels is None else levels.state() for levels in self.levels]}

    @classmethod
    def from_state(cls, state: State) -> Layout:
        levels = [None if part is None else Levels.from_state(part) for part in state["levels"]]
        fields: State = state | {"levels": levels}
        return cls(**fields)

    @classmethod
    def from_lists(
        cls, names: list[str], categories: list[Any], fills: list[Any] | None = None, **others: Any
    ) -> Layout:
        """Make a layout from lists, as model files before version 3 store it."""
        levels = [None if some is None else Levels.of(some) for some in categories]
        return cls(names=names, levels=levels, fills=fills or [None] * len(names), **others)
