"""Import the heavy parts of the package on first use."""

import gc
from importlib import import_module
from types import ModuleType


def imported(name: str) -> ModuleType:
    """Import a module of this package, with the garbage collector paused.

    torch, scikit-learn and numba make many long-lived objects, and scanning those takes a fifth of their import time.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return import_module(f".{name}", __package__)
    finally:
        if was_enabled:
            gc.enable()
