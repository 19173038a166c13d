"""adelie's Lasso, run and timed in the interpreter that ADELIE_PYTHON names, since it needs NumPy 1."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csc_matrix


@dataclass
class Adelie:
    alpha: float
    tol: float

    def fit(self, X: Any, y: np.ndarray) -> "Adelie":
        parts: Any = {"X": X} if isinstance(X, np.ndarray) else {k: getattr(X.tocsc(), k) for k in _SPARSE}
        with tempfile.NamedTemporaryFile(suffix=".npz") as file:
            np.savez(file.name, y=y, settings=[self.alpha, 1e-4 * self.tol], **parts)
            subprocess.run([os.environ["ADELIE_PYTHON"], __file__, file.name], check=True)
            self.coef_, self.intercept_, self.own_seconds = (part.squeeze()[()] for part in np.load(file.name).values())
        return self


_SPARSE = ("data", "indices", "indptr", "shape")


def _serve(path: str) -> None:
    import adelie

    given, times = dict(np.load(path)), []
    y, (alpha, tol) = given["y"], given["settings"]
    X = (
        np.asfortranarray(given["X"])
        if "X" in given
        else csc_matrix(tuple(given[k] for k in _SPARSE[:3]), given["shape"])
    )
    for _ in range(2):
        start, options = time.perf_counter(), {"early_exit": False, "progress_bar": False, "n_threads": 2, "tol": tol}
        matrix = X if "X" in given else adelie.matrix.sparse(X, method="naive", n_threads=2)
        state = adelie.grpnet(matrix, adelie.glm.gaussian(y), lmda_path=np.array([alpha]), **options)
        times.append(time.perf_counter() - start)
    np.savez(path, state.betas.toarray(), state.intercepts, min(times))


if __name__ == "__main__":
    _serve(sys.argv[1])
