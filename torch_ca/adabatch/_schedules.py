"""What is known of a rate schedule, torch's or timm's: where it ends, and how it is moved on."""

import math
from typing import Any

from torch.optim import lr_scheduler


def is_timms(schedule: Any) -> bool:
    return hasattr(schedule, "step_update") and hasattr(schedule, "t_in_epochs")


def takes_metric(schedule: Any) -> bool:
    return isinstance(getattr(schedule, "lr_scheduler", schedule), lr_scheduler.ReduceLROnPlateau)


def end_of(schedule: Any) -> float:
    """Return the steps after which a schedule stops or climbs again, or infinity if it states no end."""
    if isinstance(schedule, lr_scheduler.CosineAnnealingLR):
        return schedule.T_max
    if isinstance(schedule, lr_scheduler.OneCycleLR):
        return schedule.total_steps
    if isinstance(schedule, lr_scheduler.PolynomialLR):
        return schedule.total_iters
    if isinstance(schedule, lr_scheduler.SequentialLR):
        return max(schedule._milestones, default=0) + end_of(schedule._schedulers[-1])
    if isinstance(schedule, lr_scheduler.ChainedScheduler):
        return max((end for end in map(end_of, schedule._schedulers) if end < math.inf), default=math.inf)
    if isinstance(schedule, lr_scheduler.LambdaLR):  # Hugging Face's are partial functions
        return max(getattr(part, "keywords", {}).get("num_training_steps", math.inf) for part in schedule.lr_lambdas)
    return math.inf


def move_to(schedule: Any, step: int, metric: float | None) -> None:
    """Advance a schedule to `step` from the step before it."""
    if is_timms(schedule):
        (schedule.step if schedule.t_in_epochs else schedule.step_update)(step, metric)
    elif metric is None:
        schedule.step()
    else:
        schedule.step(metric)
