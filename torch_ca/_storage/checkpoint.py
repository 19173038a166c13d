"""Checkpoints of a fit: its finished solves, and the state of the current one. Any number of ranks can resume them.

Only rank 0 touches the file, so the ranks need no shared disk.
"""

import io
import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks import number
from .._comm import Communicator
from .._problems.problem import Answer, Origin, answers_in
from .._types import PathLike, State
from ..solvers._driver import Place, Rule
from ..solvers._result import Result
from .archive import read_archive, write_archive
from .fingerprint import require_same_data

_KIND = "checkpoint"
_VERSION = 3
# A rank asks for a save or a stop by adding one of these to a number that is piggybacked on each all-reduce.
_SAVE = 1.0  # only rank 0 reads the clock, so requests to save never add up to _STOP
_STOP = 2.0
_SECOND_SIGNAL_AFTER = 1.0  # seconds. torchrun forwards Ctrl-C, so one press may arrive twice in quick succession


@dataclass(frozen=True)
class Checkpoint:
    """Save a fit's progress at intervals, and on SIGTERM or Ctrl-C. The same fit resumes on any number of ranks.

    Args:
        path: The file, which only rank 0 touches.
        every: Seconds between saves.

    Example:
        >>> model = torch_ca.Lasso(0.1, checkpoint=Checkpoint("fit.ckpt", every=30)).fit(X, y)
    """

    path: PathLike
    every: float = 60.0

    def __post_init__(self) -> None:
        number("every", self.every)


def _compact(value: Tensor) -> State:
    """Store only a tensor's non-zero entries, since a path keeps many answers that are mostly zeros."""
    flat = value.flatten().cpu()
    where = flat.nonzero()[:, 0]
    return {"size": list(value.shape), "where": where, "values": flat[where]}


def _expanded(saved: State, device: torch.device) -> Tensor:
    flat = torch.zeros(math.prod(saved["size"]), dtype=torch.float64).index_copy_(0, saved["where"], saved["values"])
    return flat.view(saved["size"]).to(device)


def _upgraded(saved: State) -> State:
    """Migrate a checkpoint to the current version.

    Versions 1 and 2 do not record which problem a solve belongs to, so their points are certified again.
    """
    if saved["version"] >= 3:
        return saved
    finished = [
        {"answer": parts, "result": result, "rule": rule, "identity": None} for parts, result, rule in saved["finished"]
    ]
    unfinished = saved["unfinished"]
    if unfinished is not None:
        unfinished = {"earlier_rounds": 0} | unfinished | {"identity": None, "origin": None}
    return saved | {"finished": finished, "unfinished": unfinished}


def _shared(saved: State | None, comm: Communicator) -> State | None:
    """Broadcast rank 0's checkpoint to every rank."""
    if comm.size == 1:
        return saved
    torch.save(saved, buffer := io.BytesIO())
    return torch.load(io.BytesIO(comm.gather_bytes(buffer.getvalue())[0]), weights_only=True)


