"""Feed the reader mutated and arbitrary bytes, and print how many gave a matrix and how many a clear error."""

import gzip
import random
import sys
import tempfile
from pathlib import Path

import torch_ca

PIECES = [
    b"1",
    b"0",
    b"99",
    b":",
    b" ",
    b"\n",
    b"\r",
    b"#",
    b".",
    b"e",
    b"-",
    b"+",
    b"qid:",
    b"q",
    b"\0",
    b"\xff\xfe",
    b"1" * 25,
]

if __name__ == "__main__":
    rng, counts = random.Random(0), [0, 0]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")
        for trial in range(int(sys.argv[1]) if sys.argv[1:] else 3000):
            data = bytearray(b"1 1:0.5 3:1e-3\n-1 qid:2 2:7 # x\n")
            data = bytearray(gzip.compress(data, mtime=0)) if trial % 10 == 0 else data
            for _ in range(rng.randrange(1, 5)):
                at = rng.randrange(len(data) + 1)
                data[at : at + rng.choice([0, 1, 99])] = rng.choice([*PIECES, rng.randbytes(rng.randrange(9))])
            path.write_bytes(data)
            try:
                X, y = torch_ca.read_libsvm(path)
                assert X.values().isfinite().all() and len(y) == X.shape[0] and (X.col_indices() < X.shape[1]).all()
                counts[0] += 1
            except ValueError as error:
                assert str(path) in str(error), (data, error)
                counts[1] += 1
    print(*counts)
