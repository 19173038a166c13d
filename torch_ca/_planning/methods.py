"""Each method's estimate of its own cost. To add a method, add a function here and list it in `RULES`.

Counts of iterations are typical ones, to the default tolerance. A method that takes far more hands over.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .._comm.link import LOOPBACK
from ..solvers import Cholesky, ConjugateGradient, DuHL, Newton, QuasiNewton, SySCD, WorkingSet
from ..solvers._run import Solver
from ..solvers._task import Task
from ..solvers._working_set.working_set import WholeGram, most_in_gram

_VISIT = {False: 5e-8, True: 1.2e-7}  # seconds for a coordinate step beside its entries, without and with a logarithm
_BLOCK_SHARE = 0.3  # of the entries, that a sparse model's working set holds
_TINY = 20_000  # entries, up to which the other methods reach full precision in no time, and SySCD does not
_FEW_SAMPLES = 1024  # up to which the block solver is one compiled kernel
_REFRESHED = 0.25  # of DuHL's remembered gaps, in each round
_FORMS = {"primal": "least squares", "dual": "the dual", "composite": "the loss", "kernel": "the dual"}


class Method(NamedTuple):
    name: str
    solver: Solver
    form: (
        str  # "primal" (least squares) or "composite" (any loss) over the features; "dual" or "kernel" over the samples
    )
    seconds: float = 0.0
    rounds: float = 1.0
    alone: bool = False  # whether every rank gathers the data, and solves it all

    @property
    def label(self) -> str:
        return f"{self.name} on {_FORMS[self.form]}" + ", with the data gathered" * self.alone


def factorising(task: Task) -> Iterator[Method]:
    if not (task.least_squares and task.quadratic_penalty) or task.mapped:
        return
    sides = [("primal", "rows", task.features, task.samples), ("dual", "columns", task.samples, task.features)]
    for form, by, size, lines in sides[: 1 + task.has_dual]:
        if size <= most_in_gram(task.budget):
            shared = task.split(by) + task.gram(size, lines) + task.factorisation(size)
            # It is exact, which is worth a little.
            yield Method("Cholesky", Cholesky(), form, 0.5 * shared / task.solves + 2 * task.product() + task.calls, 3)


def _iterations(task: Task) -> float:
    """Of conjugate gradients or L-BFGS."""
    largest = task.condition * task.samples / min(task.loud_features, task.features)
    return min(8 + 2.5 * math.sqrt(largest), 40) if task.sparse else min(10 + 6 * math.sqrt(largest), 250)


def conjugate_gradients(task: Task) -> Iterator[Method]:
    if task.least_squares and task.quadratic_penalty:
        on_dual = task.has_dual and task.ranks > 1 and task.split_by == "columns"
        length, count = task.samples if on_dual else task.features, 1.5 * _iterations(task)
        each = 2 * task.product() + task.message(length) + task.vector(12 * length) + task.calls
        seconds = task.split("columns" if on_dual else "rows") + count * each
        yield Method("conjugate gradients", ConjugateGradient(), "dual" if on_dual else "primal", seconds, count)


def working_set(task: Task) -> Iterator[Method]:
    """Every rank solves the same block, so only the certificates' passes gain from ranks."""
    if task.outputs > 1 or task.quadratic_penalty or task.over_budget:
        return
    solver, size = WorkingSet(task.budget), task.features
    if task.least_squares and size <= min(most_in_gram(task.budget), max(128, task.samples)):
        seconds = (task.split("rows") + task.gram(size, task.samples)) / task.solves + task.factorisation(size / 2)
        yield Method(
            "the working set's whole Gram matrix", WholeGram(task.budget), "primal", seconds + task.product(), 50
        )
    rounds, passes = (8, 40) if task.least_squares else (14, 250)
    block = _BLOCK_SHARE * (1 if task.sparse else min(1.0, 300 / size))
    each = task.product() + 3 * task.calls + 3 * task.message(size / 3) + task.vector(10 * size)
    each += 0 if task.least_squares else 3 * task.product() + 4 * task.losses() + 8 * task.message(size / 4)
    once = (
        task.split("rows")
        + task.gathering(block)
        + task.transposition() * (task.stored_by == "rows") * (1 if task.sparse else block)
    )
    if not task.sparse and task.samples > size:  # its Gram blocks are of columns that must be picked out first
        once += (3 if task.stored_by == "rows" else 2) * task.gram(min(size, 400), task.samples)
    steps = passes * block * 0.7 * task.product() * task.workers
    seconds = once / task.solves + rounds * each + steps + (0 if task.smooth else 100 * each)
    yield Method("the working set", solver, "primal" if task.least_squares else "composite", seconds, 3 * rounds)


