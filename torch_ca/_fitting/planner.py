"""From an objective and the caller's `solver` to the attempts that the driver makes, and the reason in words."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._comm.link import DISTANT, LOOPBACK, SHARED_MEMORY, measure_link
from .._math.terms import L2
from .._matrix import Data
from .._memory import memory_limit
from .._planning.methods import RULES, Method
from .._problems.objective import Objective
from .._problems.problem import Answer, Certifiable
from .._types import Budget
from ..solvers import Cholesky, ConjugateGradient, DuHL, Newton, QuasiNewton, SStep, SySCD, WorkingSet
from ..solvers._driver import Attempt
from ..solvers._newton.settings import start_on_loss
from ..solvers._run import DEFAULT_BUDGET, Run, Solver, budget_bytes
from ..solvers._task import Task

NAMED = {
    "working-set": WorkingSet,
    "s-step": SStep,
    "accelerated": partial(SStep, accelerated=True),
    "syscd": SySCD,
    "duhl": DuHL,
    "cg": ConjugateGradient,
    "cholesky": Cholesky,
    "newton": Newton,
    "quasi-newton": QuasiNewton,
}
# scikit-learn's names, so that code written for it runs unchanged. They all mean "auto".
_THEIRS = (
    "lbfgs",
    "liblinear",
    "newton-cg",
    "newton-cholesky",
    "sag",
    "saga",
    "svd",
    "lsqr",
    "sparse_cg",
    "highs",
    "highs-ds",
    "highs-ipm",
)
_PATIENCE = 3  # times the runner-up's estimate: what a method may spend before it hands over
_SHARING_FROM = 300_000  # entries; a pass over fewer is shorter than a collective that sets shared memory up
_PROBED_ROWS = 48  # their thousand pairs give the effective rank to within a fifth or so
_GATHERED_BYTES = 2**26  # the most data that every rank may hold a copy of


def resolve(solver: object, budget: Budget) -> Solver | None:
    """The settings object that `solver` stands for, or None for "auto"."""
    budget_bytes(budget)
    if isinstance(solver, Solver):
        return solver
    if isinstance(solver, str) and solver in ("auto", *_THEIRS):
        return None
    if not isinstance(solver, str) or solver not in NAMED:
        raise ValueError(
            f"solver must be 'auto', one of {', '.join(map(repr, NAMED))}, or a solver object, not {solver!r}."
        )
    budgeted = budget is not None and solver in ("working-set", "duhl", "newton")
    made: Solver = NAMED[solver](*[budget] * budgeted)  # type: ignore[operator]
    return made


def ranked(task: Task, may_gather: bool = False) -> list[Method]:
    """The methods that serve `task`, cheapest first."""
    methods = [method for rule in RULES for method in rule(task)]
    if may_gather and task.ranks > 1 and task.nbytes <= min(_GATHERED_BYTES, task.budget // 2):
        extra = task.gathering(1) / task.solves + task.message()
        methods += [m._replace(seconds=m.seconds + extra, alone=True) for m in ranked(replace(task, ranks=1))]
    return sorted(methods, key=lambda method: method.seconds)


def build(objective: Objective, method: Method) -> Certifiable:
    """The problem that `method` works on, with the data split as its solver needs."""
    objective, by = objective.gathered() if method.alone else objective, method.solver._split
    if method.form == "dual" and isinstance(method.solver, SySCD) and method.solver._is_measured():
        return objective.proximal_dual()
    if method.form == "dual":  # its coordinates are the rows
        return objective.dual("columns" if by == "rows" else "rows")
    return objective.primal(by) if method.form == "primal" else objective.composite(by)


def start_run(method: Method, problem: Any, seed: int) -> Run[Any]:
    return (
        start_on_loss(method.solver, problem, seed)
        if method.form == "composite"
        else method.solver._start(problem, seed)
    )


def _begin(objective: Objective, method: Method, seed: int, start: Answer | None) -> Run[Any]:
    problem = build(objective, method)
    if start is not None:
        problem.start_at(start)
    return start_run(method, problem, seed)


def _separated(objective: Objective) -> float:
    """One sample's share of the baseline. A classifier's objective below it has the samples separated.

    An SVM's methods on the loss then crawl, and the working set on the dual took a hundredth of their time. With over
    20 samples for each feature they are quick enough, and a pass over all the duals is dear.
    """
    samples, features = objective.data.shape
    return 1 / samples if objective.loss.target_kind == "binary" and samples <= 20 * features else 0.0


@dataclass
class Plan:
    methods: list[Method]
    reason: str

    @classmethod
    def given(cls, method: Method) -> Plan:
        return cls([method], f"{method.label.capitalize()}: the caller chose it.")

    @classmethod
    def cheapest(cls, methods: list[Method], task: Task, link: str = "") -> Plan:
        best, *others = methods = sorted(methods, key=lambda method: method.seconds)
        rivals = ", ".join(f"{method.label} ({method.seconds:.2g} s)" for method in others[:3])
        shape = f"{task.samples:,} × {task.features:,} {'sparse' if task.sparse else 'dense'} data"
        machine = f"{task.ranks} rank{'s' * (task.ranks > 1)} of {task.threads} thread{'s' * (task.threads > 1)}{link}"
        reason = f"{best.label[0].upper()}{best.label[1:]}: the least estimated cost ({best.seconds:.2g} s) for {shape}"
        return cls(methods, f"{reason} on {machine}, against {rivals or 'no other that serves'}.")

    def attempts(self, objective: Objective) -> list[Attempt]:
        return self.attempts_by(partial(_begin, objective), _separated(objective))

    def attempts_by(
        self, begin: Callable[[Method, int, Answer | None], Run[Any]], separated: float = 0.0
    ) -> list[Attempt]:
        """The best method, and the best two of other kinds to take over from it.

        Below the share `separated` of the baseline, those before the working set on the dual give way to it.
        """
        kinds: dict[type, Method] = {}
        for method in self.methods:  # the methods on a linear model's dual all stall on the same data
            kinds.setdefault(Solver if method.form == "dual" else type(method.solver), method)
        chosen = list(kinds.values())[:3]
        limits = [_PATIENCE * a.rounds * b.seconds / a.seconds + 2 for a, b in zip(chosen, chosen[1:], strict=False)]
        dual = next((k for k, m in enumerate(chosen) if m.form == "dual" and isinstance(m.solver, WorkingSet)), 0)
        return [
            Attempt(m.label, partial(begin, m), limit, separated * (k < dual))
            for k, (m, limit) in enumerate(zip(chosen, [*limits, math.inf], strict=True))
        ]


def _effective_rank(data: Data, mean: Tensor) -> float:
    """(Σ λ)² / Σ λ² over the covariance's eigenvalues, from the products of a few rows on each rank."""
    rows = torch.linspace(0, data.local.shape[0] - 1, min(_PROBED_ROWS, data.local.shape[0]), device=mean.device)
    block = data.local.take_rows(rows.long().clamp_(max=data.local.shape[0] - 1)).dense() - mean
    products = block @ block.T
    squares = products.diagonal()
    sums = torch.stack([squares.sum().square(), products.square().sum()]) - squares.square().sum()
    lengths, overlaps = data.comm.total(sums).tolist()
    return max(1.0, lengths / overlaps) if overlaps > 0 else math.inf


