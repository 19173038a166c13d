"""The costs of the methods for kernel models."""

import os

from .._matrix import Data
from .._memory import memory_limit
from .._types import Budget
from ..solvers import Cholesky, ConjugateGradient, WorkingSet
from ..solvers._cg.nystrom import LANDMARKS
from ..solvers._run import budget_bytes
from ..solvers._task import Task
from .methods import Method

_VALUE = 6e-9  # seconds for a kernel value beside its inner product: the exponential, and fresh memory to hold it
_LARGEST_PAIR = 4096  # samples, up to which steps on two at a time beat the working set's blocks


def kernel_budget(budget: Budget, data: Data) -> int:
    """By default a quarter of this rank's GPU or share of the host, and the same on all ranks."""
    if budget is not None:
        return budget_bytes(budget, data.nbytes)
    sharing = int(os.environ.get("LOCAL_WORLD_SIZE", 1)) if data.local.device.type == "cpu" else 1
    return int(min(data.comm.notes(memory_limit(data.local.device) // (4 * sharing))))


def _kernel_matrix(task: Task) -> float:
    each = min(task.flops(2 * task.features), 10 * task.product() * task.workers / task.samples)
    return task.samples**2 * (each + _VALUE / task.threads) / task.ranks


def ridge_methods(task: Task) -> list[Method]:
    """`task.condition` is the kernel's diagonal over the penalty."""
    size, matrix, landmarks = task.samples, _kernel_matrix(task), min(LANDMARKS, task.samples / 4)
    reading = Task(size, size, size**2, False, ranks=task.ranks, threads=task.threads).product(task.solves)
    count, kept = 8 + 12 * min(task.condition, 1e6) ** 0.3, 16 * size**2 / task.ranks <= task.budget
    each = (reading if kept else matrix) + task.message(size) + 3 * task.calls
    setup = (
        matrix * (kept / 2 + landmarks / size)
        + task.flops(3 * size * landmarks**2) / task.ranks
        + task.factorisation(landmarks)
    )
    methods = [Method("conjugate gradients", ConjugateGradient(task.budget), "kernel", setup + count * each, count / 3)]
    if 16 * size**2 <= task.budget:
        seconds = matrix / 2 + task.message(size**2 / 2) + task.flops(size**3 / 5) + 6 * reading
        methods.append(Method("Cholesky", Cholesky(), "kernel", seconds, 20))
    return methods


def margin_methods(task: Task) -> list[Method]:
    return [Method("the working set", WorkingSet(task.budget), "kernel", _kernel_matrix(task) / 2 + 30 * task.calls)]


def pair_method(task: Task, classes: int, largest: int) -> Method | None:
    """All pairs of classes in one kernel, on a CPU. `largest` is the biggest pair's number of samples."""
    room = task.budget - 8 * task.threads * largest**2 - task.nbytes
    if largest > _LARGEST_PAIR or not task.serial or room < 0:
        return None
    steps = (classes - 1) * task.samples * largest * 1e-9 / task.workers
    options = []
    if 8 * task.samples**2 <= room:
        options.append(("the whole kernel matrix", _kernel_matrix(task) * task.ranks * 0.7))
    if task.features <= 200 and 8 * task.samples * task.features <= room:  # a third of the rows are asked for
        options.append(("rows made on demand", steps / 3 * (2 + 0.12 * task.features)))
    if not options:
        return None
    name, seconds = min(options, key=lambda option: option[1])
    return Method(f"minimal optimisation with {name}", WorkingSet(task.budget), "kernel", seconds + steps)
