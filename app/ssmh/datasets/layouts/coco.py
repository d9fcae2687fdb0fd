"""COCO's annotations: captions are captions, and the categories of objects are labels."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ssmh.datasets.collecting import Entry
from ssmh.datasets.context import ReadContext
from ssmh.datasets.dataset import tidy_labels
from ssmh.datasets.streams.json_stream import has_section, json_stream, read_json_start
from ssmh.datasets.tables.cells import as_name, captions_in
from ssmh.errors import SSMHError
from ssmh.items import IMAGE, TEXT, Input, Item, words_input

NAME = "COCO"

_OWN_KEY = re.compile(
    r'"(?:file_name|image_id|coco_url|supercategory|category_id)"\s*:|"categories"|"licenses"'
)


def recognises(path: Path) -> bool:
    """Accept a JSON object with one of COCO's sections and one of its typical keys."""
    start = read_json_start(path)
    sections = ("licenses", "images", "annotations", "categories")
    return has_section(start, sections) and bool(_OWN_KEY.search(start))


def read(path: Path, context: ReadContext) -> Iterator[Entry]:
    """Yield an entry for each image, once the whole file has been streamed."""
    source, locator, found = context.name(path), context.locator(path), _Annotations()
    sections = {
        "images": found.add_image,
        "annotations": found.add_annotation,
        "categories": found.add_category,
    }
    with json_stream(path, context) as stream:
        for key in stream.members():
            if key not in sections or stream.peek() != "[":
                stream.skip()
                continue
            for line, record in stream.elements():
                try:
                    sections[key](record, line)
                except (SSMHError, KeyError, TypeError, AttributeError):
                    cause = f"An entry of {key!r} lacks a field that COCO has, or has it wrong."
                    context.skip(f"{source} line {line}", cause)
    names = found.class_names(context.options.label_column or "name")
    # Without a list of images, as in a file of results, each is known by its id alone.
    images = found.images or {key: (key, 1) for key in (*found.captions, *found.classes)}
    for key, (name, line) in images.items():
        inputs: dict[str, Input] = {IMAGE: locator.picture(name, source)}
        if captions := found.captions.pop(key, None):
            inputs[TEXT] = words_input({}, list(dict.fromkeys(captions)))
        labels = tidy_labels(names.get(each, each) for each in found.classes.pop(key, ()))
        yield Entry(Item(name, inputs, () if context.options.without_labels else labels), line)
    if strays := found.captions.keys() | found.classes.keys():
        cause = f"Annotations are about {len(strays):,} images that it does not list"
        context.skip(source, f"{cause}, such as {min(strays)}.")


@dataclass
class _Annotations:
    """A file's sections by id. Ids are kept as text, since files mix numbers and strings."""

    images: dict[str, tuple[str, int]] = field(default_factory=dict)
    captions: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    classes: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    categories: dict[str, dict[str, Any]] = field(default_factory=dict)

    def add_image(self, image: dict[str, Any], line: int) -> None:
        name = image.get("file_name") or "/".join(image["coco_url"].split("/")[-2:])
        self.images[_id(image["id"])] = (name.strip(), line)

    def add_annotation(self, annotation: dict[str, Any], line: int) -> None:
        key = _id(annotation["image_id"])
        if "caption" in annotation:
            self.captions[key] += filter(None, map(str.strip, captions_in(annotation["caption"])))
        for part in annotation.get("segments_info", [annotation]):
            if (
                "category_id" in part
                and (name := _id(part["category_id"])) not in self.classes[key]
            ):
                self.classes[key].append(name)

    def add_category(self, category: dict[str, Any], line: int) -> None:
        self.categories[_id(category["id"])] = category

    def class_names(self, key: str) -> dict[str, str]:
        return {
            id_: _id(each.get(key, each.get("name", id_))) for id_, each in self.categories.items()
        }


def _id(value: Any) -> str:
    return str(value if type(value) is int else as_name(value))
