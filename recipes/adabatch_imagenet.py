"""Train one of torchvision's classifiers with a growing batch, on folders train/CLASS/ and val/CLASS/.

torchrun --nproc-per-node 4 recipes/adabatch_imagenet.py --data DIR --preset adaptive-8192-warmup-x2
python recipes/adabatch_imagenet.py --data DIR --arch convnext_tiny --weights FILE --schedule cosine --optimizer adamw
"""

import argparse
from pathlib import Path

from cnn.data import imagenet
from cnn.models import from_torchvision
from cnn.presets import imagenet_presets
from cnn.training import add_flags, train


def main() -> None:
    presets = imagenet_presets()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--arch", default="resnet50", help="any of torchvision's classifiers")
    parser.add_argument("--preset", choices=list(presets), default="adaptive-4096")
    parser.add_argument("--image-size", type=int, default=224)
    add_flags(parser, micro_batch=128, workers=2)
    flags = parser.parse_args()
    train(
        flags,
        presets[flags.preset],
        lambda: imagenet(flags.data, flags.image_size),
        lambda classes: from_torchvision(flags.arch, classes, flags.image_size),
    )


if __name__ == "__main__":
    main()
