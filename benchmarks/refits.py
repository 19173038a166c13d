"""A layer that `optim.Auto` fits to a relative gap of 1e-4, beside what a careful user writes in plain torch.

A peer that iterates has no stopping rule. It is given the fewest steps that bring it within that tolerance of our
objective, which are found beforehand.
"""

import statistics
from collections.abc import Callable, Iterator
from itertools import count, islice
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from common import header, row, timed
from torch import Tensor, nn

from torch_ca import losses, optim
from torch_ca.penalties import L1, L2, GroupL2, Penalty

TOL = 1e-4
MOST_STEPS = 3000  # of a peer
Model = tuple[Tensor, Tensor]  # a weight and a bias


class Refit(NamedTuple):
    X: Tensor
    y: Tensor
    penalty: Penalty
    peer: Callable[["Refit"], Iterator[Model]]

    def optimizer(self) -> tuple[nn.Linear, optim.Auto]:
        is_head = self.y.ndim == 1
        layer = nn.Linear(self.X.shape[1], int(self.y.max()) + 1 if is_head else self.y.shape[1])
        return layer, optim.Auto(layer, self.X, self.y, self.penalty, loss=losses.Softmax() if is_head else "squared")

    def ours(self) -> optim.Auto:
        optimizer = self.optimizer()[1]
        while optimizer.relative_gap() > TOL:
            optimizer.step()
        return optimizer

    def steps_to(self, least: float) -> int:
        """Count the peer's steps. They are checked at intervals of a tenth."""
        layer, judge = self.optimizer()
        baseline = torch.tensor(len(layer.bias)).log() if self.y.ndim == 1 else self.y.var(0).sum() / 2
        due = 1
        for steps, (weight, bias) in enumerate(islice(self.peer(self), MOST_STEPS), 1):
            if steps >= due:
                layer.load_state_dict({"weight": weight, "bias": bias})
                if judge.objective() <= least + TOL * baseline:
                    return steps
                due = steps + 1 + steps // 10
        raise RuntimeError("The peer did not reach our objective.")


def by_cholesky(job: Refit) -> Iterator[Model]:
    mean = job.X.mean(0)
    Z, Y = (job.X - mean).double(), job.y.double()
    ridge = job.penalty.alpha * len(Z) * torch.eye(min(Z.shape))
    if len(Z) >= Z.shape[1]:
        weight = torch.cholesky_solve(Z.T @ Y, torch.linalg.cholesky(Z.T @ Z + ridge)).T.float()
    else:
        weight = (torch.cholesky_solve(Y - Y.mean(0), torch.linalg.cholesky(Z @ Z.T + ridge)).T @ Z).float()
    yield weight, job.y.mean(0) - weight @ mean


def by_fista(job: Refit) -> Iterator[Model]:
    """Accelerated proximal gradient steps on the Gram matrix, in float32."""
    mean, level = job.X.mean(0), job.y.mean(0)
    Z = job.X - mean
    gram, correlations = Z.T @ Z / len(Z), job.y.T @ Z / len(Z)
    probe = torch.ones(len(gram))
    for _ in range(20):
        probe = gram @ F.normalize(probe, dim=0)
    step = 0.95 / float(probe.norm())
    threshold = step * float(job.penalty.alpha)
    weight = ahead = torch.zeros_like(correlations)
    for k in count():
        last, weight = weight, ahead - step * (ahead @ gram - correlations)
        if isinstance(job.penalty, GroupL2):
            groups = weight.view(len(weight), -1, job.penalty.groups)
            groups *= (1 - threshold / groups.square().sum((0, 2), keepdim=True).sqrt()).clamp(min=0)
        else:
            weight = F.softshrink(weight, threshold)
        ahead = weight + k / (k + 3) * (weight - last)
        yield weight, level - weight @ mean


def by_lbfgs(job: Refit) -> Iterator[Model]:
    """torch's own, on centred features, five iterations at a time."""
    mean = job.X.mean(0)
    Z = job.X - mean
    layer = nn.Linear(Z.shape[1], int(job.y.max()) + 1)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    lbfgs = torch.optim.LBFGS(layer.parameters(), max_iter=5, history_size=10, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        lbfgs.zero_grad()
        value = F.cross_entropy(layer(Z), job.y) + job.penalty.alpha / 2 * layer.weight.square().sum()
        value.backward()
        return value

    while True:
        lbfgs.step(closure)
        yield layer.weight.detach(), (layer.bias - layer.weight @ mean).detach()


def independent(rows: int, width: int, outputs: int) -> Model:
    return torch.randn(rows, width).relu(), torch.randn(rows, outputs)


def correlated(rows: int, width: int, outputs: int) -> Model:
    """Activations with a falling spectrum, and the noisy output of a layer that mostly uses half of them."""
    latent = torch.randn(rows, width) / torch.arange(1, width + 1).sqrt()
    X = (latent @ torch.randn(width, width) / 2).relu()
    weight = torch.randn(width, outputs) / width**0.5 * torch.linspace(1, 0, width)[:, None].square()
    return X, X @ weight + torch.randn(rows, outputs) / 10


def labelled(rows: int, width: int, classes: int) -> Model:
    X, scores = correlated(rows, width, classes)
    return X, (scores - scores.mean(0)).argmax(1)


JOBS: dict[str, Callable[[], Refit]] = {
    "ridge, 4,096 × 512 → 512": lambda: Refit(*independent(4096, 512, 512), L2(0.01), by_cholesky),
    "ridge, 50,000 × 256 → 64": lambda: Refit(*correlated(50_000, 256, 64), L2(0.01), by_cholesky),
    "ridge, 512 × 4,096 → 256": lambda: Refit(*independent(512, 4096, 256), L2(0.01), by_cholesky),
    "ridge, 1,000 × 64 → 64": lambda: Refit(*correlated(1000, 64, 64), L2(0.01), by_cholesky),
    "no penalty, 4,096 × 512 → 512": lambda: Refit(*correlated(4096, 512, 512), L2(0.0), by_cholesky),
    "softmax, 8,192 × 256 → 20": lambda: Refit(*labelled(8192, 256, 20), L2(1e-3), by_lbfgs),
    "L1, 4,096 × 512 → 256": lambda: Refit(*correlated(4096, 512, 256), L1(0.005), by_fista),
    "groups of 9, 8,192 × 576 → 64": lambda: Refit(
        *correlated(8192, 576, 64), GroupL2(0.1, 9, across_outputs=True), by_fista
    ),
}


def refitted_layers(flags: Any) -> None:
    header("layer: rows × features → outputs", "Auto (ms)", "plain torch (ms)", "its method", "times as fast")
    for name, make in JOBS.items():
        if flags.match not in name:
            continue
        torch.manual_seed(0)
        job = make()
        steps = job.steps_to(job.ours().objective())

        def peer(job: Refit = job, steps: int = steps) -> Model:
            return next(islice(job.peer(job), steps - 1, None))

        runs = [(timed(job.ours)[0], timed(peer)[0]) for _ in range(3)]
        ours, theirs = (1e3 * statistics.median(times) for times in zip(*runs, strict=True))
        method = f"FISTA, {steps} steps" if job.peer is by_fista else f"L-BFGS, {5 * steps} steps"
        row(name, ours, theirs, "Cholesky" if job.peer is by_cholesky else method, theirs / ours)
