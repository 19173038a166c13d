"""Compile each Triton kernel ahead of time. It needs no GPU, but a process in which the interpreter is off."""

import triton
from triton.backends.compiler import GPUTarget

from torch_ca._compute.cuda import kernels

TYPES = dict.fromkeys(["starts", "which", "owners", "positions", "order"], "*i64") | dict.fromkeys(
    ["indices", "inner"], "*i32"
)
TYPES |= dict.fromkeys(["width", "stride", "size", "count"], "i32")
CASES = [
    (kernels.dots, "*fp32", {"SPARSE": True}),
    (kernels.dots, "*fp64", {"SPARSE": False}),
    (kernels.accumulate, "*fp32", {"SPARSE": True}),
    (kernels.accumulate, "*fp64", {"SPARSE": True}),
    (kernels.cross, "*fp32", {}),
    (kernels.cross, "*fp64", {}),
    (kernels.gaps, "*fp64", {}),
    (kernels.recur, "*fp64", {"ENTROPY": False, "MOMENTUM": True}),
    (kernels.recur, "*fp64", {"ENTROPY": True, "MOMENTUM": False}),
    (kernels.sweep, "*fp32", {"SPARSE": True, "WEIGHTED": True, "LOW_RANK": True, "ENTROPY": False}),
    (kernels.sweep, "*fp64", {"SPARSE": False, "WEIGHTED": False, "LOW_RANK": False, "ENTROPY": True}),
]

if __name__ == "__main__":
    for capability in (80, 90):
        for kernel, values, constants in CASES:
            constants = constants | {"BLOCK": 128}
            known = TYPES | {"values": values} | dict.fromkeys(constants, "constexpr")
            source = triton.compiler.ASTSource(
                kernel, {name: known.get(name, "*fp64") for name in kernel.arg_names}, constants
            )
            binary = triton.compile(source, GPUTarget("cuda", capability, 32)).asm["cubin"]
            print(f"{kernel.__name__} sm_{capability}: {len(binary)} bytes of cubin")