def _epoch(task: Task) -> float:
    return 2.5 * task.product() * task.workers + task.samples * _VISIT[not task.duals_rest and not task.least_squares]


def _epochs(task: Task) -> float:
    """Of dual coordinate descent. Among many more features than samples, the samples are nearly orthogonal."""
    return 3.5 + 1.5 * min(task.condition, 3 + task.samples / min(task.loud_features, task.features))


def dual_descent(task: Task) -> Iterator[Method]:
    if not task.has_dual or task.over_budget:
        return
    epochs = _epochs(task)
    setup = 3 * task.product() + task.transposition() * (task.stored_by != "rows") + 4 * task.message(task.features / 2)
    if task.duals_rest and (task.ranks == 1 or task.nbytes <= task.budget // 2):
        steps, rounds = 1.2 * epochs * _epoch(task), 2 + epochs / 8
        # Where passes stall, an active set on the Gram matrix ends them, if that is small or not far above the data.
        if task.samples <= max(_FEW_SAMPLES, min(2 * task.entries / task.samples, most_in_gram(task.budget))):
            on_gram = task.gram(task.samples, task.features) * task.ranks + 10 * task.factorisation(task.samples)
            steps, rounds = min(steps, 3 * _epoch(task) + on_gram), min(rounds, 4)
        seconds = task.split("columns") + task.gathering(1) + setup + steps + 12 * task.calls
        yield Method("the working set", WorkingSet(task.budget), "dual", seconds, rounds)
    for threads in {1, task.threads} if task.entries > _TINY else ():
        replicas = task.ranks * threads
        count = epochs * (1 + 0.15 * math.log2(replicas) * min(task.condition, 2))
        work = _epoch(task) / replicas
        fewest = math.ceil(2 * math.sqrt(replicas))
        short = (task.message(min(task.features, 4096)) + task.calls) * (replicas > 1) * (3 if task.duals_rest else 1)
        each = work + fewest * short + task.message(task.features) + task.vector(10 * task.features) + task.calls
        sweeps = 15 if replicas == 1 else 30  # over the samples that still move; replicas merge within each
        each += sweeps * task.calls * task.duals_rest
        solver = SySCD(threads, merges=None if task.link.latency <= LOOPBACK.latency else fewest)
        name = f"SySCD with {threads} threads" if threads > 1 else "SySCD"
        yield Method(name, solver, "dual", task.split("rows") + setup + count * each + 2 * task.losses(), count)


def _step(task: Task, share: float = 1.0) -> float:
    """One evaluation of the loss and its gradient. Dense rows are read once for both products."""
    products = task.product(task.outputs) * share * (2 if task.sparse or task.outputs > 2 else 1.5)
    return products + task.losses() + task.message(task.features * task.outputs * share**2) + 3 * task.calls


def _setup(task: Task) -> float:
    return task.split("rows") + 2 * _step(task) + 3 * task.message()


def _churn(task: Task) -> int:
    """A factor on the steps of a method on the loss.

    With a weak penalty and few samples for each feature, nearly every sample that counts lies at the margin, where the
    curvature jumps. Dense fits of 1.3 to 4 samples a feature took 8 to 11 times their usual steps.
    """
    most = 2 if task.smooth else 5  # samples for each feature; with more, the dual is slower still
    crowded = task.duals_rest and task.has_dual and not task.sparse and task.samples <= most * task.features
    return 10 if crowded and task.condition > 100 else 1


def multi_task(task: Task) -> Iterator[Method]:
    if task.multi_task and task.sparse_penalty and not task.over_budget:
        size = min(task.features, max(400, _BLOCK_SHARE * task.features), task.samples, most_in_gram(task.budget))
        rounds, passes = 6, 60
        grams = task.gram(size, task.samples) * (1 if size == task.features else 3)
        seconds = _setup(task) + grams + 2 * rounds * _step(task) + task.vector(passes * size**2 * task.outputs / 2)
        yield Method("the working set", WorkingSet(task.budget), "composite", seconds, rounds)


def newton(task: Task) -> Iterator[Method]:
    size = (task.features + 1) * task.outputs
    if size > most_in_gram(task.budget) or (task.least_squares and task.quadratic_penalty) or task.over_budget:
        return
    steps, hessians = (7 + 6 * (task.outputs > 1), 4) if task.smooth else (45, 30)
    steps, hessians = steps * _churn(task), hessians * _churn(task)
    rows = min(task.samples, 12 * size if task.smooth else 4 * size)
    hessian = (
        task.gram(size, rows)
        if task.outputs == 1
        else task.flops(rows * size * (size + 300)) / task.ranks + task.message(size**2 / 2)
    )
    each = _step(task) * (1 if task.smooth else 2) + task.factorisation(size) * (1 if task.quadratic_penalty else 2)
    seconds = _setup(task) + steps * each + hessians * (hessian + 2 * task.losses() + 2 * task.calls)
    yield Method("Newton", Newton(task.budget), "composite", seconds, 2 * hessians)


def quasi_newton(task: Task) -> Iterator[Method]:
    size, hard = task.features * task.outputs, (2 if task.outputs > 1 else 1) * (1 if task.smooth else 15)
    hard *= _churn(task)
    if task.sparse_penalty:
        count: float = hard * ((30 if task.least_squares else 70) if task.sparse else 300)
        choosing = _step(task) + task.product() / 2 + task.vector(30 * size)
        seconds = 4 * choosing + count * (_step(task, _BLOCK_SHARE * (0.5 if task.sparse else 1)) + 8 * task.calls)
        yield Method("quasi-Newton", QuasiNewton(), "composite", _setup(task) + seconds, 8 * hard)
        return
    each = _step(task) + task.vector(25 * size)
    count = hard * _iterations(task) * (1 if task.quadratic_penalty else 2)
    yield Method("quasi-Newton", QuasiNewton(), "composite", _setup(task) + count * each, 1 + count / 50)
    if task.quadratic_penalty and task.features <= most_in_gram(task.budget):
        grams = (
            2
            * hard
            * (
                task.gram(task.features, min(task.samples, 6 * task.features + 1000)) / 2
                + task.factorisation(task.features)
            )
        )
        count = 12 * hard * (2 if task.outputs > 1 else 1)
        seconds = _setup(task) + task.product() + grams + count * (each + task.flops(4 * task.features * size))
        yield Method(
            "quasi-Newton with a Gram preconditioner",
            QuasiNewton(preconditioner="gram"),
            "composite",
            seconds,
            3 * hard,
        )


def out_of_core(task: Task) -> Iterator[Method]:
    """The other methods read all the data in every iteration, which is what a budget below its size rules out."""
    longest = (task.features if task.has_dual else task.samples) * (task.value_bytes + 4 * task.sparse)
    if task.over_budget and task.outputs == 1 and not task.grouped and task.budget >= 2 * longest:
        on_dual = task.has_dual and not (task.least_squares and task.samples > task.features)
        form = "dual" if on_dual else "primal" if task.least_squares else "composite"
        yield Method("DuHL", DuHL(task.budget, refresh=_REFRESHED), form, 3 * task.product(), math.inf)


RULES: list[Callable[[Task], Iterator[Method]]] = [
    factorising,
    conjugate_gradients,
    working_set,
    dual_descent,
    multi_task,
    newton,
    quasi_newton,
    out_of_core,
]
