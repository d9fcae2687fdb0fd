"""SigLIP's and DINOv2's towers as ONNX graphs, from the weights that their makers publish."""

from collections.abc import Callable
from math import isqrt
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
Ends = tuple[list[int | str], Value]
"""The shape of a tower's input, and its output."""

_GELUS = {"gelu": "none", "gelu_pytorch_tanh": "tanh"}
_LEVELS = 63  # Weights get 7 bits, with which AVX2's 16-bit sums of two products cannot overflow.
_BLOCK = 32  # Channels that are rotated together.
_ROTATION = (hadamard(_BLOCK) / np.sqrt(_BLOCK)).astype(np.float32)
_INLINE_BYTES = 1024  # ONNX Runtime infers shapes only from constants that are in the graph itself.


class Graph:
    """Collects nodes, in floats or with 8-bit products.

    Weights go straight to the file `data`, so few are ever in memory.
    """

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


class Tower(Graph):
    """The graph of a transformer that is being written.

    `weights` gives an array by its name. What `config` leaves out is as in SigLIP's base size.
    """

    def __init__(
        self, data: IO[bytes], int8: bool, weights: Callable[[str], Floats], config: dict[str, Any]
    ) -> None:
        super().__init__(data, int8=int8)
        self.weights, self.config = weights, config
        self.heads: int = config.get("num_attention_heads", 12)
        self.depth: int = config.get("num_hidden_layers", 12)

    def layer(self, name: str, gain: str | None = None) -> Layer:
        """A layer's weights and bias, times the `gain` that follows it."""
        weights, bias = self.weights(f"{name}.weight"), self.weights(f"{name}.bias")
        if gain is None:
            return weights, bias
        return weights * self.weights(gain)[:, None], bias * self.weights(gain)

    def norm(self, tokens: Value, name: str) -> Value:
        """Apply a layer norm."""
        epsilon = self.config.get("layer_norm_eps", 1e-6)
        return self.node("LayerNormalization", tokens, *self.layer(name), epsilon=epsilon)

    def gelu(self, tokens: Value) -> Value:
        """Apply the activation."""
        kind = _GELUS[self.config.get("hidden_act", "gelu_pytorch_tanh")]
        return self.node("Gelu", tokens, approximate=kind)

    def patches(self, name: str) -> Value:
        """Embed the input's patches, as (1, width, rows, columns)."""
        weights, bias = self.layer(name)
        return self.node("Conv", "input", weights, bias, strides=weights.shape[2:])

    def block(
        self, tokens: Value, norms: list[str], layers: list[Layer], only: int | None
    ) -> Value:
        """Apply attention and a perceptron, to all tokens or for `only` one.

        `layers` are those for queries, keys, values and their output, then the perceptron's two.
        """
        node = self.node
        *projections, output, first, second = layers
        width = len(output[1])
        weights, biases = zip(*projections, strict=True)
        joined = np.concatenate(weights), np.concatenate(biases)
        projected = self.linear(self.norm(tokens, norms[0]), joined)
        by_head = node("Reshape", projected, [-1, 3, self.heads, width // self.heads])
        by_head = node("Transpose", by_head, perm=[1, 2, 0, 3])
        queries, keys, values = (node("Gather", by_head, part) for part in range(3))
        if only is not None:
            queries, tokens = (node("Gather", each, [only], axis=-2) for each in (queries, tokens))
        scores = node("MatMul", queries, node("Transpose", keys, perm=[0, 2, 1]))
        shares = node("Softmax", node("Mul", scores, np.float32((width / self.heads) ** -0.5)))
        mixed = node("Transpose", node("MatMul", shares, values), perm=[1, 0, 2])
        tokens = node("Add", tokens, self.linear(node("Reshape", mixed, [-1, width]), output))
        hidden = self.gelu(self.linear(self.norm(tokens, norms[1]), first))
        return node("Add", tokens, self.linear_after_gelu(hidden, second))


def siglip_pictures(tower: Tower) -> Ends:
    """From pixels to features."""
    node, positions = tower.node, tower.weights("embeddings.position_embedding.weight")
    patches = node("Reshape", tower.patches("embeddings.patch_embedding"), positions.shape[::-1])
    tokens = _siglip_encoder(tower, node("Add", node("Transpose", patches), positions), None)
    pooled = _pooled_by_probe(tower, tower.norm(tokens, "post_layernorm"))
    hidden = tower.exact(tower.norm(pooled, "head.layernorm"), tower.layer("head.mlp.fc1"))
    change = tower.exact(tower.gelu(hidden), tower.layer("head.mlp.fc2"))
    side = tower.config.get("image_size", 224)
    return [1, 3, side, side], node("Add", pooled, change)


def siglip_texts(tower: Tower) -> Ends:
    """From the word table's rows for a padded text to features, which the last place holds."""
    positions = tower.weights("embeddings.position_embedding.weight")
    last = _siglip_encoder(tower, tower.node("Add", "input", positions), -1)
    features = tower.exact(tower.norm(last, "final_layer_norm"), tower.layer("head"))
    return list(positions.shape), features


def dinov2_pictures(tower: Tower) -> Ends:
    """From pixels of any size to features, which the class token holds."""
    node, [positions] = tower.node, tower.weights("embeddings.position_embeddings")
    side, width = isqrt(len(positions)), positions.shape[1]
    patches = tower.patches("embeddings.patch_embeddings.projection")
    grid = positions[1:].T.reshape(1, width, side, side)
    fitted = node("Resize", grid, "", "", node("Shape", patches), mode="cubic")
    placed = node("Transpose", node("Reshape", node("Add", patches, fitted), [width, -1]))
    tokens = node("Concat", tower.weights("embeddings.cls_token")[0] + positions[0], placed, axis=0)
    for number in range(tower.depth):
        at = f"encoder.layer.{number}."
        layers = [
            *(tower.layer(f"{at}attention.attention.{each}") for each in ("query", "key", "value")),
            tower.layer(f"{at}attention.output.dense", f"{at}layer_scale1.lambda1"),
            tower.layer(f"{at}mlp.fc1"),
            tower.layer(f"{at}mlp.fc2", f"{at}layer_scale2.lambda1"),
        ]
        only = 0 if number == tower.depth - 1 else None
        tokens = tower.block(tokens, [f"{at}norm1", f"{at}norm2"], layers, only)
    return [1, 3, "height", "width"], tower.norm(tokens, "layernorm")


TOWERS = {
    ("siglip", "vision"): siglip_pictures,
    ("siglip", "text"): siglip_texts,
    ("dinov2", "vision"): dinov2_pictures,
}
"""By the `model_type` of a config.json, and the side."""


def _siglip_encoder(tower: Tower, tokens: Value, only: int | None) -> Value:
    names = [*(f"self_attn.{each}_proj" for each in ("q", "k", "v", "out")), "mlp.fc1", "mlp.fc2"]
    for number in range(tower.depth):
        at = f"encoder.layers.{number}."
        norms, layers = [f"{at}layer_norm{n}" for n in (1, 2)], [tower.layer(at + n) for n in names]
        tokens = tower.block(tokens, norms, layers, only if number == tower.depth - 1 else None)
    return tokens


def _pooled_by_probe(tower: Tower, tokens: Value) -> Value:
    """Attention with one fixed query, so that no token's key or value need be computed."""
    node, probe = tower.node, tower.weights("head.probe").ravel()
    weights = tower.weights("head.attention.in_proj_weight").reshape(3, tower.heads, -1, probe.size)
    biases = tower.weights("head.attention.in_proj_bias").reshape(3, tower.heads, -1)
    queries = (weights[0] @ probe + biases[0]) * biases.shape[2] ** -0.5
    # The keys' bias adds the same to every token's score, which the softmax ignores.
    scores = node("MatMul", np.einsum("hd,hdw->hw", queries, weights[1]), node("Transpose", tokens))
    mixed = node("Unsqueeze", node("MatMul", node("Softmax", scores), tokens), [1])
    values = node("Reshape", node("MatMul", mixed, weights[2].transpose(0, 2, 1)), [1, -1])
    values = node("Add", values, biases[2].ravel())
    return tower.exact(values, tower.layer("head.attention.out_proj"))
