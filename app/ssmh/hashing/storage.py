"""The stored form of a fitted encoder: JSON beside named arrays, with no pickle.

The names in SCHEMA are the format, and never change. Classes and attributes may be renamed freely.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssmh.hashing.closed_form.appearance import Appearance, Components
from ssmh.hashing.closed_form.encoder import ClosedFormEncoder, Combiner, DenseBranch, TagBranch
from ssmh.hashing.closed_form.fusion import Fusion
from ssmh.hashing.closed_form.kernels import Kernel, Scaler, TfIdf
from ssmh.hashing.closed_form.words import WordInput, WordKernel, WordModel
from ssmh.hashing.cosine import CosineEncoder
from ssmh.hashing.paper import PaperEncoder, Projection

Arrays = dict[str, NDArray[Any]]

FORMAT = 2
"""The version that is written. Every earlier one can still be read."""

# For each stored kind, its class and its keys. A key is written `key=attribute` where the class
# calls the value by another name.
SCHEMA: dict[str, tuple[type, str]] = {
    "PaperEncoder": (PaperEncoder, "modalities labels"),
    "Projection": (Projection, "name mean weights"),
    "ClosedFormEncoder": (
        ClosedFormEncoder,
        "branches mixer=combiner tag_source tag_stress=tag_boost projection thresholds "
        "appearances words decoder",  # Format 1 lacks these, and takes their defaults.
    ),
    "DenseBranch": (DenseBranch, "name scaler kernel weights bias"),
    "TagBranch": (TagBranch, "name scaler kernel weights tag_weights bias unit"),
    "Mixer": (Combiner, "fusion trust=mixing content_width tag_weight class_vectors"),
    "Fusion": (Fusion, "exclusive prior gains shares slopes offsets"),
    "Kernel": (Kernel, "slopes offsets"),
    "Scaler": (Scaler, "root centre scale"),
    "TfIdf": (TfIdf, "idf"),
    # From format 2.
    "Components": (Components, "axes offset"),
    "Appearance": (Appearance, "name components paired"),
    "WordInput": (WordInput, "name scaler components"),
    "WordKernel": (WordKernel, "inputs anchors weights"),
    "WordModel": (
        WordModel,
        "kernel directions priors counts mean precision spread=covariance scales",
    ),
    "CosineEncoder": (CosineEncoder, "names widths planes"),  # Only in models of format 3.
}
_KINDS = {kind: name for name, (kind, _) in SCHEMA.items()}


def flatten(value: Any, key: str, arrays: Arrays) -> Any:
    """Describe `value` in JSON, and put its arrays into `arrays` under names that start `key`."""
    if isinstance(value, np.ndarray):
        arrays[key] = value
        return {"array": key}
    if kind := _KINDS.get(type(value)):
        parts = {
            name: flatten(getattr(value, attribute), f"{key}.{name}", arrays)
            for name, attribute in attributes(kind).items()
        }
        return {"kind": kind, **parts}
    if isinstance(value, list):
        return [flatten(part, f"{key}.{place}", arrays) for place, part in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def restore(node: Any, arrays: Mapping[str, NDArray[Any]]) -> Any:
    """Undo `flatten`. Raises KeyError or TypeError if anything is missing or unknown."""
    if isinstance(node, list):
        return [restore(part, arrays) for part in node]
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return np.asarray(arrays[node["array"]])
    names = attributes(node["kind"])
    parts = {names[key]: restore(part, arrays) for key, part in node.items() if key != "kind"}
    return SCHEMA[node["kind"]][0](**parts)


def attributes(kind: str) -> dict[str, str]:
    """The attribute that each stored key of a kind stands for."""
    entries = (entry.partition("=") for entry in SCHEMA[kind][1].split())
    return {key: attribute or key for key, _, attribute in entries}
