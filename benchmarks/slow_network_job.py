"""Under torchrun, on any network: the choice of s, the cost model, and the methods that PyTorch users write today."""

import math
import time
import warnings
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from adabatch_speed import batch_sizes
from common import alpha_max, header, load, my_shard, row, run_parts, timed
from s_step import step_seconds

import torch_ca
from torch_ca._comm import Communicator, launched
from torch_ca._comm.calibration import calibrate
from torch_ca._comm.cost import Workload
from torch_ca._matrix import as_matrix
from torch_ca.solvers import SStep

PATIENCE = 6.0  # seconds, after which a baseline is stopped and its time given as a lower bound


def summed(*parts: Any) -> torch.Tensor:
    message = torch.cat([torch.as_tensor(part, dtype=torch.float64).flatten() for part in parts])
    dist.all_reduce(message)
    return message


def choice_of_s(flags: Any) -> None:
    header(
        "Lasso",
        "s=1 step (µs)",
        "best fixed s",
        "its step (µs)",
        "vs s=1",
        "auto's s",
        "auto / best",
        "overlap on / off",
        "model / measured",
    )
    machine, ranks = calibrate(Communicator.of(), torch.device("cpu")), dist.get_world_size()
    for name, sizes in (("a9a", (1, 64, 4096, 16384, 32768)), ("20news", (1, 32, 64, 128, 256, 512))):
        X, y = load(flags.data, name)
        model, data = torch_ca.Lasso(alpha_max(X, y) / 20), my_shard(X, y)
        work = Workload(X.shape[1], X.shape[0], X.nnz, True)

        def step(s: int, overlap: bool = False, model: Any = model, data: Any = data, work: Workload = work) -> float:
            rounds = max(6, int(0.3 / (s * work.step_seconds(s, ranks, machine))))
            return float(summed(step_seconds(model, data, SStep(s, overlap=overlap), rounds))) / ranks

        step(8)
        times = {s: step(s) for s in sizes}
        best = min(times, key=times.__getitem__)
        chosen = model.set_params(solver=SStep(), max_iter=60).fit(*data).result_.details
        ratios = [work.step_seconds(s, ranks, machine) / seconds for s, seconds in times.items()]
        auto, overlapped = step(chosen["s"], chosen["overlap"]), step(best, True)
        cells = (
            best,
            1e6 * times[best],
            round(times[1] / times[best]),
            chosen["s"],
            auto / times[best],
            overlapped / times[best],
        )
        row(name, round(1e6 * times[1]), *cells, f"{min(ratios):.2f} to {max(ratios):.2f}")


def proximal_descent(X: Any, y: Any, alpha: float, samples: int, tol: float) -> str:
    """FISTA with adaptive restarts, on this package's own products: one all-reduce gives the gradient and the gap.

    Its step size is found beforehand, off the clock.
    """
    matrix, y, threshold = as_matrix(X), torch.from_numpy(y), alpha * samples
    vector, zero = torch.ones(X.shape[1], dtype=torch.float64), float(summed(y @ y)) / 2
    for _ in range(8):
        vector = summed(matrix.correlate(matrix.times(vector / vector.norm())))
    step, w, ahead, momentum, start = (
        1 / (1.02 * float(vector.norm())),
        0 * vector,
        0 * vector,
        1.0,
        time.perf_counter(),
    )
    while True:
        residual = matrix.times(ahead) - y
        message = summed(
            matrix.correlate(residual), residual @ residual, residual @ y, time.perf_counter() - start > PATIENCE
        )
        gradient, (energy, along, late) = message[:-3], message[-3:].tolist()
        scale = min(1.0, threshold / float(gradient.abs().max()))
        gap = energy / 2 + threshold * float(ahead.abs().sum()) + scale**2 * energy / 2 + scale * along
        if gap <= tol * zero or late:
            return f"{'> ' * (gap > tol * zero)}{time.perf_counter() - start:.3g}"
        before, w = w, torch.nn.functional.softshrink(ahead - step * gradient, step * threshold)
        momentum = 1.0 if (ahead - w) @ (w - before) > 0 else momentum
        previous, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        ahead = w + (previous - 1) / momentum * (w - before)


def lbfgs(X: Any, y: Any, samples: int, tol: float) -> str:
    """torch's L-BFGS at C=1, stopped on the same gap, which here is half the gradient's squared norm."""
    matrix, y, w = as_matrix(X), torch.from_numpy(y), torch.zeros(X.shape[1], dtype=torch.float64)
    start = time.perf_counter()

    def closure() -> torch.Tensor:
        margins = y * matrix.times(w)
        loss = torch.nn.functional.softplus(-margins).sum()
        message = summed(matrix.correlate(-y * torch.sigmoid(-margins)), loss, time.perf_counter() - start > PATIENCE)
        w.grad = message[:-2] + w
        if (reached := bool(w.grad @ w.grad / 2 <= tol * samples * math.log(2))) or message[-1]:
            raise StopIteration(f"{'> ' * (not reached)}{time.perf_counter() - start:.3g}")
        return message[-2] + w @ w / 2

    try:
        torch.optim.LBFGS([w], max_iter=10**6, history_size=10, tolerance_change=0, line_search_fn="strong_wolfe").step(
            closure
        )
    except StopIteration as stop:
        return str(stop)
    return "stalled"


def baselines(flags: Any) -> None:
    header("to a gap of 1e-6", "default (s)", "collectives", "baseline", "its time (s)")
    for name, divisor in (("a9a", 1000), ("20news", 20)):
        X, y = load(flags.data, name)
        (shard, mine), alpha = my_shard(X, y), alpha_max(X, y) / divisor
        options: dict[str, Any] = {"fit_intercept": False, "tol": 1e-6, "random_state": 0}

        def ours(model: Any, shard: Any = shard, mine: np.ndarray = mine) -> tuple[float, int]:
            model.set_params(max_iter=1).fit(shard, mine).set_params(max_iter=None)
            return timed(lambda: model.fit(shard, mine))[0], model.result_.collectives

        row(
            f"Lasso, {name}",
            *ours(torch_ca.Lasso(alpha, **options)),
            "proximal descent",
            proximal_descent(shard.local, mine, alpha, len(y), 1e-6),
        )
        row(
            f"ridge, {name}",
            *ours(torch_ca.Ridge(**options)),
            "conjugate gradients",
            ours(torch_ca.Ridge(solver="cg", dual=False, **options))[0],
        )
        row(
            f"logistic, {name}",
            *ours(torch_ca.LogisticRegression(**options)),
            "L-BFGS",
            lbfgs(shard.local, mine, len(y), 1e-6),
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with launched():
        run_parts(
            __doc__,
            {
                "s": choice_of_s,
                "baselines": baselines,
                "adabatch": lambda _: batch_sizes(2048, [128, 2048], "resnet20"),
            },
        )
