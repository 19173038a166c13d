"""torch's own ways to send less over a slow link. Each works beside a growing batch."""

import argparse
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, post_localSGD_hook, powerSGD_hook
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
from torch.distributed.optim import PostLocalSGDOptimizer
from torch.nn.parallel import DistributedDataParallel

_POWERSGD_AFTER = 10  # steps on whole gradients, while DistributedDataParallel settles its buckets
_POWERSGD_MEMORY = ("error_dict", "p_memory_dict", "q_memory_dict")  # each maps a bucket's index to a tensor


def add_link_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("slow links")
    either = group.add_mutually_exclusive_group().add_argument
    either("--compress", choices=["fp16", "powersgd"], help="send gradients in 16 bits, or as low-rank factors")
    either("--local-steps", type=int, help="post-local SGD: average the weights every so many steps, not the gradients")
    group.add_argument("--powersgd-rank", type=int, default=2)
    group.add_argument("--local-after", type=int, default=100, help="steps before --local-steps begins")


def _powersgd_hook(state: powerSGD_hook.PowerSGDState, bucket: dist.GradBucket) -> torch.futures.Future[Tensor]:
    """Run torch's PowerSGD, but forget a step that overflowed. Its NaNs would be fed back into every later step."""
    index = bucket.index()
    state.rng.seed([state.iter, index])  # so that a resumed run draws the same starting factors

    def forget_overflow(future: torch.futures.Future[Tensor]) -> Tensor:
        gradients = future.value()
        if not gradients.isfinite().all():  # they are averages, so all ranks agree
            for name in _POWERSGD_MEMORY:
                getattr(state, name).pop(index, None)
        return gradients

    future = powerSGD_hook.powerSGD_hook(state, bucket).then(forget_overflow)
    if bucket.buffer().is_cpu:
        future.wait()  # Gloo's threads could start two buckets' all-reduces in another order on each rank
    return future


@torch.no_grad()
def _average_weights(parameters: list[nn.Parameter]) -> None:
    total = torch.cat([parameter.flatten() for parameter in parameters])
    dist.all_reduce(total)
    for parameter, part in zip(parameters, total.split([p.numel() for p in parameters]), strict=True):
        parameter.copy_(part.view(parameter.shape) / dist.get_world_size())


class _AveragerInPlace(PeriodicModelAverager):
    """Averages the weights in place. torch's own replaces their tensors, which loses the channels-last layout."""

    def average_parameters(self, params: Any) -> None:
        if self.step >= self.warmup_steps and (self.step - self.warmup_steps) % self.period == 0:
            _average_weights([parameter for group in params for parameter in group["params"]])
        self.step += 1


class Link:
    """Sets how the ranks of one model exchange gradients or weights. On a single rank it changes nothing."""

    def __init__(self, model: nn.Module, optimizer: torch.optim.Optimizer, flags: Any) -> None:
        self.optimizer: Any = optimizer
        self.settings: dict[str, Any] = {}  # those that a checkpoint must match
        self._model = model
        self._local: post_localSGD_hook.PostLocalSGDState | None = None
        self._powersgd: powerSGD_hook.PowerSGDState | None = None
        if not isinstance(model, DistributedDataParallel):
            return
        if flags.compress == "fp16":
            model.register_comm_hook(None, default_hooks.fp16_compress_hook)
        elif flags.compress == "powersgd":
            self._powersgd = powerSGD_hook.PowerSGDState(None, flags.powersgd_rank, _POWERSGD_AFTER)
            model.register_comm_hook(self._powersgd, _powersgd_hook)
        elif flags.local_steps is not None:
            self._local = post_localSGD_hook.PostLocalSGDState(None, None, flags.local_after, False)
            model.register_comm_hook(self._local, post_localSGD_hook.post_localSGD_hook)
            averager = _AveragerInPlace(flags.local_steps, flags.local_after)
            self.optimizer = PostLocalSGDOptimizer(optimizer, averager)
        given = {"compress": flags.compress, "local_steps": flags.local_steps}
        self.settings = {name: value for name, value in given.items() if value is not None}

    @property
    def is_local(self) -> bool:
        """Whether each rank has weights and an optimizer state of its own."""
        return self._local is not None

    def resume(self, steps: int) -> None:
        """Go on as after `steps` optimizer steps."""
        if self._local is not None:
            self._local.iter = steps

    def state_dict(self) -> dict[str, Any]:
        """Return what PowerSGD carries from step to step on this rank."""
        if self._powersgd is None:
            return {}
        return {
            name: getattr(self._powersgd, name) for name in ("matrix_approximation_rank", "iter", *_POWERSGD_MEMORY)
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore PowerSGD's state, unless it is for factors of another rank."""
        if self._powersgd is None or state.get("matrix_approximation_rank") != self._powersgd.matrix_approximation_rank:
            return
        device = next(self._model.parameters()).device
        self._powersgd.iter = state["iter"]
        for name in _POWERSGD_MEMORY:
            setattr(self._powersgd, name, {index: tensor.to(device) for index, tensor in state[name].items()})

    def all_reduces(self, first_step: int, steps: int) -> int:
        """Count the all-reduces of gradients or weights in `steps` optimizer steps."""
        if self._local is None:
            return steps if isinstance(self._model, DistributedDataParallel) else 0
        local = [step - self._local.start_localSGD_iter for step in range(first_step, first_step + steps)]
        return sum(step < 0 or step % self.optimizer.averager.period == 0 for step in local)

    def end_epoch(self) -> None:
        """Give all ranks the same weights, to evaluate and to save."""
        if self._local is not None:
            _average_weights(list(self._model.parameters()))
