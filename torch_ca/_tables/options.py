"""What a user may say about a table."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._checks import choice, integer


@dataclass
class TableOptions:
    """Holds the command's flags of the same names."""

    ignore: Sequence[str] = ()
    categorical: Sequence[str] = ()
    missing: Sequence[str] = ()
    fill: float | None = None
    header: bool | None = None
    strict: bool = False
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    weight: str | None = None
    offset: str | None = None
    min_count: int = 1

    def __post_init__(self) -> None:
        integer("min_count", self.min_count)
        choice("decimal", self.decimal, (None, ".", ","))
        for name in ("ignore", "categorical", "missing"):
            given = getattr(self, name)
            setattr(self, name, [str(item) for item in ([given] if isinstance(given, str | int | float) else given)])
