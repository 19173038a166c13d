"""Narrow types, `solve` and its gradients, DuHL between host and device, a checkpoint, standard errors, and memory."""

import tempfile
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.base import clone

import torch_ca as ca
from torch_ca.losses import Logistic, Softmax, Squared
from torch_ca.penalties import L1, L2
from torch_ca.solvers import DuHL, SStep

from .bench import Behind, Bench, Cases, Skipped, agreed, dense, targets, words


def narrow(bench: Bench, dtype: torch.dtype) -> str:
    """The CPU is given the same values in float64."""
    X = torch.from_numpy(dense(bench.size(20_000, 60), bench.size(150, 6)))
    if dtype == torch.bool:
        X = X > 0
    elif not dtype.is_floating_point:
        X = (20 * X).abs().clamp(max=127)
    X = X.to(dtype)
    wide = X.double().numpy()
    y = targets(wide)
    fits = (ca.Ridge(), y), (ca.LogisticRegression(C=0.01), y > 0)
    return "; ".join(bench.compared(model, X, own, clone(model).fit(wide, own).result_) for model, own in fits)


def gradients(bench: Bench, loss: Any, penalty: Any, tasks: tuple[int, ...]) -> None:
    """Compare `solve`'s answer, and its gradients by the features and the strength, with the CPU's."""
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(*tasks, bench.size(200, 20), bench.size(30, 3), dtype=torch.float64, generator=generator)
    y = X[..., 0] + torch.randn(X.shape[:-1], dtype=torch.float64, generator=generator)
    if not isinstance(loss, Squared):
        y = y > 0 if isinstance(loss, Logistic) else (y > -0.5).long() + (y > 0.5)

    def results(device: torch.device) -> list[torch.Tensor]:
        inputs = [part.to(device, copy=True).requires_grad_() for part in (X, X.new_tensor(0.05))]
        weight = ca.solve(inputs[0], y.to(device), penalty(inputs[1]), loss=loss, tol=1e-10).weight
        assert weight.device == device
        return [part.detach().cpu() for part in (weight, *torch.autograd.grad(weight.square().sum(), inputs))]

    with bench.active():
        found = results(bench.device)
    torch.testing.assert_close(found, results(torch.device("cpu")), rtol=1e-3, atol=1e-4)


def staged(bench: Bench, sparse: bool, refresh: float | None) -> str:
    """The data stays on the host, and columns go up through pinned buffers on a side stream."""
    rows = bench.size(20_000, 40)
    X = words(rows, bench.size(5000, 30)) if sparse else dense(rows, bench.size(1200, 30))
    y = targets(X, used=0.05)
    model = ca.Lasso(np.abs(X.T @ y).max() / rows / 5, tol=1e-3)
    with bench.active():
        found = clone(model).set_params(solver=DuHL(0.5, bench.device, refresh=refresh)).fit(X, y).result_
    assert found.details["bytes_copied"] > 0
    return f"{agreed(found, model.fit(X, y).result_)}; {found.details['bytes_copied'] / 1e6:.0f} MB copied"


def resumed(bench: Bench) -> str:
    X = dense(bench.size(2000, 40), bench.size(200, 12), common=1.0)
    y = targets(X)
    rounds: list[int] = []

    def interrupt(row: Any) -> None:
        rounds.append(row["round"])
        if len(rounds) == 3:
            raise InterruptedError

    with tempfile.TemporaryDirectory() as folder, bench.active():
        checkpoint = ca.Checkpoint(Path(folder, "fit"), every=0)
        model = ca.Lasso(0.02, solver=SStep(64), checkpoint=checkpoint, callback=interrupt, random_state=0)
        try:
            model.fit(bench.put(X), y)
        except InterruptedError:
            model.fit(bench.put(X), y)
    assert len(rounds) > 3 and rounds[3] > 0, f"It did not resume, but took the rounds {rounds[:5]}."
    return f"{agreed(model.result_, ca.Lasso(0.02).fit(X, y).result_)}, from round {rounds[3]}"


def standard_errors(bench: Bench) -> None:
    if not find_spec("pandas"):
        raise Skipped("coef_table needs pandas.")
    X = dense(bench.size(20_000, 60), bench.size(30, 3))
    y = targets(X) > 0
    model = ca.LogisticRegression(C=1e4).fit(X, y)
    clusters = np.arange(len(y)) % 20
    with bench.active():
        found = ca.coef_table(model, bench.put(X), y, groups=clusters)
    expected = ca.coef_table(model, X, y, groups=clusters)
    np.testing.assert_allclose(found[["coef", "std_err"]], expected[["coef", "std_err"]], rtol=1e-4, atol=1e-6)


def sparse_peak(bench: Bench, model: Any, features: int) -> str:
    """The goal is at most three times the data, with the caller's own tensor counted."""
    X = words(bench.size(200_000, 100), bench.size(features, 3000), bench.size(100, 10))
    with bench.active() as counts:
        before = torch.cuda.memory_allocated() if bench.is_real else 0
        there = bench.put(X)
        if bench.is_real:
            torch.cuda.reset_peak_memory_stats()
        found = model.fit(there, targets(X) > 0).result_
        ratio = (torch.cuda.max_memory_allocated() - before if bench.is_real else counts.peak) / (8 * X.nnz)
    assert found.converged
    line = f"{found.solver}; {ratio:.1f} times the data"
    if ratio > 3 and bench.is_real:
        raise Behind(line)
    return line


def cases(bench: Bench) -> Cases:
    for dtype in bench.some([torch.uint8, torch.float16, torch.bfloat16, torch.int8, torch.bool], 5):
        yield f"data in {dtype}", partial(narrow, bench, dtype)
    layers = [(Squared(), L2), (Softmax(), L2), (Squared(), L1), (Logistic(), L1)]
    for loss, penalty in bench.some(layers, 4):
        for title, tasks in (("one matrix", ()), ("a batch", (bench.size(50, 2),))):
            name = f"solve's gradients for {type(loss).__name__} and {penalty.__name__}, on {title}"
            yield name, partial(gradients, bench, loss, penalty, tasks)
    for sparse, refresh in bench.some([(False, 0.5), (True, 0.5), (False, None)], 3):
        name = f"DuHL from the host, {'sparse' if sparse else 'dense'}, with refresh={refresh}"
        yield name, partial(staged, bench, sparse, refresh)
    yield "a checkpoint", partial(resumed, bench)
    yield "standard errors", partial(standard_errors, bench)
    models = ca.LogisticRegression(), ca.LogisticRegression(l1_ratio=1), ca.Ridge()
    for model, features in bench.some([*product(models, (3000, 100_000, 700_000))], 9):
        yield f"the peak memory of {model} on {features:,} features", partial(sparse_peak, bench, model, features)
