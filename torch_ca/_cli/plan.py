"""torch-ca plan"""

from dataclasses import replace
from typing import Any

import torch

from .._checks import integer, number
from .._comm import Communicator, join_group
from .._comm.calibration import calibrate
from .._comm.cost import PRESETS, Machine, Workload
from .._io.datasets import read_dataset
from .flags import CLASSIFIERS
from .scoring import table_options

_GIGABIT = 1.25e8  # bytes a second, assumed where there is no link to time
_ROW = "{:22} {:>6} {:>11} {:>9} {:>11} {:>10} {:>8} {:>11}"


def methods(model: str, primal: Workload) -> dict[str, Workload]:
    """The s-step methods that serve `model`, by name."""
    dual = replace(primal, coordinates=primal.height, height=primal.coordinates)
    if "kernel" in model:
        return {f"split {part}": replace(dual, method=f"kernel, split {part}") for part in ("samples", "features")}
    both = {"primal, split samples": primal, "dual, split features": dual}
    return {name: work for name, work in both.items() if model == "ridge" or (work is dual) == (model in CLASSIFIERS)}


def _primal(flags: Any, comm: Communicator) -> Workload:
    block_size = integer("--block-size", flags.block_size)
    if (flags.data is None) == (flags.shape is None):
        raise ValueError("Give either --data or --shape.")
    if flags.shape:
        samples, features = (integer("--shape", side) for side in flags.shape)
        density = number("--density", flags.density, positive=True, most=1)
        return Workload(features, samples, samples * features * density, density < 1, block_size)
    X = read_dataset(flags.data, comm, flags.target, True, options=table_options(flags)).X
    samples, entries = map(sum, zip(*comm.notes([X.shape[0], X.entries]), strict=True))
    return Workload(X.shape[1], samples, entries, X.sparse, block_size)


def _machine(flags: Any, comm: Communicator, device: torch.device) -> Machine:
    machine = PRESETS.get(flags.machine) or calibrate(comm, device)
    if flags.latency is not None:
        machine = replace(machine, alpha=number("--latency", flags.latency), pair=1.0)
    if flags.bandwidth is not None:
        return replace(machine, beta=8 / number("--bandwidth", flags.bandwidth, positive=True))
    return replace(machine, beta=8 / _GIGABIT) if flags.machine == "here" and comm.size == 1 else machine


def _report(works: dict[str, Workload], ranks: int, machine: Machine) -> None:
    rates = f"{machine.gamma:.1e} s a flop, {machine.beta:.1e} s a word, {machine.alpha:.1e} s a message"
    print(f"Modelled for {ranks:,} ranks: {rates}.")
    print(_ROW.format("method", "s", "s an epoch", "vs s=1", "arithmetic", "bandwidth", "latency", "MiB a rank"))
    epochs = {}
    for name, work in works.items():
        s = work.best_s(ranks, machine)
        cost, step = work.cost(s, ranks), work.step_seconds(s, ranks, machine)
        epochs[f"{name}, with s = {s}"] = epoch = step * work.coordinates / work.block_size
        gain = work.step_seconds(1, ranks, machine) / step
        shares = [f"{seconds / (s * step):.0%}" for seconds in cost.seconds(machine).values()]
        print(_ROW.format(name, s, f"{epoch:.3g}", f"{gain:.1f}x", *shares, f"{cost.memory / 2**17:,.1f}"))
    best = min(epochs, key=epochs.__getitem__)
    print(f"Best s-step method: {best}. Try --solver auto too: it needs far fewer rounds.")


def run(flags: Any) -> None:
    with join_group(flags.device, flags.timeout) as device:
        comm = Communicator.of()
        ranks = comm.size if flags.ranks is None else integer("--ranks", flags.ranks)
        if flags.machine == "here" and comm.size == 1 < ranks and flags.latency is None:
            raise ValueError("One process cannot time a network. Run under torchrun, or give --latency or --machine.")
        primal, machine = _primal(flags, comm), _machine(flags, comm, device)
    if comm.rank == 0:
        _report(methods(flags.model, primal), ranks, machine)