class Checkpointer:
    """Implements the driver's `Saver` protocol with a checkpoint file."""

    def __init__(self, settings: Checkpoint, comm: Communicator, device: torch.device, identity: State) -> None:
        """Open the checkpoint, or create it.

        `identity` has the fit's "settings" and "data", which an existing file must match, and its random "choices",
        which the file keeps.
        """
        self.path = settings.path
        self._every = settings.every
        self._comm = comm
        self._device = device
        self._saved_at = time.monotonic()
        self._signal = 0
        self._signalled_at = 0.0
        self._content: State = {**identity, "finished": [], "unfinished": None, "tables": {}}
        with comm.together():
            saved = self._open() if comm.rank == 0 else None
        saved = _shared(saved, comm)
        if saved is not None:
            self._content |= {
                key: saved[key] for key in ("choices", "finished", "unfinished", "tables") if key in saved
            }
        self.choices: State = self._content["choices"]
        self._resumable: State | None = self._content["unfinished"]
        self._under_way: tuple[Place, Callable[[], State]] | None = None

    def _open(self) -> State | None:
        if not os.path.exists(self.path):
            # Write at once, so that an unwritable path fails now and not at the first save.
            write_archive(self.path, _KIND, _VERSION, self._content)
            return None
        saved = read_archive(self.path, _KIND, _VERSION)
        mine = self._content["settings"]
        for name, value in saved["settings"].items():  # a setting that is newer than the file has its old default
            if mine.get(name, value) != value:
                raise ValueError(
                    f"The checkpoint {self.path} is of a fit with {name} = {value}, "
                    f"not {mine[name]}. Delete it to start anew."
                )
        require_same_data(f"The checkpoint {self.path}", saved["data"], self._content["data"])
        return _upgraded(saved)

    def _request(self) -> float:
        if self._signal:
            return _STOP
        is_time = self._comm.rank == 0 and time.monotonic() - self._saved_at >= self._every
        return _SAVE if is_time else 0.0

    def _requests(self) -> float:
        return self._request() if self._comm.process_group is None else self._comm.piggyback_sum

    def _on_signal(self, kind: int, _: object) -> None:
        if self._signal and time.monotonic() - self._signalled_at > _SECOND_SIGNAL_AFTER:
            raise KeyboardInterrupt
        self._signal = kind
        self._signalled_at = time.monotonic()

    @contextmanager
    def active(self) -> Iterator[None]:
        """Piggyback requests to save on the fit's all-reduces. A first SIGTERM or Ctrl-C waits for the round to end."""
        with ExitStack() as undo:
            if threading.current_thread() is threading.main_thread():
                for kind in (signal.SIGINT, signal.SIGTERM):
                    undo.callback(signal.signal, kind, signal.signal(kind, self._on_signal) or signal.SIG_DFL)
            self._comm.piggyback = self._request
            undo.callback(setattr, self._comm, "piggyback", None)
            undo.callback(setattr, self, "_under_way", None)
            yield
            self._save()

    def _save(self) -> None:
        if self._under_way is not None:  # even a finished solve's state is kept, so a tighter tol can resume it
            place, state = self._under_way
            self._content["unfinished"] = state() | {"solve": place.number, "identity": place.identity}
        stopping = self._requests() >= _STOP
        with self._comm.together():
            if self._comm.rank == 0:
                write_archive(self.path, _KIND, _VERSION, self._content)
        self._saved_at = time.monotonic()
        self._comm.piggyback_sum = 0.0
        if stopping and self._signal == signal.SIGTERM:
            raise SystemExit(128 + signal.SIGTERM)
        if stopping:
            raise KeyboardInterrupt(f"The same fit will resume from {self.path}.")

    def save_if_due(self, ask: bool = False) -> None:
        if ask:
            self._comm.sum_numbers(0.0)
        if self._requests() > 0:
            self._save()

    def tables(self) -> dict[str, Tensor]:
        return self._content["tables"]

    def follow(self, place: Place, state: Callable[[], State] | None) -> None:
        self._under_way = None if state is None else (place, state)

    def add(self, place: Place, answer: Answer, result: Result, rule: Rule) -> None:
        parts = answer.coefficients, answer.intercept, answer.dual
        record = {
            "answer": [None if part is None else _compact(part) for part in parts],
            "result": dict(vars(result)),
            "rule": [float(rule.tol), int(rule.max_iter or 0)],
            "identity": place.identity,
        }
        self._content["finished"][place.number : place.number + 1] = [record]

    def is_unverified(self, number: int) -> bool:
        place = Place(number, None)
        stored = self._finished(place) or self._unfinished(place)
        return stored is not None and stored["identity"] is None

    def _finished(self, place: Place) -> State | None:
        records = self._content["finished"]
        return records[place.number] if place.number < len(records) else None

    def _unfinished(self, place: Place) -> State | None:
        state = self._resumable
        return state if state is not None and state["solve"] == place.number else None

    def _answer(self, record: State) -> Answer:
        coefficients, intercept, dual = record["answer"]
        answer = Answer(_expanded(coefficients, self._device), _expanded(intercept, self._device))
        return answer if dual is None else answer._replace(dual=_expanded(dual, self._device))

    def _is_of(self, stored: State, place: Place) -> bool:
        """Return whether a stored solve belongs to the problem at `place`.

        Ranks may round a penalty differently, and so compute different identities. Rank 0's was stored, so it decides.
        """
        is_same = place.identity is not None and stored["identity"] == place.identity
        return bool(self._comm.agree_on(is_same)[0])

    def replay(self, place: Place, rule: Rule) -> tuple[Answer, Result] | None:
        record = self._finished(place)
        if record is None or not self._is_of(record, place):
            return None
        result = Result(**record["result"])
        result.converged = result.relative_gap <= rule.tol
        old_tol, old_max_iter = record["rule"]
        same_rule = (old_tol, old_max_iter) == (rule.tol, rule.max_iter or 0)
        if same_rule or (old_tol <= rule.tol and result.converged):
            return self._answer(record), result
        return None

    def state(self, place: Place, labels: Sequence[str]) -> State | None:
        state = self._unfinished(place)
        if state is None or not self._is_of(state, place) or state["method"] not in labels:
            return None
        self._resumable = None
        return state

    def start(self, place: Place) -> tuple[Answer, int] | None:
        state = self._resumable
        if state is not None:
            run = state["run"]  # in version 3, a run on many targets has its values here, not under "problem"
            points = answers_in(run.get("problem", run), self._content["data"]["shape"][1])
            output = place.number - state["solve"]
            if 0 <= output < len(points):
                may_be_same = None in (state["identity"], place.identity) or self._is_of(state, place)
                rounds = state["earlier_rounds"] + run["rounds"] if may_be_same else 0
                return Origin(state["origin"]).each(len(points))[output].added_to(points[output]), rounds
        record = self._finished(place)
        return None if record is None else (self._answer(record), 0)
