"""What the optimizers share."""

import io
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import fields
from typing import Any, ClassVar

import torch
from torch import Tensor

from .. import losses
from .._checks import choice, version
from .._comm import Communicator
from .._fitting.agreement import Arguments, Expected, agree_on_fit
from .._fitting.arguments import describe
from .._fitting.fit import Fit
from .._fitting.solve import Block, Request
from .._host import plain_torch, shielded
from .._matrix import Matrix, Shard
from .._matrix.shards import with_shard
from .._problems.objective import Objective
from .._problems.problem import Answer, Starts, stacked
from .._storage.fingerprint import fingerprint, require_same_data
from .._types import Features, Seed, State, Values
from ..penalties import Penalty
from ..solvers._stopping import Progress
from ._stepping import Stepper

ARGUMENTS = {
    "params": """A linear layer's weight and, if it has one, its bias, which is not penalised. A frozen bias is left
        alone, as an offset. A solver over the features starts from the layer's weights (rank 0's), and follows if all
        ranks change them alike. One over the samples starts from zero.""",
    "X": "The features, or under torchrun a `shard` of them.",
    "y": "The targets, with a column for each output; or labels; or for the logistic loss and softmax, proportions.",
    "penalty": "An object from `torch_ca.penalties`.",
    "loss": 'An object from `torch_ca.losses`, one of your own, or "squared", "hinge", "squared_hinge" or "logistic".',
    "sample_weight": "A weight for each sample.",
    "random_state": "Seeds the order of coordinates.",
}
_LOSSES = {
    "squared": losses.Squared,
    "hinge": losses.Hinge,
    "squared_hinge": losses.SquaredHinge,
    "logistic": losses.Logistic,
}
_FIX_THE_STEPS = ("block_size", "accelerated")  # other settings may change when a state is loaded
_VERSION = 4


class _Group(dict[str, Any]):
    """A parameter group that tells a rate scheduler why it has no rate."""

    def __missing__(self, key: str) -> None:
        if key in ("lr", "initial_lr"):
            raise ValueError(
                "A convex optimizer has no learning rate, so it takes no scheduler: it sizes its own steps."
            )
        raise KeyError(key)


