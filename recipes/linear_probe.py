"""A sparse linear probe that follows a network's features while an ordinary loop trains the network.

python recipes/linear_probe.py
torchrun --nproc-per-node 2 recipes/linear_probe.py
"""

import argparse
import os

import torch
import torch.distributed as dist
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

import torch_ca
from torch_ca.penalties import L1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--epochs", type=int, default=5)
    parser.add_argument("--alpha", type=float, default=2e-3)
    parser.add_argument("--s-step", type=int, default=512)
    parser.add_argument("--tol", type=float, default=1e-3)
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    if ranks > 1:
        dist.init_process_group("gloo")
    torch.manual_seed(flags.seed)
    pixels, digits = map(torch.from_numpy, load_digits(return_X_y=True))
    pixels = pixels.float() / 16
    images, targets = pixels[:1500][rank::ranks], F.one_hot(digits[:1500], 10)[rank::ranks]

    # The network learns without labels, as an autoencoder. The probe tells how much its features know of them.
    encoder, probe = nn.Sequential(nn.Linear(64, 48), nn.ReLU()), nn.Linear(48, 10)
    network: nn.Module = nn.Sequential(encoder, nn.Linear(48, 64))
    network = nn.parallel.DistributedDataParallel(network) if ranks > 1 else network
    adam = torch.optim.Adam(network.parameters(), 3e-3)
    solver = torch_ca.optim.CABCD(
        probe.parameters(), torch_ca.shard(encoder(images)), targets, L1(flags.alpha), s=flags.s_step
    )
    for epoch in range(1, flags.epochs + 1):
        for batch in images.tensor_split(30):
            adam.zero_grad()
            F.mse_loss(network(batch), batch).backward()
            adam.step()
        solver.set_data(torch_ca.shard(encoder(images)), targets)  # the probe keeps its weights
        rounds = 0
        while solver.relative_gap() > flags.tol:
            solver.step()
            rounds += 1
        accuracy = (probe(encoder(pixels[1500:])).argmax(1) == digits[1500:]).float().mean()
        if rank == 0:
            print(
                f"epoch {epoch}: {rounds} rounds, {probe.weight.count_nonzero()} non-zeros, "
                f"test accuracy {accuracy:.1%}"
            )
    if ranks > 1:
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
