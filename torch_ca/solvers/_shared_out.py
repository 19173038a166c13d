"""Share outputs out among the ranks, in place of the rows. Only certificates and answers travel."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._comm import Communicator
from .._problems.objective import Objective
from .._problems.problem import Answer, Certificate
from .._types import State
from ._run import Driven


def _shares_of(outputs: int, comm: Communicator) -> list[range]:
    return [range(outputs * rank // comm.size, outputs * (rank + 1) // comm.size) for rank in range(comm.size)]


class SharedOut(Driven):
    """All the outputs, from each rank's `run` on its own share. That run must take no collective."""

    def __init__(self, run: Driven, objective: Objective) -> None:
        super().__init__(run.seed)
        self.name = run.name
        self.form = run.form
        self.scale = run.scale
        self.limit = run.limit
        self.needs_certificate = run.needs_certificate
        self.full_precision = run.full_precision
        self._run = run
        self._comm = objective.data.comm
        shares = _shares_of(objective.count, self._comm)
        self._own = slice(shares[self._comm.rank].start, shares[self._comm.rank].stop)
        self._counts = list(map(len, shares))
        self._baselines = self._gathered(torch.tensor(run.baselines(), dtype=torch.float64)).tolist()

    def _gathered(self, rows: Tensor) -> Tensor:
        return torch.cat(self._comm.gather(rows, self._counts))

    def round(self) -> None:
        self._run.step()
        self.stalled = not self._comm.sum_numbers(float(not self._run.stalled))[0]

    def baselines(self) -> list[float]:
        return self._baselines

    def certificates(self) -> list[Certificate]:
        own = torch.tensor([certificate[:3] for certificate in self._run.certificates()], dtype=torch.float64)
        return [Certificate(*row) for row in self._gathered(own.view(-1, 3)).tolist()]

    def aim(self, gaps: list[float], goals: list[float]) -> None:
        self._run.aim(gaps[self._own], goals[self._own])

    def answers(self) -> list[Answer]:
        parts = zip(*(answer[:3] for answer in self._run.answers()), strict=True)
        return list(map(Answer, *(self._gathered(torch.stack(part)) for part in parts if part[0] is not None)))

    def state(self, portable: bool) -> State:
        """Return the run's state. A portable one starts anew, since other ranks would divide the outputs otherwise."""
        return super().state(portable) if portable else self._run.state(portable)

    def load(self, state: State, portable: bool) -> None:
        super().load(state, portable)
        if not portable:
            self._run.load(state, portable)


def shared_out(objective: Objective, begin: Callable[[range], Driven]) -> Driven:
    """Start a run on each rank's share of the outputs, by `begin`. There must be at least one for each rank."""
    comm = objective.data.comm
    run = begin(_shares_of(objective.count, comm)[comm.rank])
    return run if comm.size == 1 else SharedOut(run, objective)
