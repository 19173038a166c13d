"""Eight vector registers as one value, for kernels whose sums must stay in registers through an inner loop.

The compiler vectorises only innermost loops, and only at half the width of AVX-512. Here the width is stated.
`+` and `*` work lane by lane, and a number on the right stands in every lane.

numba does not watch this file, so a kernel that uses it is compiled anew only when its own file changes.
"""

import math
import operator
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

_REGISTERS = 8  # enough independent sums to hide the latency of two multiply-add units
# By the bits of a float: its fraction's bits, and the degree from which Taylor's series for 2^r, |r| ≤ 1/2, is exact.
_FRACTION_BITS = {32: 23, 64: 52}
_DEGREE = {32: 6, 64: 12}


def _register_bytes() -> int:
    features = binding.get_host_cpu_features()
    if features.get("avx512f"):
        return 64
    return 32 if features.get("avx") else 16


LANE_BYTES = _REGISTERS * _register_bytes()


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        super().__init__(f"Lanes({dtype})")  # type: ignore[no-untyped-call]
        self.dtype = dtype
        self.count = 8 * LANE_BYTES // dtype.bitwidth


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))  # type: ignore[no-untyped-call]


def _address(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [start])
    return builder.bitcast(first, context.get_value_type(Lanes(kind.dtype)).as_pointer())


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    if isinstance(kind, Lanes):
        return value
    word = ir.IntType(32)
    blank = ir.Constant(context.get_value_type(lanes), ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, kind, lanes.dtype), word(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(word, lanes.count), None))


def _call(builder: Any, name: str, lanes: Lanes, *arguments: Any, **options: Any) -> Any:
    """Call one of LLVM's own functions, whose result has the type of its first argument."""
    kind = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
    full_name = f"llvm.{name}.v{lanes.count}f{lanes.dtype.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), arguments, **options)


def _load(context: Any, array: Any, start: Any) -> Any:
    """Return the lanes from `start` on, which counts the entries of a contiguous array of any shape."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=array.dtype.bitwidth // 8)

    return Lanes(array.dtype)(array, types.int64), generate


def _store(context: Any, array: Any, start: Any, lanes: Any) -> Any:
    """Write lanes where `load` would read them."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, array, *arguments[:2])
        builder.store(arguments[2], address, align=array.dtype.bitwidth // 8)

    return types.void(array, types.int64, lanes), generate


def _total(context: Any, lanes: Any) -> Any:
    """Return the sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero = arguments[0].type.element(-0.0)
        return _call(builder, "vector.reduce.fadd", lanes, zero, arguments[0], fastmath=("reassoc", "nsz"))

    return lanes.dtype(lanes), generate


def _exp2(context: Any, lanes: Any, least: Any) -> Any:
    """Return 2 to the power of each lane, with the exponent kept between `least` and 0."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        exponent = arguments[0]
        vector = exponent.type
        bits = lanes.dtype.bitwidth
        words = ir.VectorType(ir.IntType(bits), lanes.count)
        for comparison, limit in ((">", _as_lanes(context, builder, arguments[1], least, lanes)), ("<", vector(None))):
            exponent = builder.select(builder.fcmp_ordered(comparison, exponent, limit), exponent, limit)
        whole = _call(builder, "rint", lanes, exponent)
        rest = builder.fsub(exponent, whole)
        terms = [vector([math.log(2) ** k / math.factorial(k)] * lanes.count) for k in range(_DEGREE[bits] + 1)]
        power = terms.pop()
        for term in reversed(terms):
            power = _call(builder, "fmuladd", lanes, power, rest, term)
        # Adding this much leaves a whole number in the last bits of a float, on processors with no such conversion too.
        last_bits = builder.fadd(whole, vector([1.5 * 2 ** _FRACTION_BITS[bits]] * lanes.count))
        shifted = builder.shl(builder.bitcast(last_bits, words), words([_FRACTION_BITS[bits]] * lanes.count))
        return builder.bitcast(builder.add(builder.bitcast(power, words), shifted), vector)

    return lanes(lanes, least), generate


def _define(function: Any, instruction: str) -> None:
    def typed(context: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(arguments[0], _as_lanes(context, builder, arguments[1], right, left))

        return left(left, right), generate

    operation: Any = intrinsic(typed)
    overload(function, inline="always")(
        lambda left, right: (lambda left, right: operation(left, right)) if isinstance(left, Lanes) else None
    )


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
total: Any = intrinsic(_total)
exp2: Any = intrinsic(_exp2)
