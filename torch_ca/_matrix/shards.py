"""The caller's declaration that a matrix is one rank's part of a larger one."""

from dataclasses import dataclass
from typing import Any

from .._checks import choice
from .._comm import Communicator


@dataclass(frozen=True)
class Shard:
    """`local` is this rank's rows or columns. The parts follow each other in rank order."""

    local: Any
    by: str
    group: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the local part."""
        return tuple(self.local.shape)


def shard(local: Any, by: str = "rows", group: Any = None) -> Shard:
    """Declare `local` to be this rank's part of a matrix split over `group`: by default the world, if there is one.

    With `by="rows"` a fit takes this rank's part of `y`; with `by="columns"` it takes the whole of it.
    Nothing is copied or sent here. The parts are checked, by all ranks together, when they are used.
    """
    choice("by", by, ("rows", "columns"))
    Communicator.of(group)
    return Shard(local, by, group)
