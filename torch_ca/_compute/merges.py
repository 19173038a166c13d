"""The merges of replicas as tensor operations: the reference, and what a GPU runs."""

import torch
from torch import Tensor

from .operands import Lanes, Shared


def load_shared(shared: Shared, replica: Tensor) -> None:
    present = shared.places >= 0
    replica.index_copy_(0, shared.places[present], shared.weights[present])


def shared_change(shared: Shared, replica: Tensor, centring: float, factor: float, out: Tensor) -> float:
    moved = (replica[shared.places] - shared.weights).masked_fill_(shared.places < 0, 0.0)
    torch.mul(moved.addcmul_(shared.step_sizes, shared.mean, value=centring), factor, out=out)
    return float(out @ (out / shared.step_sizes))


def add_shared(shared: Shared, change: Tensor, multiplier_step: float) -> list[float]:
    before = shared.mean @ shared.weights
    asked = change / shared.step_sizes
    lag = shared.sums.add_(asked) - shared.weights.add_(change)
    step = multiplier_step * shared.step_sizes * lag
    shared.weights.add_(step)
    return torch.stack([change @ asked, lag @ lag, before, shared.mean @ step.add_(change)]).tolist()


def round_to_lanes(values: Tensor, lanes: Lanes, words: Tensor) -> list[float]:
    before = values @ values, values.abs().max()
    quanta = (values / lanes.quantum).round_().nan_to_num_().clamp_(-lanes.limit, lanes.limit)
    values -= quanta * lanes.quantum
    for lane, part in enumerate((quanta.long() + lanes.limit).split(len(words))):
        words[: len(part)] += part << lane * lanes.bits
    return torch.stack([*before, values @ values, values.abs().max()]).tolist()


def add_lanes(words: Tensor, lanes: Lanes, terms: int, total: Tensor) -> None:
    for lane, part in enumerate(total.split(len(words))):
        quanta = (words[: len(part)] >> lane * lanes.bits) & (2**lanes.bits - 1)
        part += (quanta - terms * lanes.limit).double() * lanes.quantum
