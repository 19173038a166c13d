"""torch-ca export"""

import os
from argparse import Namespace
from pathlib import Path

from .._estimators.loading import load


def run(flags: Namespace) -> None:
    if Path(flags.out).resolve() == Path(flags.model).resolve():
        raise ValueError(f"{flags.out} is given twice, and would be overwritten. Give --out its own file.")
    if os.environ.get("RANK", "0") == "0":
        load(flags.model).to_onnx(flags.out)
