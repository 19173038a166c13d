"""Put the answers for blocks of outputs together."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._memory import empty
from .._problems.problem import Answer
from .fit import Fit


def assembled(fit: Fit, outputs: int, parts: Iterator[tuple[Tensor, Answer]]) -> Answer:
    """From answers for some of the outputs each. The session's results are put in the outputs' order too."""
    fit.require_room(outputs)
    device = fit.weights.device
    whole = Answer(empty(outputs, fit.data.shape[1], device=device), empty(outputs, device=device))
    results = fit.session.results
    first = len(results)
    solved = []
    for places, answer in parts:
        whole.coefficients[places] = answer.coefficients
        whole.intercept[places] = answer.intercept
        solved.append(places.cpu())
    results[first:] = [results[first + k] for k in torch.cat(solved).argsort().tolist()]
    return whole
