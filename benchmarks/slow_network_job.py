"""Under torchrun, on any network: the choice of s, the methods that PyTorch users write today, and AdaBatch."""

import math
import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from adabatch_training import train_cnn
from common import header, my_shard, row, run_parts, timed
from data import alpha_max, load
from s_step import step_seconds

import torch_ca
from torch_ca._matrix import as_matrix
from torch_ca.solvers import SStep

PATIENCE = 10.0  # seconds, after which a baseline is stopped and its time given as a lower bound
REPEATS = 3
TITLE = os.getenv("LINK_TITLE", "job")  # heads each table's first column
_KERNEL_SAMPLES = 2000
_EPOCHS = 5  # of the small CNN: one for each batch size
_IMAGES = 20_000
LINK_SAVERS = {  # torch's own, by the recipes' flags
    "nothing": (),
    "fp16 gradients": ("--compress", "fp16"),
    "PowerSGD of rank 2": ("--compress", "powersgd"),
    "post-local SGD, every 8 steps": ("--local-steps", "8"),
}


def summed(*parts: Any) -> torch.Tensor:
    message = torch.cat([torch.as_tensor(part, dtype=torch.float64).flatten() for part in parts])
    dist.all_reduce(message)
    return message


def medians(measures: dict[Any, Callable[[], float]]) -> dict[Any, float]:
    """The measures take turns, so that a slow spell of the machine falls on all. Every rank gets the same figures."""
    turns = [[measure() for measure in measures.values()] for _ in range(REPEATS)]
    times = summed(turns).view(REPEATS, -1).median(0).values / dist.get_world_size()
    return dict(zip(measures, times.tolist(), strict=True))


