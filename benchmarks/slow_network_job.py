"""Under torchrun, on any network: the choice of s, the cost model, and the methods that PyTorch users write today."""

import math
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch
import torch.distributed as dist
from adabatch_speed import batch_sizes
from common import alpha_max, header, load, my_shard, row, run_parts, timed
from s_step import step_seconds

import torch_ca
from torch_ca._comm import Communicator, join_group
from torch_ca._comm.calibration import calibrate
from torch_ca._comm.cost import Workload
from torch_ca._matrix import as_matrix
from torch_ca.solvers import SStep
from torch_ca.solvers._sstep.rounds import SStepRun
from torch_ca.solvers._sstep.tuning import Tuner

PATIENCE = 90.0  # seconds, after which a baseline is stopped and its time given as a lower bound
SIZES = {"a9a": (1, 16, 256, 4096, 16384, 32768), "20news": (1, 16, 64, 256, 512, 1024, 2048, 4096)}
REPEATS = 3


def summed(*parts: Any) -> torch.Tensor:
    message = torch.cat([torch.as_tensor(part, dtype=torch.float64).flatten() for part in parts])
    dist.all_reduce(message)
    return message


def medians(measures: dict[Any, Callable[[], float]]) -> dict[Any, float]:
    """The measures take turns, so that a slow spell of the machine falls on all. Every rank gets the same figures."""
    turns = [[measure() for measure in measures.values()] for _ in range(REPEATS)]
    times = summed(turns).view(REPEATS, -1).median(0).values / dist.get_world_size()
    return dict(zip(measures, times.tolist(), strict=True))


def round_seconds(model: Any, data: Any, solver: SStep, rounds: int) -> float:
    """The mean time of a round, without the gap checks, which the cost model does not count."""
    with mock.patch.object(SStepRun, "due", lambda _: False), mock.patch.object(Tuner, "observe") as observe:
        step_seconds(model, data, solver, rounds + 1)
    return statistics.mean(call.args[0] for call in observe.call_args_list[1:])


