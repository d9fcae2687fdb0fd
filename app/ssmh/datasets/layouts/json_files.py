"""JSON manifests: JSONL and arrays, objects by picture, and Karpathy's and COCO's files."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

from ssmh.datasets.dataset import tidy_labels
from ssmh.datasets.folders.locating import PICTURE_NAME
from ssmh.datasets.layouts.json_stream import JsonStream, read_json_start
from ssmh.datasets.manifest import Entry, Manifest
from ssmh.datasets.tables.cells import as_name, captions_in, names_in
from ssmh.datasets.tables.columns import FILE, SAMPLE, SPLIT, role_of
from ssmh.datasets.tables.rows import Record, Records
from ssmh.errors import Malformed, SSMHError
from ssmh.item_json import INPUT_KEYS, ITEM_KEYS, item_from_json, parse_json
from ssmh.items import IMAGE, TEXT, Input, Item, Tags, words_input

_NOT_DATA = ("//", "#", "```")
_INPUT_KEYS = frozenset((*INPUT_KEYS, "file"))
_OF_AN_ITEM = re.compile(r'"(?:items|file|file_name|image|tags|text|caption|metadata)"\s*:')
_WRAPPERS = ("data", "records", "rows", "samples")
_BY_PICTURE = re.compile(rf'\s*\{{\s*"[^"]*{PICTURE_NAME.pattern}"\s*:', re.IGNORECASE)
_OF_KARPATHY = re.compile(r'"(?:sentences|filename)"\s*:')
_KARPATHY_BOOKKEEPING = ("filepath", "sentids", "imgid")
_COCO_SECTIONS = ("images", "annotations", "categories")
_OF_COCO = re.compile(
    r'"(?:file_name|image_id|coco_url|supercategory|category_id)"\s*:|"categories"|"licenses"'
)


def listed_records(manifest: Manifest) -> Records:
    """Read JSONL or an array, of flat records or of items as the HTTP API takes them."""
    for line, value in _values(manifest):
        batch = value.get("items") if isinstance(value, dict) and len(value) == 1 else None
        for record in batch if isinstance(batch, list) else [value]:
            is_flat = isinstance(record, dict) and not any(_inputs(record))
            yield line, record if is_flat else partial(_entry, record, manifest)


def _entry(record: Any, manifest: Manifest, place: str) -> Entry:
    split, has_own_id = "", True
    if isinstance(record, dict):
        if isinstance(record.get(SPLIT), str):
            split = record.pop(SPLIT)
        if record.get("id") in (None, ""):
            named = (given.get("file") for given in _inputs(record))
            record["id"], has_own_id = next((n for n in named if isinstance(n, str)), ""), False
        if not isinstance(record.get("labels"), str):
            record["labels"] = names_in(record.get("labels"))
    files = partial(manifest.locator.picture, where=f"{manifest.name} {place}")
    item = item_from_json(record, files=files)
    item.labels = () if manifest.options.without_labels else tidy_labels(item.labels)
    if len(item.inputs) > 1:  # An empty list of tags is an absent input, like an empty cell.
        item.inputs = {name: given for name, given in item.inputs.items() if given != Tags({})}
    return Entry(item, place, split, has_own_id)


def _inputs(record: Record) -> Iterator[dict[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict) and key not in ITEM_KEYS and not _INPUT_KEYS.isdisjoint(value):
            yield value


def _values(manifest: Manifest) -> Iterator[tuple[int, Any]]:
    with manifest.open() as file:
        # A whole file may be one line, so only its start is read.
        _, start = next(_data_lines(iter(partial(file.readline, 1 << 16), "")), (0, ""))
        file.seek(0)
        # Values that span lines: one JSON array, or indented objects.
        if start.startswith("[") or start == "{":
            stream = JsonStream(file, manifest.name)
            while (mark := stream.peek()) not in ("", "`"):
                yield from stream.elements() if mark == "[" else [(stream.line, stream.value())]
            return
        for number, line in _data_lines(file):
            try:
                yield number, parse_json(line.removesuffix(",").encode(), "It")
            except Malformed as error:
                # The parser saw this line alone, so its own line number would mislead.
                message = re.sub(r"line 1 (column \d+) \(char \d+\)", r"\1", error.message)
                manifest.skip(f"{manifest.name} line {number}", message)


def _data_lines(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(lines, 1):
        if (line := line.removeprefix("\ufeff").strip()) and not line.startswith(_NOT_DATA):
            yield number, line


def is_object(path: Path) -> bool:
    """Whether a file is an object whose first key is a picture, or has a list such as `data`."""
    start = read_json_start(path)
    return bool(_BY_PICTURE.match(start)) or _has_section(start, _WRAPPERS)


def object_records(manifest: Manifest) -> Records:
    """Yield a record for each picture key, or each record in the list."""
    if not _BY_PICTURE.match(read_json_start(manifest.path)):
        listed = _sections(manifest, _WRAPPERS)
        yield from ((line, record) for _, line, record in listed if isinstance(record, dict))
        return
    with manifest.open() as file:
        stream = JsonStream(file, manifest.name)
        members = ((stream.line, key, stream.value()) for key in stream.members())
        head = list(islice(members, SAMPLE))
        role = role_of(manifest.path.stem, [v for *_, v in head if not isinstance(v, dict)])
        for line, key, value in chain(head, members):
            yield line, (value if isinstance(value, dict) else {role: value}) | {FILE: key}


def is_karpathy(path: Path) -> bool:
    """Whether a file has a list of `images` that use Karpathy's keys and not COCO's."""
    start = read_json_start(path)
    has_own_keys = bool(_OF_KARPATHY.search(start)) and '"file_name"' not in start
    return has_own_keys and _has_section(start, ["images"])


def karpathy_records(manifest: Manifest) -> Records:
    """Read Karpathy's splits of Flickr8k, Flickr30k or COCO: `images` with their `sentences`."""
    for _, line, image in _sections(manifest, ["images"]):
        if not isinstance(image, dict):
            manifest.skip(f"{manifest.name} line {line}", "An entry of 'images' is no object.")
            continue
        # COCO's pictures are in the folder `filepath`, unless they have been put together.
        whole = f"{image.get('filepath')}/{image.get('filename')}"
        if image.get("filepath") and manifest.locator.has(whole):
            image["filename"] = whole
        if "sentences" in image:  # Under this name, their tokens are not kept as metadata.
            image["captions"] = image.pop("sentences")
        yield line, {key: value for key, value in image.items() if key not in _KARPATHY_BOOKKEEPING}


