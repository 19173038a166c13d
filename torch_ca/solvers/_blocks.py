"""Blocks of coordinates: groups as units, the seeded stream of random blocks, and their step sizes."""

import numpy as np
import torch
from torch import Tensor

from .._compute import Steps
from .._compute.operands import starts_of
from .._math.cholesky import pseudo_inverse
from .._math.terms import L2, Terms

_CHUNK = 8192  # about this many units are drawn at a time, so that seeding a generator is a small cost


class Units:
    """The units that a solver selects whole: single coordinates, or the groups of a group penalty."""

    def __init__(self, groups: Tensor | None, size: int) -> None:
        self.grouped = groups is not None
        self.count = size
        if groups is not None:
            self._members = groups.argsort(stable=True)
            self.sizes = groups.unique(return_counts=True)[1]
            self._starts = starts_of(self.sizes)
            self.count = len(self.sizes)
            self.leaders = self._members[self._starts[:-1]]

    def expand(self, blocks: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the coordinates of all `blocks`, which are rows of units, and the offset at which each block starts.

        The offsets are None if every block is a single coordinate.
        """
        if not self.grouped:
            width = blocks.shape[1]
            return blocks.flatten(), None if width == 1 else torch.arange(len(blocks) + 1, device=blocks.device) * width
        sizes = self.sizes[blocks.flatten()]
        ends = starts_of(sizes)
        source = (self._starts[blocks.flatten()] - ends[:-1]).repeat_interleave(sizes)
        source += torch.arange(len(source), device=source.device)
        return self._members[source], ends[:: blocks.shape[1]].contiguous()


class BlockStream:
    """Independent uniform blocks of distinct units. Block t depends on the seed and on t, and on nothing else."""

    def __init__(self, units: int, block_size: int, seed: int) -> None:
        self._units = units
        self._block_size = block_size
        self._seed = seed
        self._length = max(1, _CHUNK // block_size)
        self._held: tuple[int, np.ndarray] = -1, np.empty(0)

    def _chunk(self, index: int) -> np.ndarray:
        if self._held[0] != index:
            random = np.random.default_rng([self._seed, index])
            blocks = random.integers(self._units, size=(self._length, self._block_size))
            for row in np.flatnonzero((np.diff(np.sort(blocks), axis=1) == 0).any(1)):
                blocks[row] = random.choice(self._units, self._block_size, replace=False)
            self._held = index, blocks
        return self._held[1]

    def take(self, first: int, count: int) -> np.ndarray:
        indices = range(first // self._length, (first + count - 1) // self._length + 1)
        blocks = self._chunk(indices[0]) if len(indices) == 1 else np.concatenate([self._chunk(i) for i in indices])
        return blocks[first % self._length :][:count]


def _largest_eigenvalues(gram: Tensor, index: Tensor) -> Tensor:
    values: Tensor = torch.linalg.eigvalsh(gram[index[:, :, None], index[:, None]])
    return values[:, -1]


def plan_steps(gram: Tensor, terms: Terms, positions: Tensor, starts: Tensor | None, exact: bool = False) -> Steps:
    """Give each block its step: a linear solve if `exact`, else a proximal step sized by its largest eigenvalue."""
    if starts is None:
        return Steps(positions, gram.diagonal().take(positions), linear=exact)
    if terms.groups is not None:
        sizes = starts.diff()
        largest = gram.new_empty(len(starts) - 1)
        for size in sizes.unique().tolist():
            alike = (sizes == size).nonzero()[:, 0]
            index = positions[starts[alike, None] + torch.arange(size, device=gram.device)]
            largest[alike] = _largest_eigenvalues(gram, index)
        return Steps(positions, largest, starts, width=0)
    index = positions.view(len(starts) - 1, -1)
    if not exact:
        return Steps(positions, _largest_eigenvalues(gram, index), starts, width=index.shape[1])
    movable = terms.movable.expand(len(gram))[index]
    blocks = gram[index[:, :, None], index[:, None]] + torch.diag_embed(terms.fields[L2].expand(len(gram))[index])
    inverses = pseudo_inverse(blocks * (movable[:, :, None] & movable[:, None]))
    return Steps(positions, gram.new_ones(len(index)), starts, inverses, index.shape[1], True)


def some_steps(steps: Steps, first: int, last: int) -> Steps:
    if (first, last) == (0, len(steps.curvatures)):
        return steps
    starts = steps.starts
    inverses = None if steps.inverses is None else steps.inverses[first:last]
    begin = first * steps.width
    end = last * steps.width
    if starts is not None and not steps.width:
        begin = int(starts[first])
        end = int(starts[last])
    starts = None if starts is None else starts[first : last + 1] - begin
    return Steps(steps.positions[begin:end], steps.curvatures[first:last], starts, inverses, steps.width, steps.linear)
