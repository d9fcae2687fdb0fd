"""A model's folder: a readable `model.json`, and `arrays.npz`. Nothing in it is pickled."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from ssmh import __version__
from ssmh.errors import Conflict
from ssmh.features import load_featurizer
from ssmh.files import check_format, sha256, staged
from ssmh.hashing import Hasher
from ssmh.models.lexicon import Lexicon
from ssmh.models.model import Model, TrainOptions
from ssmh.models.screening import Screening
from ssmh.models.seen import Seen
from ssmh.settings import Settings

FORMAT_VERSION = 3
DESCRIPTION, ARRAYS = "model.json", "arrays.npz"


def write_model(model: Model, folder: Path) -> None:
    """Write the model to a new folder, which appears whole or not at all."""
    hasher, hasher_arrays = model.hasher.to_state()
    arrays: dict[str, Any] = {f"hasher.{key}": array for key, array in hasher_arrays.items()}
    if model.everyday is not None:
        arrays["everyday"] = model.everyday
    if model.seen:
        arrays |= {f"seen.{key}": array for key, array in model.seen._asdict().items()}
    modalities = []
    for number, (name, featurizer) in enumerate(model.featurizers.items()):
        config, own = featurizer.to_state()
        arrays |= {f"features{number}.{key}": array for key, array in own.items()}
        modalities.append({"name": name, "about": featurizer.describe(), "features": config})
    with staged(folder) as staging:
        staging.mkdir()
        np.savez(staging / ARRAYS, allow_pickle=False, **arrays)
        description = {
            "format_version": FORMAT_VERSION,
            "version": model.version,
            "created": model.created,
            "written_by": f"ssmh {__version__}",
            "settings": model.options.to_json(),
            "trained_on": model.trained_on,
            "quality": model.hasher.quality_,
            "classes": model.classes,
            "words": {"tags": model.lexicon.tags, "of_captions": model.lexicon.caption_words},
            "screening": model.screening,
            "modalities": modalities,
            "hasher": hasher,
        }
        description = orjson.loads(orjson.dumps(description))  # As a reader will see it.
        checksums = {DESCRIPTION: _digest(description), ARRAYS: sha256(staging / ARRAYS)}
        text = orjson.dumps(description | {"checksums": checksums}, option=orjson.OPT_INDENT_2)
        (staging / DESCRIPTION).write_bytes(text + b"\n")


def read_description(folder: Path) -> dict[str, Any]:
    """The folder's `model.json`. Raises Conflict if it is damaged or of a later format."""
    try:
        description = orjson.loads((folder / DESCRIPTION).read_bytes())
        check_format(f"Model {folder.name}", description["format_version"], FORMAT_VERSION)
        content = {key: value for key, value in description.items() if key != "checksums"}
        intact = description["checksums"][DESCRIPTION] == _digest(content)
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        intact = False
    if not intact:
        raise _damaged(folder, DESCRIPTION)
    return description


def verify(folder: Path) -> dict[str, Any]:
    """Check both files against their checksums, and return the description."""
    description = read_description(folder)
    arrays = folder / ARRAYS
    if not arrays.is_file() or sha256(arrays) != description["checksums"].get(ARRAYS):
        raise _damaged(folder, ARRAYS)
    return description


def read_model(folder: Path, settings: Settings) -> Model:
    """Check and load the model in a folder, whichever released format it has."""
    description = verify(folder)
    with np.load(folder / ARRAYS, allow_pickle=False) as archive:
        arrays = dict(archive)

    def under(prefix: str) -> dict[str, Any]:
        return {key.removeprefix(prefix): arrays[key] for key in arrays if key.startswith(prefix)}

    words = description.get("words")  # Format 1 has none.
    screening = description.get("screening")  # From format 3.
    return Model(
        version=folder.name,
        created=description["created"],
        options=TrainOptions.from_json(description["settings"]),
        trained_on=description["trained_on"],
        classes=description["classes"],
        featurizers={
            entry["name"]: load_featurizer(entry["features"], under(f"features{number}."), settings)
            for number, entry in enumerate(description["modalities"])
        },
        hasher=Hasher.from_state(description["hasher"], under("hasher.")),
        lexicon=Lexicon(words["tags"], words["of_captions"]) if words else Lexicon(),
        screening=Screening(**screening) if screening else None,
        everyday=arrays.get("everyday"),
        seen=Seen(**seen) if (seen := under("seen.")) else None,
    )


def _digest(content: dict[str, Any]) -> str:
    """A checksum of the values, so that line endings and indentation do not matter."""
    # Sorted and compact; the standard library's spelling of floats is the same in every version.
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _damaged(folder: Path, name: str) -> Conflict:
    return Conflict(
        "damaged_model",
        f"Model {folder.name} is damaged: {name} is missing or does not match its checksum. "
        "Restore it from a backup, or remove it once another is active.",
    )
