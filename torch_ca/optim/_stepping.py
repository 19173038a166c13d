"""An objective's outputs, solved a round at a time. The caller's loop takes the place of the stopping rule."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from .._fitting.solve import Block, Request
from .._math.terms import L2
from .._problems.objective import Objective
from .._problems.problem import Answer, Starts, answers_in, stacked
from .._types import State
from ..solvers._run import Driven
from ..solvers._solve import Solve

_EACH_ROUND = 1e-3  # a method that iterates within a round aims to leave this fraction of the gap
_SOLVED = 1e-12  # a relative gap that another method could only spoil
_NO_LOSS = 1e-12  # a classifier's mean loss that is only rounding, as where all samples have one label
_BOUND_ROUNDING = 2**-8  # a bound may not survive the layer's dtype, so what rounds to it in bfloat16 counts as within
_SLIGHT = 0.1  # an error below this fraction of the gap is not worth a pass over the data
_MOST_SCORES = 2**24  # the most scores held at once while the objective is computed: 128 MB


def _rows_of(model: Answer, which: Sequence[int], objective: Objective) -> Answer:
    """Return the rows of a whole model that belong to the independent outputs `which`."""
    if len(which) == objective.count:
        return model
    return Answer(model.coefficients[list(which)], model.intercept[list(which)])


def _penalties(objective: Objective, weight: Tensor) -> Tensor:
    """Return the penalty of each independent output, which is infinite outside the bounds."""
    terms = objective.terms if objective.joint else objective.terms.repeated(objective.outputs)
    rows = weight.T.reshape(1, -1) if objective.count == 1 else weight
    if terms.is_unconstrained:
        return rows.square() @ terms.fields[L2].expand(rows.shape[1]) / 2
    values = terms.values(rows).sum(1)
    return values.where(torch.isclose(terms.clip(rows), rows, rtol=_BOUND_ROUNDING, atol=0).all(1), math.inf)


def _values_on_data(objective: Objective, model: Answer) -> list[float]:
    """Return the objective of each independent output. It takes a pass over the data, and a collective."""
    data = objective.data
    weight, bias = objective.origin.subtracted_from(model)[:2]
    loss = objective.samples(data)
    scores = data.times(weight.T.contiguous()).add_(bias)
    losses = loss.value(scores)[None] if objective.count == 1 else loss.value_of_each(scores)
    values = data.comm.total(data.share(losses)) + _penalties(objective, weight)
    return data.comm.agree_on(*(values * objective.scale).tolist())


class Stepper:
    """A block of outputs under one method at a time."""

    def __init__(self, block: Block, seed: int) -> None:
        assert isinstance(block.objective, Objective)
        self.which = block.which
        self.objective = block.objective
        self._solve = Solve(block.plan.work(block.objective), seed, tol=0.0)
        self.progress = self._solve.progress
        self._is_certified = False

    @property
    def run(self) -> Driven:
        return self._solve.run

    def begin(self, starts: Starts) -> Stepper:
        """Start the cheapest method that can go on from these points."""
        self._solve.begin(starts)
        self._is_certified = False
        self.certify()
        return self

    def restart(self, starts: Starts) -> None:
        """Go on from other coefficients. A method on the dual cannot, and goes on from where it was."""
        if self.run.form == "primal":
            self._solve.switch_to(self._solve.index, starts)
            self._is_certified = False
            self.certify()

    def certify(self) -> None:
        if not self._is_certified:
            self._solve.certify()
            gaps = [progress.gap / self.run.scale for progress in self.progress]
            self.run.aim(gaps, [_EACH_ROUND * gap for gap in gaps])
            self._is_certified = True

    def keeps_going(self) -> bool:
        """Hand over if it is time to. Return False if the outputs should go on one at a time."""
        solve = self._solve
        run = self.run
        is_single = self.objective.is_single
        if is_single and solve.forecast.rival() is None:
            return True
        is_spent = run.stalled or run.rounds >= run.limit
        # Outputs that go together each stop at their own goal, so every round needs new goals.
        if is_spent or not is_single or solve.forecast.wants_certificate(solve.iterations):
            self.certify()
        is_solved = all(progress.relative_gap <= _SOLVED for progress in self.progress)
        if is_solved or not (is_spent or run.stalled or solve.forecast.is_outpaced()):
            return True
        if not solve.hand_over(self.answers()):
            return is_single
        self._is_certified = False
        return True

    def step(self) -> None:
        if self.run.needs_certificate or not self.run.rounds:
            self.certify()
        self.run.step()
        self._is_certified = False

    def answers(self) -> list[Answer]:
        self.run.settle()
        return self._solve.answers()

    def state(self) -> State:
        solve = self._solve
        own = {
            "method": solve.attempt.label,
            "outputs": list(self.which),
            "forecast": solve.forecast_state(),
            "stalled": self.run.stalled,
            "certified": self._is_certified,
        }
        return self.run.state(portable=False) | own

    def resume(self, state: State, bounds: Sequence[float]) -> bool:
        """Take up a stored run. Return False if its method is not on offer here."""
        solve = self._solve
        label = state.get("method", solve.labels[0])
        if label not in solve.labels:
            return False
        solve.switch_to(solve.labels.index(label), ())
        self.certify()
        self.run.load(state, portable=False)
        for progress, bound in zip(self.progress, bounds, strict=True):
            progress.bound = bound
        self._is_certified = False
        if state.get("certified"):  # before the stored forecast is taken, which has seen this certificate
            self.certify()
        solve.load_forecast(state)
        self.run.stalled = state.get("stalled", False)
        return True


def points_in(run: State, objective: Objective) -> list[Answer]:
    """Return the coefficients in a stored run of any method, for each of the objective's independent outputs."""
    points = answers_in(run.get("problem", {}), objective.data.shape[1])
    shape = objective.outputs, objective.data.shape[1]
    if len(points) != objective.count or points[0].coefficients.numel() != math.prod(shape):
        return []  # a rank's own share of the outputs or of the features
    each = zip(objective.origin.each(objective.count), points, strict=True)
    return [origin.added_to(Answer(*point[:2], must_be_used=True)) for origin, point in each]


