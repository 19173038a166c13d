"""For a machine with a GPU: each solver on the CPU, on the GPU through tensor ops, and through Triton.

It needs no data. `--device cpu` tries the script itself without a GPU.
"""

import argparse
from functools import partial
from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp
import torch
from common import alpha_max, header, row, timed

import torch_ca
from torch_ca._cli.errors import reported
from torch_ca._comm.launch import find_device
from torch_ca._compute import using
from torch_ca._matrix import as_matrix
from torch_ca.solvers import DuHL, SStep, SySCD, WorkingSet


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--samples", type=int, default=50_000)
    parser.add_argument("--features", type=int, default=4000)
    flags = parser.parse_args()
    device, random = find_device(flags.device), np.random.default_rng(0)
    backends = ["tensor"] + ["triton"] * (device.type == "cuda" and find_spec("triton") is not None)
    header(
        "Lasso to tol=1e-4",
        "CPU (s)",
        *(f"{name} on {device} (s)" for name in backends),
        "largest difference in objective",
    )
    for density in (0.01, 1.0):
        shape = flags.samples, flags.features
        X = (
            sp.random_array(shape, density=density, format="csc", rng=random)
            if density < 1
            else random.normal(size=shape)
        )
        y = X[:, :50] @ random.normal(size=50) + 0.1 * random.normal(size=flags.samples)
        there = as_matrix(X).to(device)
        for solver in (WorkingSet(), SStep(1024), SySCD(), DuHL()):
            model = torch_ca.Lasso(alpha_max(X, y, True) / 20, solver=solver, random_state=0)
            times, objectives = [timed(partial(model.fit, X, y), 2)[0]], [model.result_.objective]
            for name in backends:  # DuHL leaves the data on the host
                staged = isinstance(solver, DuHL)
                model.solver = DuHL(device=device) if staged else solver
                with using(name if not staged or name == "tensor" else "auto"):
                    times.append(timed(partial(model.fit, X if staged else there, y), 2)[0])
                objectives.append(model.result_.objective)
            row(f"{type(solver).__name__}, density {density}", *times, float(np.ptp(objectives) / objectives[0]))
    print(torch.cuda.get_device_name(device) if device.type == "cuda" else "No GPU was used.")


if __name__ == "__main__":
    with reported():
        main()
