"""The parts of gpu.py. Each is a module whose `cases` gives its cases by name.

A case returns a line for the report, or raises. It makes its own data, so that it fails by itself.
"""

from importlib import import_module
from typing import Any


def cases_of(part: str, bench: Any) -> dict[str, Any]:
    return dict(import_module(f"{__name__}.{part}").cases(bench))
