"""Forks, restarts by unequal agents, and sums through shared memory."""

import os
import socket
import subprocess
import sys
from datetime import timedelta

import numpy as np
import pytest
import scipy.sparse as sp
import torch
import torch.distributed as dist
from support import fit_on, problem, run

import torch_ca
from torch_ca._comm import Communicator
from torch_ca.solvers import Newton, QuasiNewton, SySCD

FORKING = """
import os, signal, numpy as np, torch, torch_ca
torch.set_num_threads(2)
X = np.random.default_rng(0).normal(size=(4000, 200))
fits = lambda: [model.fit(X, X[:, 0] > 0).result_.converged for model in (torch_ca.Lasso(0.01), torch_ca.LinearSVC())]
fits()
if not (child := os.fork()):
    signal.alarm(100)
    X = X.astype("float32")
    os._exit(0 if all(fits()) else 1)
assert os.waitpid(child, 0)[1] == 0 and torch.get_num_threads() == 2
"""


def test_a_forked_child_fits_after_its_parent_used_threads():
    run("-c", FORKING, env={"OMP_NUM_THREADS": "2"})


RESTARTING = """
import os, sys, time, torch, torch_ca
from pathlib import Path
folder, agent = Path(sys.argv[1]), sys.argv[2]
with torch_ca.join_group(timeout=60):
    if not (folder / agent).exists():  # at first one fails, and the other's agent starts it again without counting that
        (folder / agent).touch()
        os._exit(1) if agent == "failing" else time.sleep(100)
    torch.distributed.all_reduce(count := torch.ones(1))
    (folder / agent).write_text(f"{count.item():g} {os.environ['TORCHELASTIC_RESTART_COUNT']}")
"""


def test_agents_with_unequal_restart_counts_meet(tmp_path):
    (tmp_path / "job.py").write_text(RESTARTING)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        endpoint = f"--rdzv-endpoint=127.0.0.1:{probe.getsockname()[1]}"
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--rdzv-backend=c10d", endpoint]
    launcher += ["--max-restarts=2", "--local-addr=127.0.0.1", tmp_path / "job.py", tmp_path]
    agents = [subprocess.Popen([*launcher, name]) for name in ("failing", "waiting")]
    try:
        assert [agent.wait(150) for agent in agents] == [0, 0]
    finally:
        for agent in agents:
            agent.terminate()
    assert [(tmp_path / name).read_text() for name in ("failing", "waiting")] == ["2 1", "2 0"]


def summed(group, size):
    comm = Communicator(group)
    assert comm.share_memory()
    return comm.total(torch.from_numpy(np.random.default_rng(comm.rank).normal(size=size))).numpy()


@pytest.mark.parametrize("size", [1, 5000, 200_001])
@pytest.mark.parametrize("count", [2, 3])
def test_shared_memory_gives_every_rank_the_same_sum(ranks, count, size):
    expected = sum(np.random.default_rng(rank).normal(size=size) for rank in range(count))
    assert all((found == expected).all() for found in ranks(count, summed, size))


def with_a_silent_rank(_):
    dist.barrier()
    comm = Communicator(dist.new_group(backend="gloo", timeout=timedelta(seconds=3)))
    assert comm.share_memory()
    if comm.rank:
        with pytest.raises(ConnectionError, match="no answer in 3 seconds"):
            comm.total(torch.ones(1))
    dist.barrier()


def test_a_sum_in_shared_memory_gives_up_on_a_silent_rank(ranks):
    ranks(4, with_a_silent_rank)


KILLED = """
import os, sys, torch
from torch_ca._comm import Communicator
torch.distributed.init_process_group("gloo", "file://" + sys.argv[1], world_size=2, rank=int(sys.argv[2]))
assert (comm := Communicator.of()).share_memory()
os.kill(os.getpid(), 9) if comm.total(torch.ones(1)) and comm.rank else comm.total(torch.ones(1))
"""


def test_a_sum_in_shared_memory_notices_a_killed_rank(tmp_path):
    jobs = [
        subprocess.Popen([sys.executable, "-c", KILLED, tmp_path / "store", k], stderr=subprocess.PIPE) for k in "01"
    ]
    assert b"rank 1 has ended" in jobs[0].communicate(timeout=100)[1] and jobs[1].wait() == -9


def stopped_on(group, model, X, y):
    model.callback = lambda row: row["round"] > 0
    return fit_on(group, model, X, y).result_.rounds


@pytest.mark.parametrize(
    "solver", ["auto", SySCD(dual=True), QuasiNewton(), QuasiNewton(preconditioner="gram"), Newton()], ids=repr
)
@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_large_sorted_shards_converge_and_resume_on_other_ranks(ranks, solver, loss, tmp_path):
    X, y = problem(12_000, 60, 0.5)
    X, y = sp.csr_matrix(X[y.argsort()]), np.sort(y) > 1
    model = torch_ca.LinearSVC(C=0.02, loss=loss, solver=solver, checkpoint=torch_ca.Checkpoint(tmp_path / "c", 0))
    assert ranks(2, stopped_on, model, X, y)[0] > 0 and os.path.exists(tmp_path / "c")
    result = ranks(3, fit_on, model, X, y, "rows", [0, 2000, 2000, 12_000])[0].result_
    least = torch_ca.LinearSVC(C=0.02, loss=loss, tol=1e-7).fit(X, y).result_.objective
    assert result.converged and result.objective - least <= result.gap


ENDING = """
import pathlib, numpy as np, torch_ca
gloo = lambda: [path for path in pathlib.Path("/proc/self/task").glob("*/comm") if "gloo" in path.read_text()]
with torch_ca.join_group():
    X = np.random.default_rng(0).normal(size=(3000, 200))
    shard = torch_ca.shard(X)
    model = torch_ca.Ridge().fit(shard, X[:, 0])
    assert gloo()
assert not gloo()
"""
ENDING_WITH_A_CYCLE = """
import atexit, gc, os, pathlib, time, torch, torch_ca
gloo = lambda: [path for path in pathlib.Path("/proc/self/task").glob("*/comm") if "gloo" in path.read_text()]
atexit.register(lambda: time.sleep(0.2) or os._exit(len(gloo())))
gc.disable()
with torch_ca.join_group():
    cycle = [torch.distributed.group.WORLD]
    cycle.append(cycle)
    del cycle
"""


@pytest.mark.parametrize("job", [ENDING, ENDING_WITH_A_CYCLE], ids=["plain", "cycle"])
def test_no_thread_of_the_group_is_left_to_race_with_the_interpreters_end(tmp_path, job):
    (tmp_path / "job.py").write_text(job)
    run(tmp_path / "job.py", ranks=2)
