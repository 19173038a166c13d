"""Train torchvision's ResNet-50 with a growing batch, on folders train/CLASS/ and val/CLASS/.

torchrun --nproc-per-node 4 recipes/adabatch_imagenet.py --data DIR --preset adaptive-8192-warmup-x2
"""

import argparse
from pathlib import Path

from cnn.data import imagenet
from cnn.presets import imagenet_presets
from cnn.training import add_flags, train
from torchvision.models import resnet50


def main() -> None:
    presets = imagenet_presets()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--preset", choices=list(presets), default="adaptive-4096")
    parser.add_argument("--image-size", type=int, default=224)
    add_flags(parser, micro_batch=128, workers=2)
    flags = parser.parse_args()
    train(
        flags,
        presets[flags.preset],
        lambda: imagenet(flags.data, flags.image_size),
        lambda classes: resnet50(num_classes=classes),
    )


if __name__ == "__main__":
    main()
