"""A run's checkpoint file, and the best model beside it."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_ca.cli import read_archive, replacing, together, write_archive

from . import ranks

_KIND = "training checkpoint"
_VERSION = 2
# What a run of version 1 did, for the settings that it did not store.
_SETTINGS_OF_VERSION_1 = {"schedule": "steps", "optimizer": "sgd", "label_smoothing": 0, "mixup": 0, "ema": 0}


def is_finite(state: dict[str, torch.Tensor]) -> bool:
    return all(tensor.isfinite().all() for tensor in state.values())


class Checkpoint:
    """Saves and restores the parts of a run. Every rank calls each method, and rank 0 writes.

    Args:
        path: The file. With None, nothing is saved.
        settings: What a run must have in common with the one that it resumes.
        shared: The parts whose state is the same on all ranks, in the order of loading.
        own: The parts whose state differs by rank. It is restored only on the same number of ranks.
    """

    def __init__(self, path: Path | None, settings: dict[str, Any], shared: dict[str, Any], own: dict[str, Any]):
        self.path = path
        self._settings = settings
        self._shared = shared
        self._own = own

    def _check(self, saved: dict[str, Any]) -> None:
        stored = _SETTINGS_OF_VERSION_1 | {"classes": self._settings["classes"]} | saved["settings"]
        if stored["classes"] != self._settings["classes"]:
            odd = sorted(set(stored["classes"]) ^ set(self._settings["classes"]))
            example = f": {odd[0]} is in only one of the two" if odd else ""
            raise ValueError(f"{self.path} is of a run with other classes{example}. Use another file.")
        for name, value in self._settings.items():
            if stored.get(name) != value:
                raise ValueError(
                    f"{self.path} is of a run with {name} = {stored.get(name)}, not {value}. Use another file."
                )
        if not is_finite(saved["model"]):
            raise ValueError(f"{self.path} is of a run that diverged: its weights are not finite. Use another file.")

    def read(self) -> dict[str, Any] | None:
        """Read and check the file, if there is one."""
        saved = None
        with together() as positions:
            if self.path and self.path.exists():
                saved = read_archive(self.path, _KIND, _VERSION)
                self._check(saved)
            positions.append(saved and [len(saved["log"]), saved.get("progress")])
        if any(position != positions[0] for position in positions):
            raise ValueError(f"The ranks see different files at {self.path}. Put the checkpoint on a shared disk.")
        return saved

    def restore(self, saved: dict[str, Any]) -> None:
        by_rank = saved.get("ranks", [])
        own = by_rank[ranks.rank()] if len(by_rank) == ranks.count() else {}
        for name, part in (self._shared | self._own).items():
            state = own.get(name, saved.get(name)) if name in self._own else saved.get(name)
            if state is not None:  # version 1 has no loader, since it was written between epochs
                part.load_state_dict(state)

    def save(self, **record: Any) -> None:
        """Write the parts' states, and the plain values of `record`."""
        if self.path is None:
            return
        by_rank = ranks.gathered({name: part.state_dict() for name, part in self._own.items()})
        with together():
            if ranks.rank() == 0:
                states = {name: part.state_dict() for name, part in self._shared.items()}
                content = {"settings": self._settings, **record, **states, "ranks": by_rank}
                write_archive(self.path, _KIND, _VERSION, content)

    def save_best(self, model: nn.Module) -> None:
        """Write a plain state dict beside the checkpoint, for `load_state_dict` or --weights."""
        if self.path is None:
            return
        with together():
            if ranks.rank() == 0:
                with replacing(self.path.with_stem(f"{self.path.stem}-best")) as file:
                    torch.save({name: tensor.cpu() for name, tensor in model.state_dict().items()}, file)
