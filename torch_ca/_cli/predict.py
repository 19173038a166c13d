"""torch-ca predict"""

import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from .._comm import Communicator, join_group
from .._estimators.loading import load
from .._fitting.metrics import metric_named
from .._tables.predictions import Spool
from .._tables.streams import Batch
from .._tables.writers import format_of
from .scoring import Expecting, NewData, Scorer, offsets, shown


def _model(flags: Namespace) -> Any:
    if flags.out and Path(flags.out).resolve() in (Path(flags.data).resolve(), Path(flags.model).resolve()):
        raise ValueError(f"{flags.out} is given twice, and would be overwritten. Give --out its own file.")
    if flags.out:
        format_of(flags.out)  # a name that cannot be written is refused before any work
    model = load(flags.model)
    if flags.probabilities and not hasattr(model, "predict_proba"):
        raise ValueError(
            f"--probabilities needs a logistic model or a kernel-svm fitted with --probability, "
            f"and {flags.model} is a {type(model).__name__}."
        )
    for name in flags.scoring:
        metric_named(name, hasattr(model, "classes_"))
    return model


def _columns(model: Any, batch: Batch, with_probabilities: bool) -> dict[str, Any]:
    predictions = model.predict(batch.X, **offsets(batch))
    columns = {"prediction": predictions}
    if predictions.ndim > 1:
        columns = {f"prediction {k}": column for k, column in enumerate(predictions.T)}
    if with_probabilities:
        probabilities = model.predict_proba(batch.X, **offsets(batch))
        columns |= {f"P({label})": column for label, column in zip(model.classes_, probabilities.T, strict=True)}
    if clashes := batch.kept.keys() & columns.keys():
        raise ValueError(f"--keep {min(clashes)} has the name of a column that predict writes.")
    return batch.kept | columns


def _predicted(model: Any, batches: Iterator[Batch], flags: Namespace, device: torch.device) -> tuple[Spool, Scorer]:
    spool = Spool()
    scorer = Scorer(model)
    for batch in batches:
        batch = batch._replace(X=batch.X.to(device))
        spool.add(_columns(model, batch, flags.probabilities))
        scorer.add(batch)
    return spool, scorer


def run(flags: Namespace) -> None:
    with join_group(flags.device, flags.timeout) as device:
        comm = Communicator.of()
        with comm.together():
            model = _model(flags)
        data = NewData(Expecting.of(model), flags.data, flags, comm)
        (spool, scorer), notes = data.read(lambda batches: _predicted(model, batches, flags, device))
        spool.write(flags.out, comm)
        scores = shown(scorer.scores(flags.scoring, flags.data, comm))
        if comm.rank == 0:
            for line in [*notes, *(f"{title} {value}" for title, value in scores.items())]:
                print(line, file=sys.stderr)
