"""torch-ca fit, and the convex recipes."""

import json
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import plots
from .._checks import integer
from .._comm import Communicator, launched
from .._io.archive import replacing
from .._io.datasets import Dataset, my_rows, read_dataset
from .._matrix import Data, Shard
from .flags import CLASSIFIERS, table_options
from .models import build, set_strength
from .scoring import read_for, score

Example = Callable[[], tuple[np.ndarray, np.ndarray]]


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _detail(key: str, value: Any) -> str:
    return f", with {key}" if value is True else f", {key.replace('_', ' ')} = {value:,}"


class Job:
    """A model and its data, on one rank."""

    def __init__(self, flags: Any, device: torch.device, example: Example | None) -> None:
        self.flags, self.comm, self.labels = flags, Communicator.of(), flags.model in CLASSIFIERS
        with self.comm.together():
            self.model = build(flags, device, sys.stderr.isatty())
            self._check_outputs()
        self.held_out: Dataset | None = None
        if flags.data is not None:
            self.dataset = read_dataset(flags.data, self.comm, flags.target, self.labels, **table_options(flags))
        else:
            assert example is not None
            X, y = example()
            test = np.arange(len(y)) % 5 == 0
            self.dataset, self.held_out = (my_rows(X[rows], y[rows], self.comm) for rows in (~test, test))
        self.y = np.asarray(self.dataset.y)
        if self.labels and self.y.dtype.kind == "f" and all(self.comm.notes(bool((self.y == self.y.round()).all()))):
            self.y = self.y.astype(np.int64)
        matrix = self.dataset.X if flags.solver == "duhl" else self.dataset.X.to(device)
        self.units = None
        if flags.standardize:
            centred = Data.agreed(Shard(matrix, "rows"), lambda _: {"same": {}})[0].centred(None)
            self.units = torch.where(centred.scatter > 0, centred.scatter / centred.weight, 1.0).sqrt()
            matrix = matrix.combined(torch.div, self.units)
        self.X = Shard(matrix, "rows")
        if flags.cv is None:
            set_strength(self.model, flags, self.X, self.y)

    def _check_outputs(self) -> None:
        """Better to learn now than after the fit."""
        flags = self.flags
        outputs = [Path(path).resolve() for path in (flags.out, flags.report, flags.plot, flags.checkpoint) if path]
        inputs = [Path(path).resolve() for path in (flags.data, flags.test_data) if path]
        for path in outputs if self.comm.rank == 0 else ():
            if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
                raise OSError(f"Cannot write {path}: it is a folder, or its folder is missing or read-only.")
            if (outputs + inputs).count(path) > 1:
                raise ValueError(f"{path} is given twice, and would be overwritten. Give each output its own file.")
        if flags.plot and Path(flags.plot).suffix[1:].lower() not in plots._figure(1).canvas.get_supported_filetypes():
            raise ValueError(f"--plot {flags.plot} should end in .png, .svg or .pdf.")

    def say(self, text: str) -> None:
        if self.comm.rank == 0:
            print(text, flush=True)

    def _cross_validate(self) -> None:
        """For the models with no CV estimator: a grid of powers of ten, on interleaved folds given weight 0 in turn."""
        model, name, folds = self.model, "C" if self.labels else "alpha", self.flags.cv
        fold = (np.arange(len(self.y)) + sum(self.comm.notes(len(self.y))[: self.comm.rank])) % folds
        trial, scores = type(model)(**model.get_params() | {"checkpoint": None}), {}
        for value in 10.0 ** np.arange(-3, 4):
            predictions = np.empty_like(self.y, None if self.labels else float)
            for k in range(folds):
                trial.set_params(**{name: value}).fit(self.X, self.y, (fold != k) * 1.0)
                predictions[fold == k] = trial.predict(self.X)[fold == k]
            scores[value] = score(self.y, predictions, self.labels, self.comm)[1]
        model.set_params(**{name: max(scores, key=scores.__getitem__)})

    def fit(self) -> None:
        model = self.model
        if self.flags.cv is not None and not hasattr(model, "cv"):
            self._cross_validate()
        model.fit(self.X, self.y)
        self.scores = {"training": score(self.y, model.predict(self.X), self.labels, self.comm)}
        if self.units is not None:
            model._rescale(self.units.cpu().numpy())
        if self.dataset.names is not None:
            model.feature_names_in_ = np.array(self.dataset.names, object)
        column = None if str(self.flags.target).endswith(".npy") else self.flags.target
        model._origin = {"target": column, "zero_based": self.dataset.zero_based}
        with self.comm.together():  # before the test data is read, whose faults must not cost the model
            if self.flags.out and self.comm.rank == 0:
                model.save(self.flags.out)
        held_out = self.held_out
        if self.flags.test_data:
            held_out = read_for(model, self.flags.test_data, self.flags, self.comm)
        if held_out is not None and held_out.y is not None:
            self.scores["test"] = score(held_out.y, model.predict(held_out.X), self.labels, self.comm)

    def conclude(self, others: dict[str, Any] | None = None) -> None:
        """Print the summary, and write the report and the plot."""
        model, result, flags = self.model, self.model.result_, self.flags
        if self.comm.rank:
            return
        kept = model.dual_coef_ if "kernel" in flags.model else model.coef_
        nonzeros = int(np.count_nonzero(kept))
        name = "C" if self.labels else "alpha"
        strength = getattr(model, f"{name}_", None) or getattr(model, name)
        rows = {
            "model": f"{flags.model}, {name} = {strength:.4g}",
            "solver": result.solver + "".join(_detail(key, value) for key, value in result.details.items() if value),
            **{f"{part} {measure}": f"{value:.4f}" for part, (measure, value) in self.scores.items()},
            "objective": f"{result.objective:.10g}",
            "relative gap": f"{result.relative_gap:.1e} ({'converged' if result.converged else 'not converged'})",
            "non-zeros": f"{nonzeros:,} of {kept.size:,}",
            "seconds": f"{result.seconds:.3f}, for {_counted(result.rounds, 'round')}",
            "collectives": f"{result.collectives:,} on {_counted(self.comm.size, 'rank')}",
        }
        self.say("\n".join(f"{label:18} {text}" for label, text in rows.items()))
        if flags.report:
            extras = {"world_size": self.comm.size, "nonzeros": nonzeros, name: float(strength)}
            extras |= {f"{part}_score": value for part, (_, value) in self.scores.items()}
            with replacing(flags.report) as file:
                file.write(json.dumps(asdict(result) | extras).encode())
        if flags.plot and hasattr(model, "cv"):
            plots.plot_validation(model, flags.plot)
        elif flags.plot:
            plots.plot_history((others or {}) | {result.solver: result}, flags.plot)


@contextmanager
def started(flags: Any, example: Example | None = None) -> Iterator[Job]:
    if flags.threads is not None:
        torch.set_num_threads(integer("--threads", flags.threads))
    with launched(flags.device, flags.timeout) as device:
        if Communicator.of().rank:
            warnings.simplefilter("ignore")  # rank 0 gives the same ones
        yield Job(flags, device, example)


def run(flags: Any) -> None:
    with started(flags) as job:
        job.fit()
        job.conclude()
