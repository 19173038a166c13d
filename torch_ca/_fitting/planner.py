"""From an objective and the caller's `solver` to the work that the driver does, and the reason in words.

The planner only compares. What a method serves, and what it costs, is in that method's own folder.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

from .._checks import counted
from .._comm.link import DISTANT, LOOPBACK, SHARED_MEMORY, Link, measure_link
from .._matrix import Data
from .._memory import memory_limit
from .._problems.objective import KernelObjective, Objective
from .._problems.problem import Answer, Certifiable
from .._types import Budget
from ..solvers import _SOLVERS
from ..solvers._budget import DEFAULT_BUDGET, budget_bytes
from ..solvers._method import GIVEN_ID, Form, Method, Solver
from ..solvers._run import Driven
from ..solvers._solve import Attempt, Work
from ..solvers._task import DEFAULT_TOL, Task

NAMED = {name: partial(kind, **settings) for kind in _SOLVERS for name, settings in kind._names.items()}
# scikit-learn's names, so that code written for it runs unchanged. They all mean "auto".
_THEIRS = "lbfgs liblinear newton-cg newton-cholesky sag saga svd lsqr sparse_cg highs highs-ds highs-ipm"
_PATIENCE = 3  # times the runner-up's estimate: what a method may spend before it hands over
_SPARE_ROUNDS = 2
_ATTEMPTS = 4  # so that the interior point is there when the dual, Newton's and the quasi-Newton method have all failed
_SHARING_FROM = 300_000  # entries; a pass over fewer is shorter than a collective that sets shared memory up
_ENTRIES_A_THREAD = 300_000  # fewer take about as long as handing them over
_GATHERED_BYTES = 2**26  # the most data that every rank may hold a copy of
_COUNTED_FROM = 200  # features, whose Gram matrix takes some ten passes' time
_SEPARABLE = 20  # samples for each feature; with more, methods on the loss stay quick


def resolve(solver: object, budget: Budget) -> Solver | None:
    """The settings object that `solver` stands for, or None for "auto"."""
    budget_bytes(budget)
    if isinstance(solver, Solver):
        return solver._within(budget)
    if isinstance(solver, str) and solver in ("auto", *_THEIRS.split()):
        return None
    if not isinstance(solver, str) or solver not in NAMED:
        raise ValueError(
            f"solver must be 'auto', one of {', '.join(map(repr, NAMED))}, or a solver object, not {solver!r}."
        )
    return NAMED[solver]()._within(budget)


def ranked(task: Task, may_gather: bool = False) -> list[Method]:
    """The methods that serve `task`, cheapest first."""
    methods = [method for kind in _SOLVERS for method in kind._offers(task)]
    is_small = task.nbytes <= min(_GATHERED_BYTES, task.budget // 2)
    if may_gather and task.ranks > 1 and is_small and not task.kernel:
        extra = task.gathering(1) / task.solves + task.message()
        for method in ranked(replace(task, ranks=1)):
            cost = method.cost._replace(seconds=method.cost.seconds + extra)
            methods.append(replace(method, cost=cost, gathered=True))
    return sorted(methods, key=lambda method: method.cost.seconds)


def _separated(objective: Objective) -> float:
    """One sample's share of the baseline. A classifier's objective below it has the samples separated.

    Newton's and the quasi-Newton method then crawl on an SVM, since the curvature jumps at the margin.
    """
    samples, features = objective.data.shape
    is_separable = objective.loss.target_kind == "binary" and samples <= _SEPARABLE * features
    return 1 / samples if is_separable else 0.0


def _is_worth_counting(objective: Objective) -> bool:
    """Whether a pass that counts the wanted features is short beside the Gram matrix that it may spare."""
    data = objective.data
    samples, features = data.shape
    is_in_memory = data.comm.size == 1 and not (data.mapped or data.local.sparse)
    return (
        objective.is_least_squares and objective.terms.sparse and is_in_memory and _COUNTED_FROM <= features <= samples
    )


@dataclass
class Plan:
    methods: list[Method]  # cheapest first
    reason: str

    @classmethod
    def given(cls, solver: Solver, form: Form) -> Plan:
        method = Method(GIVEN_ID, solver, form)
        return cls([method], f"{method.label.capitalize()}: the caller chose it.")

    @classmethod
    def cheapest(cls, methods: list[Method], task: Task) -> Plan:
        best, *others = methods
        rivals = ", ".join(f"{method.label} ({method.cost.seconds:.2g} s)" for method in others[:3])
        shape = f"{task.samples:,} × {task.features:,} {'sparse' if task.sparse else 'dense'} data"
        machine = f"{counted(task.ranks, 'rank')} of {counted(task.threads, 'thread')}"
        if task.ranks > 1 and task.link not in (LOOPBACK, SHARED_MEMORY):
            machine += f", with a latency of about {1e3 * task.link.latency:.2g} ms"
        label = best.label[0].upper() + best.label[1:]
        reason = f"{label}: the least estimated cost ({best.cost.seconds:.2g} s) for {shape} on {machine}"
        return cls(methods, f"{reason}, against {rivals or 'no other that serves'}.")

    def attempts(self, begin: Callable[[Method, int, Answer | None], Driven], separated: float = 0.0) -> list[Attempt]:
        """The best method, and the best of other kinds to take over from it.

        Below the share `separated` of the baseline, they give way to a later one that suits separated samples.
        """
        kinds: dict[object, Method] = {}
        for method in self.methods:  # the methods on a linear model's dual all stall on the same data
            kinds.setdefault(Form.DUAL if method.form is Form.DUAL else type(method.solver), method)
        chosen = list(kinds.values())[:_ATTEMPTS]
        attempts = []
        for index, method in enumerate(chosen):
            later = chosen[index + 1 :]
            patience = math.inf
            if later:
                patience = _PATIENCE * method.cost.rounds * later[0].cost.seconds / method.cost.seconds + _SPARE_ROUNDS
            gives_way = not method.suits_separated and any(other.suits_separated for other in later)
            on_dual = method.form in (Form.DUAL, Form.KERNEL)
            start = partial(begin, method)
            attempts.append(Attempt(method.label, start, patience, separated if gives_way else 0.0, on_dual))
        return attempts

    def work(self, objective: Objective) -> Work:
        return self._work(objective, lambda method: method.problem(objective), _separated(objective))

    def kernel_work(self, objective: KernelObjective) -> Work:
        return self._work(objective, lambda method: objective.dual(), 0.0)

    def _work(
        self, objective: Objective | KernelObjective, build: Callable[[Method], Certifiable], separated: float
    ) -> Work:
        def begin(method: Method, seed: int, start: Answer | None) -> Driven:
            problem = build(method)
            if start is not None:
                problem.start_at(start)
            return method.run(problem, seed)

        identity = cache(objective.identity)
        attempts = self.attempts(begin, separated)
        return Work(
            attempts=attempts,
            reason=self.reason,
            identity=lambda _: identity(),
            classifies=objective.loss.target_kind != "real",
            origin=objective.origin,
        )


class Planner:
    def __init__(
        self, data: Data, solver: Solver | None, memory_budget: Budget, *, tol: float, threads: int, link: Link | None
    ) -> None:
        """`threads` is the fewest that any rank has, and `link` the one that the caller has stated."""
        self.solver = solver
        self._tol = tol or DEFAULT_TOL  # with 0, the caller's own loop decides
        self._threads = threads
        self._may_gather = data.comm.uniform and not data.mapped  # each rank's answer must be the same
        may_share = data.entries >= _SHARING_FROM and data.serial and not self.shows_network
        shares_memory = may_share and data.comm.share_memory()
        self._link = SHARED_MEMORY if shares_memory and link is None else link  # None until it must be measured
        share = data.nbytes // data.comm.size
        self.budget = budget_bytes(memory_budget, share)
        self._over_budget = share > self.budget and memory_budget is not None
        if data.mapped and memory_budget is None and share > DEFAULT_BUDGET:
            limit = min(data.comm.notes(memory_limit()))
            self._over_budget = share > limit // 4
            self.budget = max(self.budget, limit // 8)

    @property
    def shows_network(self) -> bool:
        return self.solver is not None and self.solver._shows_network

    def task_for(self, data: Data) -> Task:
        """With the facts of the data and of the machine."""
        useful_threads = max(1, data.entries // data.comm.size // _ENTRIES_A_THREAD)
        return Task(
            samples=data.shape[0],
            features=data.shape[1],
            entries=data.entries,
            sparse=data.local.sparse,
            value_bytes=data.local.dtype.itemsize,
            stored_by=data.stored_by,
            mapped=data.mapped,
            tol=self._tol,
            ranks=data.comm.size,
            threads=min(self._threads, useful_threads) if data.serial else 1,
            split_by=data.by,
            serial=data.serial,
            budget=self.budget,
            over_budget=self._over_budget,
            link=self._link or LOOPBACK,
        )

    def kernel_task_for(self, data: Data, budget: int) -> Task:
        """A kernel matrix has work for all threads."""
        return replace(self.task_for(data), kernel=True, threads=self._threads, budget=budget, over_budget=False)

    def task(self, objective: Objective, solves: int) -> Task:
        loss = objective.loss
        terms = objective.terms
        return replace(
            self.task_for(objective.data),
            outputs=objective.outputs,
            least_squares=objective.is_least_squares,
            smooth=loss.smooth,
            has_dual=objective.has_dual,
            duals_rest=not loss._quadratic and loss._duals_rest(),
            quadratic_penalty=terms.is_unconstrained,
            sparse_penalty=terms.sparse,
            grouped=terms.groups is not None,
            multi_task=objective.is_multi_task,
            condition=objective.conditioning.condition,
            loud_features=objective.conditioning.loud_features,
            has_outliers=objective.conditioning.has_outliers,
            has_uneven_units=objective.conditioning.has_uneven_units,
            redundancy=objective.conditioning.redundancy,
            wanted_features=objective.wanted_features() if solves == 1 and _is_worth_counting(objective) else math.inf,
            solves=solves,
        )

    def _cheapest(self, task: Task, data: Data, on_dual: bool | None = None) -> Plan:
        def options(task: Task) -> list[Method]:
            methods = ranked(task, self._may_gather)
            wished = [method for method in methods if on_dual in (None, method.form is Form.DUAL)]
            return wished or methods

        methods = options(task)
        if task.ranks > 1 and self._link is None:
            # A measurement takes collectives, so it is left out if the quickest and the slowest link lead to the same.
            near = methods[0]
            far = options(replace(task, link=DISTANT))[0]
            if (near.label, near.solver) != (far.label, far.solver):
                self._link = measure_link(data.comm, data.local.device)
                task = replace(task, link=self._link)
                methods = options(task)
        return Plan.cheapest(methods, task)

    def plan(self, objective: Objective, *, on_dual: bool | None = None, solves: int = 1) -> Plan:
        """`on_dual` is the caller's wish, if there is one. `solves` objectives will share what is gathered."""
        if self.solver is not None:
            return Plan.given(self.solver, self.solver._form(objective, on_dual))
        return self._cheapest(self.task(objective, solves), objective.data, on_dual)

    def plan_kernel(self, objective: KernelObjective, budget: int, solves: int = 1) -> Plan:
        quadratic = objective.quadratic
        task = replace(
            self.kernel_task_for(quadratic.data, budget),
            least_squares=objective.samples.loss._quadratic,
            condition=float(quadratic.curvature.mean()) / objective.ridge,
            solves=solves,
        )
        if self.solver is None:
            return self._cheapest(task, quadratic.data)
        if not self.solver._serves(task):
            raise self.refusal([kind for kind in _SOLVERS if kind._serves(task)])
        return Plan.given(self.solver, Form.KERNEL)

    def refusal(self, serving: Sequence[type[Solver]]) -> ValueError:
        names = ", ".join(repr(name) for kind in serving for name in kind._names)
        return ValueError(f"{type(self.solver).__name__} does not serve this model. Use solver='auto', or {names}.")
