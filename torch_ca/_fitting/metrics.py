"""Compute scikit-learn's metrics over the rows of all ranks. They send only sums, or a ranking's distinct scores."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from .._comm import Communicator

_PROBES = 64  # each rank samples this many of its scores, from which the sample sort chooses its splitters


@dataclass(kw_only=True)
class Predictions:
    """A model's predictions for this rank's rows. `comm` joins the ranks that hold the others."""

    comm: Communicator
    weights: Tensor
    # A regression's targets have shape (rows, targets). A classifier's are each row's class, or −1 for a class that the
    # model lacks. A multilabel classifier's are a row of 0 and 1 for each sample.
    targets: Tensor
    values: Tensor  # (rows, outputs): a regression's predictions, or a classifier's scores
    classes: int = 0
    log_chances: Callable[[], Tensor] | None = None  # a column for each class, if the model has probabilities
    predicted: Tensor | None = None  # the classes, if they are not those of the highest scores

    @property
    def is_multilabel(self) -> bool:
        return self.classes > 0 and self.targets.ndim == 2

    def mean(self, values: Tensor) -> Tensor:
        total, weight = self.comm.sum(self.weights @ values.double(), self.weights.sum())
        return total / weight

    @cached_property
    def decisions(self) -> Tensor:
        if self.predicted is not None:
            return self.predicted
        if self.is_multilabel:
            return self.values > 0
        return (self.values[:, 0] > 0).long() if self.values.shape[1] == 1 else self.values.argmax(1)

    def logs(self, metric: str) -> Tensor:
        if self.log_chances is None:
            raise ValueError(f"{metric} needs probabilities, which this model does not give.")
        return self.log_chances()


def _by_range(scores: Tensor, table: Tensor, comm: Communicator) -> Tensor:
    """Send each row of a table, sorted by `scores`, to the rank whose range its score lies in."""
    places = torch.linspace(0, len(scores) - 1, min(_PROBES, len(scores)), dtype=torch.float64).long()
    probes = torch.cat([*comm.gather(scores[places.to(scores.device)]), scores.new_zeros(1)]).sort().values
    edges = probes[torch.arange(1, comm.size, device=probes.device) * len(probes) // comm.size]
    parts = table.tensor_split(torch.searchsorted(scores, edges).tolist())
    return torch.cat(comm.exchange([part.flatten() for part in parts])).view(-1, table.shape[1])


def _by_score(scores: Tensor, positive: Tensor, negative: Tensor, *, in_runs: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Return the distinct scores in rising order, and the weights of the positive and the negative rows at each.

    `in_runs` says that the scores are a few sorted runs, which NumPy's stable sort merely merges.
    """
    if scores.is_cpu:
        order = torch.from_numpy(np.argsort(scores.numpy(), kind="stable" if in_runs else None))
    else:
        order = scores.argsort()
    distinct, places = scores[order].unique_consecutive(return_inverse=True)
    ups, downs = (torch.zeros_like(distinct).index_add_(0, places, part[order]) for part in (positive, negative))
    return distinct, ups, downs


