"""torch-ca convert"""

import os
from typing import Any

import torch

from .._tables.mapped import convert_libsvm, read_header


def run(flags: Any) -> None:
    if os.environ.get("RANK", "0") == "0":
        convert_libsvm(flags.data, flags.out, dtype=getattr(torch, flags.dtype))
        header = read_header(flags.out)
        print("{}: {:,} samples, {:,} features, {:,} non-zeros".format(flags.out, *header["shape"], header["entries"]))