def choice_of_s(flags: Any) -> None:
    X, y = load(flags.data, "20news")
    model = torch_ca.Lasso(alpha_max(X, y) / 20)
    data = my_shard(X, y)
    step_seconds(model, data, SStep(8), 2)
    solvers = {SStep(1): 50, **{SStep(s): 2**15 // s for s in (512, 2048)}, SStep(): 60}
    single, *fixed, auto = medians({k: partial(step_seconds, model, data, k, n) for k, n in solvers.items()}).values()
    header(TITLE, "s=1 (µs)", "the better of s=512 and 2,048 (µs)", 's="auto" (µs)')
    row("a step of the s-step Lasso, 20news", 1e6 * single, 1e6 * min(fixed), 1e6 * auto)


def kernel_steps(flags: Any) -> None:
    """The thesis's comparison for its two kernel methods, in its layout, which splits the features, and in ours."""
    X, y = (part[:_KERNEL_SAMPLES] for part in load(flags.data, "a9a"))
    header(TITLE, "a step at s=1 (µs)", "a large s", "a step at that s (µs)", "times as fast")
    for model in (torch_ca.KernelRidge(kernel="rbf", gamma=0.05), torch_ca.SVC(gamma=0.05)):
        for by, split in (("columns", "features"), ("rows", "samples")):
            data = my_shard(X, y, by)
            step_seconds(model, data, SStep(8), 1)
            large = 64 if by == "columns" else 1024
            solvers = {SStep(1): 8, SStep(large): 2}
            single, many = medians({k: partial(step_seconds, model, data, k, n) for k, n in solvers.items()}).values()
            row(f"{type(model).__name__}, with the {split} split", 1e6 * single, large, 1e6 * many, single / many)


def proximal_descent(X: Any, y: Any, alpha: float, samples: int, tol: float = 1e-6) -> str:
    """FISTA with adaptive restarts, on this package's own products: one all-reduce gives the gradient and the gap.

    Its step size is found beforehand, off the clock.
    """
    matrix = as_matrix(X)
    y = torch.from_numpy(y)
    threshold = alpha * samples
    vector = torch.ones(X.shape[1], dtype=torch.float64)
    zero = float(summed(y @ y)) / 2
    for _ in range(8):
        vector = summed(matrix.correlate(matrix.times(vector / vector.norm())))
    step = 1 / (1.02 * float(vector.norm()))
    w = 0 * vector
    ahead = 0 * vector
    momentum = 1.0
    start = time.perf_counter()
    while True:
        residual = matrix.times(ahead) - y
        overdue = time.perf_counter() - start > PATIENCE
        message = summed(matrix.correlate(residual), residual @ residual, residual @ y, overdue)
        gradient = message[:-3]
        energy, along, late = message[-3:].tolist()
        scale = min(1.0, threshold / float(gradient.abs().max()))
        gap = energy / 2 + threshold * float(ahead.abs().sum()) + scale**2 * energy / 2 + scale * along
        if gap <= tol * zero or late:
            return f"{'over ' * (gap > tol * zero)}{time.perf_counter() - start:.3g}"
        before = w
        w = torch.nn.functional.softshrink(ahead - step * gradient, step * threshold)
        momentum = 1.0 if (ahead - w) @ (w - before) > 0 else momentum
        previous = momentum
        momentum = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        ahead = w + (previous - 1) / momentum * (w - before)


def lbfgs(X: Any, y: Any, samples: int, tol: float = 1e-6) -> str:
    """torch's L-BFGS at C=1, stopped on the same gap, which here is half the gradient's squared norm."""
    matrix = as_matrix(X)
    y = torch.from_numpy(y)
    w = torch.zeros(X.shape[1], dtype=torch.float64)
    start = time.perf_counter()

    def closure() -> torch.Tensor:
        margins = y * matrix.times(w)
        loss = torch.nn.functional.softplus(-margins).sum()
        message = summed(matrix.correlate(-y * torch.sigmoid(-margins)), loss, time.perf_counter() - start > PATIENCE)
        w.grad = message[:-2] + w
        if (reached := bool(w.grad @ w.grad / 2 <= tol * samples * math.log(2))) or message[-1]:
            raise StopIteration(f"{'over ' * (not reached)}{time.perf_counter() - start:.3g}")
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
    header(TITLE, "torch_ca (s)", "its collectives", "the rival", "its time (s)")
    options: dict[str, Any] = {"fit_intercept": False, "tol": 1e-6}
    for name, divisor in (("a9a", 1000), ("20news", 20), ("imdb", 0)):
        X, y = load(flags.data, name)
        data = my_shard(X, y)
        alpha = alpha_max(X, y) / max(1, divisor)
        local = data[0].local, data[1]
        contests: list[tuple[Any, str, Callable[[], Any]]] = [
            (torch_ca.LogisticRegression(**options), "L-BFGS", partial(lbfgs, *local, len(y))),
            (torch_ca.Lasso(alpha, **options), "proximal descent", partial(proximal_descent, *local, alpha, len(y))),
        ]
        for model, title, baseline in contests[: 1 + bool(divisor)]:
            ours = fit_seconds(model, data)
            row(f"{type(model).__name__}, {name}", ours, model.result_.collectives, title, baseline())


def _figures(goal: float, log: list[dict[str, Any]]) -> tuple[str, str, str]:
    epochs = next((entry["epoch"] for entry in log if entry["test_error"] <= goal), None)
    seconds = [entry["seconds"] for entry in log]
    reached = "never" if epochs is None else f"{sum(seconds[:epochs]):.0f}"
    return reached, f"{sum(seconds):.0f}", f"{log[-1]['test_error']:.1f}"


def adabatch(_: Any) -> None:
    """Until the first epoch whose test error is within half a point of the plain small batch's last."""
    header(TITLE, "batch", "seconds to the goal", "seconds in all", "final error (%)")
    goal = None
    for name, link_flags in LINK_SAVERS.items():
        batches = ("growing batch", "small fixed batch")
        growing, fixed = (train_cnn((batch, 0), *link_flags, epochs=_EPOCHS, samples=_IMAGES) for batch in batches)
        goal = goal or fixed[-1]["test_error"] + 0.5
        row(f"with {name}", "growing", *_figures(goal, growing))
        row("", "fixed", *_figures(goal, fixed))


if __name__ == "__main__":
    with torch_ca.join_group("cpu"):
        run_parts(__doc__, {"s": choice_of_s, "kernels": kernel_steps, "baselines": baselines, "adabatch": adabatch})
