"""torch's own ways to send less over a slow link. Each works beside a growing batch."""

import argparse
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, post_localSGD_hook, powerSGD_hook
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
from torch.distributed.optim import PostLocalSGDOptimizer
from torch.nn.parallel import DistributedDataParallel

_POWERSGD_AFTER = 10  # steps on whole gradients, while DistributedDataParallel settles its buckets


def add_link_flags(parser: argparse.ArgumentParser) -> None:
    either = parser.add_mutually_exclusive_group().add_argument
    either("--compress", choices=["fp16", "powersgd"], help="send gradients in 16 bits, or as low-rank factors")
    either("--local-steps", type=int, help="post-local SGD: average the weights every so many steps, not the gradients")
    parser.add_argument("--powersgd-rank", type=int, default=2)
    parser.add_argument("--local-after", type=int, default=100, help="steps before --local-steps begins")


class Link:
    """Of one model and its optimizer. On a single rank it changes nothing."""

    def __init__(self, model: nn.Module, optimizer: torch.optim.Optimizer, flags: Any) -> None:
        self.optimizer = optimizer
        self.settings: dict[str, Any] = {}  # that a checkpoint must match
        self._model = model
        self._local: post_localSGD_hook.PostLocalSGDState | None = None
        if not isinstance(model, DistributedDataParallel):
            return
        if flags.compress == "fp16":
            model.register_comm_hook(None, default_hooks.fp16_compress_hook)
        elif flags.compress == "powersgd":
            state = powerSGD_hook.PowerSGDState(None, flags.powersgd_rank, start_powerSGD_iter=_POWERSGD_AFTER)
            model.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
        elif flags.local_steps is not None:
            self._local = post_localSGD_hook.PostLocalSGDState(None, None, flags.local_after, False)
            model.register_comm_hook(self._local, post_localSGD_hook.post_localSGD_hook)
            self.optimizer = PostLocalSGDOptimizer(
                optimizer, PeriodicModelAverager(flags.local_steps, flags.local_after)
            )
        given = {"compress": flags.compress, "local_steps": flags.local_steps}
        self.settings = {name: value for name, value in given.items() if value is not None}

    def resume(self, steps: int) -> None:
        if self._local is not None:
            self._local.iter = steps

    def all_reduces(self, first_step: int, steps: int) -> int:
        """Of gradients or weights, over so many steps."""
        if self._local is None:
            return steps if isinstance(self._model, DistributedDataParallel) else 0
        local = [step - self._local.start_localSGD_iter for step in range(first_step, first_step + steps)]
        return sum(step < 0 or step % self.optimizer.averager.period == 0 for step in local)  # type: ignore[attr-defined]

    @torch.no_grad()
    def end_epoch(self) -> None:
        """Give all ranks the same weights, to evaluate and to save."""
        if self._local is not None:
            weights = nn.utils.parameters_to_vector(part.contiguous() for part in self._model.parameters())
            dist.all_reduce(weights)
            parameters = list(self._model.parameters())
            for parameter, total in zip(parameters, weights.split([p.numel() for p in parameters]), strict=True):
                parameter.copy_(total.view(parameter.shape) / dist.get_world_size())
