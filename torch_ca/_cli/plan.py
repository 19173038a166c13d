"""The command `torch-ca plan`, which models the cost of a fit on any number of ranks."""

from dataclasses import replace
from typing import Any

import torch

from .. import losses
from .._checks import integer, number
from .._comm import Communicator, join_group
from .._comm.calibration import calibrate
from .._comm.cost import PRESETS, Machine, Workload
from .._comm.link import Link, stated_link
from .._fitting.planner import ranked
from .._math.kernel_functions import Kernel
from .._matrix.kernel import value_flops
from .._tables.datasets import read_dataset
from ..plots import _done, _figure
from ..solvers._task import Task
from .flags import CLASSIFIERS
from .scoring import table_options

_GIGABIT = 1.25e8  # bytes a second, assumed where there is no link to time
_SPARSE = ("lasso", "elastic-net", "group-lasso", "quantile")
_WITH_DUAL = ("ridge", "svm", "logistic", "svr")
_LINEAR_ON_CENTRES = {"kernel-ridge": "ridge", "kernel-svm": "svm", "svr": "svr"}
_LOSSES = {
    **dict.fromkeys(("svm", "kernel-svm"), losses.Hinge()),
    "logistic": losses.Logistic(),
    "huber": losses.Huber(1.0),
    "quantile": losses.Quantile(0.5),
    "svr": losses.EpsilonInsensitive(0.0),
    **dict.fromkeys(("poisson", "gamma", "tweedie"), losses.Tweedie()),
}
_ROW = "{:22} {:>6} {:>11} {:>9} {:>11} {:>10} {:>8} {:>11}"


def methods(model: str, primal: Workload) -> dict[str, Workload]:
    """Return the s-step methods that serve `model`, by name."""
    dual = replace(primal, coordinates=primal.height, height=primal.coordinates)
    if "kernel" in model:
        return {f"split {part}": replace(dual, method=f"kernel, split {part}") for part in ("samples", "features")}
    both = {"primal, split samples": primal, "dual, split features": dual}
    return {name: work for name, work in both.items() if model == "ridge" or (work is dual) == (model in CLASSIFIERS)}


def _centres(flags: Any, samples: int) -> int:
    """Return how many centres a fit would take, or 0 if it is not on centres."""
    if flags.components is None:
        return 0
    if flags.model not in _LINEAR_ON_CENTRES:
        raise ValueError(f"--components is for a kernel model. Give --model {' or '.join(_LINEAR_ON_CENTRES)}.")
    return min(integer("--components", flags.components), samples)


def _described(flags: Any, comm: Communicator) -> tuple[Workload, float]:
    """Return the data's size, and a row's mean square about the mean.

    Without data, that mean square is 1 for each dense entry, or for each sparse row.
    """
    block_size = integer("--block-size", flags.block_size)
    if (flags.data is None) == (flags.shape is None):
        raise ValueError("Give either --data or --shape.")
    if flags.shape:
        samples, features = (integer("--shape", side) for side in flags.shape)
        density = number("--density", flags.density, positive=True, most=1)
        work = Workload(features, samples, samples * features * density, density < 1, block_size)
        return work, 1.0 if density < 1 else features
    X = read_dataset(flags.data, comm, flags.target, labels=True, options=table_options(flags)).X
    samples, entries = map(sum, zip(*comm.notes([X.shape[0], X.entries]), strict=True))
    means, squares = comm.total(X.moments()) / samples
    return Workload(X.shape[1], samples, entries, X.sparse, block_size), max(0.0, float(squares.sum() - means @ means))


def _task(flags: Any, work: Workload, spread: float, machine: Machine) -> Task:
    """Return the task that the planner would see for the model at its defaults, on ranks of one thread."""
    loss = _LOSSES.get(flags.model, losses.Squared())
    sparse = flags.model in _SPARSE
    curvature = 0.25 if flags.model in CLASSIFIERS else 1.0
    centres = _centres(flags, work.height)
    has_kernel = centres > 0 or "kernel" in flags.model
    return Task(
        samples=work.height,
        features=work.coordinates,
        entries=work.entries,
        sparse=work.sparse,
        kernel=has_kernel,
        centres=centres,
        value_flops=value_flops(Kernel("rbf"), work.coordinates, work.entries / work.height, work.sparse),
        least_squares=loss._quadratic,
        smooth=loss.smooth,
        has_dual=flags.model in _WITH_DUAL,
        duals_at_bounds=loss._duals_at_bounds(),
        quadratic_penalty=not sparse,
        sparse_penalty=sparse,
        grouped=flags.model == "group-lasso",
        condition=number("--C", flags.C, positive=True) * (1.0 if has_kernel else curvature * spread),
        link=Link(machine.alpha, machine.beta),
    )


