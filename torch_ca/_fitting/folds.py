"""Draw folds over the rows of all ranks. No row leaves its rank."""

import json
import warnings
from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._matrix import Data, Matrix
from .._matrix.digest import digest_of
from .._types import Features, State, Values
from .arguments import plain
from .fit import Fit


class Fold(NamedTuple):
    """For each of this rank's rows, the number of times that it occurs in a fold's training part and test part."""

    train: Tensor
    test: Tensor

    def parts(self, fit: Fit, copies: int) -> tuple[Fit, Fit]:
        """Return the fit on the training rows, and on the test rows. `copies` is passed to `Fit.on_rows`."""
        return fit.on_rows(self.train, copies), fit.on_rows(self.test, copies)


class HeldOut:
    """The single split that a caller's `validation` rows give, in place of folds."""

    def parts(self, fit: Fit, copies: int) -> tuple[Fit, Fit]:
        assert fit.held_out is not None
        return fit, fit.held_out


class _Population(NamedTuple):
    """What a splitter sees, on rank 0."""

    X: Features
    y: np.ndarray
    groups: np.ndarray | None


def _on_first(data: Data, values: Tensor) -> Tensor:
    return torch.cat(data.comm.to_first(values)) if data.by == "rows" else values


def _all_groups(data: Data, groups: Values | None) -> np.ndarray | None:
    if data.comm.size == 1 or data.by != "rows":
        return None if groups is None else np.asarray(plain(groups))
    with data.comm.together():
        text = json.dumps(None if groups is None else np.asarray(plain(groups)).tolist())
    parts = data.comm.to_first(torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8))
    lists = [json.loads(part.numpy().tobytes()) for part in parts if len(part)]
    if not lists or lists[0] is None:
        return None
    return np.array([label for labels in lists for label in labels or ()])


def _population(fit: Fit, cv: Any, groups: Values | None) -> _Population:
    """Collect what the splitter sees. X is gathered only for a splitter of the caller's own, which may read it."""
    data = fit.data
    is_ours = not hasattr(cv, "split") or type(cv).__module__.startswith("sklearn.")
    targets = fit.targets[:, :1] if is_ours and fit.targets.ndim == 2 and not len(fit.classes) else fit.targets
    y = _on_first(data, targets.flatten()).cpu().numpy().reshape(-1, *targets.shape[1:])
    if len(fit.classes) and not targets.is_floating_point():
        y = fit.classes[y]
    if not hasattr(cv, "split"):
        return _Population(np.empty((len(y), 0)), y, None)
    X: Features = np.empty((len(y), 0))
    if not is_ours:
        is_whole = data.comm.size == 1 and not isinstance(fit.given, Matrix)
        X = fit.given if is_whole else data.gathered().to_numpy()
    return _Population(X, y, _all_groups(data, groups))


def _repeatable(splitter: Any, choices: State) -> Any:
    """Return the splitter. One with no fixed seed gets the random state that it had when the checkpoint was new."""
    from sklearn.utils import check_random_state

    if not isinstance(getattr(splitter, "random_state", 0), np.random.RandomState | None):
        return splitter
    if "splitter" not in choices:
        name, key, *others = check_random_state(splitter.random_state).get_state()
        choices["splitter"] = [name, key.tolist(), *others]
        return splitter
    splitter = copy(splitter)
    splitter.random_state = np.random.RandomState()
    splitter.random_state.set_state(tuple(choices["splitter"]))
    return splitter


def _drawn(fit: Fit, cv: Any, population: _Population) -> Tensor:
    """Return how often each sample is in each part of each fold, in shape (folds, 2, samples)."""
    from sklearn.model_selection import check_cv

    X, y, groups = population
    splitter = check_cv(cv, y, classifier=len(fit.classes) > 0 and not fit.targets.is_floating_point())
    if fit.choices is not None:
        splitter = _repeatable(splitter, fit.choices)
    splits = splitter.split(X, y) if groups is None else splitter.split(X, y, groups)
    places = np.arange(len(y))
    counts = [[np.bincount(places[part], minlength=len(y)).astype(np.uint8) for part in split] for split in splits]
    if not counts:
        raise ValueError("cv gave no folds.")
    marks = torch.from_numpy(np.array(counts))
    if fit.choices is not None and fit.choices.setdefault("folds", digest_of(marks)) != digest_of(marks):
        raise ValueError("The checkpoint is of a fit with other folds. Give the same cv and groups, or delete it.")
    return marks


def draw_folds(fit: Fit, cv: Any, groups: Values | None = None) -> list[Fold]:
    """Draw the folds on rank 0, which sends each rank its own part."""
    data = fit.data
    comm = fit.data.comm
    population = _population(fit, cv, groups)
    parts = [torch.zeros(0, dtype=torch.uint8)] * comm.size
    with comm.together() as notes:
        if comm.rank == 0:
            marks = _drawn(fit, cv, population)
            pieces = marks.split(data.sizes, 2) if data.by == "rows" else [marks] * comm.size
            parts = [piece.flatten() for piece in pieces]
            others = [piece for piece in pieces[1:] if piece.numel()]
            notes.append([len(marks), bool(others) and not any(piece.any() for piece in others)])
    count, is_of_one_rank = notes[0]
    if is_of_one_rank:
        warnings.warn(
            f"cv uses only rank 0's {data.sizes[0]:,} rows, so the other ranks' neither train nor validate. "
            f"Its indices must count the {data.shape[0]:,} rows of all ranks, in rank order. "
            "For a held-out part on each rank, give fit validation=(shard(X_held), y_held).",
            stacklevel=2,
        )
    own = comm.exchange(parts)[0].view(count, 2, data.local.shape[0]).to(data.local.device)
    return [Fold(train, test) for train, test in own]


def splits_of(fit: Fit, cv: Any, groups: Values | None = None) -> Sequence[Fold | HeldOut]:
    return draw_folds(fit, cv, groups) if fit.held_out is None else [HeldOut()]
