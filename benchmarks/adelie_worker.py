"""Serves adelie's fits over a pipe. It needs NumPy 1, and importing it pins the process's OpenMP threads."""

import io
import pickle
import sys

import adelie
import numpy as np
from scipy.sparse import csc_matrix

if __name__ == "__main__":
    pipe = io.BufferedReader(io.FileIO(0))
    while pipe.peek(1):
        request = pickle.load(pipe)
        if "shape" in request:
            parts, threads = [np.frombuffer(*part).copy() for part in request["parts"]], request["threads"]
            y, shape = parts.pop(), request["shape"]
            X = parts[0].reshape(shape, order="F") if len(parts) == 1 else csc_matrix(tuple(parts), shape)
            continue
        matrix = X if isinstance(X, np.ndarray) else adelie.matrix.sparse(X, method="naive", n_threads=threads)
        request["lmda_path"] = np.array(request["lmda_path"])
        state = adelie.grpnet(
            matrix, adelie.glm.gaussian(y), early_exit=False, progress_bar=False, n_threads=threads, **request
        )
        found = state.betas.tocoo()
        pickle.dump([part.tolist() for part in (found.row, found.col, found.data, state.intercepts)], sys.stdout.buffer)
        sys.stdout.flush()