def _report_default(flags: Any, task: Task, ranks: int) -> None:
    counts = sorted({ranks, *(2**k for k in range(max(1024, ranks).bit_length()))})
    chosen = {count: ranked(replace(task, ranks=count), may_gather=True)[0] for count in counts}
    quickest = min(counts, key=lambda count: chosen[count].cost.seconds)
    print("\nThe default solver, modelled for a typical core:")
    print(f"{'ranks':>7} {'seconds':>9} {'vs 1':>7}  method")
    for count in sorted({1, ranks, quickest}):
        seconds = chosen[count].cost.seconds
        note = " (the quickest number of ranks)" if count == quickest else ""
        print(f"{count:7,} {seconds:9.3g} {chosen[1].cost.seconds / seconds:6.1f}x  {chosen[count].label}{note}")
    if flags.plot:
        axes = _figure(5.5).subplots()
        axes.loglog(counts, [method.cost.seconds for method in chosen.values()], marker=".")
        axes.set(xlabel="ranks", ylabel="seconds (modelled)")
        _done(axes.figure, flags.plot)


def _machine(flags: Any, comm: Communicator, device: torch.device) -> Machine:
    machine = PRESETS.get(flags.machine) or calibrate(comm, device)
    stated = stated_link()
    if stated is not None and flags.machine == "here":
        machine = replace(machine, alpha=stated.latency, beta=stated.word, pair=1.0)
    if flags.latency is not None:
        machine = replace(machine, alpha=number("--latency", flags.latency), pair=1.0)
    if flags.bandwidth is not None:
        return replace(machine, beta=8 / number("--bandwidth", flags.bandwidth, positive=True))
    return (
        replace(machine, beta=8 / _GIGABIT)
        if flags.machine == "here" and comm.size == 1 and stated is None
        else machine
    )


def _report(works: dict[str, Workload], ranks: int, machine: Machine) -> None:
    rates = f"{machine.gamma:.1e} s a flop, {machine.beta:.1e} s a word, {machine.alpha:.1e} s a message"
    print(f"Modelled for {ranks:,} ranks: {rates}.")
    print(_ROW.format("method", "s", "s an epoch", "vs s=1", "arithmetic", "bandwidth", "latency", "MiB a rank"))
    epochs = {}
    for name, work in works.items():
        s = work.best_s(ranks, machine)
        cost = work.cost(s, ranks)
        step = work.step_seconds(s, ranks, machine)
        epochs[f"{name}, with s = {s}"] = epoch = step * work.coordinates / work.block_size
        gain = work.step_seconds(1, ranks, machine) / step
        fractions = [f"{seconds / (s * step):.0%}" for seconds in cost.seconds(machine).values()]
        print(_ROW.format(name, s, f"{epoch:.3g}", f"{gain:.1f}x", *fractions, f"{cost.memory / 2**17:,.1f}"))
    best = min(epochs, key=epochs.__getitem__)
    print(f"Best s-step method: {best}.")


def run(flags: Any) -> None:
    with join_group(flags.device, flags.timeout) as device:
        comm = Communicator.of()
        ranks = comm.size if flags.ranks is None else integer("--ranks", flags.ranks)
        if flags.machine == "here" and comm.size == 1 < ranks and flags.latency is None and stated_link() is None:
            raise ValueError("One process cannot time a network. Run under torchrun, or give --latency or --machine.")
        primal, spread = _described(flags, comm)
        machine = _machine(flags, comm, device)
    task = _task(flags, primal, spread, machine)
    works = methods(flags.model, primal)
    if task.centres:  # the s-step methods then see a linear model, on dense features
        features = Workload(task.centres, task.samples, task.centres * task.samples, False, primal.block_size)
        works = methods(_LINEAR_ON_CENTRES[flags.model], features)
    if comm.rank == 0:
        _report(works, ranks, machine)
        _report_default(flags, task, ranks)
