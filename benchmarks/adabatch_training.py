"""ResNet-20 on CIFAR-10 class folders: fixed small, fixed large, adaptive and noise-driven batches.

Runs are checkpointed in --work, so the command can be stopped and repeated.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

RECIPES = Path(__file__).resolve().parents[1] / "recipes"
PRESETS = ("fixed-small", "adaptive", "fixed-large", "noise")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--work", type=Path, default=Path("runs/adabatch"))
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=2, help="runs side by side, on one thread each")
    flags = parser.parse_args()
    flags.work.mkdir(parents=True, exist_ok=True)

    def run(job: tuple[str, int]) -> list[dict[str, float]]:
        stem = flags.work / "{}-{}".format(*job)
        command = [sys.executable, RECIPES / "adabatch_cifar.py", "--data", flags.data, "--preset", job[0]]
        command += ["--seed", job[1], "--epochs", flags.epochs, "--micro-batch", 64]
        command += ["--checkpoint", f"{stem}.pt", "--report", f"{stem}.jsonl"]
        subprocess.run([*map(str, command)], check=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
        return [json.loads(line) for line in Path(f"{stem}.jsonl").read_text().splitlines()]

    jobs = [(preset, seed) for seed in range(flags.seeds) for preset in PRESETS]
    with ThreadPoolExecutor(flags.jobs) as pool:
        logs = dict(zip(jobs, pool.map(run, jobs), strict=True))
    print(f"| preset | batch | last test error, mean of {flags.seeds} seeds | optimizer steps |\n|---|---|---|---|")
    for preset in PRESETS:
        error = statistics.mean(logs[preset, seed][-1]["test_error"] for seed in range(flags.seeds))
        log = logs[preset, 0]
        steps = sum(row["optimizer_steps"] for row in log)
        print(f"| {preset} | {log[0]['batch_size']} to {log[-1]['batch_size']} | {error:.2f}% | {steps} |")
    sys.path.insert(0, str(RECIPES))
    from cnn.training import plot

    plot({preset: logs[preset, 0] for preset in PRESETS}, flags.work / "adabatch.png")


if __name__ == "__main__":
    main()
