"""Training with far less communication. Names load on first use, so importing this package is quick."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "AdaBatch": "adabatch",
    "AdaBatchLoader": "adabatch",
}
_MODULES = ("adabatch",)
__all__ = [*_HOMES, *_MODULES]

if TYPE_CHECKING:
    from .adabatch import AdaBatch as AdaBatch
    from .adabatch import AdaBatchLoader as AdaBatchLoader


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module 'torch_ca' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
