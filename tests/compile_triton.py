"""Compile each Triton kernel ahead of time. It needs no GPU, but a process in which the interpreter is off."""

import triton
from triton.backends.compiler import GPUTarget

from torch_ca._compute.cuda import kernels, products, sums

TYPES = dict.fromkeys(["starts", "which", "owners", "positions", "order"], "*i64") | dict.fromkeys(
    ["indices", "inner"], "*i32"
)
TYPES |= dict.fromkeys(["width", "stride", "size", "count", "jump", "offset"], "i32")
CASES = [
    (products.dots, "*fp32", {"SPARSE": True}),
    (products.dots, "*fp64", {"SPARSE": False}),
    (products.accumulate, "*fp32", {"SPARSE": True}),
    (products.accumulate, "*fp64", {"SPARSE": True}),
    (products.cross, "*fp32", {}),
    (products.cross, "*fp64", {}),
    (products.column_sums, "*bf16", {"ROWS": 256}),
    (products.dots, "*fp16", {"SPARSE": False}),
    (products.multiply, "*fp32", {"TRANSPOSED": True}),
    (products.multiply, "*fp64", {"TRANSPOSED": False}),
    (products.gram, "*fp32", {"WEIGHTED": True}),
    (kernels.gaps, "*fp64", {}),
    (sums.scales, "*fp64", {}),
    (sums.duality, "*fp64", {}),
    (sums.judge, "*fp64", {"WEIGHTED": True, "LOW_RANK": True, "ENTROPY": True}),
    (sums.settle, "*fp64", {}),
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