def is_coco(path: Path) -> bool:
    """Whether a file has one of COCO's sections and one of its typical keys."""
    start = read_json_start(path)
    return _has_section(start, ("licenses", *_COCO_SECTIONS)) and bool(_OF_COCO.search(start))


def coco_entries(manifest: Manifest) -> Iterator[Entry]:
    """Yield each image once the whole file has been streamed. Categories are its labels."""
    source, locator, options = manifest.name, manifest.locator, manifest.options
    images, names, name_key = {}, {}, options.label_column or "name"
    captions, classes = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
    for section, line, record in _sections(manifest, _COCO_SECTIONS):
        try:
            key = _coco_id(record["image_id" if section == "annotations" else "id"])
            if section == "images":
                name = record.get("file_name") or "/".join(record["coco_url"].split("/")[-2:])
                images[key] = name.strip(), line
            elif section == "categories":
                given = (record.get(name_key), record.get("name"), key)
                names[key] = _coco_id(next(name for name in given if name is not None))
            else:
                if "caption" in record:
                    captions[key] += filter(None, map(str.strip, captions_in(record["caption"])))
                parts = (p for p in record.get("segments_info", [record]) if "category_id" in p)
                for part in parts:
                    if (category := _coco_id(part["category_id"])) not in classes[key]:
                        classes[key].append(category)
        except (SSMHError, KeyError, TypeError, AttributeError):
            cause = f"An entry of {section!r} lacks a field that COCO has, or has it wrong."
            manifest.skip(f"{source} line {line}", cause)
    # Without a list of images, as in a file of results, each is known by its id alone.
    for key, (name, line) in (images or {key: (key, 1) for key in (*captions, *classes)}).items():
        inputs: dict[str, Input] = {IMAGE: locator.picture(name, source)}
        if said := captions.pop(key, None):
            inputs[TEXT] = words_input({}, list(dict.fromkeys(said)))
        labels = tidy_labels(names.get(each, each) for each in classes.pop(key, ()))
        yield Entry(Item(name, inputs, () if options.without_labels else labels), f"line {line}")
    if strays := captions.keys() | classes.keys():
        cause = f"Annotations are about {len(strays):,} images that it does not list"
        manifest.skip(source, f"{cause}, such as {min(strays)}.")


def _coco_id(value: Any) -> str:
    """Ids are kept as text, since files mix numbers and strings."""
    return str(value if type(value) is int else as_name(value))


def _has_section(start: str, names: Sequence[str]) -> bool:
    """Whether `start` opens an object, not an item, with a list of objects under one of `names`."""
    found = re.search(rf'"(?:{"|".join(names)})"\s*:\s*\[\s*\{{', start)
    return bool(found and start[:1] == "{" and not _OF_AN_ITEM.search(start, 0, found.start()))


def _sections(manifest: Manifest, names: Sequence[str]) -> Iterator[tuple[str, int, Any]]:
    with manifest.open() as file:
        yield from JsonStream(file, manifest.name).sections(names)
