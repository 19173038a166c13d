"""What a compute backend provides. Each is a module: `tensor` is the reference, `cpu` and `cuda` are tuned."""

from typing import Protocol

import torch
from torch import Tensor

from .._math.terms import Terms
from .operands import Columns, Groups, Lanes, Lassos, Lines, Momentum, Pairs, Shared, Steps


class Backend(Protocol):
    NAME: str
    ON_CPU: bool  # whether it compiles plain loops, so that single coordinate steps are cheap

    def take(self, lines: Lines, which: Tensor) -> Lines:
        """Return a copy of the chosen lines."""

    def restrict(self, lines: Lines, which: Tensor) -> Lines:
        """Return a copy of every line with only the positions `which`, given in rising order, renumbered from 0."""

    def touched(self, lines: Lines) -> Tensor:
        """Return, for each position, whether any sparse line has an entry there."""

    def renumber(self, indices: Tensor, numbers: Tensor) -> Tensor:
        """Return numbers[indices], in int32."""

    def pick(self, values: Tensor, places: Tensor, dtype: torch.dtype) -> Tensor:
        """Return values[places], rounded to `dtype`."""

    def put_at(self, values: Tensor, places: Tensor, rows: Tensor) -> None:
        """Set values[places] to `rows`, which may be of any precision."""

    def add_at(self, values: Tensor, places: Tensor, rows: Tensor, factor: float = 1.0) -> None:
        """Add factor·rows to values[places]. The places must be distinct."""

    def transpose(self, lines: Lines) -> Lines:
        """Return the same matrix, stored along its other axis."""

    def dots(self, lines: Lines, vector: Tensor, which: Tensor | None = None) -> Tensor:
        """Return the dot product of each chosen line with `vector`."""

    def accumulate(self, lines: Lines, factors: Tensor, out: Tensor, which: Tensor | None = None) -> None:
        """Add to `out` each chosen line times its factor."""

    def multiply(self, lines: Lines, matrix: Tensor, transposed: bool) -> Tensor:
        """Multiply the lines as rows (if `transposed`, as columns) by a dense matrix, in that matrix's precision.

        Only an `ON_CPU` backend is given dense lines, and then a few columns in float64.
        """

    def moments(self, lines: Lines, weights: Tensor | None, along: bool) -> Tensor:
        """Return weighted sums and sums of squares, along each line or across the lines, with shape (2, results)."""

    def tiers(self, lines: Lines, marks: Tensor, factors: Tensor, vector: Tensor) -> list[Tensor]:
        """Return three sums for each line, from which damped curvatures are made.

        They are its squares where the mark is 0, its other squares times their factors, and its dot product with
        `vector`. `marks` and `factors` are as in `Damping`.
        """

    def cross(self, left: Lines, right: Lines, weights: Tensor | None, symmetric: bool = False) -> Tensor:
        """Return the dense product left·diag(weights)·right of two sparse matrices, both given by rows.

        `symmetric` promises a symmetric result, which may halve the work.
        """

    def gram(self, lines: Lines, which: Tensor, weights: Tensor | None) -> Tensor:
        """Return the weighted inner products of the chosen sparse lines."""

    def narrow_gram(self, rows: Lines, weights: Tensor | None) -> Tensor:
        """Return AᵀWA as a sum over the sparse rows of A, which suits a result much smaller than A."""

    def pack(self, matrix: Tensor) -> Tensor:
        """Return the lower triangle of `matrix`, row by row."""

    def unpack(self, triangle: Tensor, size: int) -> Tensor:
        """Return the symmetric matrix whose packed lower triangle is `triangle`."""

    def recur(
        self,
        gram: Tensor,
        terms: Terms,
        steps: Steps,
        values: Tensor,
        gradient: Tensor,
        momentum: Momentum | None = None,
    ) -> Tensor | float:
        """Take `steps` on a quadratic, updating `values` and `gradient`. Returns Σ curvature·δ²."""

    def sweep(
        self,
        columns: Columns,
        order: Tensor,
        values: Tensor,
        shared_vector: Tensor,
        correction: Tensor,
        replicas: float = 1.0,
    ) -> Tensor | float:
        """Take a coordinate step for each entry of `order`. Return Σ curvature·δ², about twice the decrease.

        With `replicas`, the curvature and the changes to both vectors are that many times larger: that many such
        sweeps, on different coordinates, can then be added safely.
        """

    def descend(
        self,
        columns: Columns,
        order: Tensor,
        values: Tensor,
        shared_vector: Tensor,
        correction: Tensor,
        passes: int,
        ratio: float,
        seed: int,
        replicas: float = 1.0,
    ) -> float:
        """Sweep in fresh random orders until one pass moves `ratio` times as much as the first, or `passes` are done.

        Returns the ratio reached.
        """

    def sweep_each(self, columns: Columns, order: Tensor, chosen: Tensor, point: tuple[Tensor, ...]) -> Tensor:
        """Sweep, for each output, the coordinates that its row of `chosen` marks. Return each one's Σ curvature·δ².

        `point` holds the values, the shared vectors and the corrections, each with a row for each output. The terms'
        table has a row for each output and coordinate, output by output.
        """

    def descend_groups(self, groups: Groups, values: Tensor, gradient: Tensor, ratio: float, passes: int) -> Tensor:
        """Return new `values`, after a pass that moves `ratio` times as much as the first, or after all `passes`.

        `values` and `gradient` have a row for each feature, and a column for each task.
        """

    def descend_lassos(self, lassos: Lassos, goals: Tensor, passes: int) -> Tensor:
        """Take up to `passes` cyclic passes for each target, and stop once its gap is within its goal.

        Returns a row for each target: its objective, a lower bound, ‖norms ∘ w‖ and ‖w‖₁.
        """

    def refresh_lassos(self, lassos: Lassos) -> None:
        """Compute the gradients from the values."""

    def step_pairs(self, pairs: Pairs, live: Tensor, steps: int) -> None:
        """Take steps of sequential minimal optimisation for each pair that is marked as `live`.

        A step moves the two duals that second-order selection picks (Fan, Chen and Lin, 2005).
        """

    def load_shared(self, shared: Shared, replica: Tensor) -> None:
        """Copy the shared weights into a replica's."""

    def shared_change(self, shared: Shared, replica: Tensor, centring: float, factor: float, out: Tensor) -> float:
        """Set `out` to factor·(the replica's weights − the shared ones + centring·γ·mean). Return Σ out² / γ."""

    def add_shared(self, shared: Shared, change: Tensor, multiplier_step: float) -> list[float]:
        """Add `change` to the weights, and change / γ to the sums.

        Then step the weights by multiplier_step·γ·lag, where lag = sums − weights.
        Returns Σ change² / γ, ‖lag‖², and the mean's products with the weights before and with their whole move.
        """

    def round_to_lanes(self, values: Tensor, lanes: Lanes, words: Tensor) -> list[float]:
        """Round `values` into the lanes of `words`, which are zero, and leave the remainders in their place.

        Returns the sum of the squares and the largest size, first of the values and then of the remainders.
        """

    def add_lanes(self, words: Tensor, lanes: Lanes, terms: int, total: Tensor) -> None:
        """Add to `total` the values in `words`, which is the sum of `terms` results of `round_to_lanes`."""

    def gaps(self, terms: Terms, values: Tensor, gradient: Tensor, objective: float) -> Tensor:
        """Return each coordinate's duality gap, as `Terms.gaps` does."""

    def penalty(self, terms: Terms, values: Tensor) -> float:
        """Return the penalty g(values)."""

    def conjugate(self, terms: Terms, gradient: Tensor, scale: float) -> float:
        """Return g*(−scale·gradient), leaving out the terms that would be infinite."""

    def duality(self, terms: Terms, values: Tensor, gradient: Tensor) -> list[float]:
        """Return the penalty's part of a certificate, with a single synchronisation.

        The figures are g(values), values·gradient, `Terms.feasible_scale` at −gradient, and `conjugate` at that scale
        and at 1.
        """
