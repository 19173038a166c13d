"""Sequential minimal optimisation (Platt, 1998), for the pairs of classes of a kernel SVM."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from .._method import Form, Method, Solver
from .._task import Cost, Task
from .device_pairs import DevicePairsRun, device_costs
from .pairs import PairsRun

_LARGEST_PAIR = 4096  # samples, up to which steps on two at a time beat the working set's blocks
_STEP = 1e-9  # seconds for each sample of a pair, in one step; there are about as many steps as samples
_SYMMETRIC = 0.7  # the fraction of the kernel matrix's cost that is left if half is computed and then mirrored
_FEW_FEATURES = 200  # up to this many features, kernel rows are worth making one at a time
_ROWS_NEEDED = 1 / 3
_ROW = 2  # steps' worth of time for a kernel row, and for each feature
_ROW_FEATURE = 0.12


@dataclass(frozen=True)
class MinimalOptimisation(Solver):
    """Sequential minimal optimisation, which only "auto" chooses.

    It solves every pair in one round, so it cannot keep to a limit on the rounds.
    """

    def _together(self, task: Task) -> Iterator[Method]:
        if not 0 < task.largest_pair <= _LARGEST_PAIR or task.limits_rounds:
            return
        if not task.on_cpu:
            for cost in device_costs(task):
                on_device = partial(DevicePairsRun, tol=task.tol)
                yield Method("minimal optimisation on a GPU", self, Form.KERNEL, cost, together=on_device)
            return
        room = task.budget - 8 * task.threads * task.largest_pair**2 - task.nbytes
        steps = (task.classes - 1) * task.samples * task.largest_pair * _STEP / task.workers
        options = []
        if 8 * task.samples**2 <= room:
            options.append((_SYMMETRIC * task.kernel_matrix() * task.ranks, "the whole kernel matrix", False))
        if task.features <= _FEW_FEATURES and 8 * task.samples * task.features <= room:
            options.append((_ROWS_NEEDED * steps * (_ROW + _ROW_FEATURE * task.features), "rows made on demand", True))
        if options:
            seconds, how, on_demand = min(options)
            start = partial(PairsRun, tol=task.tol, on_demand=on_demand)
            yield Method(f"minimal optimisation with {how}", self, Form.KERNEL, Cost(seconds + steps), together=start)
