"""Match settings that carry labels, such as a pandas Series or a dict, with the features or targets that they name."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from itertools import pairwise
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from ..penalties import GroupL2, Penalty

if TYPE_CHECKING:  # Arrow is loaded only for tables
    from .._tables.layout import Layout

Places = dict[str, range]  # the positions that each name stands for
_DEFAULTS = {"weights": 1.0, "lower": -math.inf, "upper": math.inf}  # for the features that a dict leaves out
_MOST_COMPARED = 20_000  # an error looks for near matches among this many names, which takes up to a second


def has_labels(values: object) -> bool:
    """Return whether this is a mapping or a pandas Series."""
    return isinstance(values, Mapping) or (hasattr(values, "iloc") and getattr(values, "ndim", 0) == 1)


def places_of(names: Sequence[Any]) -> Places:
    """Map each name to its position, as a range of length 1."""
    return {str(name): range(place, place + 1) for place, name in enumerate(names)}


def _column_places(layout: Layout) -> Places:
    return {name: range(*span) for name, span in zip(layout.names, pairwise(layout.starts), strict=True)}


def _feature_places(columns: Layout | list[str] | None) -> Places | None:
    """Map names to features. A category's own name stands for all its levels, and "column[level]" for one."""
    if columns is None:
        return None
    if isinstance(columns, list):
        return places_of(columns)
    by_column = _column_places(columns)
    return by_column | places_of(columns.feature_names().tolist()) | by_column  # columns come first, and win a clash


def _unknown(setting: str, label: Any, places: Places | None) -> ValueError:
    if places is None:
        return ValueError(f"{setting} has the label {label!r}, but there are no names to match. Give values in order.")
    names = {name.casefold(): name for name in list(places)[:_MOST_COMPARED]}
    near = [names[name] for name in get_close_matches(str(label).casefold(), names)]
    hint = f"The nearest are {_some(near)}." if near else f"The names are {_some(list(places))}."
    return ValueError(f"{setting} has the label {label!r}, which names nothing in the data. {hint}")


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
        raise _unknown(setting, unknown[0], places)
    if len(set(map(str, labels))) < len(labels):
        raise ValueError(f"{setting} has a label twice. Keep one value for each.")

    ordered = np.full(count, default, object)
    is_set = np.full(count, default is not None and isinstance(values, Mapping))
    # A level's name is longer than its column's, so it comes later and overrides that.
    for label, value in sorted(items, key=lambda item: len(str(item[0]))):
        span = known[str(label)]
        ordered[span.start : span.stop] = value
        is_set[span.start : span.stop] = True
    if not is_set.all():
        lacking = [name for name, span in known.items() if len(span) and not is_set[span.start : span.stop].any()]
        raise ValueError(f"{setting} has no value for {_some(lacking)}. Give one for each.")
    return ordered.tolist()


def _some(names: list[str]) -> str:
    return ", ".join(map(repr, names[:5])) + (" and more" if len(names) > 5 else "")


def _labelled_fields(penalty: Penalty) -> list[str]:
    return [name for name in (*_DEFAULTS, "groups") if has_labels(getattr(penalty, name, None))]


def _listed_names(groups: Any) -> list[tuple[Any, Any]] | None:
    """If the groups list their members by name, in a list or a dict, return each name with its group's label."""
    if not isinstance(groups, Mapping | list | tuple):
        return None
    entries = list(groups.items() if isinstance(groups, Mapping) else enumerate(groups))
    if not all(isinstance(members, list | tuple | set) or np.ndim(members) for _, members in entries):
        return None
    pairs = [(name, label) for label, members in entries for name in members]
    return pairs if isinstance(groups, Mapping) or any(isinstance(name, str) for name, _ in pairs) else None


def is_labelled(penalty: Penalty) -> bool:
    """Return whether any of the penalty's settings goes by labels or by columns."""
    groups = getattr(penalty, "groups", None)
    return bool(_labelled_fields(penalty)) or isinstance(groups, str) or _listed_names(groups) is not None


def with_dicts(setting: Any) -> Any:
    """Return an estimator's setting with each Series in it as a dict, which a model file can hold."""
    if isinstance(setting, Penalty) and is_labelled(setting):
        return replace(setting, **{name: with_dicts(getattr(setting, name)) for name in _labelled_fields(setting)})
    return dict(setting.items()) if has_labels(setting) else setting


def _by_columns(penalty: GroupL2, layout: Layout) -> GroupL2:
    """Return the penalty with a group for each column. Its weights are matched by the columns' names or order."""
    widths = np.diff(layout.starts)
    weights = in_order("The penalty's weights", penalty.weights, places_of(layout.names), len(widths), 1.0)
    if weights is not None and len(weights) == len(widths) and not widths.all():  # a category may have no features
        weights = [weight for weight, width in zip(weights, widths, strict=True) if width]
    return replace(penalty, groups=np.repeat(np.arange(len(widths)), widths), weights=weights)


def _by_groups(penalty: GroupL2, places: Places | None, features: int) -> GroupL2:
    groups = penalty.groups
    if (pairs := _listed_names(groups)) is not None:
        groups = {}
        for name, label in pairs:
            if groups.setdefault(name, label) != label:
                raise ValueError(f"{name!r} is in two groups. Keep it in one.")
    penalty = replace(penalty, groups=in_order("groups", groups, places, features))
    labels = penalty._labels(features)[1]
    group_places = None if isinstance(labels, range) else places_of(labels)
    if isinstance(groups, Integral | str) and len(labels) == features:  # each feature is a group
        group_places = places
    return replace(penalty, weights=in_order("The penalty's weights", penalty.weights, group_places, len(labels), 1.0))


def by_position(penalty: Penalty, columns: Layout | list[str] | None, features: int) -> Penalty:
    """Return the penalty with its labelled settings in the order of the features, or of the groups.

    `columns` is a table's layout, or the features' names, or None if they have none.
    """
    if not isinstance(penalty, GroupL2):
        places = _feature_places(columns)
        ordered = {
            name: in_order(f"The penalty's {name}", getattr(penalty, name), places, features, default)
            for name, default in _DEFAULTS.items()
        }
        return replace(penalty, **ordered)
    if isinstance(penalty.groups, str) and penalty.groups == "columns" and not isinstance(columns, list | None):
        return _by_columns(penalty, columns)
    return _by_groups(penalty, _feature_places(columns), features)
