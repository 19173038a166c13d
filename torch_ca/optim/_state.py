"""The stored state of an optimizer.

It has the "settings" and a fingerprint of the "data", a state for each of the "runs", and each output's lower bound in
"bounds". From version 4, a run may cover several "outputs", and the state holds the "layer" too.
"""

import io
import math

import torch

from .._checks import version
from .._comm import Communicator
from .._storage.fingerprint import require_same_data
from .._types import State
from ..penalties import Penalty

VERSION = 4
_WARM_START = "To go on from its weights alone, pass warm_start=True."


def _key(comm: Communicator) -> str:
    return f"rank {comm.rank} of {comm.size}"


def packed(own: State, outer: State, comm: Communicator) -> State:
    """Put `own` into `outer`, which is the state of a `torch.optim.Optimizer`.

    torch.distributed.checkpoint keeps nothing but "state", whose tensors torch casts to the layer's dtype. So that
    holds it once more, as bytes.
    """
    own = {"version": VERSION} | own
    torch.save(own, buffer := io.BytesIO())
    groups = [
        {name: value for name, value in group.items() if not isinstance(value, Penalty)}  # it would not load safely
        for group in outer["param_groups"]
    ]
    state: dict[int, State] = {}
    for group in groups:
        state |= {index: {"stepping": True} for index in group["params"][1:]}
        state |= {index: {_key(comm): buffer.getvalue()} for index in group["params"][:1]}
    return {"state": dict(sorted(state.items())), "param_groups": groups, "solver": own}


def unpacked(state_dict: State, comm: Communicator, of_any_rank: bool) -> State:
    """Undo `packed`, and bring an earlier version up to date."""
    own = state_dict.get("solver")
    if not own:
        parts = {key: value for part in state_dict.get("state", {}).values() for key, value in part.items()}
        keys = [key for key in parts if key == _key(comm) or (of_any_rank and key.startswith("rank "))]
        if not keys:
            raise ValueError(f"The state has no convex optimizer's part for {_key(comm)}.")
        own = torch.load(io.BytesIO(parts[keys[0]]), weights_only=True)
    version("optimizer state", own, VERSION)
    runs = [{"outputs": [index]} | run for index, run in enumerate(own["runs"])]
    bounds = own["bounds"] if own["version"] > 1 else [-math.inf] * len(runs)  # those of version 1 may be false
    return {**own, "runs": runs, "bounds": bounds}


def require_same_problem(own: State, settings: dict[str, str], data: State) -> None:
    """Refuse a state whose runs and bounds are of other `settings`, or of `data` with another fingerprint."""
    for name in own["settings"] | settings:
        if own["settings"].get(name) != settings.get(name):
            theirs = own["settings"].get(name)
            raise ValueError(f"The state has {name} = {theirs}, not {settings.get(name)}. {_WARM_START}")
    try:
        require_same_data("The state", own["data"], data)
    except ValueError as error:
        raise ValueError(f"{error} {_WARM_START}") from None
