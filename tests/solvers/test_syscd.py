"""SySCD's hierarchy of replicas."""

import os
import signal
import threading
from unittest import mock

import numpy as np
import pytest
import torch
from support import problem, unconverged

import torch_ca
from torch_ca._compute import threads
from torch_ca._compute.cpu.descent import deal
from torch_ca.solvers import SySCD
from torch_ca.solvers._syscd import topology


def fit(solver, X, y, **settings):
    with unconverged():
        return torch_ca.Lasso(0.02, solver=solver, **{"random_state": 0, "tol": 1e-10} | settings).fit(X, y)


def test_a_round_is_the_sum_of_scaled_local_steps():
    """With one coordinate for each thread, the order does not matter."""
    X, y = problem(30, 4)
    pull = X.T @ y
    expected = np.sign(pull) * np.maximum(np.abs(pull) - 30 * 0.02, 0) / (4 * (X**2).sum(0))
    for nodes in (None, [[0, 1], [2, 3]]):
        np.testing.assert_allclose(
            fit(SySCD(4, 1, topology=nodes), X, y, max_iter=1, fit_intercept=False).coef_, expected
        )


@pytest.mark.parametrize(
    "settings", [{}, {"node_rounds": 3, "buckets_per_thread": 2, "updates_per_bucket": 5}, {"repartition": False}]
)
def test_any_hierarchy_converges_on_correlated_columns_and_repeats_bit_for_bit(settings):
    X, y = problem(80, 30)
    X += X[:, :1] / 4
    solver, before = SySCD(5, 2, topology=[[0, 2, 4], [1, 3, 5]], **settings), threads.allowed_cpus()
    with mock.patch.object(torch, "get_num_threads", return_value=2):
        first = fit(solver, X, y)
    assert threads.allowed_cpus() == before
    np.testing.assert_allclose(first.coef_, fit("auto", X, y).coef_, atol=1e-6)
    with mock.patch.object(torch, "get_num_threads", return_value=1):
        np.testing.assert_array_equal(first.coef_, fit(solver, X, y).coef_)


def test_buckets_keep_their_coordinates_together():
    order = deal(np.array([2, 0]), 4, 10, 4, 1).tolist()
    assert (sorted(order[:2]), sorted(order[2:])) == ([8, 9], [0, 1, 2, 3])


def test_the_topology_is_read_from_the_system(tmp_path):
    assert topology.cache_line_bytes(tmp_path) == 64 and len(topology.memory_nodes(tmp_path)) == 1
    for name, text in {
        "node/node0/cpulist": "0-1,4\n",
        "node/node1/cpulist": "2-3\n",
        "cpu/cpu0/cache/index0/coherency_line_size": "128\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    with mock.patch.object(topology, "allowed_cpus", return_value={0, 1, 3, 4}):
        assert topology.memory_nodes(tmp_path) == [[0, 1, 4], [3]]
    assert topology.cache_line_bytes(tmp_path) == 128
    assert topology.place(2, [[0, 1], [2, 3]]) == [([0, 1], 2)] and [
        n for _, n in topology.place(3, [[0, 1], [2, 3]])
    ] == [2, 1]
    with topology.pinned([min(threads.allowed_cpus())]):
        assert len(threads.allowed_cpus()) == 1


@pytest.mark.parametrize(
    ("setting", "cpus", "local_ranks", "expected"), [(4, 16, 1, 4), (16, 3, 1, 3), (16, 16, 4, 4), (16, 4, 4, 4)]
)
def test_the_thread_count_respects_torch_affinity_and_other_ranks(monkeypatch, setting, cpus, local_ranks, expected):
    monkeypatch.setattr(torch, "get_num_threads", lambda: setting)
    monkeypatch.setattr(os, "cpu_count", lambda: 16)
    monkeypatch.setattr(threads, "allowed_cpus", lambda: set(range(cpus)))
    monkeypatch.setenv("LOCAL_WORLD_SIZE", str(local_ranks))
    assert threads.thread_count() == expected


def test_ctrl_c_stops_a_fit_that_would_never_end(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job starts deaf to it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    timer = threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt), mock.patch.object(torch, "get_num_threads", return_value=2):
        fit(
            SySCD(2),
            *problem(),
            tol=0,
            max_iter=10**9,
            callback=lambda row: row["round"] and not timer.ident and timer.start(),
        )
