"""torch-ca predict"""

import sys
from typing import Any

import numpy as np

from .._comm import Communicator, join_group
from .._estimators.loading import load
from .._tables.predictions import write_csv
from .scoring import offsets, read_for, score


def run(flags: Any) -> None:
    with join_group(flags.device, flags.timeout) as device:
        comm = Communicator.of()
        with comm.together():
            model = load(flags.model)
            if flags.probabilities and not hasattr(model, "predict_proba"):
                raise ValueError(
                    f"--probabilities needs a logistic model or a kernel-svm fitted with --probability, "
                    f"and {flags.model} is a {type(model).__name__}."
                )
        dataset = read_for(model, flags.data, flags, comm)
        for note in dataset.notes if comm.rank == 0 else ():
            print(note, file=sys.stderr)
        X = dataset.X.to(device)
        predictions = model.predict(X, **offsets(dataset))
        columns = {"prediction": predictions}
        if predictions.ndim > 1:
            columns = {f"prediction {k}": column for k, column in enumerate(predictions.T)}
        if flags.probabilities:
            columns |= {f"P({label})": p for label, p in zip(model.classes_, model.predict_proba(X).T, strict=True)}
        if comm.size > 1:
            parts = comm.notes({name: column.tolist() for name, column in columns.items()})
            columns = {name: np.array([cell for part in parts for cell in part[name]], object) for name in columns}
        if comm.rank == 0:
            write_csv(flags.out, columns)
        if all(comm.notes(dataset.y is not None)) and dataset.y is not None:
            name, value = score(model, dataset, predictions, comm)
            if comm.rank == 0:
                print(f"{name} {value:.4f}", file=sys.stderr)
