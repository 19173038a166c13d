"""Gather a frozen network's features, for a convex optimizer or an estimator."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._comm import ProcessGroup
from .._matrix import Shard, shard

_TARGET_KEYS = ("labels", "label", "targets", "target", "y")


def _parts(batch: Any) -> tuple[Any, Any]:
    """Return a batch's inputs and its targets."""
    if not isinstance(batch, Mapping):
        return batch[0], batch[1]
    name = next((name for name in _TARGET_KEYS if name in batch), None)
    if name is None:
        raise ValueError(f"A batch has the keys {list(batch)}. Put its targets under one of {_TARGET_KEYS}.")
    return {key: value for key, value in batch.items() if key != name}, batch[name]


def _pooled(outputs: Mapping[str, Tensor], mask: Tensor | None) -> Tensor:
    if outputs.get("pooler_output") is not None:
        return outputs["pooler_output"]
    tokens = outputs.get("last_hidden_state")
    if tokens is None or tokens.ndim != 3:
        return next(iter(outputs.values()))
    return tokens.mean(1) if mask is None else (tokens * mask[:, :, None]).sum(1) / mask.sum(1, keepdim=True)


def _outputs(backbone: Callable[..., Any] | None, inputs: Any, device: torch.device | None) -> Tensor:
    given = inputs if isinstance(inputs, Mapping) else {"": inputs}
    tensors = {name: part.to(device or part.device) for name, part in given.items() if torch.is_tensor(part)}
    if not tensors:
        raise ValueError("A batch must have a tensor of inputs.")
    first = max(tensors.values(), key=Tensor.is_floating_point)  # images rather than their IDs
    if backbone is None:
        return first
    accepted = inspect.signature(getattr(backbone, "forward", backbone)).parameters if given is inputs else {}
    named = {name: part for name, part in tensors.items() if name in accepted}
    outputs = backbone(**named) if named else backbone(first)
    return _pooled(outputs, tensors.get("attention_mask")) if isinstance(outputs, Mapping) else outputs


def collect_features(
    backbone: Callable[..., Any] | None, loader: Iterable[Any], group: ProcessGroup | None = None
) -> tuple[Shard, Tensor]:
    """Return this rank's shard of features, and its targets, from one pass over `loader`.

    An optimizer's `set_data` replaces its data, so calling it on each mini-batch fits only that batch.

    Args:
        backbone: Maps inputs to features, which are flattened. A module runs in evaluation mode, on its own device,
            and is left as it was. None takes the inputs themselves.
            A Hugging Face model gives its pooled output, or else the mean over the unmasked tokens.
        loader: This rank's batches of (inputs, targets); or dicts, with the targets under "labels", "label", "targets",
            "target" or "y". The backbone gets the entries that it names as arguments, or else the first
            floating-point one.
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
            for batch in loader:
                inputs, answers = _parts(batch)
                outputs = _outputs(backbone, inputs, device)
                features.append(outputs.reshape(len(outputs), -1))
                targets.append(torch.as_tensor(answers))
    finally:
        for module, mode in zip(modules, modes, strict=True):
            module.training = mode
    if not features:
        raise ValueError("loader gave no batches. Give every rank at least one.")
    return shard(torch.cat(features), "rows", group), torch.cat(targets)
