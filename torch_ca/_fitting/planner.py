"""Turn an objective and the caller's `solver` into the work that the driver does, with the reason in words.

The planner only compares. What a method serves, and what it costs, is in that method's own folder.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, partial

from .._checks import counted
from .._comm.link import DISTANT, LOOPBACK, SHARED_MEMORY, Link, measure_link
from .._matrix import Data
from .._memory import memory_limit
from .._problems.centres_objective import CentresObjective
from .._problems.kernel_objective import KernelObjective, PairsObjective
from .._problems.objective import Objective
from .._problems.outputs import Outputs
from .._problems.problem import Answer
from .._types import Budget
from ..solvers import _SOLVERS
from ..solvers._budget import DEFAULT_BUDGET, SPARSE_WORKSPACE, budget_bytes
from ..solvers._cg.centres import OnCentres
from ..solvers._method import GIVEN_ID, Form, Method, Solver
from ..solvers._solve import Attempt, Work
from ..solvers._task import DEFAULT_TOL, Cost, Task
from .facts import with_facts

NAMED = {name: partial(kind, **settings) for kind in _SOLVERS for name, settings in kind._names.items()}
# scikit-learn's names, so that code written for it runs unchanged. They all mean "auto".
_THEIRS = "lbfgs liblinear newton-cg newton-cholesky sag saga svd lsqr sparse_cg highs highs-ds highs-ipm"
_SHARING_FROM = 300_000  # entries; a pass over fewer is shorter than a collective that sets shared memory up
_ENTRIES_A_THREAD = 300_000  # fewer take about as long as handing them over
_GATHERED_BYTES = 2**26  # the most data that every rank may hold a copy of
_SOLVE_CALLS = 20  # iterations' worth of Python, to state, plan and record one output by itself
_ONE_AT_A_TIME = "one output at a time"


def resolve(solver: object, budget: Budget) -> Solver | None:
    """Return the settings object that `solver` stands for, or None for "auto"."""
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


def _by_cost(methods: Iterable[Method]) -> list[Method]:
    return sorted(methods, key=lambda method: method.cost.seconds)


def _solvers_for(task: Task) -> list[type[Solver]]:
    return [OnCentres] if task.centres else _SOLVERS


def ranked(task: Task, may_gather: bool = False) -> list[Method]:
    """Return the methods that serve one output of `task`, cheapest first."""
    methods = [method for kind in _solvers_for(task) for method in kind._offers(task)]
    is_small = task.nbytes <= min(_GATHERED_BYTES, task.budget // 2)
    if may_gather and task.ranks > 1 and is_small and not task.kernel:
        extra = task.gathering(1) / task.solves + task.message()
        for method in ranked(replace(task, ranks=1)):
            cost = method.cost._replace(seconds=method.cost.seconds + extra)
            methods.append(replace(method, cost=cost, gathered=True))
    return _by_cost(methods)


def _one_at_a_time(single: Method, seconds: float) -> Method:
    return Method(_ONE_AT_A_TIME, single.solver, single.form, Cost(seconds))


def _may_follow(best: Method, other: Method) -> bool:
    """Return whether outputs should stay together for `other`, once `best` falls short.

    They stay for the same method in a higher precision, and for one that can start from coefficients where `best`
    cannot. Any other would meet the same rounding or conditioning, so they are better solved one at a time.
    """
    is_alike = type(other.solver) is type(best.solver) and other.form is best.form
    return is_alike or (best.form is Form.DUAL and other.form is not Form.DUAL)


@dataclass
class Plan:
    methods: list[Method]  # cheapest first
    reason: str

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

    @property
    def is_together(self) -> bool:
        return self.methods[0].together is not None

    def work(self, objective: Outputs) -> Work:
        """Return the best method, and the best of each other kind to take over from it."""
        kinds: dict[object, Method] = {}
        for method in self.methods:
            if method.together and self.is_together and not _may_follow(self.methods[0], method):
                continue
            kinds.setdefault(method.label if method.together else (type(method.solver), method.form), method)
        attempts = []
        for method in kinds.values():
            start = None if method.name == _ONE_AT_A_TIME else partial(method.start, objective)
            attempts.append(Attempt(method.label, start, method.cost, method.form in (Form.DUAL, Form.KERNEL)))
        together = f" {objective.count:,} outputs were solved together." if objective.count > 1 else ""
        return Work(
            attempts=attempts,
            reason=self.reason + together,
            identity=cache(objective.identity),
            count=objective.count,
            classifies=objective.loss.target_kind != "real",
            origin=objective.origin,
        )


class Planner:
    def __init__(
        self,
        data: Data,
        solver: Solver | None,
        memory_budget: Budget,
        *,
        tol: float,
        limits_rounds: bool,
        threads: int,
        link: Link | None,
    ) -> None:
        """Plan for `data`. `threads` is the fewest that any rank has, and `link` the one that the caller stated."""
        self.solver = solver
        self._tol = tol or DEFAULT_TOL  # with 0, the caller's own loop decides
        self._limits_rounds = limits_rounds
        self._threads = threads
        self._may_gather = data.comm.uniform and not data.mapped  # each rank's answer must be the same
        may_share = data.entries >= _SHARING_FROM and data.on_cpu and not self.shows_network
        shares_memory = may_share and data.comm.share_memory()
        self._link = SHARED_MEMORY if shares_memory and link is None else link  # None until it must be measured
        self._ranked = cache(partial(ranked, may_gather=self._may_gather))  # a path asks the same at every step
        share = data.nbytes // data.comm.size
        self.budget = budget_bytes(memory_budget, share)
        self._over_budget = share > self.budget and memory_budget is not None
        if data.mapped and memory_budget is None and share > DEFAULT_BUDGET:
            limit = min(data.comm.notes(memory_limit()))
            self._over_budget = share > limit // 4
            self.budget = max(self.budget, limit // 8)
        is_sparse_on_gpu = data.local.sparse and not (data.on_cpu or data.mapped)
        self._room = share // 2 if is_sparse_on_gpu and memory_budget is None else self.budget

    def room(self, outputs: int = 1) -> int:
        """Return the bytes for Gram matrices and copies. It is the budget, except by default for sparse data on a GPU.

        That may be held in two layouts, so half of its size is what keeps a fit within three times the data.
        """
        return min(self.budget, max(self._room, outputs * SPARSE_WORKSPACE))

    @property
    def shows_network(self) -> bool:
        return self.solver is not None and self.solver._shows_network

    def task_for(self, data: Data) -> Task:
        """Return a task with the facts of the data and of the machine."""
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
            limits_rounds=self._limits_rounds,
            ranks=data.comm.size,
            threads=min(self._threads, useful_threads) if data.on_cpu else 1,
            split_by=data.by,
            on_cpu=data.on_cpu,
            budget=self.budget,
            over_budget=self._over_budget,
            link=self._link or LOOPBACK,
        )

    def task(self, objective: Outputs, start: Answer | None = None, solves: int = 1) -> Task:
        room = self.room(1 if objective.is_path else objective.count)
        task = replace(self.task_for(objective.data), count=objective.count, solves=solves, budget=room)
        if isinstance(objective, KernelObjective | PairsObjective):  # a kernel matrix has work for all threads
            budget = objective.samples.budget
            task = replace(task, kernel=True, threads=self._threads, budget=budget, over_budget=False)
        return with_facts(task, objective, start)

    def _options(self, task: Task, is_single: bool, on_dual: bool | None) -> list[Method]:
        def wished(methods: list[Method]) -> list[Method]:
            return [method for method in methods if on_dual in (None, method.form in (Form.DUAL, Form.KERNEL))]

        singles = self._ranked(task if is_single else task.of_one_output())
        singles = wished(singles) or singles
        if is_single:
            return singles
        offers = [method for kind in _solvers_for(task) for method in kind()._within(task.budget)._together(task)]
        each = singles[0].cost.seconds + _SOLVE_CALLS * task.calls
        return _by_cost([*wished(offers), _one_at_a_time(singles[0], task.count * each)])

    def _cheapest(self, task: Task, objective: Outputs, on_dual: bool | None) -> Plan:
        options = partial(self._options, is_single=objective.is_single, on_dual=on_dual)
        methods = options(task)
        if task.ranks > 1 and self._link is None:
            # A measurement takes collectives, so it is left out if the quickest and the slowest link lead to the same.
            near = methods[0]
            far = options(replace(task, link=DISTANT))[0]
            if (near.label, near.solver) != (far.label, far.solver):
                self._link = measure_link(objective.data.comm, objective.data.local.device)
                task = replace(task, link=self._link)
                methods = options(task)
        return Plan.cheapest(methods, task)

    def _given_form(self, solver: Solver, objective: Outputs, start: Answer | None, on_dual: bool | None) -> Form:
        if isinstance(objective, PairsObjective):  # each pair is asked in its turn
            return Form.KERNEL
        if isinstance(objective, Objective):
            form = solver._form(objective, False if on_dual is None and start and start.needs_primal else on_dual)
            if form is Form.DUAL or not (on_dual and objective.keeps_dual):
                return form
        task = self.task(objective)
        if task.kernel and solver._serves(task):
            return Form.KERNEL
        names = ", ".join(repr(name) for kind in _SOLVERS if kind._serves(task) for name in kind._names)
        raise ValueError(f"{type(solver).__name__} does not serve this model. Use solver='auto', or {names}.")

    def plan(
        self, objective: Outputs, start: Answer | None = None, on_dual: bool | None = None, solves: int = 1
    ) -> Plan:
        """Rank the methods for `objective`. `start` is the first output's, and the rest are as in `solve.Request`."""
        if self.solver is None or isinstance(objective, CentresObjective):
            return self._cheapest(self.task(objective, start, solves), objective, on_dual)
        given = Method(GIVEN_ID, self.solver, self._given_form(self.solver, objective, start, on_dual))
        methods = [given]
        if not objective.is_single:
            offers = self.solver._together(self.task(objective, start, solves))
            methods = _by_cost([*(one for one in offers if one.form is given.form), _one_at_a_time(given, math.inf)])
        return Plan(methods, f"{given.label.capitalize()}: the caller chose it.")
