"""Every Triton kernel against its reference, the tensor operations on the host."""

from functools import partial
from importlib import import_module
from typing import Any

import torch
from kernel_checks import LARGE, SMALL, check

from torch_ca._compute import backend

from .bench import Bench, Cases


def triton_is_chosen(bench: Bench) -> None:
    with bench.active():
        name = backend(torch.ones(1).to(bench.device)).NAME
    assert name == "triton", f"The {name} backend serves the device, so the other parts run without the kernels."


def checked(bench: Bench, call: Any) -> None:
    with bench.active():
        check(call, import_module("torch_ca._compute.cuda"), bench.device)


def cases(bench: Bench) -> Cases:
    yield "Triton serves the device", partial(triton_is_chosen, bench)
    for name, call in bench.some([*SMALL.items(), *LARGE.items()], 20):
        yield name, partial(checked, bench, call)
