"""What is chosen for a GPU, and what is checked against its memory."""

from dataclasses import replace

import pytest

from torch_ca._fitting.planner import ranked
from torch_ca.solvers._method import Form
from torch_ca.solvers._task import Task


@pytest.mark.parametrize(("features", "each", "sparse"), [(128, 128, False), (100_000, 20, True)])
def test_a_tall_hinge_is_fitted_by_whole_products(features, each, sparse):
    """Only a few of its coordinate steps can run at once, and each would wait for the GPU's memory."""
    shape = {"samples": 10**7, "features": features, "entries": 10**7 * each, "sparse": sparse}
    task = Task(**shape, smooth=False, has_dual=True, duals_at_bounds=True, on_cpu=False)
    assert ranked(task)[0].form is Form.LOSS


def test_a_small_block_is_priced_as_the_host_s_work():
    host = Task(samples=1000, features=1000, entries=10**6, sparse=False)
    device = replace(host, on_cpu=False)
    assert device.block_solve(400) > host.block_solve(400) and device.block_solve(5000) < host.block_solve(5000) / 5
