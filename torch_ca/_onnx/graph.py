"""Build an ONNX graph by calling operators. All its floating-point numbers are float64."""

from collections.abc import Callable, Sequence
from hashlib import sha256
from itertools import count
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

_OPSET = 17  # the oldest opset with the operators that most graphs need, so that older runtimes open the file
_LATER_OPERATORS = {"RegexFullMatch": 20, "StringConcat": 20, "StringSplit": 20}
_ML_OPSET = 2
_MOST_BYTES = 2**31 - 2**20  # a protocol buffer's limit, less a margin for the parts that are not counted
_PREFIX = "torch_ca/"  # starts every generated name, to keep those apart from the caller's column names


class Value(str):
    """The name of an input, a constant or an operator's result."""


def _info(name: str, dtype: Any, shape: Sequence[str | int] | None = None) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(np.dtype(dtype)), shape)


def require_size(size: float) -> None:
    """Refuse a graph of at least `size` bytes, if no file can hold it."""
    if size > _MOST_BYTES:
        raise ValueError(
            f"The graph would take at least {size / 2**30:,.1f} GiB, and ONNX's limit is 2. "
            "Pool rare levels, or fit fewer features, outputs or kernel samples."
        )


class Graph:
    def __init__(self) -> None:
        self._nodes: list[onnx.NodeProto] = []
        self._constants: dict[bytes, TensorProto] = {}  # by the digest of their contents
        self._inputs: dict[str, onnx.ValueInfoProto] = {}
        self._outputs: list[onnx.ValueInfoProto] = []
        self._numbers = count()
        self._opset = _OPSET
        self._size = 0

    def _name(self, kind: str) -> Value:
        return Value(f"{_PREFIX}{kind}/{next(self._numbers)}")

    def _count_bytes(self, part: onnx.NodeProto | TensorProto) -> None:
        self._size += part.ByteSize()
        require_size(self._size)

    def input(self, name: str, dtype: type, shape: list[str | int]) -> Value:
        if not name or name.startswith(_PREFIX):  # to ONNX, "" is an input that is left out
            raise ValueError(f"A column is named {name!r}, as no input of the graph can be. Rename it, and fit again.")
        if name in self._inputs:
            raise ValueError(f"Two columns are named {name!r}, and each needs an input. Rename one, and fit again.")
        self._inputs[name] = _info(name, dtype, shape)
        return Value(name)

    def output(self, name: str, value: Value, dtype: np.dtype, shape: list[str | int]) -> None:
        if name in self._inputs:
            raise ValueError(f"A column is named {name!r}, as an output of the graph is. Rename it, and fit again.")
        self._nodes.append(helper.make_node("Identity", [value], [name]))
        self._outputs.append(_info(name, dtype, shape))

    def constant(self, values: Any) -> Value:
        """Return the name of a constant. Equal ones are stored once."""
        array = np.asarray(values)
        require_size(array.nbytes)  # a larger protocol buffer cannot even be measured
        tensor = numpy_helper.from_array(array.astype(object) if array.dtype.kind == "U" else array)
        digest = sha256(tensor.SerializeToString()).digest()
        if digest not in self._constants:
            tensor.name = self._name("constant")
            self._count_bytes(tensor)
            self._constants[digest] = tensor
        return Value(self._constants[digest].name)

    def several(self, outputs: int, operator: str, *operands: Any, **attributes: Any) -> list[Value]:
        """Add an operator, and return its `outputs` results. An operand that is no `Value` becomes a constant."""
        names = [operand if isinstance(operand, Value) else self.constant(operand) for operand in operands]
        results = [self._name(operator) for _ in range(outputs)]
        self._nodes.append(helper.make_node(operator, names, results, **attributes))
        self._count_bytes(self._nodes[-1])
        self._opset = max(self._opset, _LATER_OPERATORS.get(operator, 0))
        return results

    def __call__(self, operator: str, *operands: Any, **attributes: Any) -> Value:
        """Add an operator that has one result."""
        return self.several(1, operator, *operands, **attributes)[0]

    def subgraph(self, build: Callable[..., list[Value]], inputs: Sequence[type], outputs: Sequence[type]) -> Any:
        """Return the body of an If or a Loop, which `build` makes from inputs of those types."""
        outer, self._nodes = self._nodes, []
        arguments = [self._name("argument") for _ in inputs]
        results = [self("Identity", result) for result in build(*arguments)]
        nodes, self._nodes = self._nodes, outer
        # onnxruntime needs to be told that a Loop's counter and condition are scalars.
        taken = [
            _info(name, kind, None if kind is object else []) for name, kind in zip(arguments, inputs, strict=True)
        ]
        return helper.make_graph(nodes, self._name("body"), taken, list(map(_info, results, outputs)))

    def as_double(self, value: Value) -> Value:
        return self("Cast", value, to=TensorProto.DOUBLE)

    def as_integer(self, value: Value) -> Value:
        return self("Cast", value, to=TensorProto.INT64)

    def row_sums(self, value: Value) -> Value:
        """Sum over the last dimension, and keep it with length 1."""
        return self("ReduceSum", value, [-1])

    def count_true(self, flags: Value) -> Value:
        return self("ReduceSum", self.as_integer(flags), keepdims=0)

    def one_hot(self, places: Any, width: int) -> Value:
        """Return a one-hot row of length `width` for each index in `places`. An index out of range gives zeros."""
        return self.as_double(self("Equal", self("Unsqueeze", places, [1]), self("Range", 0, width, 1)))

    def unless(self, is_wrong: Value, value: Value, message: str) -> Value:
        """Return `value`, or make the run fail if any of `is_wrong` is true.

        ONNX has no assertion. An index out of range is an error though, and the runtime quotes its node's name.
        """
        return self("Gather", self("Unsqueeze", value, [0]), self.count_true(is_wrong), name=message)

    def serialized(self) -> bytes:
        inputs = list(self._inputs.values())
        graph = helper.make_graph(self._nodes, "model", inputs, self._outputs, list(self._constants.values()))
        opsets = [helper.make_opsetid("", self._opset), helper.make_opsetid("ai.onnx.ml", _ML_OPSET)]
        version = helper.find_min_ir_version_for(opsets)
        model = helper.make_model(graph, opset_imports=opsets, ir_version=version, producer_name="torch_ca")
        return bytes(model.SerializeToString())
