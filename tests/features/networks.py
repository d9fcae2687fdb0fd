"""Small networks for tests."""

import json

import pytest

from ssmh.features import load_featurizer
from ssmh.features.networks import loading, sources
from ssmh.settings import Settings

TINY = {
    "hidden_size": 16,
    "num_hidden_layers": 1,
    "num_attention_heads": 1,
    "intermediate_size": 16,
}


def write_onnx(path, shape=("batch", 3, "height", "width"), operator="Identity"):
    """A network that applies one operator to the pixels, so its feature map is known."""
    onnx = pytest.importorskip("onnx")
    pytest.importorskip("onnxruntime")
    pixels, output = (
        onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shape) for name in "xy"
    )
    graph = onnx.helper.make_graph(
        [onnx.helper.make_node(operator, "x", "y")], "g", [pixels], [output]
    )
    opset = onnx.helper.make_opsetid("", 17)
    onnx.save(onnx.helper.make_model(graph, ir_version=8, opset_imports=[opset]), path)
    return path


def features(featurizer, pictures):
    return featurizer.transform(featurizer.prepare(pictures))


def reloaded(featurizer):
    """As a new process would load it, with no weights in memory to share."""
    loading._LOADED.clear()
    sources._sha256.cache_clear()
    config, arrays = featurizer.to_state()
    return load_featurizer(json.loads(json.dumps(config)), arrays, Settings())
