"""The caller's declaration that a matrix is one rank's part of a larger one."""

from dataclasses import dataclass
from typing import Any

from .._checks import choice
from .._comm import Communicator
from .._types import Features


@dataclass(frozen=True)
class Shard:
    """One rank's part of a matrix. `local` holds its rows or columns, and the parts follow in rank order."""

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


def _is_distributed(value: Any) -> bool:
    return hasattr(value, "device_mesh") and hasattr(value, "placements")


def _is_by_rows(value: Any) -> bool:
    return len(value.placements) == 1 and value.placements[0].is_shard(0)


def with_shard(X: Features, *vectors: Any) -> tuple[Any, ...]:
    """Convert a row-sharded `DTensor` X to a `Shard`, and `vectors` to their local parts. Pass others through."""
    tensors = [part for part in (X, *vectors) if _is_distributed(part)]
    if not tensors:
        return X, *vectors
    if not _is_distributed(X) or not all(_is_by_rows(part) and part.device_mesh == X.device_mesh for part in tensors):
        raise ValueError(
            "X, and any other DTensor, must be sharded by rows on one mesh of one dimension. "
            "Call redistribute(placements=[Shard(0)]), or full_tensor()."
        )
    own = (part.to_local() if _is_distributed(part) else part for part in vectors)
    return Shard(X.to_local(), "rows", X.device_mesh.get_group()), *own
