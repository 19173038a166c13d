"""Match settings that carry labels, such as a pandas Series or a dict, with the features or targets that they name."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from ..penalties import GroupL2, Penalty

if TYPE_CHECKING:  # Arrow is loaded only for tables
    from .._tables.layout import Layout

Places = dict[str, range]  # what each name stands for
_DEFAULTS = {"weights": 1.0, "lower": -math.inf, "upper": math.inf}  # for the features that a dict leaves out


def has_labels(values: object) -> bool:
    """Return whether this is a mapping or a pandas Series."""
    return isinstance(values, Mapping) or (hasattr(values, "iloc") and getattr(values, "ndim", 0) == 1)


def places_of(names: Sequence[Any]) -> Places:
    """Give each name its own position."""
    return {str(name): range(place, place + 1) for place, name in enumerate(names)}


def feature_places(layout: Layout) -> Places:
    """Name the features of a table. A category's own name stands for all its levels, and "column[level]" for one."""
    starts = layout.starts
    columns = {name: range(starts[k], starts[k + 1]) for k, name in enumerate(layout.names)}
    return places_of(layout.feature_names().tolist()) | columns


def in_order(setting: str, values: Any, places: Places | None, count: int, default: float | None = None) -> Any:
    """Return labelled `values` as a list of `count`, in the order of `places`. Other values are returned as they are.

    Without `places`, positions serve as names. A Series must cover every position, and a dict may leave some to the
    `default`.
    """
    if not has_labels(values):
        return values
    items = list(values.items())
    labels = [label for label, _ in items]
    known = places_of(range(count)) if places is None else places
    unknown = [label for label in labels if str(label) not in known]
    if unknown and labels == list(range(count)):  # pandas' default index says nothing but the order
        return [value for _, value in items]
    has_no_names = places is None or all(isinstance(label, Integral) for label in labels)
    if unknown and has_no_names and not isinstance(values, Mapping):
        message = f"Nothing in the data is named {unknown[0]!r}, so the labels of {setting} are ignored."
        warnings.warn(f"{message} Its values are taken in order. Give an array to say so.", stacklevel=2)
        return [value for _, value in items]
    if unknown:
        raise ValueError(f"{setting} has the label {unknown[0]!r}, which is none of {_some(list(known))}.")
    if len(set(map(str, labels))) < len(labels):
        raise ValueError(f"{setting} has a label twice. Keep one value for each.")

    ordered = np.full(count, default, object)
    is_set = np.full(count, default is not None and isinstance(values, Mapping))
    for label, value in sorted(items, key=lambda item: -len(known[str(item[0])])):  # a level overrides its column
        span = known[str(label)]
        ordered[span.start : span.stop] = value
        is_set[span.start : span.stop] = True
    if not is_set.all():
        lacking = [name for name, span in known.items() if len(span) == 1 and not is_set[span.start]]
        raise ValueError(f"{setting} has no value for {_some(lacking)}. Give one for each.")
    return ordered.tolist()


def _some(names: list[str]) -> str:
    return ", ".join(map(repr, names[:5])) + (" and more" if len(names) > 5 else "")


def _labelled_fields(penalty: Penalty) -> list[str]:
    return [name for name in (*_DEFAULTS, "groups") if has_labels(getattr(penalty, name, None))]


def is_labelled(penalty: Penalty) -> bool:
    """Return whether any of the penalty's settings carries labels."""
    return bool(_labelled_fields(penalty))


def with_dicts(setting: Any) -> Any:
    """Return an estimator's setting with each Series in it as a dict, which a model file can hold."""
    if isinstance(setting, Penalty) and is_labelled(setting):
        return replace(setting, **{name: with_dicts(getattr(setting, name)) for name in _labelled_fields(setting)})
    return dict(setting.items()) if has_labels(setting) else setting


def by_position(penalty: Penalty, places: Places | None, features: int) -> Penalty:
    """Return the penalty with its labelled settings in the order of the features, or of the groups."""
    if not isinstance(penalty, GroupL2):
        ordered = {
            name: in_order(f"The penalty's {name}", getattr(penalty, name), places, features, default)
            for name, default in _DEFAULTS.items()
        }
        return replace(penalty, **ordered)
    penalty = replace(penalty, groups=in_order("groups", penalty.groups, places, features))
    names = penalty._labels(features)[1]
    group_places = None if isinstance(names, range) else places_of(names)
    return replace(penalty, weights=in_order("The penalty's weights", penalty.weights, group_places, len(names), 1.0))
