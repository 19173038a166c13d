"""Each pass's share of the memory's speed, and where a Gram block is solved soonest."""

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch

from torch_ca._compute import Lines, backend
from torch_ca._math.terms import Terms
from torch_ca.solvers import _block_solver

from .bench import Behind, Bench, Cases, dense

_GOAL = 0.5  # of the memory's speed, for float32 rows of 128 features
_SPARSE_WIDTH = 1_000_000


def memory_speed(bench: Bench) -> float:
    """Return the bytes a second that a large copy reads and writes."""
    source = torch.zeros(bench.size(2**27, 64), device=bench.device)
    return 2 * source.nbytes / bench.timed(partial(torch.empty_like(source).copy_, source), 5)[0]


def _lines(bench: Bench, count: int, length: int, dtype: torch.dtype, sparse: bool) -> Lines:
    """Return lines of ones. Sparse ones have their entries spread over all the columns."""
    values = torch.ones(count, length, dtype=dtype, device=bench.device)
    if not sparse:
        return Lines(values, length)
    stride = bench.size(_SPARSE_WIDTH, 200) // length
    offsets = torch.randint(stride, values.shape, dtype=torch.int32, device=bench.plain_device).to(bench.device)
    indices = offsets.add_(torch.arange(length, dtype=torch.int32, device=bench.device) * stride).flatten()
    return Lines(values.flatten(), stride * length, indices, torch.arange(count + 1, device=bench.device) * length)


def shares(bench: Bench, shape: tuple[int, int], dtype: torch.dtype, sparse: bool = False) -> str:
    """The longer side shrinks where the matrix would take over a third of the memory."""
    shrinking = min(1.0, bench.memory() / 3 / (shape[0] * shape[1] * (dtype.itemsize + 4 * sparse)))
    count, length = (side if side == min(shape) else bench.size(int(side * shrinking), 200) for side in shape)
    with bench.active():
        speed = memory_speed(bench)
        lines = _lines(bench, count, length, dtype, sparse)
        loops = backend(lines.values)
        along, across = (torch.ones(size, dtype=torch.float64, device=bench.device) for size in (lines.width, count))

        def accumulated() -> torch.Tensor:
            out = torch.zeros_like(along)
            loops.accumulate(lines, across, out)
            return out

        passes: dict[str, Callable[[], torch.Tensor]] = {
            "products": partial(loops.dots, lines, along),
            "transposed products": accumulated,
            "moments": lambda: loops.moments(lines, None, False)[1],
        }
        found = {}
        for name, action in passes.items():
            seconds, sums = bench.timed(action, 5)
            assert float(sums.sum()) == count * length, f"The {name} add up to {float(sums.sum())}."
            found[name] = count * length * lines.entry_bytes / seconds / speed
    figures = ", ".join(f"{name} {share:.0%}" for name, share in found.items())
    line = f"{count:,} lines of {length:,}: {figures} of {speed / 1e9:,.0f} GB/s"
    if bench.is_real and (length, dtype) == (128, torch.float32) and min(found.values()) < _GOAL:
        raise Behind(line)
    return line


def block(bench: Bench, size: int) -> str:
    """Time a Lasso's Gram block both ways, which shows where `LARGEST_ON_HOST` belongs."""
    X = torch.from_numpy(dense(3 * size, size, common=1.0)).double()
    with bench.active():
        gram, slope = (part.to(bench.device) for part in (X.T @ X, -X.T @ X[:, ::2].sum(1)))
        terms = Terms.of(bench.device, l1=0.1 * size)

        def solved() -> Any:
            values = torch.zeros_like(slope)
            _block_solver.minimise(gram, terms, values, slope.clone(), ratio=1e-16, random=np.random.default_rng(0))
            return values.cpu()

        runs = []
        for largest in (size, 0):
            with mock.patch.object(_block_solver, "LARGEST_ON_HOST", largest):
                runs.append(bench.timed(solved))
    (on_host, expected), (on_device, found) = runs
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-3)
    return f"{on_host:.3g} s by way of the host, {on_device:.3g} s on the device"


def cases(bench: Bench) -> Cases:
    for dtype in bench.some([torch.float32, torch.float64, torch.bfloat16, torch.uint8], 4):
        yield f"rows of 128 in {dtype}", partial(shares, bench, (10_000_000, 128), dtype)
    for shape in bench.some([(28, 20_000_000), (20_000_000, 28), (200_000, 5000)], 3):
        yield f"{shape[0]:,} dense lines of {shape[1]:,}", partial(shares, bench, shape, torch.float32)
    for shape in bench.some([(4_000_000, 80), (30_000_000, 10)], 2):
        yield f"sparse rows of {shape[1]} entries", partial(shares, bench, shape, torch.float32, True)
    for size in (128, 256, 512, 1024, 2048, 4096) if bench.is_real else (10,):
        yield f"a Gram block of {size}", partial(block, bench, size)
