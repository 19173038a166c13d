"""Train a CIFAR network with a growing batch. With no --data, a short run on scikit-learn's digits.

python recipes/adabatch_cifar.py
torchrun --nproc-per-node 2 recipes/adabatch_cifar.py --data DIR --dataset cifar100 --arch vgg19 --preset adaptive
python recipes/adabatch_cifar.py --data DIR --preset adaptive --compare 3
python recipes/adabatch_cifar.py --data DIR --preset multi-adaptive --schedule cosine --label-smoothing 0.1
"""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

from cnn import data
from cnn.models import MODELS, from_torchvision
from cnn.presets import cifar_baseline, cifar_presets
from cnn.training import add_flags, train
from filelock import FileLock


def load(flags: argparse.Namespace) -> data.Images:
    if flags.data is None:
        return data.digits()
    if flags.dataset == "folders":
        return data.small_folders(flags.data)
    if not flags.download:
        return data.cifar(flags.dataset, flags.data, download=False)
    with FileLock(flags.data / "download.lock"):  # one rank fetches, and the others find the files
        return data.cifar(flags.dataset, flags.data, download=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, help="a folder with train/ and test/ class folders, or torchvision's root")
    parser.add_argument("--dataset", choices=["folders", "cifar10", "cifar100"], default="folders")
    parser.add_argument("--download", action="store_true", help="let torchvision fetch CIFAR into --data")
    parser.add_argument("--arch", default="resnet20", help=f"{', '.join(MODELS)}, or a classifier of torchvision")
    parser.add_argument("--preset", choices=list(cifar_presets("resnet20")), default="adaptive")
    add_flags(parser, micro_batch=4096, workers=0)
    flags = parser.parse_args()
    if flags.data is None and flags.dataset != "folders":
        parser.error(f"--dataset {flags.dataset} needs --data, the folder that holds it")
    preset = cifar_presets(flags.arch)[flags.preset]
    if flags.data is None:  # 1,500 samples want smaller batches and fewer epochs
        preset = replace(preset, batch_size=preset.batch_size // 8).compressed(5)
    build = MODELS.get(flags.arch) or partial(from_torchvision, flags.arch, side=data.SIDE)
    train(flags, preset, partial(load, flags), build, partial(cifar_baseline, flags.preset))


if __name__ == "__main__":
    main()
