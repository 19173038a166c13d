"""Build a graph by calling operators. All its numbers are float64."""

from itertools import count
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

_OPSETS = {"": 17, "ai.onnx.ml": 2}
_IR_VERSION = 8  # the oldest that has those, so that older runtimes open the file
_MOST_BYTES = 2**31 - 2**20  # of a protocol buffer


class Value(str):
    """The name of an input, a constant or an operator's result."""


class Graph:
    def __init__(self) -> None:
        self._nodes: list[onnx.NodeProto] = []
        self._constants: list[onnx.TensorProto] = []
        self._inputs: list[onnx.ValueInfoProto] = []
        self._outputs: list[onnx.ValueInfoProto] = []
        self._numbers = count()

    def _name(self, kind: str) -> Value:
        return Value(f"torch_ca/{kind}/{next(self._numbers)}")

    def input(self, name: str, dtype: type, shape: list[str | int]) -> Value:
        self._inputs.append(
            helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(np.dtype(dtype)), shape)
        )
        return Value(name)

    def output(self, name: str, value: Value, dtype: np.dtype, shape: list[str | int]) -> None:
        if any(taken.name == name for taken in self._inputs):
            raise ValueError(f"A column is named {name!r}, as an output of the graph is. Rename it, and fit again.")
        self._nodes.append(helper.make_node("Identity", [value], [name]))
        self._outputs.append(helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(dtype), shape))

    def constant(self, values: Any) -> Value:
        name = self._name("constant")
        self._constants.append(numpy_helper.from_array(np.asarray(values), name))
        return name

    def __call__(self, operator: str, *operands: Any, **attributes: Any) -> Value:
        """An operand that is no `Value` becomes a constant."""
        names = [operand if isinstance(operand, Value) else self.constant(operand) for operand in operands]
        result = self._name(operator)
        self._nodes.append(helper.make_node(operator, names, [result], **attributes))
        return result

    def as_double(self, value: Value) -> Value:
        return self("Cast", value, to=onnx.TensorProto.DOUBLE)

    def row_sums(self, value: Value) -> Value:
        """Over the last dimension, which stays."""
        return self("ReduceSum", value, [-1])

    def serialized(self) -> bytes:
        size = sum(node.ByteSize() for node in self._nodes) + sum(part.ByteSize() for part in self._constants)
        if size > _MOST_BYTES:
            raise ValueError(f"The graph takes {size / 2**30:.1f} GiB, and ONNX's limit is 2. Pool rare levels.")
        graph = helper.make_graph(self._nodes, "model", self._inputs, self._outputs, self._constants)
        opsets = [helper.make_opsetid(*pair) for pair in _OPSETS.items()]
        model = helper.make_model(graph, opset_imports=opsets, ir_version=_IR_VERSION, producer_name="torch_ca")
        return bytes(model.SerializeToString())
