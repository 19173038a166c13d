"""NCCL and the owners' exchange, on one GPU by a group of one rank; and a recipe on two GPUs, if there are two."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist
from sklearn.base import clone, is_classifier
from support import ROOT

import torch_ca as ca
from torch_ca._comm import Communicator

from .bench import Bench, Cases, Skipped, agreed, targets, words


@contextmanager
def group_of_one(bench: Bench) -> Iterator[None]:
    dist.init_process_group("nccl" if bench.is_real else "gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        with bench.active():
            yield
    finally:
        dist.destroy_process_group()


def collectives(bench: Bench) -> str:
    """Each kind, from the device and from the host. With one rank, each must give back what it was given."""
    with group_of_one(bench):
        comm = Communicator.of()
        comm.use_device(bench.device)
        comm.uniform = False  # as among several GPUs
        for device in (bench.device, torch.device("cpu")):
            given = torch.arange(5.0, dtype=torch.float64).to(device)
            with comm.agreeing([given], [0.5]) as numbers:
                replies = [*comm.sum(given, meanwhile=lambda: None), given]
            replies += [*comm.gather(given), *comm.exchange([given])]
            assert numbers == [0.5] and all(reply.tolist() == [0, 1, 2, 3, 4] for reply in replies)
            assert all(reply.device == device for reply in replies)
        assert comm.notes({"long": "x" * 2000}) == [{"long": "x" * 2000}]
        return f"{comm.collectives} collectives in {comm.wait_seconds:.2g} s"


def sharded(bench: Bench, model: Any, has_owners: bool) -> str:
    """A single rank needs no owners for its features, so they are forced on it."""
    X = words(bench.size(3000, 50), bench.size(4000, 40), bench.size(60, 5))
    y = targets(X) > 0 if is_classifier(model) else targets(X)
    expected = clone(model).set_params(solver="auto").fit(X, y).result_
    with (
        group_of_one(bench),
        mock.patch("torch_ca._matrix.touched.is_wide", return_value=has_owners),
        mock.patch("torch_ca._problems.objective.is_wide", return_value=has_owners),
        mock.patch.object(dist, "all_to_all_single", wraps=dist.all_to_all_single) as exchange,
    ):
        found = clone(model).set_params(tol=1e-3).fit(ca.shard(bench.put(X)), y).result_
    assert found.collectives > 2 and (exchange.called or not has_owners)
    return f"{agreed(found, expected)}; {found.collectives} collectives"


def two_gpus(bench: Bench) -> None:
    if not bench.is_real or torch.cuda.device_count() < 2:
        raise Skipped("It needs two GPUs.")
    launcher = sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    command = [*launcher, str(ROOT / "recipes/ca_lasso.py"), "--device", "cuda"]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": paths})
    assert done.returncode == 0, done.stderr[-3000:]


def cases(bench: Bench) -> Cases:
    yield "each kind of collective", partial(collectives, bench)
    whole = [ca.Ridge(solver="cg"), ca.Lasso(1e-3), ca.Lasso(1e-3, solver="s-step"), ca.LinearSVC(loss="hinge")]
    for model in bench.some([*whole, ca.LogisticRegression(), ca.SVC()], 6):
        yield f"{model} on a shard", partial(sharded, bench, model, False)
    for solver in bench.some(["quasi-newton", "cg", "syscd"], 3):
        yield f"the owners' exchange in {solver}", partial(sharded, bench, ca.LogisticRegression(solver=solver), True)
    yield "ca_lasso.py on two GPUs", partial(two_gpus, bench)
