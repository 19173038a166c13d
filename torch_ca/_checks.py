"""Checks of small arguments. Each raises a ValueError that names the argument."""

import math
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any

# This metadata marks a setting that is newer than some stored files. While the setting has its default, `describe`
# leaves it out, so those files still match.
ADDED_SETTING = {"added": True}


def integer(name: str, value: Any, least: int = 1) -> int:
    is_whole = type(value) is int or (isinstance(value, Integral) and not isinstance(value, bool))
    if not is_whole or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def number(name: str, value: Any, *, positive: bool = False, most: float = math.inf) -> float:
    """Return `value` as a float, if it is finite and lies from 0 (excluded if `positive`) to `most`."""
    real = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not real or not 0 <= value <= most or (positive and value == 0):
        bounds = "above 0" if positive else "of at least 0"
        if most < math.inf:
            bounds += f" and at most {most:g}"
        raise ValueError(f"{name} must be a finite number {bounds}, not {value!r}.")
    return float(value)


def choice(name: str, value: object, options: Collection[object]) -> None:
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def version(what: str, state: Mapping[str, Any], newest: int) -> None:
    if state.get("version") not in range(1, newest + 1):
        raise ValueError(f"This release reads {what} up to version {newest}, not version {state.get('version')}.")


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
