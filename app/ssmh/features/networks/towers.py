"""SigLIP's and DINOv2's towers as ONNX graphs, from the weights that their makers publish."""

from collections.abc import Callable
from dataclasses import dataclass
from math import isqrt
from typing import Any

import numpy as np

from ssmh.arrays import Floats
from ssmh.features.networks.graphs import Graph, Layer, Value

Ends = tuple[list[int | str], Value]
"""The shape of a tower's input, and its output."""

_GELUS = {"gelu": "none", "gelu_pytorch_tanh": "tanh"}


@dataclass
class Tower:
    """A transformer that is being written into `graph`.

    `weights` gives an array by its name. What `config` leaves out is as in SigLIP's base size.
    """

    graph: Graph
    weights: Callable[[str], Floats]
    config: dict[str, Any]

    @property
    def heads(self) -> int:
        """The number of attention heads."""
        return self.config.get("num_attention_heads", 12)

    @property
    def depth(self) -> int:
        """The number of layers."""
        return self.config.get("num_hidden_layers", 12)

    def layer(self, name: str, gain: str | None = None) -> Layer:
        """A layer's weights and bias, times the `gain` that follows it."""
        weights, bias = self.weights(f"{name}.weight"), self.weights(f"{name}.bias")
        if gain is None:
            return weights, bias
        return weights * self.weights(gain)[:, None], bias * self.weights(gain)

    def norm(self, tokens: Value, name: str) -> Value:
        """Apply a layer norm."""
        epsilon = self.config.get("layer_norm_eps", 1e-6)
        return self.graph.node("LayerNormalization", tokens, *self.layer(name), epsilon=epsilon)

    def gelu(self, tokens: Value) -> Value:
        """Apply the activation."""
        kind = _GELUS[self.config.get("hidden_act", "gelu_pytorch_tanh")]
        return self.graph.node("Gelu", tokens, approximate=kind)

    def patches(self, name: str) -> Value:
        """Embed the input's patches, as (1, width, rows, columns)."""
        weights, bias = self.layer(name)
        return self.graph.node("Conv", "input", weights, bias, strides=weights.shape[2:])

    def block(
        self, tokens: Value, norms: list[str], layers: list[Layer], only: int | None
    ) -> Value:
        """Apply attention and a perceptron, to all tokens or for `only` one.

        `layers` are those for queries, keys, values and their output, then the perceptron's two.
        """
        graph, node = self.graph, self.graph.node
        *projections, output, first, second = layers
        width = len(output[1])
        weights, biases = zip(*projections, strict=True)
        joined = np.concatenate(weights), np.concatenate(biases)
        projected = graph.linear(self.norm(tokens, norms[0]), joined)
        by_head = node("Reshape", projected, [-1, 3, self.heads, width // self.heads])
        by_head = node("Transpose", by_head, perm=[1, 2, 0, 3])
        queries, keys, values = (node("Gather", by_head, part) for part in range(3))
        if only is not None:
            queries, tokens = (node("Gather", each, [only], axis=-2) for each in (queries, tokens))
        scores = node("MatMul", queries, node("Transpose", keys, perm=[0, 2, 1]))
        shares = node("Softmax", node("Mul", scores, np.float32((width / self.heads) ** -0.5)))
        mixed = node("Transpose", node("MatMul", shares, values), perm=[1, 0, 2])
        tokens = node("Add", tokens, graph.linear(node("Reshape", mixed, [-1, width]), output))
        hidden = self.gelu(graph.linear(self.norm(tokens, norms[1]), first))
        return node("Add", tokens, graph.linear_after_gelu(hidden, second))


def siglip_pictures(tower: Tower) -> Ends:
    """From pixels to features."""
    node, positions = tower.graph.node, tower.weights("embeddings.position_embedding.weight")
    patches = node("Reshape", tower.patches("embeddings.patch_embedding"), positions.shape[::-1])
    tokens = _siglip_encoder(tower, node("Add", node("Transpose", patches), positions), None)
    pooled = _pooled_by_probe(tower, tower.norm(tokens, "post_layernorm"))
    hidden = tower.graph.exact(tower.norm(pooled, "head.layernorm"), tower.layer("head.mlp.fc1"))
    change = tower.graph.exact(tower.gelu(hidden), tower.layer("head.mlp.fc2"))
    side = tower.config.get("image_size", 224)
    return [1, 3, side, side], node("Add", pooled, change)


def siglip_texts(tower: Tower) -> Ends:
    """From the word table's rows for a padded text to features, which the last place holds."""
    positions = tower.weights("embeddings.position_embedding.weight")
    last = _siglip_encoder(tower, tower.graph.node("Add", "input", positions), -1)
    features = tower.graph.exact(tower.norm(last, "final_layer_norm"), tower.layer("head"))
    return list(positions.shape), features


def dinov2_pictures(tower: Tower) -> Ends:
    """From pixels of any size to features, which the class token holds."""
    node, [positions] = tower.graph.node, tower.weights("embeddings.position_embeddings")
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
    node, probe = tower.graph.node, tower.weights("head.probe").ravel()
    weights = tower.weights("head.attention.in_proj_weight").reshape(3, tower.heads, -1, probe.size)
    biases = tower.weights("head.attention.in_proj_bias").reshape(3, tower.heads, -1)
    queries = (weights[0] @ probe + biases[0]) * biases.shape[2] ** -0.5
    # The keys' bias adds the same to every token's score, which the softmax ignores.
    scores = node("MatMul", np.einsum("hd,hdw->hw", queries, weights[1]), node("Transpose", tokens))
    mixed = node("Unsqueeze", node("MatMul", node("Softmax", scores), tokens), [1])
    values = node("Reshape", node("MatMul", mixed, weights[2].transpose(0, 2, 1)), [1, -1])
    values = node("Add", values, biases[2].ravel())
    return tower.graph.exact(values, tower.layer("head.attention.out_proj"))
