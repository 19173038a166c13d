"""One fit, as the flags describe it, on one rank."""

import json
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.base import is_classifier

from .. import losses, plots
from .._checks import counted, integer
from .._comm import Communicator
from .._matrix import Data, Shard
from .._memory import memory_limit
from .._storage.archive import replacing
from .._tables.datasets import Dataset, my_rows, read_dataset
from ..solvers import Result
from .comparison import Comparison, labelled, table
from .flags import CLASSIFIERS
from .models import apply_flags, check_flags, flags_for, is_searching, name_of, strength_of, warm_start
from .scoring import Expecting, NewData, Scorer, offsets, respelled, shown, table_options
from .strengths import Problem, set_strength

_LARGEST = 5  # coefficients, that the summary names
_UNEVEN = 1000  # times the typical column's spread, from which one column decides a penalised fit alone


def _detail(key: str, value: int | bool) -> str:
    return f", with {key}" if value is True else f", {key.replace('_', ' ')} = {value:,}"


class Job:
    """The steps of `torch-ca fit`, for a script that takes the same flags. Every rank calls each of them.

    Args:
        flags: As `parser` gives them.
        device: This rank's, as `join_group` gives it.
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

    def _warn_of_scales(self, spreads: np.ndarray) -> None:
        layout = self._data.layout
        if layout is None or not spreads.any():
            return
        loudest = int(spreads.argmax())
        by_column = np.maximum.reduceat(spreads, layout.starts[:-1])  # a category counts as its commonest level
        typical = np.quantile(by_column[by_column > 0], 0.5, method="lower")
        if spreads[loudest] > _UNEVEN * typical:
            warnings.warn(
                f"The columns' scales are far apart: {layout.feature_name(loudest)} spreads by {spreads[loudest]:.3g}, "
                f"a typical one by {typical:.3g}. The penalty treats them alike, so give --standardize.",
                stacklevel=1,
            )

    def read_shard(self) -> tuple[Shard, np.ndarray]:
        """This rank's rows of --data, on its device, standardised if the flags say so; and their targets."""
        flags = self._flags
        comm = self._comm
        labels = self._flags.model in CLASSIFIERS
        if flags.data is not None:
            data = read_dataset(flags.data, comm, flags.target, labels=labels, options=table_options(flags))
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
        # A fit on the device may hold the matrix both by rows and by columns.
        if may_stay and any(comm.notes(3 * data.X.nbytes > memory_limit(self._device))):
            flags.solver = "duhl"
            self._say(
                [f"The data is too large for {self._device}, so it stays on the host and DuHL chooses what to copy."]
            )
        matrix = data.X if flags.solver == "duhl" else data.X.to(self._device)
        self._units = None
        if flags.standardize or (data.layout and None in data.layout.levels):
            centred = Data.agreed(Shard(matrix, "rows"), lambda _: {"same": {}})[0].centred(None)
            spreads = centred.spreads(matrix.dtype)
            if flags.standardize:
                self._units = torch.where(spreads > 0, spreads, 1.0)
                matrix = matrix.combined(torch.div, self._units)
            else:
                self._warn_of_scales(spreads.cpu().numpy())
        self._X = Shard(matrix, "rows")
        self.fit_options = offsets(data) | ({"sample_weight": data.extras["weight"]} if flags.weight else {})
        return self._X, y

    def configure(self, model: Any) -> Any:
        """Give `model` the flags' settings and return it, or with --cv perhaps its cross-validating estimator.

        What was passed to `model` holds, unless a flag on the command line says otherwise. A search that cannot keep
        a setting is refused. Finding the penalty's strength may take a pass over the shard.
        """
        flags = flags_for(model, self._flags)
        with self._comm.together():
            model = apply_flags(model, flags, self._device)
        model.verbose = model.verbose or sys.stderr.isatty()
        validation = self._validation(model) if flags.validation_data else None
        self._search = set_strength(model, flags, Problem(self._X, self._data, validation, self._comm))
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
        """As `fit` takes it."""
        source = self._flags.validation_data
        comm = self._comm
        classes = None
        if is_classifier(model):
            own = np.unique(np.asarray(self._data.y)).tolist()
            classes = np.unique([label for part in comm.notes(own) for label in part])
        expecting = Expecting(self._data.layout, self._data.X.shape[1], self._origin(), classes, is_linear=True)
        batch, notes = NewData(expecting, source, self._flags, comm).visit(next, at_once=True)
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
            test, notes = data.visit(lambda batches: Scorer.of(model, batches))
            self._say([f"in the test data, {note}" for note in notes])
        scores["test"] = test.scores(flags.scoring, flags.test_data, comm)
        return {part: found for part, found in scores.items() if found}

    def _largest(self, model: Any) -> dict[str, str]:
        """By their effect: with --standardize, for one standard deviation of the feature."""
        if hasattr(model, "kernel") or not model.coef_.any():
            return {}
        rows = np.atleast_2d(model.coef_)
        values = rows[np.abs(rows).argmax(0), np.arange(rows.shape[1])]
        effects = np.abs(values) * (1 if self._units is None else self._units.cpu().numpy())
        feature_name = "feature {}".format if model._layout is None else model._layout.feature_name
        best = torch.from_numpy(effects).topk(min(_LARGEST, len(effects))).indices.tolist()
        return {"largest": ", ".join(f"{feature_name(k)} {values[k]:+.3g}" for k in best if values[k])}

    def report(self, model: Any, others: Mapping[str, Result] | None = None) -> None:
        """Summarise the fitted `model`, beside `others`; score --test-data; write --out, --report and --plot.

        `others` are fits to list in a table. By default they are those that --compare asks for.
        """
        flags = self._flags
        scores = self._finish(model)
        result = model.result_
        compared = dict(others or self._compared(model, flags.compare))
        if self._comm.rank:
            return
        if compared:
            compared.setdefault("auto", result)
            self._say([*table(compared, self._comm.size), ""])
        kept = model.dual_coef_ if hasattr(model, "kernel") else model.coef_
        strength = strength_of(model)
        nonzeros = int(np.count_nonzero(kept))
        settings = name_of(model, flags)
        for name, values in strength.items():
            settings += f", {name} = {', '.join(f'{value:.4g}' for value in np.ravel(values))}"
        if isinstance(getattr(model, "loss", None), losses.Huber):
            settings += f", delta = {model.loss.delta:.4g}"
        rows = {
            "model": settings,
            "solver": result.solver + "".join(_detail(key, value) for key, value in result.details.items() if value),
            **{f"{part} {title}": value for part, found in scores.items() for title, value in shown(found).items()},
            "objective": f"{result.objective:.10g}",
            "relative gap": f"{result.relative_gap:.1e} ({'converged' if result.converged else 'not converged'})",
            "non-zeros": f"{nonzeros:,} of {kept.size:,}",
            **self._largest(model),
            "seconds": f"{result.seconds:.3f}, for {counted(result.rounds, 'round')}",
            "collectives": f"{result.collectives:,} on {counted(self._comm.size, 'rank')}",
        }
        self._say([f"{label:18} {text}" for label, text in rows.items()])
        if flags.report:
            extras = {"world_size": self._comm.size, "nonzeros": nonzeros, **strength}
            if compared:
                extras["comparison"] = {name: asdict(row) for name, row in compared.items()}
            for part, found in scores.items():
                extras[f"{part}_score"] = next(iter(found.values()))
                extras |= {f"{part}_{metric}": value for metric, value in found.items() if metric.isascii()}
            with replacing(flags.report) as file:
                file.write(json.dumps(asdict(result) | extras).encode())
        search = self._search or model
        if flags.plot and any(hasattr(search, curve) for curve in ("loss_path_", "mse_path_", "scores_")):
            plots.plot_validation(search, flags.plot)
        elif flags.plot:
            plots.plot_history(labelled(compared) or {result.solver: result}, flags.plot)
