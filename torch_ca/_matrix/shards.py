"""The caller's declaration that a matrix is one rank's part of a larger one."""

from dataclasses import dataclass
from typing import Any

from .._checks import choice
from .._comm import Communicator
from .._types import Features


@dataclass(frozen=True)
class Shard:
    """`local` is this rank's rows or columns. The parts follow each other in rank order."""

    local: Features
    by: str
    group: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the local part."""
        return tuple(self.local.shape)


def shard(local: Features, by: str = "rows", group: Any = None) -> Shard:
    """Declare `local` to be this rank's part of a matrix split over `group`: by default the world, if there is one.

    With `by="rows"` a fit takes this rank's part of `y`; with `by="columns"` it takes the whole of it.
    Nothing is copied or sent here. The parts are checked, by all ranks together, when they are used.

    Args:
        local: An array, a tensor, a SciPy matrix or a data frame. It may be empty.
        by: "rows" or "columns". The parts follow each other in rank order.
        group: A process group.

    Example:
        >>> model = torch_ca.Lasso(0.1).fit(shard(X, by="rows"), y)
    """
    choice("by", by, ("rows", "columns"))
    Communicator.of(group)
    return Shard(local, by, group)