def _own_by_score(scores: Tensor, is_positive: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return what `_by_score` does, for this rank's rows.

    If the weights are equal, they need not be permuted with the scores. Each class's scores are then sorted by value,
    which is several times as fast as an argsort.
    """
    in_runs = scores.is_cpu and bool((weights == weights[:1]).all())
    if in_runs:
        kinds = [np.sort(scores.numpy()[chosen.numpy()]) for chosen in (is_positive, ~is_positive)]
        scores = torch.from_numpy(np.concatenate(kinds))
        is_positive = torch.arange(len(scores)) < len(kinds[0])
    return _by_score(scores, weights * is_positive, weights * ~is_positive, in_runs=in_runs)


def _ranking(found: Predictions, scores: Tensor, is_positive: Tensor) -> tuple[float, float]:
    """Return the area under the ROC curve, and the average precision.

    As in scikit-learn, the area is NaN where either class has no weight, and the precision is 0 with no positive row.
    """
    comm = found.comm
    scores, ups, downs = _own_by_score(scores.contiguous(), is_positive, found.weights)
    if comm.size > 1:
        in_range = _by_range(scores, torch.stack([scores, ups, downs], 1), comm)
        _, ups, downs = _by_score(*in_range.T.contiguous(), in_runs=True)
    totals = torch.cat(comm.gather(torch.stack([ups.sum(), downs.sum()])[None], [1] * comm.size))
    all_ups, all_downs = totals.sum(0)
    higher_ups, higher_downs = totals[comm.rank + 1 :].sum(0)
    ups = ups.flip(0)
    downs = downs.flip(0)
    hits = ups.cumsum(0) + higher_ups
    precisions = (hits / (hits + downs.cumsum(0) + higher_downs)).nan_to_num_(0.0)
    area, precision = comm.sum(downs @ (hits - ups / 2), ups @ precisions)
    if all_downs and not all_ups:
        return math.nan, 0.0
    return float(area / (all_ups * all_downs)), float(precision / all_ups)


def _mean_ranking(found: Predictions, which: int, metric: str) -> float:
    """Average a ranking metric over the labels, or over the classes each against the rest."""
    if found.is_multilabel:
        pairs = list(zip(found.values.T, found.targets.T != 0, strict=True))
    elif found.classes == 2:
        scores = found.values[:, 0] if found.values.shape[1] == 1 else found.values[:, 1] - found.values[:, 0]
        pairs = [(scores, found.targets == 1)]
    else:
        values = found.values if found.log_chances is None and which else found.logs(metric)
        pairs = [(scores, found.targets == k) for k, scores in enumerate(values.T)]
    return float(np.mean([_ranking(found, *pair)[which] for pair in pairs]))


def _accuracy(found: Predictions) -> float:
    is_right = found.decisions == found.targets
    return float(found.mean(is_right.all(1) if found.is_multilabel else is_right))


def _neg_log_loss(found: Predictions) -> float:
    least = float(np.log(np.finfo(float).eps))  # as scikit-learn clips
    if found.is_multilabel:
        found.logs("neg_log_loss")
        own = torch.nn.functional.logsigmoid(torch.where(found.targets != 0, found.values, -found.values))
        return float(found.mean(own.clamp_(min=least)).mean())
    own = found.logs("neg_log_loss").gather(1, found.targets.clamp(min=0)[:, None])[:, 0]
    return float(found.mean(own.masked_fill_(found.targets < 0, least).clamp_(min=least)))


def _mean_error(found: Predictions, power: int) -> Tensor:
    return found.mean((found.targets - found.values).abs_().pow_(power))


def _explained(errors: Tensor, spread: Tensor) -> float:
    return float(torch.where(spread > 0, 1 - errors / spread, (errors == 0).double()).mean())


def _deviances(targets: Tensor, means: Tensor, power: float) -> Tensor:
    if power == 0:
        return (targets - means).square()
    if power == 1:
        return 2 * (torch.xlogy(targets, targets / means) - targets + means)
    if power == 2:
        return 2 * ((means / targets).log() + targets / means - 1)
    own = targets.clamp(min=0) ** (2 - power) / ((1 - power) * (2 - power))
    return 2 * (own - targets * means ** (1 - power) / (1 - power) + means ** (2 - power) / (2 - power))


def _mean_deviance(found: Predictions, power: float) -> Tensor:
    is_outside = found.values <= 0
    if power >= 1:
        is_outside |= found.targets <= 0 if power >= 2 else found.targets < 0
    if power and found.comm.total(is_outside.sum().double()):
        least = "above 0" if power >= 2 else "at least 0"
        raise ValueError(f"A deviance of power {power:g} needs predictions above 0, and targets {least}.")
    return found.mean(_deviances(found.targets, found.values, power))


def deviance_explained(found: Predictions, power: float) -> float:
    """Return D², the fraction of the deviance that is explained. With a power of 0 it is R²."""
    spread = found.mean(_deviances(found.targets, found.mean(found.targets), power))
    return _explained(_mean_deviance(found, power), spread)


Metric = Callable[[Predictions], float]
OF_CLASSIFIERS: dict[str, Metric] = {
    "accuracy": _accuracy,
    "neg_log_loss": _neg_log_loss,
    "roc_auc": partial(_mean_ranking, which=0, metric="roc_auc of three classes or more"),
    "roc_auc_ovr": partial(_mean_ranking, which=0, metric="roc_auc_ovr"),
    "average_precision": partial(_mean_ranking, which=1, metric="average_precision"),
}
OF_REGRESSORS: dict[str, Metric] = {
    "r2": partial(deviance_explained, power=0),
    "neg_mean_squared_error": lambda found: -float(_mean_error(found, 2).mean()),
    "neg_root_mean_squared_error": lambda found: -float(_mean_error(found, 2).sqrt().mean()),
    "neg_mean_absolute_error": lambda found: -float(_mean_error(found, 1).mean()),
    "neg_mean_poisson_deviance": lambda found: -float(_mean_deviance(found, 1).mean()),
    "neg_mean_gamma_deviance": lambda found: -float(_mean_deviance(found, 2).mean()),
}


def metric_named(name: object, classifies: bool) -> Metric:
    known = OF_CLASSIFIERS if classifies else OF_REGRESSORS
    if not isinstance(name, str) or name not in known:
        kind = "classifier" if classifies else "regressor"
        raise ValueError(f"{name!r} is not a {kind}'s metric. Use one of {', '.join(known)}.")
    return known[name]


def log_chances_of(scores: Tensor, against_rest: bool = False) -> Tensor:
    """Return log probabilities from one logistic score, from a softmax's scores, or from one-against-rest scores."""
    if scores.shape[1] == 1:
        return torch.nn.functional.logsigmoid(torch.cat([-scores, scores], 1))
    return (torch.nn.functional.logsigmoid(scores) if against_rest else scores).log_softmax(1)
