"""What was decided for a table's columns. A model carries it to the data that it predicts for."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._types import State
from .cells import TEXT
from .headers import key
from .levels import NO_LEVEL, RARE, Levels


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
    references: list[int | None] | None = None  # the place of each category's level that has no feature, if any has

    @property
    def has_levels(self) -> bool:
        return any(levels is not None for levels in self.levels)

    @property
    def is_plain(self) -> bool:
        """Say whether the columns are the features as they stand."""
        return not (self.has_levels or self.by_name or any(self.dates or ()))

    def with_references(self) -> Layout:
        """Take each category's first level for its reference. Missing cells and pooled levels are passed over."""

        def first(levels: Levels) -> int | None:
            firsts = levels.values[:3].to_pylist()
            return next((k for k, level in enumerate(firsts) if level not in (NO_LEVEL, RARE)), 0 if firsts else None)

        return replace(self, references=[None if levels is None else first(levels) for levels in self.levels])

    def reference(self, column: int) -> int | None:
        return None if self.references is None else self.references[column]

    def level_features(self, column: int, places: np.ndarray) -> np.ndarray:
        """Turn places among a column's levels into places among its features. The reference, like −1, gives −1."""
        reference = self.reference(column)
        return places if reference is None else np.where(places == reference, -1, places - (places > reference))

    def by_level(self, column: int, coefficients: np.ndarray) -> np.ndarray:
        """Give a column's own coefficients, along the last dimension, a zero for its reference level."""
        reference = self.reference(column)
        return coefficients if reference is None else np.insert(coefficients, reference, 0.0, axis=-1)

    @property
    def starts(self) -> list[int]:
        """Return each column's first feature, and at the end the number of features."""
        widths = [1 if levels is None else len(levels) for levels in self.levels]
        if self.references is not None:
            widths = [width - (place is not None) for width, place in zip(widths, self.references, strict=True)]
        return np.cumsum([0, *widths]).tolist()

    def feature_name(self, feature: int) -> str:
        starts = self.starts
        column = int(np.searchsorted(starts, feature, side="right")) - 1
        place = feature - starts[column]
        reference = self.reference(column)
        return self.level_name(column, place + (reference is not None and place >= reference))

    def level_name(self, column: int, place: int) -> str:
        """Return "column[level]", or the name alone for a column of numbers."""
        levels = self.levels[column]
        name = self.names[column]
        return name if levels is None else f"{name}[{levels.values[place].as_py()}]"

    def feature_names(self) -> np.ndarray:
        parts = [np.empty(0, object)]
        for column, (name, levels) in enumerate(zip(self.names, self.levels, strict=True)):
            if levels is None:
                names = np.array([name], object)
            elif levels.values.type == TEXT:
                opening, closing, between = (pa.scalar(text, TEXT) for text in (f"{name}[", "]", ""))
                joined = pc.binary_join_element_wise(opening, levels.values, closing, between)
                names = joined.to_numpy(zero_copy_only=False)
            else:
                names = np.array([f"{name}[{level}]" for level in levels.values.to_pylist()], object)
            reference = self.reference(column)
            parts.append(names if reference is None else np.delete(names, reference))
        return np.concatenate(parts)

    def carried_from(self, earlier: Layout, coefficients: np.ndarray, intercepts: Any) -> tuple[np.ndarray, Any]:
        """Carry an earlier model's coefficients and intercepts over, by the names of columns and levels.

        New ones have no effect. What a reference level had in that model goes to the intercept, so the scores stay.
        """
        starts = self.starts
        old_starts = earlier.starts
        old_columns = {key(name): k for k, name in enumerate(earlier.names)}
        carried = np.zeros((*coefficients.shape[:-1], starts[-1]))
        for column, (name, levels) in enumerate(zip(self.names, self.levels, strict=True)):
            k = old_columns.get(key(name))
            if k is None or (levels is None) != (earlier.levels[k] is None):
                continue
            old_levels = earlier.levels[k]
            effects = earlier.by_level(k, coefficients[..., old_starts[k] : old_starts[k + 1]])
            if levels is not None and old_levels is not None:
                places = old_levels.places(levels.values)
                effects = np.where(places >= 0, effects[..., places], 0.0)
            if (reference := self.reference(column)) is not None:
                intercepts = intercepts + effects[..., reference]
                effects = np.delete(effects - effects[..., reference, None], reference, axis=-1)
            carried[..., starts[column] : starts[column + 1]] = effects
        return carried, intercepts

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
