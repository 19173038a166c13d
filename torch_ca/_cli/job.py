"""One fit, as the flags describe it, on one rank."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.base import is_classifier

from .. import plots
from .._checks import integer
from .._comm import Communicator
from .._matrix import Data, Matrix, Shard
from .._memory import memory_limit
from .._tables.datasets import Dataset, my_rows, read_dataset
from ..solvers import Result
from ..solvers._budget import DEFAULT_BUDGET
from .coefficients import error_lines, require_errors
from .comparison import Comparison
from .flags import CLASSIFIERS
from .models import (
    apply_flags,
    check_flags,
    drops_first,
    flags_for,
    is_searching,
    match_columns,
    name_of,
    suits_duhl,
    warm_start,
)
from .scoring import Expecting, NewData, Scorer, offsets, respelled, table_options
from .strengths import Problem, set_strength
from .summary import Summary

_VECTOR_BYTES = 320  # the most that a solver holds for each sample and feature, as counted
_UNEVEN = 1000  # a column with this many times the typical standard deviation decides a penalised fit alone


class Job:
    """The steps of `torch-ca fit`, for a script that takes the same flags. Every rank calls each of them.

    Args:
        flags: The parsed flags, as `parser` gives them.
        device: This rank's device, as `join_group` gives it.
        example: Returns `(X, y)`, for when there is no --data. A fifth is held out for a test score.

    Attributes:
        fit_options: After `read_shard`, the keywords for `fit` that --weight and --offset ask for. `configure` adds
            --validation-data for a model that takes it.

    Example:
        >>> job = Job(torch_ca.cli.parser("A Lasso.", model="lasso").parse_args([]), example=lambda: (X, y))
        >>> rows, targets = job.read_shard()
        >>> model = job.configure(torch_ca.Lasso()).fit(rows, targets, **job.fit_options)
    """

    def __init__(
        self, flags: Namespace, device: torch.device | str = "cpu", example: Callable[[], tuple[Any, Any]] | None = None
    ) -> None:
        self._flags = flags
        self._device = torch.device(device)
        self._example = example
        self._comm = Communicator.of()
        self._held_out: Dataset | None = None
        self._search: Any = None
        self._is_too_large = False  # whether the data stays on the host, because the device cannot hold it
        self.fit_options: dict[str, Any] = {}
        if self._comm.rank:
            warnings.simplefilter("ignore")  # rank 0 gives the same ones
        with self._comm.together():  # better to learn of a mistake now than after the data is read
            if flags.threads is not None:
                torch.set_num_threads(integer("--threads", flags.threads))
            check_flags(flags, self._device)
            self._check_outputs()

    def _check_outputs(self) -> None:
        flags = self._flags
        outputs = [Path(path).resolve() for path in (flags.out, flags.report, flags.plot, flags.checkpoint) if path]
        inputs = [Path(path).resolve() for path in (flags.data, flags.test_data, flags.validation_data) if path]
        for path in outputs if self._comm.rank == 0 else ():
            if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
                raise OSError(f"Cannot write {path}: it is a folder, or its folder is missing or read-only.")
            if (outputs + inputs).count(path) > 1:
                raise ValueError(f"{path} is given twice, and would be overwritten. Give each output its own file.")
        if flags.plot and Path(flags.plot).suffix[1:].lower() not in plots._figure(1).canvas.get_supported_filetypes():
            raise ValueError(f"--plot {flags.plot} should end in .png, .svg or .pdf.")

    def _say(self, lines: list[str]) -> None:
        if self._comm.rank == 0 and lines:
            encoding = sys.stdout.encoding or "utf-8"  # which may lack R², or the letters of a column's name
            print("\n".join(lines).encode(encoding, "backslashreplace").decode(encoding), flush=True)

    def _deviations(self, matrix: Matrix) -> torch.Tensor:
        """Return the features' standard deviations over all ranks, weighted as the estimators' `standardize` does."""
        weights = self._data.extras.get("weight")
        data = Data.agreed(Shard(matrix, "rows"), lambda _: {"same": {}})[0]
        centred = data.centred(None if weights is None else torch.tensor(weights, device=matrix.device).double())
        return centred.spreads(matrix.dtype)

    def _warn_of_scales(self, deviations: np.ndarray) -> None:
        layout = self._data.layout
        if layout is None or not deviations.any():
            return
        widest = int(deviations.argmax())
        by_column = np.maximum.reduceat(deviations, np.unique(layout.starts)[:-1])  # a category as its commonest level
        typical = np.quantile(by_column[by_column > 0], 0.5, method="lower")
        if deviations[widest] > _UNEVEN * typical:
            warnings.warn(
                f"The columns' scales are far apart: {layout.feature_name(widest)} spreads by "
                f"{deviations[widest]:.3g}, a typical one by {typical:.3g}. "
                "The penalty treats them alike, so give --standardize.",
                stacklevel=1,
            )

    def read_shard(self) -> tuple[Shard, np.ndarray]:
        """Return this rank's rows of --data, on its device and standardised if the flags say so, and their targets."""
        flags = self._flags
        comm = self._comm
        labels = self._flags.model in CLASSIFIERS
        if flags.data is not None:
            options = table_options(flags)
            data = read_dataset(
                flags.data, comm, flags.target, labels=labels, options=options, drop_first=drops_first(flags)
            )
        elif self._example is None:
            raise ValueError("Give --data.")
        else:
            X, y = self._example()
            test = np.arange(len(y)) % 5 == 0
            data, self._held_out = (my_rows(X[rows], y[rows], comm) for rows in (~test, test))
        self._data = data
        y = np.asarray(data.y)
        self._say(data.notes)
        if labels and y.dtype.kind == "f" and all(comm.notes(bool((y == y.round()).all()))):
            data.y = y = y.astype(np.int64)
        may_stay = self._device.type != "cpu" and flags.solver in (None, "auto")
        # A fit on the device may hold the matrix both by rows and by columns, or else a solver's many vectors.
        needed = data.X.nbytes + max(2 * data.X.nbytes, _VECTOR_BYTES * sum(data.X.shape)) + DEFAULT_BUDGET
        self._is_too_large = may_stay and any(comm.notes(needed > memory_limit(self._device)))
        matrix = data.X if flags.solver == "duhl" or self._is_too_large else data.X.to(self._device)
        self._units = None
        if flags.standardize:  # here and not by the estimator, since kernel models and a script's own code need it too
            deviations = self._deviations(matrix)
            self._units = torch.where(deviations > 0, deviations, 1.0)
            matrix = matrix.combined(torch.div, self._units)
        elif data.layout and None in data.layout.levels:
            self._warn_of_scales(self._deviations(matrix).cpu().numpy())
        self._X = Shard(matrix, "rows")
        self.fit_options = offsets(data) | ({"sample_weight": data.extras["weight"]} if flags.weight else {})
        return self._X, y

    def configure(self, model: Any) -> Any:
        """Give `model` the flags' settings and return it, or with --cv perhaps its cross-validating estimator.

        What was passed to `model` holds, unless a flag on the command line says otherwise. A search that cannot keep
        a setting is refused. Finding the penalty's strength may take a pass over the shard.
        """
        flags = flags_for(model, self._flags)
        if self._is_too_large:
            stages = suits_duhl(model, flags)
            flags.solver = "duhl" if stages else flags.solver
            plan = "DuHL chooses what to copy." if stages else "Unless its solver is DuHL, the fit runs on the CPU."
            self._say([f"The data is too large for {self._device}, so it stays on the host. {plan}"])
        with self._comm.together():
            model = apply_flags(model, flags, self._device)
            match_columns(model, self._data)
        model.verbose = model.verbose or sys.stderr.isatty()
        validation = self._validation(model) if flags.validation_data else None
        self._search = set_strength(model, flags, Problem(self._X, self._data, validation, self._comm))
        if flags.errors:
            require_errors(model)
        if validation is not None and hasattr(model, "cv"):
            self.fit_options["validation"] = validation
        if flags.warm_start:
            with self._comm.together():
                warm_start(model, flags.warm_start, self._data, self._units)
        return model

    def _origin(self) -> dict[str, Any]:
        flags = self._flags
        target = None if str(flags.target).endswith(".npy") else flags.target
        return {"target": target, "zero_based": self._data.zero_based, "weight": flags.weight, "offset": flags.offset}

    def _validation(self, model: Any) -> tuple[Any, ...]:
        """Read --validation-data into the tuple that `fit` takes as `validation`."""
        source = self._flags.validation_data
        comm = self._comm
        classes = None
        if is_classifier(model):
            labels = np.asarray(self._data.y)
            if labels.ndim > 1:
                raise ValueError("Rows with several labels take no --validation-data. Give --alpha or --C.")
            own = np.unique(labels).tolist()
            classes = np.unique([label for part in comm.notes(own) for label in part])
        expecting = Expecting(self._data.layout, self._data.X.shape[1], self._origin(), classes, is_linear=True)
        batch, notes = NewData(expecting, source, self._flags, comm).read(next, at_once=True)
        self._say([f"in the validation data, {note}" for note in notes])
        if any(comm.notes(batch.y is None)):
            raise ValueError(f"{source} has no target to validate by.")
        known = batch.extras.get("known", np.ones(len(batch.y), bool))
        X = batch.X.take_rows(torch.from_numpy(known.nonzero()[0])).to(self._X.local.device)
        y = batch.y[known]
        if classes is not None:
            places = respelled(y, classes, source, comm)
            if any(comm.notes(bool((places < 0).any()))):
                raise ValueError(f"{source} has labels that --data lacks, so it cannot choose a model.")
            y = classes[places]
        X = X if self._units is None else X.combined(torch.div, self._units)
        weights, offset = (batch.extras[role][known] if role in batch.extras else None for role in ("weight", "offset"))
        return Shard(X, "rows"), y, weights, offset

    def _compared(self, model: Any, values: Sequence[int] | None) -> dict[str, Result]:
        if not values:
            return {}
        return Comparison(model, self._X, np.asarray(self._data.y), self.fit_options, self._comm).results(values)

    def compare(self, model: Any, s: int) -> dict[str, Result]:
        """Time copies of `model` at the values of --compare, over the same steps, and with the default solver.

        Without that flag it compares 1 and `s` on the example data, unless a flag chose a solver or a search.
        """
        flags = self._flags
        choosers = flags.data, flags.solver, flags.s_step, flags.block_size
        is_demo = all(value is None for value in choosers) and not (is_searching(flags) or hasattr(model, "cv"))
        return self._compared(model, flags.compare or ([1, s] if is_demo else None))

    def _finish(self, model: Any) -> dict[str, dict[str, float]]:
        """Save the model, with all that `predict` needs, and score it."""
        flags = self._flags
        comm = self._comm
        training = Scorer.of(model, iter([replace(self._data, X=self._X.local)]))
        scores = {"training": training.scores(flags.scoring, flags.data, comm)}
        if self._units is not None:
            model._rescale(self._units.cpu().numpy())
        model._origin = self._origin()
        if self._data.layout is not None:
            model._take_layout(self._data.layout)
        with comm.together():  # before the test data is read, whose faults must not cost the model
            if flags.out and comm.rank == 0:
                model.save(flags.out)
        test = Scorer.of(model, iter([] if self._held_out is None else [self._held_out]))
        if flags.test_data:
            data = NewData(Expecting.of(model), flags.test_data, flags, comm)
            test, notes = data.read(lambda batches: Scorer.of(model, batches))
            self._say([f"in the test data, {note}" for note in notes])
        scores["test"] = test.scores(flags.scoring, flags.test_data, comm)
        return {part: found for part, found in scores.items() if found}

    def report(self, model: Any, others: Mapping[str, Result] | None = None) -> None:
        """Summarise the fitted `model` and any `others`; score --test-data; print --errors; write the files.

        `others` are fits to list in a table. By default they are those that --compare asks for.
        """
        flags = self._flags
        as_fitted = copy(model)  # in the units of the shard
        scores = self._finish(model)
        errors = error_lines(as_fitted, self._X, self._data, self._units, flags.errors) if flags.errors else []
        compared = dict(others or self._compared(model, flags.compare))
        if self._comm.rank:
            return
        if compared:
            compared.setdefault("auto", model.result_)
        summary = Summary(
            model=model,
            name=name_of(model, flags),
            scores=scores,
            compared=compared,
            deviations=None if self._units is None else self._units.cpu().numpy(),
            ranks=self._comm.size,
        )
        self._say([*summary.lines(), *errors])
        if flags.report:
            summary.write_report(flags.report)
        if flags.plot:
            summary.plot(flags.plot, self._search or model)
