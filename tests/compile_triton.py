"""Compile the Triton kernels as `kernel_checks` launches them. It needs no GPU, but the interpreter must be off.

By default each value of each constant is compiled once. With --all, every combination that is launched is.
"""

import sys
from types import SimpleNamespace
from unittest import mock

import torch
import triton
from kernel_checks import LARGE, SMALL
from stand_in import DEVICE, stand_in
from triton.backends.compiler import GPUTarget

from torch_ca._compute import cuda


def launches():
    """Return each launch's kernel, arguments and constants, with the type of each tensor in its place."""
    found = []
    with stand_in():
        launch = cuda.launching.launch

        def noted(kernel, programs, *arguments, **constants):
            found.append((kernel, [part.dtype if torch.is_tensor(part) else part for part in arguments], constants))
            launch(kernel, programs, *arguments, **constants)

        with mock.patch.object(cuda.launching, "launch", noted):
            for call in (SMALL | LARGE).values():
                call(cuda, DEVICE)
    return found


def compile_for(capability, kernel, arguments, constants):
    """Go Triton's own way from arguments to a binary, with a driver that only names the target."""
    driver = SimpleNamespace(
        get_current_device=lambda: capability,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
    triton.runtime.driver.set_active(driver)
    binary = kernel.warmup(*arguments, grid=(1,), **constants).asm["cubin"]
    print(f"{kernel.__name__} sm_{capability} {constants}: {len(binary)} bytes of cubin", flush=True)


if __name__ == "__main__":
    seen = set()
    for kernel, arguments, constants in launches():
        traits = {("type", arguments[0]), *constants.items()}
        if "--all" in sys.argv:
            traits = {(*traits, *(part == 1 for part in arguments[:4]))}
        new = {(kernel, trait) for trait in traits} - seen
        if new:
            for capability in (90,) if any(other is kernel for other, _ in seen) else (80, 90):
                compile_for(capability, kernel, arguments, constants)
        seen |= new
