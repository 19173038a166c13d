"""One group of four Gloo ranks serves every test, through subgroups of one to four."""

import datetime
import multiprocessing
import os
import traceback
import warnings
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from hypothesis import settings

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
WORLD = 4
torch.set_num_threads(1)  # idle threads spin, and would slow the ranks and the other worker
os.environ["OMP_NUM_THREADS"] = "1"
if not torch.cuda.is_available():  # Triton reads this once, and torch's compiler may import it before any test does
    os.environ["TRITON_INTERPRET"] = "1"


def _serve(rank, store, connection):
    torch.set_num_threads(1)
    warnings.filterwarnings("error", "Stopped with a relative")
    timeout = datetime.timedelta(seconds=100)
    dist.init_process_group("gloo", f"file://{store}", timeout, WORLD, rank)
    # The last ranks, so that a rank's number in the group is not its number in the world.
    groups = {size: dist.new_group(list(range(WORLD - size, WORLD)), timeout) for size in range(1, WORLD + 1)}
    while (task := connection.recv()) is not None:
        size, function, arguments = task
        try:
            connection.send((True, function(groups[size], *arguments)))
        except Exception:
            connection.send((False, traceback.format_exc()))


class Ranks:
    def __init__(self, folders):
        self.folders, self.processes = folders, []

    def start(self):
        context, store = multiprocessing.get_context("spawn"), self.folders.mktemp("group") / "store"
        self.pipes = [context.Pipe() for _ in range(WORLD)]
        self.processes = [context.Process(target=_serve, args=(r, store, self.pipes[r][1])) for r in range(WORLD)]
        for process in self.processes:
            process.start()

    def stop(self):
        for process in self.processes:
            process.kill()
            process.join()
        self.processes = []

    def __call__(self, size, function, *arguments):
        """`function(group, *arguments)` on `size` ranks; the list of what they return."""
        if not self.processes:
            self.start()
        ends, replies = [pipe[0] for pipe in self.pipes[WORLD - size :]], {}
        for end in ends:
            end.send((size, function, arguments))
        while len(replies) < size:
            ready = multiprocessing.connection.wait([end for end in ends if end not in replies], 200)
            fine, value = ready[0].recv() if ready else (False, "the ranks hung")
            if not fine:
                self.stop()
                pytest.fail(value, pytrace=False)
            replies[ready[0]] = value
        return [replies[end] for end in ends]


@pytest.fixture(scope="session")
def ranks(tmp_path_factory):
    pool = Ranks(tmp_path_factory)
    yield pool
    pool.stop()


@pytest.fixture(scope="session")
def real_data():
    """Loads a LIBSVM data set from the folder in TORCH_CA_DATA with scikit-learn's reader, or skips."""
    from sklearn.datasets import load_svmlight_file

    def load(name):
        folder = os.environ.get("TORCH_CA_DATA")
        if not folder or not Path(folder, name).exists():
            pytest.skip(f"set TORCH_CA_DATA to a folder that holds {name}")
        X, y = load_svmlight_file(str(Path(folder, name)))
        X.indices, X.indptr = X.indices.astype("int32"), X.indptr.astype("int32")
        return X, y

    return load


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "ranks" in item.fixturenames:  # all on one worker, which starts the group once
            item.add_marker(pytest.mark.xdist_group("ranks"))
