"""Checkpoints of a fit: its finished solves, and the state of the one under way, in a form that suits any ranks.

Only rank 0 touches the file, so the ranks need no shared disk.
"""

import io
import math
import os
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._checks import number
from .._comm import Communicator
from .._matrix import Data
from .._problems.problem import Answer, answer_in
from .._types import PathLike, State
from .archive import read_archive, write_archive

_KIND, _VERSION = "checkpoint", 2
_FORMS = {"composite": "on the loss", "primal": "on least squares", "dual": "on the dual"}  # as labels end
_STOP = 2.0  # a request above what the clock can make, which only rank 0 reads


@dataclass(frozen=True)
class Checkpoint:
    """Save a fit's progress at intervals, and on SIGTERM or Ctrl-C. The same fit resumes from it, on any ranks.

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


def _probe(count: int, device: torch.device) -> Tensor:
    return torch.arange(1, count + 1, dtype=torch.float64, device=device).mul_(12.9898).sin_().add_(0.1)


def fingerprint(data: Data, vectors: Sequence[Tensor]) -> State:
    """Weighted sums that do not depend on how the data is split, each with the size of its rounding errors."""
    rows, columns = (_probe(count, data.local.device) for count in data.shape)
    parts = [data.times(columns)] + [v if v.ndim == 1 else v @ _probe(v.shape[1], v.device) for v in vectors]
    sums = torch.stack([torch.stack([part @ data.local_rows(rows), part.abs().sum()]) for part in parts])
    return {"shape": list(data.shape), "sums": data.comm.total(data.share(sums)).tolist()}


def require_same_data(what: str, theirs: State, mine: State) -> None:
    if theirs["shape"] != mine["shape"]:
        raise ValueError(f"{what} is of other data, with shape {tuple(theirs['shape'])}, not {tuple(mine['shape'])}.")
    if len(theirs["sums"]) != len(mine["sums"]):
        raise ValueError(f"{what} is of other data: only one has an offset.")
    for name, (old, size), (new, _) in zip(
        ("X", "y", "sample_weight", "offset"), theirs["sums"], mine["sums"], strict=False
    ):
        if abs(old - new) > 1e-12 * size:
            raise ValueError(f"{what} is of other data: {name} differs.")


def _compact(value: Tensor) -> State:
    """Paths keep many answers that are mostly zeros."""
    flat = value.flatten().cpu()
    where = flat.nonzero()[:, 0]
    return {"size": list(value.shape), "where": where, "values": flat[where]}


def _expanded(saved: State, device: torch.device) -> Tensor:
    flat = torch.zeros(math.prod(saved["size"]), dtype=torch.float64).index_copy_(0, saved["where"], saved["values"])
    return flat.view(saved["size"]).to(device)


class Checkpointer:
    def __init__(self, settings: Checkpoint, comm: Communicator, device: torch.device, identity: State) -> None:
        """`identity` has the fit's "settings" and "data", which a checkpoint must match, and its "choices" to keep."""
        self._path, self._every, self._comm, self._device = settings.path, settings.every, comm, device
        self._saved_at, self._signal = time.monotonic(), 0
        self._content: State = {**identity, "finished": [], "unfinished": None}
        saved = None
        with comm.together():
            if comm.rank == 0 and os.path.exists(self._path):
                saved = read_archive(self._path, _KIND, _VERSION)
                self._require_match(saved)
                if saved["version"] == 1 and saved["unfinished"]:  # it names no method, and its bound may be false
                    saved["unfinished"] |= {"method": None, "bound": -math.inf, "earlier_rounds": 0}
            elif comm.rank == 0:  # better to learn now than in a minute that the place cannot be written
                write_archive(self._path, _KIND, _VERSION, self._content)
        if comm.size > 1:
            torch.save(saved, buffer := io.BytesIO())
            message = comm.gather(torch.frombuffer(bytearray(buffer.getvalue()), dtype=torch.uint8))[0]
            saved = torch.load(io.BytesIO(message.numpy().tobytes()), weights_only=True)
        self._content = {key: saved[key] for key in self._content} if saved else self._content
        self.choices: State = self._content["choices"]

    def _require_match(self, saved: State) -> None:
        for name, value in saved["settings"].items():  # a setting that is newer than the file has its old default
            if (mine := self._content["settings"].get(name)) != value:
                raise ValueError(
                    f"The checkpoint {self._path} is of a fit with {name} = {value}, "
                    f"not {mine}. Delete it to start anew."
                )
        require_same_data(f"The checkpoint {self._path}", saved["data"], self._content["data"])

    def _request(self) -> float:
        if self._signal:
            return _STOP
        return float(self._comm.rank == 0 and time.monotonic() - self._saved_at >= self._every)

    def _requests(self) -> float:
        return self._request() if self._comm.process_group is None else self._comm.piggyback_sum

    @contextmanager
    def active(self) -> Iterator[None]:
        """Requests to save ride on the fit's all-reduces, and a first SIGTERM or Ctrl-C waits for the round to end."""
        main = threading.current_thread() is threading.main_thread()
        handlers = {kind: signal.getsignal(kind) or signal.SIG_DFL for kind in (signal.SIGINT, signal.SIGTERM) if main}

        first = 0.0

        def remember(kind: int, _: object) -> None:
            nonlocal first
            if self._signal and time.monotonic() - first > 1:  # torchrun passes Ctrl-C on, so it may come twice at once
                raise KeyboardInterrupt
            self._signal, first = kind, time.monotonic()

        self._comm.piggyback = self._request
        for kind in handlers:
            signal.signal(kind, remember)
        try:
            yield
            self.save()
        finally:
            self._comm.piggyback = None
            for kind, handler in handlers.items():
                signal.signal(kind, handler)

    def due(self) -> bool:
        return self._requests() > 0

    def note(self, state: State) -> None:
        self._content["unfinished"] = state | {"solve": len(self._content["finished"])}

    def save(self) -> None:
        stopping = self._requests() >= _STOP
        with self._comm.together():
            if self._comm.rank == 0:
                write_archive(self._path, _KIND, _VERSION, self._content)
        self._saved_at, self._comm.piggyback_sum = time.monotonic(), 0.0
        if stopping and self._signal == signal.SIGTERM:
            raise SystemExit(128 + signal.SIGTERM)
        if stopping:
            raise KeyboardInterrupt(f"The same fit will resume from {self._path}.")

    def add(self, answer: Sequence[Tensor | None], result: State, tol: float, max_iter: int | None) -> None:
        parts = [None if part is None else _compact(part) for part in answer]
        self._content["finished"].append([parts, result, [float(tol), int(max_iter or 0)]])
        self._comm.total(torch.zeros(1, device=self._device))  # carries the requests
        if self.due():
            self.save()

    def finished(self, index: int, tol: float, max_iter: int | None) -> tuple[list[Any], State] | None:
        """The answer and result of solve `index`, unless the stopping rule has changed and now asks for more."""
        if index >= len(self._content["finished"]):
            return None
        parts, result, rule = self._content["finished"][index]
        if rule != [tol, max_iter or 0] and result["relative_gap"] > tol:
            del self._content["finished"][index:]
            return None
        return [part and _expanded(part, self._device) for part in parts], result

    def unfinished(self) -> State | None:
        state: State | None = self._content["unfinished"]
        self._content["unfinished"] = None
        return state if state and state["solve"] == len(self._content["finished"]) else None

    def point_of(self, unfinished: State) -> Answer:
        """For a method other than the one that was saved."""
        return answer_in(unfinished["run"]["problem"], self._content["data"]["shape"][1])

    def first_method(self, unfinished: State, labels: Sequence[str]) -> str | None:
        """Which of `labels` a version 1 file has the state of. It is only certain if the caller named the solver."""
        problem, features = unfinished["run"]["problem"], self._content["data"]["shape"][1]
        form = "composite" if "model" in problem else "primal" if self.point_of(unfinished).dual is None else "dual"
        ambiguous = form != "composite" and len(problem["point"][0]) == len(problem["point"][1]) == features
        named = [label for label in labels if label.startswith("the given solver")]
        if ambiguous:
            return named[0] if len(named) == 1 else None
        return next((label for label in named if label.endswith(_FORMS[form])), None)
