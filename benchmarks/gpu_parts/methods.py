"""Every method on every kind of model that it serves, on dense and sparse data."""

from functools import cache, partial
from typing import Any

import scipy.sparse as sp
from support import PAIRS, make, problem, targets_for

from .bench import Bench, Cases


@cache
def _on_cpu(name: str, samples: int) -> Any:
    model = make(name, tol=1e-6)
    X, y = problem(samples, 12)
    return model.fit(X, targets_for(model, y)).result_


def fitted(bench: Bench, name: str, solver: str, sparse: bool) -> str:
    model = make(name, solver, tol=1e-3)
    X, y = problem(bench.size(150, 30), 12)
    return bench.compared(model, sp.csr_matrix(X) if sparse else X, targets_for(model, y), _on_cpu(name, len(y)))


def cases(bench: Bench) -> Cases:
    by_default_first = sorted(PAIRS, key=lambda pair: pair[1] != "auto")
    for name, solver in bench.some(by_default_first, 40):
        for sparse in (False, True):
            yield f"{name} by {solver}, {'sparse' if sparse else 'dense'}", partial(fitted, bench, name, solver, sparse)
