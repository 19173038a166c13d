"""What a fit reports."""

from dataclasses import dataclass, field

from .._types import HistoryRow


@dataclass
class Result:
    """What a fit proved, and what it cost. `objective` is at most `gap` above the optimum.

    For a fit of several problems (targets, classes, folds) objective, gap and rounds are sums, and `relative_gap` is
    the largest.

    Attributes:
        solver: The method, and the form that it worked on.
        objective: The fitted model's objective, as its estimator defines it.
        gap: The duality gap, in the objective's units.
        relative_gap: `gap` over the objective of the model with zero coefficients. For a loss that can be negative,
            that objective is counted from the least value that the loss could take.
        converged: Whether `relative_gap` is within `tol`.
        rounds: The number of rounds that the solver took.
        collectives: The number of collectives that this rank took part in.
        bytes_sent: The bytes that this rank sent.
        seconds: The wall-clock time since `fit` was called.
        wait_seconds: The part of `seconds` that was spent in collectives.
        history: A row for each certificate: round, seconds, collectives, bytes_sent, objective and relative_gap.
        details: A solver's own figures, such as the `s` that it chose.
        plan: A description of the chosen method, the alternatives, and the reason for the choice.

    Example:
        >>> result = torch_ca.Lasso(0.1).fit(X, y).result_
        >>> assert result.converged and result.relative_gap <= 1e-4
    """

    solver: str
    objective: float
    gap: float
    relative_gap: float
    converged: bool
    rounds: int
    collectives: int = 0
    bytes_sent: int = 0
    seconds: float = 0.0
    wait_seconds: float = 0.0
    history: list[HistoryRow] = field(default_factory=list, repr=False)
    details: dict[str, int | bool] = field(default_factory=dict)
    plan: str = field(default="", repr=False)
