"""Prune the input channels of a pretrained convolution by a group penalty and refit it, beside pruning by magnitude.

python recipes/prune_channels.py --data DIR
"""

import argparse
import math
from pathlib import Path
from typing import Any

import timm
import torch
from cnn.data import class_folders
from torch.utils.data import DataLoader

from torch_ca import optim
from torch_ca.penalties import L2, GroupL2, Penalty


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="a folder with train/ and val/ class folders")
    parser.add_argument("--model", default="hf-hub:timm/resnet18.a1_in1k", help="as timm.create_model takes it")
    parser.add_argument("--layer", default="layer2.0.conv2")
    parser.add_argument("--keep", type=float, nargs="+", default=[0.25, 0.5], help="shares of the channels")
    parser.add_argument("--samples", type=int, default=32, help="the most images to fit to, and to test on")
    flags = parser.parse_args()
    torch.manual_seed(0)
    model = timm.create_model(flags.model, pretrained=True).eval()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    folders = class_folders(flags.data, transform, transform)
    images, tests = (next(iter(DataLoader(folder, flags.samples, shuffle=True)))[0] for folder in folders)

    conv: Any = model.get_submodule(flags.layer)
    seen: dict[str, torch.Tensor] = {}  # the layer's input and output in the last forward pass
    conv.register_forward_hook(lambda _, inputs, output: seen.update(X=inputs[0].clone(), Y=output.clone()))
    predictions, outputs, trained = model(tests).log_softmax(1), seen["Y"], conv.weight.clone()
    model(images)
    area = trained[0, 0].numel()
    units = seen["X"].square().mean((0, 2, 3)).sqrt() + 1e-6  # so that a channel's scale does not sway the choice
    alpha = float(seen["Y"].square().sum(1).mean().sqrt())
    optimizer = optim.Auto(conv, seen["X"], seen["Y"], GroupL2(alpha, area, weights=units, across_outputs=True))

    def fit(penalty: Penalty) -> torch.Tensor:
        optimizer.set_penalty(penalty)
        while optimizer.relative_gap() > 1e-2:
            optimizer.step()
        return conv.weight.clone()

    def report(name: str, weight: torch.Tensor, kept: torch.Tensor) -> None:
        conv.weight.copy_(weight * kept[:, None, None])
        for step in ("no refit", "refit"):
            if step == "refit":  # an infinite weight holds a coefficient at zero
                fit(L2(0.0, weights=torch.where(kept, 1.0, math.inf).repeat_interleave(area)))
            divergence = (predictions.exp() * (predictions - model(tests).log_softmax(1))).sum(1).mean()
            error = (seen["Y"] - outputs).norm() / outputs.norm()
            print(f"{int(kept.sum())} channels by {name}, {step}: layer's error {error:.3f}, KL {divergence:.4f}")

    def ranks(scores: torch.Tensor) -> torch.Tensor:
        return scores.argsort(descending=True).argsort()

    sparse = torch.zeros_like(trained)
    for count in sorted(round(share * len(units)) for share in flags.keep):
        conv.weight.copy_(sparse)
        while sparse.any(0).flatten(1).any(1).sum() < count and alpha > 1e-6:  # weaken it until enough are in use
            alpha *= 0.7
            sparse = fit(GroupL2(alpha, area, weights=units, across_outputs=True))
        report("the group penalty", sparse, ranks(sparse.square().sum((0, 2, 3)).sqrt() * units) < count)
        report("magnitude", trained, ranks(trained.abs().sum((0, 2, 3))) < count)
        report("magnitude × input", trained, ranks(trained.abs().sum((0, 2, 3)) * units) < count)


if __name__ == "__main__":
    main()
