"""Share outputs out among the ranks, in place of the rows. Only certificates and answers travel."""

import torch
from torch import Tensor

from .._comm import Communicator
from .._problems.problem import Answer, Certificate
from ._run import Driven


def shares_of(outputs: int, comm: Communicator) -> list[slice]:
    """Each rank's."""
    return [slice(outputs * rank // comm.size, outputs * (rank + 1) // comm.size) for rank in range(comm.size)]


class SharedOut(Driven):
    """All the outputs, from each rank's `run` on its own share. That run must take no collective."""

    def __init__(self, run: Driven, comm: Communicator, *, outputs: int, features: int, device: torch.device) -> None:
        super().__init__(run.seed)
        self.name = run.name
        self.form = run.form
        self.scale = run.scale
        self.limit = run.limit
        self.full_precision = run.full_precision
        self._run = run
        self._comm = comm
        self._own = shares_of(outputs, comm)[comm.rank]
        self._counts = [share.stop - share.start for share in shares_of(outputs, comm)]
        self._features = features
        self._device = device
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
        own = self._run.answers()
        table = torch.empty(len(own), self._features + 1, dtype=torch.float64, device=self._device)
        if own:
            table[:, :-1] = torch.stack([answer.coefficients for answer in own])
            table[:, -1] = torch.stack([answer.intercept for answer in own])
        table = self._gathered(table)
        return list(map(Answer, table[:, :-1].unbind(), table[:, -1].unbind()))


def shared_out(run: Driven, comm: Communicator, *, outputs: int, features: int, device: torch.device) -> Driven:
    return run if comm.size == 1 else SharedOut(run, comm, outputs=outputs, features=features, device=device)