@dataclass
class Planner:
    data: Data
    solver: Solver | None
    memory_budget: Budget
    threads: int  # the fewest that any rank has
    may_gather: bool  # whether the ranks may each solve the whole problem, and be sure to agree

    def __post_init__(self) -> None:
        # The s-step methods are there to show what a network costs, and to choose `s` by it.
        large = self.data.entries >= _SHARING_FROM and self.data.serial and not isinstance(self.solver, SStep)
        self.link = SHARED_MEMORY if large and self.data.comm.share_memory() else LOOPBACK
        share = self.data.nbytes // self.data.comm.size
        self.budget = budget_bytes(self.memory_budget, share)
        self.over_budget = share > self.budget and self.memory_budget is not None
        if self.data.mapped and self.memory_budget is None and share > DEFAULT_BUDGET:
            limit = min(self.data.comm.notes(memory_limit()))
            self.over_budget, self.budget = share > limit // 4, max(self.budget, limit // 8)

    def task(self, objective: Objective, solves: int) -> Task:
        data, terms, features = objective.data, objective.terms, objective.features
        condition = loud = math.inf
        if not terms.sparse and not objective.joint and (ridge := float(terms.fields[L2].median())):
            centred = data.centred(features.weights, features.intercept)
            scatter = (
                centred.scatter if features.intercept else centred.scatter + centred.weight * centred.mean.square()
            )
            curvature = 1.0 if objective.loss._quadratic else objective.constant.curvature
            scatter = scatter if len(terms.table) == 1 else (scatter * ridge / terms.fields[L2]).nan_to_num(0.0, 0.0)
            trace = float(scatter.sum())
            condition, loud = (
                curvature * trace / ridge / data.shape[0],
                1 / float((scatter / trace).square().sum()) if trace else 1.0,
            )
            if not data.local.sparse and data.by == "rows" and data.entries >= _SHARING_FROM:
                loud = min(loud, _effective_rank(centred.data, centred.mean))
            condition, loud = data.comm.agree_on(condition, loud)
        return Task(
            *data.shape,
            data.entries,
            data.local.sparse,
            data.local.stored.values.element_size(),
            objective.outputs,
            data.stored_by,
            objective.is_least_squares,
            objective.loss.smooth,
            objective.has_dual,
            not objective.loss._quadratic and objective.loss._duals_rest(),
            terms.is_unconstrained,
            terms.sparse,
            terms.groups is not None,
            objective.is_multi_task,
            condition,
            loud,
            solves,
            data.comm.size,
            min(self.threads if data.serial else 1, max(1, data.entries // data.comm.size // 300_000)),
            data.by,
            data.serial,
            self.budget,
            self.over_budget,
            data.mapped,
            self.link,
        )

    def plan(self, objective: Objective, form: str | None = None, solves: int = 1) -> Plan:
        """`form` is "dual" or "primal" if the caller insists. `solves` objectives will share what is gathered."""
        if self.solver is not None:
            return Plan.given(self._given(objective, self.solver, form))
        task, comm = self.task(objective, solves), self.data.comm

        def options(task: Task) -> list[Method]:
            methods = ranked(task, self.may_gather)
            return [m for m in methods if form is None or (m.form == "dual") == (form == "dual")] or methods

        methods, link = options(task), ""
        if (
            comm.size > 1
            and self.link == LOOPBACK
            and options(replace(task, link=DISTANT))[0].label != methods[0].label
        ):
            task = replace(task, link=measure_link(comm, self.data.local.device))
            methods, link = options(task), f", with a latency of about {1e3 * task.link.latency:.2g} ms"
        return Plan.cheapest(methods, task, link)

    def _given(self, objective: Objective, solver: Solver, form: str | None) -> Method:
        """The caller's solver, on the form that suits it."""
        (samples, features), on_loss = objective.data.shape, isinstance(solver, Newton | QuasiNewton)
        wanted = solver.dual if isinstance(solver, SySCD) else "auto"
        if wanted is True and not objective.has_dual:
            raise ValueError(
                "dual=True needs one output, a built-in loss, and an L2 penalty with no weights or bounds."
            )
        if not objective.has_dual or on_loss:
            on_dual = False
        elif wanted != "auto" or form is not None:
            on_dual = form == "dual" if wanted == "auto" else bool(wanted)
        elif objective.is_least_squares:
            on_dual = samples < features
        elif isinstance(solver, Cholesky | ConjugateGradient):
            on_dual = False
        elif (
            isinstance(solver, SySCD) and objective.loss.smooth
        ):  # on tall data the dual's epochs grow with the condition
            on_dual = samples < 4 * features or self.task(objective, 1).condition < 30
        else:
            on_dual = not isinstance(solver, WorkingSet) or objective.loss._duals_rest()
        primal = "primal" if objective.is_least_squares and not on_loss else "composite"
        return Method("the given solver", solver, "dual" if on_dual else primal)
