"""Writing small collections, and comparing items, which hold arrays and so have no equality."""

import io
import json

from PIL import Image

from ssmh import items
from ssmh.datasets import ReadOptions, read_dataset
from ssmh.items import Picture, Vector


def picture(kind="JPEG", shade=0, **fields):
    buffer = io.BytesIO()
    Image.new("RGB", (8, 8), (shade,) * 3).save(buffer, kind, **fields)
    return buffer.getvalue()


def fill(folder, files):
    """Each file is bytes, text, a value to write as JSON, or None for a picture."""
    for name, content in files.items():
        content = json.dumps(content) if isinstance(content, dict | list) else content
        content = picture() if content is None else content
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def pictures(folder, *names):
    return fill(folder, dict.fromkeys(names))


def load(path, **options):
    return read_dataset(path, ReadOptions(**options))


def said(dataset):
    """By id, all that is said of an item: `#tag`, a caption, `@label` and `/split`."""
    return {
        item.id: [
            *(f"#{tag}" for tag in items.tags_of(item.inputs.get("text"))),
            *items.captions_of(item.inputs.get("text")),
            *(f"@{label}" for label in item.labels),
            *([f"/{split}"] if split else []),
        ]
        for item, split in zip(dataset.items(), dataset.splits, strict=True)
    }


def files_of(dataset, folder):
    """Each item's picture below the folder, or None if it was not found."""
    paths = (given.source for given in dataset.columns["image"])
    return [path.relative_to(folder).as_posix() if path.is_file() else None for path in paths]


def plain_input(given):
    if isinstance(given, Vector):
        return given.values.tolist(), given.origin, given.thumbnail
    return given.source if isinstance(given, Picture) else given


def plain(items):
    return [
        (item.id, {k: plain_input(v) for k, v in item.inputs.items()}, item.labels, item.metadata)
        for item in items
    ]


def tags_of(dataset):
    return [list(given.weights) if given else None for given in dataset.columns["text"]]


def problems_of(dataset):
    return "\n".join(map(str, dataset.problems))
