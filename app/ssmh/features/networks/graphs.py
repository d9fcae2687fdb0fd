"""Writing an ONNX graph from the parts of a transformer, in floats or with 8-bit products."""

from pathlib import Path
from typing import IO, Any

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import TensorProto, helper, numpy_helper
from scipy.linalg import hadamard

from ssmh.arrays import Floats

Value = str
"""The name of a value in the graph. Tokens are (tokens, width), since a batch is of one input."""
Layer = tuple[Floats, Floats]
"""A linear layer's weights, (outputs, inputs), and bias. Or a layer norm's gain and bias."""

_LEVELS = 63  # Weights get 7 bits, with which AVX2's 16-bit sums of two products cannot overflow.
_BLOCK = 32  # Channels that are rotated together.
_ROTATION = (hadamard(_BLOCK) / np.sqrt(_BLOCK)).astype(np.float32)
_INLINE_BYTES = 1024  # ONNX Runtime infers shapes only from constants that are in the graph itself.


class Graph:
    """Collects nodes. Weights go straight to the file `data`, so few are ever in memory."""

    def __init__(self, data: IO[bytes], *, int8: bool) -> None:
        self._data, self._int8 = data, int8
        self._nodes: list[onnx.NodeProto] = []
        self._constants: list[TensorProto] = []

    def node(self, operator: str, *inputs: Any, **options: Any) -> Value:
        """Apply an ONNX operator. Inputs that are no `Value` become constants."""
        names = [
            each if isinstance(each, str) else self._constant(np.asarray(each)) for each in inputs
        ]
        output = f"{operator}{len(self._nodes)}"
        self._nodes.append(helper.make_node(operator, names, [output], **options))
        return output

    def exact(self, tokens: Value, layer: Layer) -> Value:
        """Apply a linear layer in floats."""
        return self.node("Add", self.node("MatMul", tokens, layer[0].T), layer[1])

    def linear(self, tokens: Value, layer: Layer) -> Value:
        """Apply a linear layer to tokens of like size, as a layer norm leaves them."""
        if not self._int8:
            return self.exact(tokens, layer)
        # A few channels are far larger than the rest, and would use up the 8 bits. Rotating both
        # tokens and weights spreads them out, and changes no product (Ashkboos et al., 2024).
        weights, bias = layer
        blocks = self.node("MatMul", self.node("Reshape", tokens, [-1, _BLOCK]), _ROTATION)
        rotated = (weights.reshape(-1, _BLOCK) @ _ROTATION).reshape(weights.shape)
        return self._in_8_bits(self.node("Reshape", blocks, [-1, weights.shape[1]]), rotated, bias)

    def linear_after_gelu(self, tokens: Value, layer: Layer) -> Value:
        """Apply a linear layer to tokens that are hardly negative, and differ greatly in size."""
        if not self._int8:
            return self.exact(tokens, layer)
        # All tokens share one scale, so each is divided by its own peak and multiplied back.
        peaks = self.node("Add", self.node("ReduceMax", tokens, [-1]), np.float32(1))
        products = self._in_8_bits(self.node("Div", tokens, peaks), layer[0])
        return self.node("Add", self.node("Mul", products, peaks), layer[1])

    def save(self, path: Path, shape: list[int | str], output: Value) -> None:
        """Write the graph from the value "input", of this `shape`, to the value `output`."""
        inputs = [helper.make_tensor_value_info("input", TensorProto.FLOAT, shape)]
        outputs = [helper.make_tensor_value_info(output, TensorProto.FLOAT, None)]
        graph = helper.make_graph(self._nodes, "tower", inputs, outputs, self._constants)
        sets = [helper.make_opsetid("", 20), helper.make_opsetid("com.microsoft", 1)]
        onnx.save(helper.make_model(graph, ir_version=9, opset_imports=sets), path)

    def _in_8_bits(self, tokens: Value, weights: Floats, bias: Floats | str = "") -> Value:
        scales = np.abs(weights).max(axis=1) / _LEVELS + 1e-12
        levels = np.rint(weights / scales[:, None]).astype(np.int8)
        inputs = tokens, levels.T, scales, "", bias  # An empty name leaves an input out.
        return self.node("DynamicQuantizeMatMul", *inputs, domain="com.microsoft")

    def _constant(self, array: NDArray[Any]) -> Value:
        name = f"constant{len(self._constants)}"
        if array.nbytes <= _INLINE_BYTES:
            tensor = numpy_helper.from_array(array, name)
        else:
            kind = helper.np_dtype_to_tensor_dtype(array.dtype)
            tensor = TensorProto(name=name, data_type=kind, dims=array.shape)
            tensor.data_location = TensorProto.EXTERNAL
            place = {"location": Path(self._data.name).name, "offset": self._data.tell()}
            for key, value in (place | {"length": self._data.write(array.tobytes())}).items():
                tensor.external_data.add(key=key, value=str(value))
        self._constants.append(tensor)
        return name
