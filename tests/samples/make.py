"""Write a sample of each stored format into a new folder.

PYTHONPATH=recipes python tests/samples/make.py tests/samples/vN

Keep the files of the formats whose version is new.
"""

import argparse
import json
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from sklearn.base import is_classifier
from sklearn.datasets import dump_svmlight_file

import torch_ca
from torch_ca.solvers import SStep

X = (np.arange(36).reshape(12, 3) ** 2 % 7) / 4 + np.eye(12, 3)
Y = X @ [1, -2, 0.5] + np.arange(12) % 2
LABELS = np.array(["a", "b", "c"])[np.arange(12) % 3]

STARTS = 1.7e9 + 3e6 * np.arange(12)
BATCHED = {"batches": X, "batches-times": np.c_[STARTS, STARTS + Y]}  # a Gram matrix loses the times' difference


def models():
    made = {
        name: getattr(torch_ca, name)(0.01) for name in ("Lasso", "ElasticNet", "GroupLasso", "Ridge", "KernelRidge")
    }
    made |= {name: getattr(torch_ca, name)() for name in ("LinearSVC", "LogisticRegression", "SVC")}
    made |= {name: getattr(torch_ca, name)(alphas=2, cv=2) for name in ("LassoCV", "ElasticNetCV")}
    return made | {"LogisticRegressionCV": torch_ca.LogisticRegressionCV(Cs=2, cv=2)}


def on_centres():
    """From version 4."""
    return {
        "KernelRidge-centres": torch_ca.KernelRidge(0.01, kernel="rbf", n_components=X[:5] + 0.5),
        "SVC-centres": torch_ca.SVC(n_components=5),
    }


def resumable_on_centres(path):
    """From version 4."""
    return torch_ca.SVR(gamma=0.5, n_components=X[:5] + 0.5, tol=1e-9, max_iter=3, random_state=0, checkpoint=path)


def write_models(folder, models, listing):
    predictions = {}
    for name, model in models.items():
        model.fit(X, LABELS if is_classifier(model) else Y).save(folder / f"{name}.pt")
        predictions[name] = getattr(model, "decision_function", model.predict)(X).tolist()
    (folder / listing).write_text(json.dumps(predictions))


def resumable(path):
    return torch_ca.Lasso(
        0.01, solver=SStep(2, accelerated=True), tol=1e-12, max_iter=3, random_state=0, checkpoint=path
    )


def stateful():
    layer = torch.nn.Linear(3, 1)
    optimizer = torch_ca.optim.CABCD(layer.parameters(), X, Y, torch_ca.penalties.L1(0.01), s=2)
    return {"optimizer": optimizer, "scheduler": torch_ca.AdaBatch(torch.optim.SGD(layer.parameters()), 4, 1)}


def training(path, epochs):
    """The CNN recipes' loop on a tiny network, stopped after `epochs` of its 3."""
    from cnn.data import Images, InMemory
    from cnn.presets import cifar_presets
    from cnn.training import Training, add_flags

    add_flags(parser := argparse.ArgumentParser(), micro_batch=2, workers=0)
    flags = parser.parse_args(["--checkpoint", str(path)])
    pictures = InMemory(torch.tensor(100 * X).to(torch.uint8).view(12, 3, 1, 1), [k % 3 for k in range(12)])
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Conv2d(3, 3, 1), torch.nn.BatchNorm2d(3), torch.nn.Flatten())
    preset = replace(cifar_presets("resnet20")["adaptive"], batch_size=4).compressed(3)
    run = Training(model, Images(pictures, pictures, 3), preset, flags, torch.device("cpu"))
    run.preset = replace(preset, epochs=epochs)
    run.run()
    return run


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    (folder := Path(sys.argv[1])).mkdir()
    write_models(folder, models(), "predictions.json")
    write_models(folder, on_centres(), "centres.json")
    for name, features in BATCHED.items():
        torch_ca.Ridge(0.01).partial_fit(features[:8], Y[:8]).save(folder / f"{name}.pt")
    resumable(folder / "checkpoint.pt").fit(X, Y)
    resumable_on_centres(folder / "centres-checkpoint.pt").fit(X, Y)
    parts = stateful()
    for part in parts.values():
        part.step()
    torch.save({name: part.state_dict() for name, part in parts.items()}, folder / "states.pt")
    training(folder / "training.pt", 1)
    dump_svmlight_file(X, Y, str(folder / "data.svm"))
    torch_ca.convert_libsvm(folder / "data.svm", folder / "mapped")
