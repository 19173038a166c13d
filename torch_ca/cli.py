"""The parts of the `torch-ca` command that a script of your own can use, as the recipes do."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ._cli.errors import reported
from ._cli.examples import diabetes_products, odd_digits
from ._cli.flags import Parser, add_fit_flags
from ._cli.job import Job
from ._comm import Communicator
from ._storage.archive import read_archive, replacing, write_archive

__all__ = [
    "Job",
    "diabetes_products",
    "odd_digits",
    "parser",
    "read_archive",
    "replacing",
    "reported",
    "together",
    "write_archive",
]


def parser(description: str | None, **defaults: Any) -> argparse.ArgumentParser:
    """Make a parser with the flags of `torch-ca fit`.

    Args:
        description: The text that --help opens with.
        defaults: Values for flags that are not given. `model` names one of the command's models. Settings that a
            script passes to its model take precedence over these.

    Example:
        >>> flags = parser("A Lasso.", model="lasso").parse_args(["--alpha", "0.1"])
    """
    made = Parser(description=description)
    add_fit_flags(made, required=False)
    made.set_defaults(**defaults)
    return made


@contextmanager
def together() -> Iterator[list[Any]]:
    """Run local work that may fail. If it fails on any rank, all raise that rank's error, and none hangs.

    The block may append one note of JSON data to the list that it is given. Afterwards the list holds every rank's.

    Example:
        >>> with together() as sizes:
        ...     sizes.append(len(y))
    """
    with Communicator.of().together() as notes:
        yield notes
