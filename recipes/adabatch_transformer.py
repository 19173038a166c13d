"""Train a small byte-level transformer with AdamW: on a cosine schedule, and on that schedule as a growing batch.

python recipes/adabatch_transformer.py --text FILE
torchrun --nproc-per-node 2 recipes/adabatch_transformer.py --text FILE --steps 5000 --width 128
"""

import argparse
import pydoc_data.topics
import time
from pathlib import Path

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim.lr_scheduler import CosineAnnealingLR, LinearLR, LRScheduler, SequentialLR

import torch_ca
from torch_ca import cli
from torch_ca.adabatch import Accumulator


class Transformer(nn.Module):
    def __init__(self, width: int, layers: int, context: int) -> None:
        super().__init__()
        self.tokens = nn.Embedding(256, width)
        self.places = nn.Parameter(torch.randn(context, width))
        block = nn.TransformerEncoderLayer(width, 4, 4 * width, 0.0, batch_first=True, norm_first=True)
        self.blocks = nn.TransformerEncoder(block, layers, nn.LayerNorm(width), enable_nested_tensor=False)
        self.head = nn.Linear(width, 256)

    def forward(self, windows: Tensor) -> Tensor:
        """The mean loss of predicting each byte from those before it."""
        windows = windows.to(self.places.device, torch.int64)
        mask = nn.Transformer.generate_square_subsequent_mask(len(self.places), windows.device)
        hidden = self.blocks(self.tokens(windows[:, :-1]) + self.places, mask, is_causal=True)
        return F.cross_entropy(self.head(hidden).flatten(0, 1), windows[:, 1:].flatten())


def train(text: bytes, flags: argparse.Namespace, growing: bool, device: torch.device) -> tuple[float, int, float]:
    """The validation loss, the optimizer steps, and the seconds."""
    if len(text) < 40 * flags.context:
        raise ValueError(f"The text has {len(text)} bytes. Give at least {40 * flags.context}.")
    windows = torch.frombuffer(bytearray(text), dtype=torch.uint8).unfold(0, flags.context + 1, flags.context)
    held = torch.arange(len(windows)) % 20 == 0
    torch.manual_seed(flags.seed)
    model: nn.Module = Transformer(flags.width, flags.layers, flags.context).to(device)
    parallel = nn.parallel.DistributedDataParallel(model) if dist.is_initialized() else model
    optimizer = torch.optim.AdamW(model.parameters(), flags.rate, (0.9, 0.95), weight_decay=flags.weight_decay)
    warm_up = flags.steps // 20 + 1
    phases = [LinearLR(optimizer, 0.01, 1.0, warm_up), CosineAnnealingLR(optimizer, flags.steps - warm_up)]
    scheduler: LRScheduler = SequentialLR(optimizer, phases, [warm_up])
    loader = torch_ca.AdaBatchLoader(windows[~held], flags.batch_size, micro_batch=flags.micro_batch)
    if growing:  # the only difference
        scheduler = torch_ca.AdaBatch.from_scheduler(
            scheduler,
            loader,
            rule="sqrt",
            max_batch_size=16 * flags.batch_size,
            keep_weight_decay=flags.keep_weight_decay,
        )
    accumulator = Accumulator(parallel, optimizer, max_norm=1.0)
    left = flags.steps * flags.batch_size
    start = time.time()
    while left > 0:
        for batch in loader.steps():
            accumulator.step(batch, parallel)
            scheduler.step()
            if (left := left - batch.size) <= 0:
                break
            loader.batch_size = min(loader.batch_size, left)  # so that both runs end on the same sample
    seconds = time.time() - start
    tests = windows[held][:4096]
    with torch.no_grad():
        return (
            sum(float(model(part)) * len(part) for part in tests.split(256)) / len(tests),
            scheduler.last_epoch,
            seconds,
        )


def parser() -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    made.add_argument("--text", type=Path, help="any file; by default Python's own help topics")
    made.add_argument("--steps", type=int, default=2000, help="at the first batch size")
    made.add_argument("--rate", type=float, default=3e-3)
    made.add_argument("--weight-decay", type=float, default=0.1)
    made.add_argument(
        "--keep-weight-decay", action=argparse.BooleanOptionalAction, default=False, help="for each sample"
    )
    made.add_argument("--device", default="auto")
    for name, default in {
        "batch-size": 8,
        "micro-batch": 32,
        "context": 64,
        "width": 64,
        "layers": 2,
        "seed": 0,
    }.items():
        made.add_argument(f"--{name}", type=int, default=default)
    return made


def main() -> None:
    flags = parser().parse_args()
    with cli.reported(), torch_ca.join_group(flags.device) as device:
        text = flags.text.read_bytes() if flags.text else "".join(pydoc_data.topics.topics.values()).encode()
        for name, growing in (("cosine", False), ("growing batch", True)):
            loss, steps, seconds = train(text, flags, growing, device)
            if not dist.is_initialized() or dist.get_rank() == 0:
                print(f"{name:14} validation loss {loss:.4f}  {steps} optimizer steps  {seconds:.1f} s", flush=True)


if __name__ == "__main__":
    main()