def same_steps(model: Any, data: Any, s: int, steps: int) -> tuple[float, float]:
    """How many times faster `s` takes the same steps as s=1, and how far apart the two answers are."""
    single, expected = step_seconds(model, data, SStep(1), steps), model.coef_
    large = medians({s: partial(step_seconds, model, data, SStep(s), steps // s)})[s]
    return single / large, float(np.abs(model.coef_ - expected).max())


def choice_of_s(flags: Any) -> None:
    machine, ranks = calibrate(Communicator.of(), torch.device("cpu")), dist.get_world_size()
    for name, sizes in SIZES.items():
        X, y = load(flags.data, name)
        model, data = torch_ca.Lasso(alpha_max(X, y) / 20), my_shard(X, y)
        work = Workload(X.shape[1], X.shape[0], X.nnz, True)
        modelled = {s: s * work.step_seconds(s, ranks, machine) for s in sizes}
        step_seconds(model, data, SStep(sizes[-1]), 2)
        rounds = medians({s: partial(round_seconds, model, data, SStep(s), 3 + int(0.2 / modelled[s])) for s in sizes})
        header(f"Lasso, {name}: s", "a round (ms)", "modelled (ms)", "modelled / measured", "a step (µs)")
        for s in sizes:
            row(s, 1e3 * rounds[s], 1e3 * modelled[s], modelled[s] / rounds[s], 1e6 * rounds[s] / s)

        # Whole fits of about 3 seconds, with their gap checks, and for "auto" with its trials.
        first, second = sorted(sizes, key=lambda s: rounds[s] / s)[:2]
        solvers = {SStep(s): s for s in (first, second)} | {SStep(first, overlap=True): first, SStep(): first}
        fits = medians({key: partial(step_seconds, model, data, key, int(3 / rounds[s])) for key, s in solvers.items()})
        chosen, best = model.result_.details, min(first, second, key=lambda s: fits[SStep(s)])
        steps = min(8192, 2 ** int(math.log2(30 / rounds[1])))
        gain, distance = same_steps(model, data, min(best, steps), steps)
        header(f"Lasso, {name}", "")
        row("best fixed s, and its step (µs)", f"{best}, {1e6 * fits[SStep(best)]:.3g}")
        row(f"auto (last s={chosen['s']}, overlap={chosen['overlap']}) / best", fits[SStep()] / fits[SStep(best)])
        row(f"overlap on / off, at s={first}", fits[SStep(first, overlap=True)] / fits[SStep(first)])
        row(f"s=1 / s={min(best, steps)}, over the same {steps} steps", round(gain))
        row("largest difference in their coefficients", distance)


def proximal_descent(X: Any, y: Any, alpha: float, samples: int, tol: float = 1e-6) -> str:
    """FISTA with adaptive restarts, on this package's own products: one all-reduce gives the gradient and the gap.

    Its step size is found beforehand, off the clock.
    """
    matrix, y, threshold = as_matrix(X), torch.from_numpy(y), alpha * samples
    vector, zero = torch.ones(X.shape[1], dtype=torch.float64), float(summed(y @ y)) / 2
    for _ in range(8):
        vector = summed(matrix.correlate(matrix.times(vector / vector.norm())))
    step, w, ahead = 1 / (1.02 * float(vector.norm())), 0 * vector, 0 * vector
    momentum, start = 1.0, time.perf_counter()
    while True:
        residual, overdue = matrix.times(ahead) - y, time.perf_counter() - start > PATIENCE
        message = summed(matrix.correlate(residual), residual @ residual, residual @ y, overdue)
        gradient, (energy, along, late) = message[:-3], message[-3:].tolist()
        scale = min(1.0, threshold / float(gradient.abs().max()))
        gap = energy / 2 + threshold * float(ahead.abs().sum()) + scale**2 * energy / 2 + scale * along
        if gap <= tol * zero or late:
            return f"{'> ' * (gap > tol * zero)}{time.perf_counter() - start:.3g}"
        before, w = w, torch.nn.functional.softshrink(ahead - step * gradient, step * threshold)
        momentum = 1.0 if (ahead - w) @ (w - before) > 0 else momentum
        previous, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        ahead = w + (previous - 1) / momentum * (w - before)


def lbfgs(X: Any, y: Any, samples: int, tol: float = 1e-6) -> str:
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

    optimizer = torch.optim.LBFGS(
        [w], max_iter=10**6, history_size=10, tolerance_change=0, line_search_fn="strong_wolfe"
    )
    try:
        optimizer.step(closure)
    except StopIteration as stop:
        return str(stop)
    return "stalled"


def fit_seconds(model: Any, data: Any) -> float:
    model.fit(*data)  # to compile, and to check that the time is that of a certified answer
    assert model.result_.converged
    return medians({model: lambda: timed(lambda: model.fit(*data))[0]})[model]


def baselines(flags: Any) -> None:
    header("to a gap of 1e-6", "default (s)", "collectives", "baseline", "its time (s)")
    options: dict[str, Any] = {"fit_intercept": False, "tol": 1e-6, "random_state": 0}
    for name, divisor in (("a9a", 1000), ("20news", 20)):
        X, y = load(flags.data, name)
        data, alpha = my_shard(X, y), alpha_max(X, y) / divisor
        local, cg = (data[0].local, data[1]), torch_ca.Ridge(solver="cg", dual=False, **options)
        contests: list[tuple[Any, str, Callable[[], Any]]] = [
            (torch_ca.Lasso(alpha, **options), "proximal descent", partial(proximal_descent, *local, alpha, len(y))),
            (torch_ca.Ridge(**options), "conjugate gradients", partial(fit_seconds, cg, data)),
            (torch_ca.LogisticRegression(**options), "L-BFGS", partial(lbfgs, *local, len(y))),
        ]
        for model, title, baseline in contests:
            seconds = fit_seconds(model, data)
            row(f"{type(model).__name__}, {name}", seconds, model.result_.collectives, title, baseline())


def adabatch(flags: Any) -> None:
    batch_sizes(2048, [128, 2048], "resnet20")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with join_group():
        run_parts(__doc__, {"s": choice_of_s, "baselines": baselines, "adabatch": adabatch})
