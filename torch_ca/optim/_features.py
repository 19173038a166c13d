"""Gather a frozen network's features, for a convex optimizer or an estimator."""

from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor, nn

from .._comm import ProcessGroup
from .._matrix import Shard, shard


def collect_features(
    backbone: Callable[[Tensor], Tensor] | None, loader: Iterable[Sequence[Tensor]], group: ProcessGroup | None = None
) -> tuple[Shard, Tensor]:
    """This rank's shard of features, and its targets, from one pass over `loader`.

    An optimizer's `set_data` replaces its data, so calling it on each mini-batch fits only that batch.

    Args:
        backbone: Maps inputs to features, which are flattened. A module runs in evaluation mode, on its own device,
            and is left as it was. None takes the inputs themselves.
        loader: This rank's batches of (inputs, targets).
        group: The ranks that hold the other samples. By default the world, if there is one.

    Example:
        >>> batches = zip(torch.tensor(X).float().split(32), torch.tensor(y).split(32))
        >>> features, targets = collect_features(torch.nn.Linear(X.shape[1], 4), batches)
        >>> probe = torch_ca.Ridge().fit(features, targets)
    """
    modules = list(backbone.modules()) if isinstance(backbone, nn.Module) else []
    modes = [module.training for module in modules]
    device = next((parameter.device for module in modules for parameter in module.parameters()), None)
    features = []
    targets = []
    try:
        for module in modules:
            module.training = False
        with torch.no_grad():
            for inputs, answers, *_ in loader:
                outputs = inputs if backbone is None else backbone(inputs.to(device or inputs.device))
                features.append(outputs.reshape(len(outputs), -1))
                targets.append(torch.as_tensor(answers))
    finally:
        for module, mode in zip(modules, modes, strict=True):
            module.training = mode
    if not features:
        raise ValueError("loader gave no batches. Give every rank at least one.")
    return shard(torch.cat(features), "rows", group), torch.cat(targets)
