"""What the loop needs of torch.distributed, in a form that works on a single process too."""

import inspect
import io
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel


def rank() -> int:
    return dist.get_rank() if dist.is_initialized() else 0


def count() -> int:
    return dist.get_world_size() if dist.is_initialized() else 1


def parallel(model: nn.Module) -> nn.Module:
    """Wrap `model` for the ranks. Its buffers are not broadcast in every step, since only evaluation reads them."""
    if count() == 1:
        return model
    if "forward_sync_buffers" in inspect.signature(DistributedDataParallel).parameters:  # the newer name
        return DistributedDataParallel(model, forward_sync_buffers=False)
    return DistributedDataParallel(model, broadcast_buffers=False)


def summed(numbers: list[float], device: torch.device) -> list[float]:
    """Add up each number over the ranks, in one all-reduce."""
    if count() == 1:
        return numbers
    message = torch.tensor(numbers, dtype=torch.float64, device=device)
    dist.all_reduce(message)
    return message.tolist()


def gathered(state: dict[str, Any]) -> list[dict[str, Any]]:
    """Give rank 0 every rank's `state`, on the CPU. The others get an empty list."""
    if count() == 1:
        return [state]
    torch.save(state, buffer := io.BytesIO())
    parts: list[Any] = [None] * count() if rank() == 0 else []
    dist.gather_object(buffer.getvalue(), parts or None)
    return [torch.load(io.BytesIO(part), "cpu", weights_only=True) for part in parts]


def copy_from_first(model: nn.Module, *, buffers_only: bool) -> None:
    """Give all ranks the floating-point tensors that rank 0 has."""
    tensors = [*model.buffers()] if buffers_only else [*model.buffers(), *model.parameters()]
    for tensor in tensors if count() > 1 else ():
        if tensor.is_floating_point():
            message = tensor.detach().contiguous()
            dist.broadcast(message, 0)
            tensor.detach().copy_(message)
