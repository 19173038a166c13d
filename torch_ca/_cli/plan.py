"""torch-ca plan"""

from dataclasses import replace
from typing import Any

from .._checks import number, whole
from .._comm import Communicator, launched
from .._comm.cost import PRESETS, Workload, calibrate
from .._io.datasets import read_dataset
from .flags import CLASSIFIERS


def methods(
    model: str, samples: int, features: int, entries: float, sparse: bool, block_size: int
) -> dict[str, Workload]:
    primal, dual = (
        Workload(*shape, entries, sparse, block_size) for shape in ((features, samples), (samples, features))
    )
    if "kernel" in model:
        return {f"split {part}": replace(dual, method=f"kernel, split {part}") for part in ("samples", "features")}
    both = {"primal, split samples": primal, "dual, split features": dual}
    return {name: work for name, work in both.items() if model == "ridge" or (work is dual) == (model in CLASSIFIERS)}


def _size(flags: Any, comm: Communicator) -> tuple[int, int, float, bool]:
    if (flags.data is None) == (flags.shape is None):
        raise ValueError("Give either --data or --shape.")
    if flags.shape:
        samples, features = (whole("--shape", side) for side in flags.shape)
        return (
            samples,
            features,
            samples * features * number("--density", flags.density, positive=True, most=1),
            flags.density < 1,
        )
    X = read_dataset(
        flags.data, comm, flags.target, True, ignore=flags.ignore, encoding=flags.encoding, decimal=flags.decimal
    ).X
    samples, entries = map(sum, zip(*comm.notes([X.shape[0], X.entries]), strict=True))
    return samples, X.shape[1], entries, X.sparse


def run(flags: Any) -> None:
    with launched(flags.device, flags.timeout) as device:
        comm = Communicator.of()
        ranks = comm.size if flags.ranks is None else whole("--ranks", flags.ranks)
        if flags.machine == "here" and comm.size == 1 < ranks and flags.latency is None:
            raise ValueError("One process cannot time a network. Run under torchrun, or give --latency or --machine.")
        size, machine = _size(flags, comm), PRESETS.get(flags.machine) or calibrate(comm, device)
    if comm.rank:
        return
    if flags.latency is not None:
        machine = replace(machine, alpha=number("--latency", flags.latency))
    if flags.bandwidth is not None or (flags.machine == "here" and comm.size == 1):
        machine = replace(machine, beta=8 / number("--bandwidth", flags.bandwidth or 1.25e8, positive=True))
    print(
        f"Modelled for {ranks:,} ranks: {machine.gamma:.1e} s a flop, "
        f"{machine.beta:.1e} s a word, {machine.alpha:.1e} s a message."
    )
    print(
        f"{'method':22} {'s':>6} {'s an epoch':>11} {'vs s=1':>7} {'arithmetic':>11} "
        f"{'bandwidth':>10} {'latency':>8} {'MiB a rank':>11}"
    )
    epochs = {}
    for name, work in methods(flags.model, *size, whole("--block-size", flags.block_size)).items():
        s = work.best_s(ranks, machine)
        cost, step = work.cost(s, ranks), work.step_seconds(s, ranks, machine)
        epochs[f"{name}, with s = {s}"] = epoch = step * work.coordinates / work.block_size
        shares = "{:11.0%} {:10.0%} {:8.0%}".format(
            *(seconds / (s * step) for seconds in cost.seconds(machine).values())
        )
        print(
            f"{name:22} {s:6} {epoch:11.3g} {work.step_seconds(1, ranks, machine) / step:6.1f}x "
            f"{shares} {cost.memory / 2**17:11,.1f}"
        )
    print(
        f"Best s-step method: {min(epochs, key=epochs.__getitem__)}. Try --solver auto too: it needs far fewer rounds."
    )
