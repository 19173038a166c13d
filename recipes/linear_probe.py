"""A linear probe: of a pretrained network on folders of images, or of a small network while it trains.

python recipes/linear_probe.py
torchrun --nproc-per-node 2 recipes/linear_probe.py --backbone timm/resnet18.a1_in1k --data DIR --sweep
"""

import argparse
import os
import time
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from cnn.data import class_folders
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from torch import Tensor, nn
from torch.utils.data import DataLoader, Subset

import torch_ca
from torch_ca import cli, losses, optim
from torch_ca.penalties import L1, L2

RANK = int(os.environ.get("RANK", 0))
RANKS = int(os.environ.get("WORLD_SIZE", 1))
ALPHAS = [10 ** (1 - step / 2) for step in range(17)]


def converge(optimizer: Any, tol: float) -> int:
    rounds = 0
    while optimizer.relative_gap() > tol:
        optimizer.step()
        rounds += 1
    return rounds


def adamw_head(features: Tensor, labels: Tensor, classes: int) -> nn.Module:
    head = nn.Linear(features.shape[1], classes, device=features.device)
    adamw = torch.optim.AdamW(head.parameters(), 1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adamw, 50)
    for _ in range(schedule.T_max):
        for batch in torch.randperm(len(labels)).split(256):
            adamw.zero_grad()
            F.cross_entropy(head(features[batch]), labels[batch]).backward()
            adamw.step()
        schedule.step()
    return head


def swept_alpha(features: Tensor, labels: Tensor, tol: float) -> float:
    """The strength with the least log loss on a fifth of each rank's rows."""
    cut = len(labels) * 4 // 5
    search = torch_ca.LinearModelCV(losses.Softmax(), L2(1.0), alphas=ALPHAS, patience=2, tol=tol)
    search.fit(torch_ca.shard(features[:cut]), labels[:cut], validation=(torch_ca.shard(features[cut:]), labels[cut:]))
    if RANK == 0:
        print(f"the validation set chose alpha = {search.alpha_:.3g}")
    return float(search.alpha_)


def probe_pretrained(flags: argparse.Namespace, device: torch.device) -> None:
    import timm

    name = f"hf-hub:{flags.backbone}" if "/" in flags.backbone and ":" not in flags.backbone else flags.backbone
    backbone = timm.create_model(name, pretrained=True, num_classes=0).to(device).eval()
    settings = timm.data.resolve_model_data_config(backbone)
    if flags.image_size:
        settings["input_size"] = (3, flags.image_size, flags.image_size)
    transform = timm.data.create_transform(**settings)
    train, test = class_folders(flags.data, transform, transform)

    def in_half_precision(images: Tensor) -> Tensor:
        return backbone(images.to(device)).half()

    def features_of(folder: Any, share: slice) -> tuple[Any, Tensor]:
        chosen = torch.randperm(len(folder), generator=torch.Generator().manual_seed(flags.seed))[: flags.samples]
        return optim.collect_features(in_half_precision, DataLoader(Subset(folder, chosen[share].tolist()), 64))

    X, y = features_of(train, slice(RANK, None, RANKS))
    tests, answers = features_of(test, slice(None))
    alpha = swept_alpha(X.local, y, flags.tol) if flags.sweep else flags.alpha
    classes = len(train.classes)

    def ours() -> nn.Module:
        head = nn.Linear(X.local.shape[1], classes, device=device)
        converge(optim.Auto(head.parameters(), X, y, L2(alpha), loss=losses.Softmax()), flags.tol)
        return head

    def theirs() -> Any:
        model = LogisticRegression(C=1 / (alpha * len(y)), max_iter=1000).fit(X.local.float().cpu(), y)
        return lambda features: torch.from_numpy(model.predict_proba(features.cpu()))

    def by_adamw() -> nn.Module:
        return adamw_head(X.local.float(), y.to(device), classes)

    rivals = {"scikit-learn": theirs, "AdamW": by_adamw} if RANKS == 1 else {}
    ours()  # so that its time leaves out loading the kernels
    for title, fit in ({"torch_ca": ours} | rivals).items():
        start = time.perf_counter()
        head = fit()
        seconds = time.perf_counter() - start
        accuracy = (head(tests.local.float()).argmax(1).cpu() == answers).float().mean()
        if RANK == 0:
            print(f"{title:13} {seconds:6.2f} s, test accuracy {accuracy:.1%}")


def follow_training(flags: argparse.Namespace) -> None:
    """The network learns without labels, as an autoencoder. A sparse probe tells how much its features know of them."""
    pixels, digits = map(torch.from_numpy, load_digits(return_X_y=True))
    pixels = pixels.float() / 16
    images = pixels[:1500][RANK::RANKS]
    targets = F.one_hot(digits[:1500], 10)[RANK::RANKS]
    encoder = nn.Sequential(nn.Linear(64, 48), nn.ReLU())
    probe = nn.Linear(48, 10)
    network: nn.Module = nn.Sequential(encoder, nn.Linear(48, 64))
    network = nn.parallel.DistributedDataParallel(network) if RANKS > 1 else network
    adam = torch.optim.Adam(network.parameters(), 3e-3)
    penalty = L1(flags.alpha)
    solver = optim.CABCD(probe, torch_ca.shard(encoder(images).detach()), targets, penalty, s=flags.s_step)
    for epoch in range(1, flags.epochs + 1):
        for batch in images.tensor_split(30):
            adam.zero_grad()
            F.mse_loss(network(batch), batch).backward()
            adam.step()
        solver.set_data(torch_ca.shard(encoder(images).detach()), targets)  # the probe keeps its weights
        rounds = converge(solver, flags.tol)
        accuracy = (probe(encoder(pixels[1500:])).argmax(1) == digits[1500:]).float().mean()
        if RANK == 0:
            print(f"epoch {epoch}: {rounds} rounds, {probe.weight.count_nonzero()} non-zeros, accuracy {accuracy:.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--backbone", help="a timm model's name, its Hugging Face name, or local-dir:FOLDER")
    parser.add_argument("--data", type=Path, help="for --backbone: a folder with train/ and test/ class folders")
    parser.add_argument("--samples", type=int, help="the most images to take from each")
    parser.add_argument("--image-size", type=int, help="by default the backbone's")
    parser.add_argument("--device", default="cpu", help="for --backbone")
    parser.add_argument("--epochs", type=int, default=5)
    parser.add_argument("--alpha", type=float, default=2e-3)
    parser.add_argument("--sweep", action="store_true", help="for --backbone: choose alpha on a validation set")
    parser.add_argument("--s-step", type=int, default=512)
    parser.add_argument("--tol", type=float, default=1e-3)
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    if (flags.backbone is None) != (flags.data is None):
        parser.error("--backbone and --data go together")
    with cli.reported(), torch_ca.join_group(flags.device if flags.backbone else "cpu") as device:
        torch.manual_seed(flags.seed)
        if flags.backbone:
            probe_pretrained(flags, device)
        else:
            follow_training(flags)


if __name__ == "__main__":
    main()
