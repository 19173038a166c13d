"""A kernel matrix that is never stored gives the products of one that is, by the compiled loop and by tensors."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.spatial.distance import cdist
from support import problem

from torch_ca._math.kernel_functions import Kernel
from torch_ca._matrix import as_matrix, kernel

RBF = Kernel("rbf", 0.07)
X = problem(2203, 19, 0.4)[0]
X[5] = 0
X[7] *= 1e4  # its values underflow
K = np.exp(-RBF.gamma * cdist(X, X, "sqeuclidean"))
K[7, 7] = np.nan  # which float32 cannot know


def close(found, expected, dtype):
    accuracy = 2e-5 if dtype == torch.float32 else 1e-13
    np.testing.assert_array_less(np.abs(found.numpy() - expected).max(0), accuracy * np.abs(expected).max(0))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("store", "compiled"), [(np.array, True), (sp.csr_matrix, True), (np.array, False)])
def test_every_product(store, compiled, dtype):
    random = np.random.default_rng(0)
    values = K[:, 8:309]
    units = [1e-60, 1, 1e60]  # beyond the range of float32
    vectors, forces = random.normal(size=(301, 3)) * units, random.normal(size=(2203, 3)) * units
    weights = random.random(2203) * 1e50
    given = [torch.from_numpy(part) for part in (vectors, forces, weights)]
    with (
        mock.patch.object(kernel, "_COMPILED_FROM", 0 if compiled else np.inf),
        mock.patch("torch_ca._compute.cpu.rbf.thread_count", return_value=3),
    ):
        matrix = kernel.KernelMatrix(RBF, as_matrix(store(X)), as_matrix(store(X[8:309])), dtype)
        assert matrix._is_compiled == compiled
        close(torch.cat([tile for _, tile in matrix.tiles()]), values, dtype)
        close(next(matrix.on(as_matrix(store(X[3:51]))).tiles())[1][5:], values[8:51], dtype)
        close(matrix.times(given[0]), values @ vectors, dtype)
        close(matrix.correlate(given[1]), values.T @ forces, dtype)
        scores, sums = matrix.there_and_back(given[0], given[2], given[1])
        close(scores, values @ vectors, dtype)
        close(sums, values.T @ (weights[:, None] * (values @ vectors + forces)), dtype)
        assert not matrix.on(as_matrix(store(X[:0]))).correlate(given[1][:0]).any()


def test_the_symmetric_product_in_parts():
    samples, values = as_matrix(X[8:]), K[8:, 8:]
    factors = np.random.default_rng(0).normal(size=(len(values), 2))
    parts = [kernel.symmetric_times(RBF, samples, torch.from_numpy(factors), torch.float64, (k, 3)) for k in range(3)]
    close(sum(parts), values @ factors, torch.float64)
    close(kernel.kernel_matrix(RBF, samples), values, torch.float64)
