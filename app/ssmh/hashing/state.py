"""Store a tree of dataclasses as JSON beside named arrays, with no pickle.

The field names and the kinds' names are the stored format: renaming one breaks saved models.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Arrays = dict[str, NDArray[Any]]


def flatten(value: Any, key: str, arrays: Arrays) -> Any:
    """Describe `value` in JSON, and put its arrays into `arrays` under names that start `key`."""
    if isinstance(value, np.ndarray):
        arrays[key] = value
        return {"array": key}
    if is_dataclass(value):
        parts = {
            field.name: flatten(getattr(value, field.name), f"{key}.{field.name}", arrays)
            for field in fields(value)
        }
        return {"kind": type(value).__name__, **parts}
    if isinstance(value, list):
        return [flatten(part, f"{key}.{place}", arrays) for place, part in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def restore(node: Any, arrays: Mapping[str, NDArray[Any]], kinds: Mapping[str, type]) -> Any:
    """Undo `flatten`. Only the dataclasses in `kinds` can be built."""
    if isinstance(node, list):
        return [restore(part, arrays, kinds) for part in node]
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return np.asarray(arrays[node["array"]])
    parts = {name: restore(part, arrays, kinds) for name, part in node.items() if name != "kind"}
    return kinds[node["kind"]](**parts)
