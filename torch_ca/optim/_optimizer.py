"""What the optimizers share: they keep a fit in step with the caller's layer, data and penalty."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import fields, replace
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .. import losses
from .._checks import choice
from .._comm import Communicator
from .._comm.communicator import require_same
from .._fitting.agreement import Arguments
from .._fitting.arguments import describe
from .._fitting.fit import Fit
from .._fitting.solve import Request
from .._host import plain_torch, shielded
from .._matrix import Shard
from .._problems.objective import Objective, as_columns
from .._problems.problem import Answer, Starts, stacked
from .._storage.fingerprint import fingerprint
from .._types import Features, Seed, State, Values
from ..penalties import Penalty
from ._groups import Group as _Group  # released pickles know it by this name
from ._inputs import fit_for
from ._layer import Convolution, Layer, convolution_of
from ._state import packed, require_same_problem, unpacked
from ._stepping import Steppers, points_in
from ._watch import Watch, view_of, views_of

_LOSSES = {
    "squared": losses.Squared,
    "hinge": losses.Hinge,
    "squared_hinge": losses.SquaredHinge,
    "logistic": losses.Logistic,
}
_FIX_THE_STEPS = ("block_size", "accelerated")  # other settings may change when a state is loaded
_CUT_GRAPH = (
    "{} requires a gradient, but an optimizer passes none back through its fit. Call detach() on it to say so, "
    "or use torch_ca.solve, which does."
)
_CHANGED = "X, y, sample_weight or offset has changed in place since the optimizer took it in. Call set_data again."


def _detached(given: Any) -> Any:
    if isinstance(given, Shard):
        return replace(given, local=_detached(given.local))
    return given.detach() if isinstance(given, Tensor) else given


def _check_penalty(penalty: object) -> None:
    if not isinstance(penalty, Penalty):
        raise ValueError(f"penalty must come from torch_ca.penalties, not be {penalty!r}.")


class ConvexOptimizer(torch.optim.Optimizer):
    _settings: ClassVar[Any] = None  # the solver's class, unless the planner chooses
    _on_dual: ClassVar[bool | None] = None
    _convolution: Convolution | None = None
    _has_warned_of_graph = False

    def __init__(
        self,
        params: nn.Module | Iterable[Any],
        X: Features,
        y: Values,
        penalty: Penalty,
        *,
        loss: str | losses.Loss = "squared",
        sample_weight: Values | None = None,
        offset: Values | None = None,
        random_state: Seed = 0,
        **settings: Any,
    ) -> None:
        if unknown := settings.keys() - {field.name for field in (fields(self._settings) if self._settings else ())}:
            raise TypeError(f"{type(self).__name__} has no setting {min(unknown)!r}.")
        if isinstance(params, nn.Module):
            self._convolution = convolution_of(params)
        super().__init__(params.parameters() if isinstance(params, nn.Module) else params, {})
        self.param_groups = [_Group.of(group) for group in self.param_groups]
        weight, *others = sorted((p for group in self.param_groups for p in group["params"]), key=lambda p: -p.ndim)
        if len(others) > 1:
            raise ValueError("params must be the weight, and optionally the bias, of one linear layer or convolution.")
        self._weight: Tensor = weight
        self._bias: Tensor | None = others[0] if others else None
        if not isinstance(loss, losses.Loss):
            choice("loss", loss, _LOSSES)
        self._solver = self._settings(**settings) if self._settings else "auto"
        self._penalty = penalty
        self._random_state = random_state
        self._loss = loss if isinstance(loss, losses.Loss) else _LOSSES[loss]()
        self.state[self._layer.weight] = {"stepping": True}  # torch.distributed.checkpoint steps one with no state
        self.set_data(X, y, sample_weight, offset)

    @cached_property
    def _layer(self) -> Layer:
        return Layer(self._weight, self._bias, self._convolution)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Refuse further parameters, since an optimizer fits one layer."""
        if hasattr(self, "_weight"):
            raise ValueError("A convex optimizer fits one layer. Give other parameters an optimizer of their own.")
        super().add_param_group(param_group)

    # The problem.

    def set_data(
        self, X: Features, y: Values, sample_weight: Values | None = None, offset: Values | None = None
    ) -> None:
        """Replace the data. The layer keeps its weights.

        Later steps fit this data alone, so do not call it on each mini-batch: see `collect_features`.
        """
        arguments = Arguments(X, y, sample_weight, offset).as_shards()
        X = arguments.X
        if not isinstance(X, Shard) and Communicator.of().size > 1:
            message = (
                "X is not a shard, so each rank fits its own layer to its own data. Pass torch_ca.shard(X) to fit one."
            )
            warnings.warn(message, stacklevel=2)
        self._warn_of_graph(arguments._asdict() | {"X": X.local if isinstance(X, Shard) else X}, self._penalty)
        self._take_in(Arguments(*map(_detached, arguments)))
        self.__dict__.pop("_copied", None)

    @property
    def penalty(self) -> Penalty:
        """The present penalty. `set_penalty` changes it."""
        return self._penalty

    def set_penalty(self, penalty: Penalty) -> None:
        """Replace the penalty, on all ranks. The next step goes on from the layer's weights.

        Gram matrices and sums of the data are kept, so a path of penalties costs far less than its fits would apart.
        """
        self._warn_of_graph({}, penalty)
        with self._in_a_call():
            comm = self._fit.data.comm
            with comm.together() as notes:
                _check_penalty(penalty)
                self._fit.terms(penalty)
                notes.append({"penalty": describe(penalty)})
            require_same(notes)
            self._change_penalty(penalty)

    def _warn_of_graph(self, given: dict[str, Any], penalty: object) -> None:
        given = given | {f"The penalty's {name}": part for name, part in getattr(penalty, "__dict__", {}).items()}
        names = [name for name, part in given.items() if isinstance(part, Tensor) and part.requires_grad]
        if names and not self._has_warned_of_graph:
            self._has_warned_of_graph = True
            warnings.warn(_CUT_GRAPH.format(names[0]), stacklevel=3)

    @shielded
    def _take_in(self, arguments: Arguments) -> None:
        settings = dict.fromkeys(("max_iter", "memory_budget", "checkpoint", "callback", "verbose")) | {
            "solver": self._solver,
            "penalty": self._penalty,
            "loss": self._loss,
            "random_state": self._random_state,
            "tol": 0,
        }
        fit = fit_for(self._layer, arguments, settings, lambda _: _check_penalty(self._penalty))
        with fit.session:
            vectors = [fit.targets, fit.weights] + ([] if fit.offset is None else [fit.offset])
            data = fingerprint(fit.data, vectors)
            self._broadcast(self._layer.read(fit.weights.device), fit.data.comm)
            self._begin(fit, self._penalty, self._objective_of(fit, self._penalty))
        self._fingerprint = data
        self._given: Any = tuple(arguments)
        X = arguments.X.local if isinstance(arguments.X, Shard) else arguments.X
        if view_of(X) is None and not fit.data.mapped:  # the fit may still share the memory of a data frame
            X = fit.data.local.stored.values
        self._watches = list(map(Watch, views_of([X, *arguments[1:]])))

    def _objective_of(self, fit: Fit, penalty: Penalty) -> Objective:
        if self._layer.has_frozen_bias:
            bias = self._layer.read(fit.weights.device).intercept.expand(len(fit.weights), -1)
            fit = replace(fit, offset=bias if fit.offset is None else as_columns(fit.offset) + bias)
        return fit.mean_objective(self._loss, fit.terms(penalty), intercept=self._layer.has_intercept)

    def _wants_dual(self, objective: Objective) -> bool | None:
        if self._on_dual and not objective.has_dual:
            raise ValueError(
                f"For {type(self).__name__}, penalty must be L2 with alpha above 0 and no options, "
                "and the loss one with a dual. Use Auto."
            )
        if self._on_dual is None and self._settings is not None:
            return not objective.is_least_squares  # only the primal follows the layer
        return self._on_dual

    def _begin(self, fit: Fit, penalty: Penalty, objective: Objective, starts: Starts = ()) -> None:
        """Start the methods, by default from the layer's weights. If that fails, the optimizer stays as it was."""
        weights = self._layer.read(fit.weights.device)
        request = Request(fit, objective, on_dual=self._wants_dual(objective))
        self._steppers = Steppers(request, starts or self._starts(weights, objective))
        self._fit = fit
        self._penalty = penalty
        self._penalty_arrays = [(view, view.clone()) for view in views_of(vars(penalty).values())]
        self._had_frozen_bias = self._layer.has_frozen_bias
        self._identity = self._described(weights)
        self._take_as_followed(weights)

    def _change_penalty(self, penalty: Penalty) -> None:
        """Go on from the layer's weights under this penalty, and under the present offset of any frozen bias."""
        weights = self._read()
        before = self._steppers.objective
        objective = self._objective_of(self._fit, penalty)
        if objective.joint == before.joint and not self._has_new_offset(weights):
            objective = replace(before, terms=objective.terms)  # it shares what is known of the loss
        starts = self._starts(weights, objective, is_warm=True)
        if objective.count == before.count and objective.has_dual and before.has_dual:
            each = zip(starts, self._steppers.answers(), strict=True)
            starts = [start._replace(dual=answer.dual, own_dual=answer.own_dual) for start, answer in each]
        self._begin(self._fit, penalty, objective, starts)

    # The layer.

    def _without_offset(self, weights: Answer) -> Answer:
        return weights if self._layer.has_intercept else Answer(weights.coefficients, 0 * weights.intercept)

    def _starts(self, weights: Answer, objective: Objective, is_warm: bool = False) -> list[Answer]:
        """Split a layer's weights into a start for each independent output.

        A warm start rules out the methods on a dual, unless those are quicker from zero: with kinks, or by factorising.
        """
        must_be_used = is_warm and objective.loss.smooth and not objective.loss._quadratic
        rows, biases = (part.clone().chunk(objective.count) for part in self._without_offset(weights)[:2])
        return [Answer(*parts, must_be_used=must_be_used) for parts in zip(rows, biases, strict=True)]

    def _read(self) -> Answer:
        return self._layer.read(self._fit.weights.device)

    def _take_as_followed(self, weights: Answer) -> None:
        """Record the layer's weights as those that the methods know of."""
        self._followed = weights
        self._must_restart = False
        self._figures: dict[str, float] = {}  # the objective and the gap, once they are computed for these weights

    def _write(self, model: Answer) -> None:
        self._layer.write(model)
        self._take_as_followed(self._read())

    def _broadcast(self, weights: Answer, comm: Communicator) -> None:
        """Give every rank's layer the `weights` of rank 0."""
        weight, bias = comm.broadcast(weights.coefficients, weights.intercept)
        self._layer.write(Answer(weight, bias))

    def _has_new_offset(self, weights: Answer) -> bool:
        """Return whether the bias has been frozen or released, or has been changed while frozen."""
        if self._layer.has_frozen_bias != self._had_frozen_bias:
            return True
        return self._had_frozen_bias and not torch.equal(weights.intercept, self._followed.intercept)

    def _is_edited(self, weights: Answer) -> bool:
        """Return whether the layer has `weights` that the methods do not know of."""
        return self._must_restart or not all(map(torch.equal, weights[:2], self._followed[:2]))

    def _follow(self) -> None:
        """Take up what the caller has done to the layer and the penalty since the last call."""
        weights = self._read()
        if self._has_new_offset(weights) or not all(torch.equal(*pair) for pair in self._penalty_arrays):
            self._change_penalty(self._penalty)
        elif self._is_edited(weights):
            self._steppers.restart(self._starts(weights, self._steppers.objective))
            self._take_as_followed(weights)

    def _require_unchanged_data(self, thoroughly: bool) -> None:
        """Raise if the data has changed in place. A thorough check takes a pass over it, and a collective."""
        has_changed = any(watch.has_changed(thoroughly) for watch in self._watches)
        if self._fit.data.comm.sum_numbers(float(has_changed))[0] if thoroughly else has_changed:
            raise RuntimeError(_CHANGED)

    def _wake_copy(self) -> None:
        """If this is a copy that is used for the first time, take in its data and resume its state."""
        if "_copied" in self.__dict__:
            weights = self._layer.read(self._weight.device)
            self.load_state_dict(self.__dict__["_copied"])
            self._layer.write(weights)

    @contextmanager
    def _in_a_call(self, checks_all_data: bool = False) -> Iterator[None]:
        """Shield a public method from the caller's torch settings, with the data taken in and known to be unchanged."""
        with plain_torch():
            self._wake_copy()
            self._require_unchanged_data(checks_all_data)
            # Relaying costs a thread, and only the caller's own loss can fail on one rank alone.
            with self._fit.session if self._fit.session.runs_user_code else nullcontext():
                yield

    # The caller's loop.

    def step(self, closure: Callable[[], float] | None = None) -> float | None:  # type: ignore[override]
        """Take one round, which updates the layer in place. No gradient is needed."""
        with torch.enable_grad():
            value = None if closure is None else closure()
        with self._in_a_call():
            self._follow()
            self._steppers.step()
            self._write(self._steppers.model())
        return value

    def objective(self) -> float:
        """Return the mean loss plus the penalty, of the layer as it is now. On a shard, call it on all ranks."""
        with self._in_a_call(checks_all_data=True):
            self._follow()
            if "objective" not in self._figures:
                self._figures["objective"] = sum(self._steppers.values_at(self._without_offset(self._followed)))
            return self._figures["objective"]

    def relative_gap(self) -> float:
        """Return the layer's duality gap over the objective at zero weights, or the largest of several outputs'."""
        with self._in_a_call(checks_all_data=True):
            self._follow()
            if "gap" not in self._figures:
                self._figures["gap"] = self._steppers.relative_gap(self._without_offset(self._followed))
            return self._figures["gap"]

    # The state.

    def _described(self, weights: Answer) -> dict[str, str]:
        """Return the settings that a state must share to be resumed."""
        steps = {name: describe(getattr(self._solver, name)) for name in _FIX_THE_STEPS if hasattr(self._solver, name)}
        loss = next((name for name, cls in _LOSSES.items() if type(self._loss) is cls), describe(self._loss))
        frozen = {"the frozen bias": describe(weights.intercept.tolist())} if self._layer.has_frozen_bias else {}
        return {"optimizer": type(self).__name__, "penalty": describe(self._penalty), "loss": loss, **steps, **frozen}

    def state_dict(self) -> State:
        """Return this rank's state. It holds no data, and loads with `weights_only=True`."""
        if "_copied" in self.__dict__:
            return dict(self.__dict__["_copied"])
        weights = self._read()
        own = self._steppers.state() | {
            "settings": self._identity,
            "data": self._fingerprint,
            "layer": [part.to("cpu", self._weight.dtype) for part in weights[:2]],
            "edited": self._is_edited(weights),
        }
        return packed(own, super().state_dict(), self._fit.data.comm)

    @shielded
    def load_state_dict(self, state_dict: State, *, warm_start: bool = False) -> None:
        """Resume exactly, on the same data and with the same settings. This sets the layer too.

        With `warm_start`, take only the state's weights, and go on from them. The data, the penalty, the optimizer and
        the number of ranks may then differ, as where features were collected again.
        """
        if "_copied" in self.__dict__:
            self._take_in(Arguments(*self._given))
            del self.__dict__["_copied"]
        comm = self._fit.data.comm
        if warm_start:
            with comm.together():
                stored = self._stored_weights(unpacked(state_dict, comm, of_any_rank=True))
            self._broadcast(stored, comm)
            objective = self._objective_of(self._fit, self._penalty)
            return self._begin(self._fit, self._penalty, objective, self._starts(self._read(), objective, is_warm=True))
        self._follow()
        with comm.together():
            own = unpacked(state_dict, comm, of_any_rank=False)
            require_same_problem(own, self._identity, self._fingerprint)
        self._steppers.resume(own["runs"], own["bounds"])
        self._write(self._stored_weights(own) if "layer" in own else self._steppers.model())
        self._must_restart = own.get("edited", False)

    def _stored_weights(self, own: State) -> Answer:
        """Return a state's weights. Up to version 3 they are only in the runs, one for each independent output."""
        objective = self._steppers.objective
        points = [Answer(*own["layer"])] if "layer" in own else []
        if not points and len(own["runs"]) == objective.count:
            points = [point for k, run in enumerate(own["runs"]) for point in points_in(run, objective.output(k))]
        shape = self._layer.outputs, self._layer.features
        weights = stacked(points) if points else None
        if weights is None or weights.coefficients.shape != shape:
            raise ValueError(f"The state holds no weights of this layer's {shape[0]} outputs and {shape[1]} features.")
        return Answer(weights.coefficients.to(self._fit.weights), weights.intercept.to(self._fit.weights))

    def __getstate__(self) -> State:
        """Give pickle and deepcopy the arguments, with the data, and the solver's state."""
        names = ("_weight", "_bias", "_convolution", "_solver", "_penalty", "_random_state", "_loss", "_given")
        return super().__getstate__() | {name: getattr(self, name) for name in names} | {"_copied": self.state_dict()}
