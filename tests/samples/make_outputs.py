"""Write samples of an optimizer's states and of checkpoints, for fits of several outputs.

python tests/samples/make_outputs.py tests/samples/vN

Keep the files of the formats whose version is new.
"""

import sys
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch

import torch_ca
from torch_ca import optim
from torch_ca.penalties import L1, L2

X = np.sin(np.arange(240).reshape(40, 6) ** 2) + np.sin(np.arange(40))[:, None]
Y = X @ np.cos(np.arange(30).reshape(6, 5) ** 2) + np.cos(np.arange(200).reshape(40, 5) ** 3) / 4 + 3
LAYERS = {
    "ridges": (optim.Auto, Y, L2(0.1), {}),
    "lassos": (optim.Auto, Y, L1(0.02), {}),
    "labels": (optim.Auto, np.arange(40) % 5, L2(0.1), {"loss": "logistic"}),
    "s-step": (optim.CABCD, Y, L1(0.02), {"s": 4}),
}


def stepped(name):
    """Return a layer of five outputs, and its optimizer."""
    kind, y, penalty, settings = LAYERS[name]
    layer = torch.nn.Linear(6, 5, dtype=torch.float64)
    for parameter in layer.parameters():
        torch.nn.init.zeros_(parameter)
    return layer, kind(layer.parameters(), X, y, penalty, **settings)


def resumable(path, **settings):
    return torch_ca.Ridge(0.5, solver="cg", tol=1e-12, random_state=0, checkpoint=path, **settings)


def interrupt(row):
    if row["round"] >= 2:
        raise KeyboardInterrupt


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    states = {}
    for name in LAYERS:
        layer, optimizer = stepped(name)
        optimizer.step()
        states[name] = {"optimizer": optimizer.state_dict(), "layer": layer.state_dict()}
    torch.save(states, folder / "outputs-states.pt")
    resumable(folder / "outputs-finished.pt").fit(X, Y)
    with suppress(KeyboardInterrupt):  # so that the last save has the solve under way
        resumable(torch_ca.Checkpoint(folder / "outputs-unfinished.pt", every=0), callback=interrupt).fit(X, Y)
