"""Karpathy's splits of Flickr8k, Flickr30k and COCO: `images`, each with its `sentences`."""

import re
from collections.abc import Iterator
from pathlib import Path

from ssmh.datasets.collecting import Entry
from ssmh.datasets.context import ReadContext
from ssmh.datasets.streams.json_stream import has_section, json_stream, read_json_start
from ssmh.datasets.tables.records import Record, record_entries

NAME = "Karpathy"

_OWN_KEY = re.compile(r'"(?:sentences|filename)"\s*:')
_BOOKKEEPING = ("filepath", "sentids", "imgid")


def recognises(path: Path) -> bool:
    """Accept a JSON object with a list of `images` that use Karpathy's keys and not COCO's."""
    start = read_json_start(path)
    return (
        has_section(start, ["images"])
        and bool(_OWN_KEY.search(start))
        and '"file_name"' not in start
    )


def read(path: Path, context: ReadContext) -> Iterator[Entry]:
    """Yield an entry for each image, with its sentences as captions."""
    return record_entries(_records(path, context), path, context)


def _records(path: Path, context: ReadContext) -> Iterator[tuple[int, Record]]:
    source, locator = context.name(path), context.locator(path)
    with json_stream(path, context) as stream:
        for key in stream.members():
            if key != "images":
                stream.skip()
                continue
            for line, image in stream.elements():
                if not isinstance(image, dict):
                    context.skip(f"{source} line {line}", "An entry of 'images' is no object.")
                    continue
                # COCO's pictures are in the folder `filepath`, unless they have been put together.
                whole = f"{image.get('filepath')}/{image.get('filename')}"
                if image.get("filepath") and locator.has(whole):
                    image["filename"] = whole
                if "sentences" in image:  # Under this name, their tokens are not kept as metadata.
                    image["captions"] = image.pop("sentences")
                yield line, {key: value for key, value in image.items() if key not in _BOOKKEEPING}