class ConvexOptimizer(torch.optim.Optimizer):
    _settings: ClassVar[Any] = None  # the solver's class, unless the planner chooses
    _on_dual: ClassVar[bool | None] = None

    def __init__(
        self,
        params: Iterable[Any],
        X: Features,
        y: Values,
        penalty: Penalty,
        *,
        loss: str | losses.Loss = "squared",
        sample_weight: Values | None = None,
        random_state: Seed = 0,
        **settings: Any,
    ) -> None:
        if unknown := settings.keys() - {field.name for field in (fields(self._settings) if self._settings else ())}:
            raise TypeError(f"{type(self).__name__} has no setting {min(unknown)!r}.")
        super().__init__(params, {})
        self.param_groups = [_Group(group) for group in self.param_groups]
        parameters = sorted((p for group in self.param_groups for p in group["params"]), key=lambda p: -p.ndim)
        self._weight: Tensor = parameters[0]
        self._bias: Tensor | None = parameters[1] if len(parameters) > 1 else None
        self._outputs = 1 if self._weight.ndim == 1 else len(self._weight)
        bias_fits = self._bias is None or self._bias.numel() == self._outputs
        if len(parameters) > 2 or self._weight.ndim not in (1, 2) or not bias_fits:
            raise ValueError("params must be the weight, and optionally the bias, of one linear layer.")
        if not isinstance(loss, losses.Loss):
            choice("loss", loss, _LOSSES)
        self._solver = self._settings(**settings) if self._settings else "auto"
        self._penalty = penalty
        self._random_state = random_state
        self._loss = loss if isinstance(loss, losses.Loss) else _LOSSES[loss]()
        self.state[self._weight] = {"stepping": True}  # torch.distributed.checkpoint steps an optimizer with no state
        self.set_data(X, y, sample_weight)

    def _check(self, matrix: Matrix) -> None:
        if not isinstance(self._penalty, Penalty):
            raise ValueError(f"penalty must come from torch_ca.penalties, not be {self._penalty!r}.")

    def set_data(self, X: Features, y: Values, sample_weight: Values | None = None) -> None:
        """Replace the data. The layer keeps its weights.

        Later steps fit this data alone, so do not call it on each mini-batch: see `collect_features`.
        """
        X, y, sample_weight = with_shard(X, y, sample_weight)
        if not isinstance(X, Shard) and Communicator.of().size > 1:
            message = (
                "X is not a shard, so each rank fits its own layer to its own data. Pass torch_ca.shard(X) to fit one."
            )
            warnings.warn(message, stacklevel=2)
        self._take_in(X, y, sample_weight)

    def _outputs_of(self, fit: Fit) -> int:
        kind = self._loss.target_kind
        classes = len(fit.classes)
        if kind == "real":
            return fit.target_count
        if classes < 2 or (kind == "binary" and self._outputs == 1 and classes > 2):
            raise ValueError(f"y must hold two labels for {self._loss!r} and one output, not {classes}.")
        return 1 if kind == "binary" and classes == 2 else classes

    @shielded
    def _take_in(self, X: Features, y: Values, sample_weight: Values | None) -> None:
        settings = dict.fromkeys(("max_iter", "memory_budget", "checkpoint", "callback", "verbose")) | {
            "solver": self._solver,
            "penalty": self._penalty,
            "loss": self._loss,
            "random_state": self._random_state,
            "tol": 0,
        }
        kind = "targets" if self._loss.target_kind == "real" else "labels"
        fit = agree_on_fit(settings, Arguments(X, y, sample_weight), Expected(kind, self._check, lambda: self._loss))
        outputs = self._outputs_of(fit)
        shape = tuple(self._weight.shape)
        if (outputs, fit.data.shape[1]) != (self._outputs, shape[-1]):
            raise ValueError(
                f"X has {fit.data.shape[1]} features and y has {outputs} outputs, but the weight has shape {shape}."
            )
        self._fit = fit
        self._given = X, y, sample_weight
        with fit.session:
            self._fingerprint = fingerprint(fit.data, [fit.targets.double(), fit.weights])
            self._write(*fit.data.comm.broadcast(*self._layer()))
            self._build()

    @property
    def _frozen(self) -> bool:
        """Whether the bias is. Plain tensors, of which neither has a gradient, are both fitted."""
        return self._bias is not None and self._weight.requires_grad and not self._bias.requires_grad

    def _layer(self) -> list[Tensor]:
        bias = self._bias.reshape(-1) if self._bias is not None else self._weight.new_zeros(self._outputs)
        return [
            part.detach().to(self._fit.weights, copy=True) for part in (self._weight.reshape(self._outputs, -1), bias)
        ]

    def _model(self, which: Sequence[int]) -> Answer:
        """Return the layer's rows for some independent outputs. A bias that is an offset counts as zero."""
        weight, bias = self._written
        rows = slice(None) if len(which) == self._request.objective.count else list(which)
        return Answer(weight[rows], 0 * bias[rows] if self._frozen else bias[rows])

    def _starts(self, which: Sequence[int]) -> Starts:
        weight, bias = (part.clone().chunk(len(which)) for part in self._model(which)[:2])
        return list(map(Answer, weight, bias))

    def _stepper(self, block: Block) -> Stepper:
        return Stepper(block, self._fit.session.seed, self._starts(block.which))

    def _wants_dual(self, objective: Objective) -> bool | None:
        if self._on_dual and not objective.has_dual:
            raise ValueError(
                f"For {type(self).__name__}, penalty must be L2 with alpha above 0 and no options, "
                "and the loss one with a dual. Use Auto."
            )
        if self._on_dual is None and self._settings is not None:
            return not objective.is_least_squares  # only the primal follows the layer
        return self._on_dual

    def _build(self) -> None:
        fit = self._fit
        self._had_offset = self._frozen
        fit.offset = self._layer()[1].expand(len(fit.weights), -1) if self._frozen else None
        intercept = self._bias is not None and not self._frozen
        objective = fit.mean_objective(self._loss, fit.terms(self._penalty), intercept=intercept)
        self._request = Request(fit, objective, on_dual=self._wants_dual(objective))
        self._steppers = list(map(self._stepper, self._request.blocks(range(objective.count))))

    def _write(self, weight: Tensor, bias: Tensor) -> None:
        with torch.inference_mode(self._weight.is_inference()), torch.no_grad():
            self._weight.copy_(weight.view_as(self._weight))
            if self._bias is not None and not self._frozen:
                self._bias.copy_(bias.view_as(self._bias))
        self._written = self._layer()
        self._values: list[float] = []

    def _write_answers(self) -> None:
        self._write(*stacked([answer for stepper in self._steppers for answer in stepper.answers()])[:2])

    def _wake_copy(self) -> None:
        """A copy takes in its data when it is first used."""
        state = self.__dict__.pop("_copied", None)
        if state is not None:
            own = [(part, part.detach().clone()) for part in (self._weight, self._bias) if part is not None]
            self._take_in(*self._given)
            self.load_state_dict(state)
            for part, value in own:
                part.copy_(value)

    def _follow_layer(self) -> None:
        written = self._written
        self._written = self._layer()
        same_weight, same_bias = map(torch.equal, written, self._written)
        if self._frozen != self._had_offset or (self._frozen and not same_bias):
            self._values = []
            self._build()
        elif not (same_weight and same_bias):
            self._values = []
            for stepper in self._steppers:
                stepper.restart(self._starts(stepper.which))

    @contextmanager
    def _following_layer(self) -> Iterator[None]:
        with plain_torch():
            self._wake_copy()
            # Relaying costs a thread, and only the caller's own loss can fail on one rank alone.
            with self._fit.session if self._fit.session.runs_user_code else nullcontext():
                self._follow_layer()
                yield

    def _going_on(self, stepper: Stepper) -> list[Stepper]:
        if stepper.keeps_going():
            return [stepper]
        return [self._stepper(self._request.alone(index)) for index in stepper.which]

    def step(self, closure: Callable[[], float] | None = None) -> float | None:  # type: ignore[override]
        """One round, which updates the layer in place. No gradient is needed."""
        with torch.enable_grad():
            value = None if closure is None else closure()
        with self._following_layer():
            self._steppers = [each for stepper in self._steppers for each in self._going_on(stepper)]
            for stepper in self._steppers:
                stepper.step()
            self._write_answers()
        return value

    def _layer_values(self) -> list[float]:
        if not self._values:
            self._values = [value for one in self._steppers for value in one.values_at(self._model(one.which))]
        return self._values

    def _progress(self) -> list[Progress]:
        return [progress for stepper in self._steppers for progress in stepper.progress]

    def objective(self) -> float:
        """The mean loss plus the penalty, of the layer as it is now. It takes a pass and a collective."""
        with self._following_layer():
            return sum(self._layer_values())

    def relative_gap(self) -> float:
        """The layer's duality gap, over the objective at zero weights; the largest, for several outputs."""
        with self._following_layer():
            for stepper in self._steppers:
                stepper.certify()
            each = zip(self._progress(), self._layer_values(), strict=True)
            return max(max(0.0, value - progress.bound) / (progress.baseline or 1.0) for progress, value in each)

    def _identity(self) -> dict[str, str]:
        steps = {name: describe(getattr(self._solver, name)) for name in _FIX_THE_STEPS if hasattr(self._solver, name)}
        loss = next((name for name, cls in _LOSSES.items() if type(self._loss) is cls), describe(self._loss))
        frozen = {"the frozen bias": describe(self._layer()[1].tolist())} if self._frozen else {}
        return {"optimizer": type(self).__name__, "penalty": describe(self._penalty), "loss": loss, **steps, **frozen}

    def _rank_key(self) -> str:
        return f"rank {self._fit.data.comm.rank} of {self._fit.data.comm.size}"

    def state_dict(self) -> State:
        """This rank's state. It holds no data, and loads with `weights_only=True`."""
        if "_copied" in self.__dict__:
            return dict(self.__dict__["_copied"])
        own = {
            "version": _VERSION,
            "settings": self._identity(),
            "data": self._fingerprint,
            "runs": [stepper.state() for stepper in self._steppers],
            "bounds": [progress.bound for progress in self._progress()],
        }
        # torch casts the tensors of "state" to the layer's dtype, and torch.distributed.checkpoint keeps nothing else.
        torch.save(own, buffer := io.BytesIO())
        state = super().state_dict()
        state["state"] = {
            index: {self._rank_key(): buffer.getvalue()}
            for group in state["param_groups"]
            for index in group["params"][:1]
        } | {index: {"stepping": True} for group in state["param_groups"] for index in group["params"][1:]}
        return state | {"solver": own}

    @shielded
    def load_state_dict(self, state_dict: State) -> None:
        """Resume exactly. This sets the layer too."""
        if self.__dict__.pop("_copied", None) is not None:
            self._take_in(*self._given)
        packed = [part[self._rank_key()] for part in state_dict.get("state", {}).values() if self._rank_key() in part]
        own = state_dict.get("solver") or (torch.load(io.BytesIO(packed[0]), weights_only=True) if packed else {})
        version("optimizer state", own, _VERSION)
        for name in own["settings"] | (mine := self._identity()):
            if own["settings"].get(name) != mine.get(name):
                raise ValueError(f"The state has {name} = {own['settings'].get(name)}, not {mine.get(name)}.")
        require_same_data("The state", own["data"], self._fingerprint)
        # Up to version 3, each output had a run of its own. Version 1 has bounds that may be false.
        groups = [run.get("outputs", [index]) for index, run in enumerate(own["runs"])]
        if groups != [list(stepper.which) for stepper in self._steppers]:
            self._steppers = [self._stepper(self._request.block(which)) for which in groups]
        for stepper, state in zip(self._steppers, own["runs"], strict=True):
            stepper.load(state, [own["bounds"][index] if own["version"] > 1 else -math.inf for index in stepper.which])
        self._write_answers()

    def __getstate__(self) -> State:
        """For pickle and deepcopy: the arguments, with the data, and the solver's state."""
        names = ("_weight", "_bias", "_outputs", "_solver", "_penalty", "_random_state", "_loss", "_given")
        return super().__getstate__() | {name: getattr(self, name) for name in names} | {"_copied": self.state_dict()}