class Steppers(list[Stepper]):
    """All the outputs of an objective, in the blocks that the planner has chosen."""

    def __init__(self, request: Request, starts: Starts) -> None:
        assert isinstance(request.objective, Objective)
        self.objective = request.objective
        self._request = request
        self._known = self.objective.known()
        super().__init__(self._begun([k for k in range(self.objective.count) if k not in self._known], starts))

    def _stepper(self, block: Block) -> Stepper:
        return Stepper(block, self._request.fit.session.seed)

    def _begun(self, which: Sequence[int], starts: Starts | dict[int, Answer | None]) -> Iterable[Stepper]:
        for block in self._request.blocks(which) if which else ():
            yield self._stepper(block).begin([starts[index] for index in block.which])

    def restart(self, starts: Starts) -> None:
        for stepper in self:
            stepper.restart([starts[index] for index in stepper.which])

    def _parted(self, stepper: Stepper) -> Iterable[Stepper]:
        """Give each output a method of its own. It keeps its point, and what was proved of it."""
        for index, answer, progress in zip(stepper.which, stepper.answers(), stepper.progress, strict=True):
            single = self._stepper(self._request.alone(index))
            single.progress[0].bound = progress.bound
            yield single.begin([answer])

    def step(self) -> None:
        self[:] = [each for one in self for each in ([one] if one.keeps_going() else self._parted(one))]
        for stepper in self:
            stepper.step()

    def answers(self) -> list[Answer]:
        found = {index: known.answer for index, known in self._known.items()}
        for stepper in self:
            found.update(zip(stepper.which, stepper.answers(), strict=True))
        return [found[index] for index in range(self.objective.count)]

    def model(self) -> Answer:
        return stacked(self.answers())

    def values_at(self, model: Answer) -> list[float]:
        """Return the objective of each independent output, from the data."""
        objective = self.objective
        size = max(1, _MOST_SCORES * objective.data.comm.size // objective.data.shape[0])
        outputs = range(objective.count)
        parts = [outputs[first : first + size] for first in outputs[::size]]
        return [
            value
            for which in parts
            for value in _values_on_data(objective.select(which), _rows_of(model, which, objective))
        ]

    def _for_each(self, name: str, of_known: float) -> Tensor:
        """Return one figure of each output's progress."""
        figures = [of_known] * self.objective.count
        for stepper in self:
            for index, progress in zip(stepper.which, stepper.progress, strict=True):
                figures[index] = getattr(progress, name)
        return torch.tensor(figures, dtype=torch.float64, device="cpu")

    def _values_from_sums(self, model: Answer) -> tuple[Tensor, Tensor] | None:
        """Return each output's objective and a bound on its error, if the methods hold sums that give them."""
        values, errors = torch.zeros(2, self.objective.count, dtype=torch.float64, device="cpu")
        for stepper in self:
            part = stepper.objective
            rows = part.origin.subtracted_from(_rows_of(model, stepper.which, self.objective))
            found = part.losses_from_sums(rows)
            if found is None:
                return None
            own = part.data.comm.agree(found[0] + _penalties(part, rows.coefficients), found[1])
            values[list(stepper.which)], errors[list(stepper.which)] = (part.scale * each.cpu() for each in own)
        return (values, errors) if self else None

    def relative_gap(self, model: Answer) -> float:
        """Return the largest of the outputs' gaps at any `model`, each over its baseline."""
        for stepper in self:
            stepper.certify()
        bounds = self._for_each("bound", 0.0)
        baselines = self._for_each("baseline", 0.0)
        baselines[baselines <= (0.0 if self.objective.loss.target_kind == "real" else _NO_LOSS)] = 1.0

        def largest(gaps: Tensor) -> float:
            return float((gaps / baselines).nan_to_num(math.inf, math.inf).max().clamp(min=0))

        from_sums = self._values_from_sums(model)
        if from_sums is not None:
            values, errors = from_sums
            gap = largest(values + errors - bounds)
            if largest(errors) <= max(_SLIGHT * gap, largest(self._for_each("gap", 0.0))):
                return gap
        return largest(bounds.new_tensor(self.values_at(model)) - bounds)

    def state(self) -> State:
        return {"runs": [stepper.state() for stepper in self], "bounds": self._for_each("bound", 0.0).tolist()}

    def resume(self, runs: Sequence[State], bounds: Sequence[float]) -> None:
        """Take up stored runs. One whose method is not on offer here leaves its points to another."""
        steppers = []
        for run in runs:
            which = run["outputs"]
            stepper = self._stepper(self._request.block(which))
            if stepper.resume(run, [bounds[index] for index in which]):
                steppers.append(stepper)
                continue
            points: Starts = points_in(run, stepper.objective) or [None] * len(which)
            steppers += self._begun(which, dict(zip(which, points, strict=True)))
        self[:] = steppers
