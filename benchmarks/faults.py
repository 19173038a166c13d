"""Kill a rank with SIGKILL at random moments of a 2-rank fit, half of them while a checkpoint is being written.

torchrun restarts the job each time. Every checkpoint must open, and the model must be the uninterrupted one.
"""

import os
import random
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from common import header, parser_for, row, torchrun
from data import find

import torch_ca
from torch_ca._storage.archive import read_archive


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--kills", type=int, default=8)
    flags = parser.parse_args()
    rng = random.Random(0)
    seen: set[int] = set()
    with tempfile.TemporaryDirectory() as folder:
        saved = Path(folder, "c")
        partial = Path(folder, ".c.partial")
        mid_write = 0
        fit = ["-m", "torch_ca", "fit", "lasso", "--data", find(flags.data, "w1a").resolve(), "--alpha-ratio", 0.01]
        fit += ["--s-step", 16, "--tol", 0, "--max-iter", 60 * flags.kills]
        subprocess.run(torchrun(2, *fit, "--out", "whole"), cwd=folder, check=True, capture_output=True)
        options = [f"--max-restarts={flags.kills}", "--monitor-interval=0.05"]
        fit += ["--out", "killed", "--checkpoint", "c", "--checkpoint-every", 0.01]
        job = subprocess.Popen(
            torchrun(2, *fit, options=options), cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        try:
            for kill in range(flags.kills):
                while len(workers := sorted({rank.pid for rank in psutil.Process(job.pid).children()} - seen)) < 2:
                    time.sleep(0.02)
                seen.update(workers)
                born = time.time()
                while not (saved.exists() and saved.stat().st_mtime > born) and job.poll() is None:
                    time.sleep(0.005)
                time.sleep(rng.uniform(0, 0.03))
                while kill % 2 and not partial.exists() and job.poll() is None:
                    pass
                os.kill(workers[0] if kill % 2 else rng.choice(workers), signal.SIGKILL)
                time.sleep(0.02)
                mid_write += kill % 2 and partial.exists()
                read_archive(saved, "checkpoint", 3)
            code = job.wait(300)
        finally:
            job.terminate()
        whole, killed = (torch_ca.load(Path(folder, name)).coef_ for name in ("whole", "killed"))
    header("kills", "that cut a write short", "exit code", "largest difference in a coefficient", "processes left")
    row(
        flags.kills,
        mid_write,
        code,
        float(np.abs(whole - killed).max()),
        sum(map(psutil.pid_exists, seen)),
    )


if __name__ == "__main__":
    main()
