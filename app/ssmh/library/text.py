"""The pass that reads the text in pictures. One that has none gets an empty text."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ssmh.datasets.dataset import Note, Problem
from ssmh.errors import SSMHError
from ssmh.features.networks.loading import first_sentence
from ssmh.features.pictures.decoding import decode, opened
from ssmh.features.pictures.lettering import TextReader, may_hold_text, means_text
from ssmh.features.words.carried import WAS_READ
from ssmh.items import OCR, Item, Picture
from ssmh.library.syncing import BATCH
from ssmh.models import Model
from ssmh.service.catalog import Catalog, Changes, batches
from ssmh.service.files.originals import is_served, is_unchanged, located

SIDE = 1000  # A picture is decoded with at least this many pixels on its shorter side.
MAX_TRIES = 3  # A picture during which the process has ended this often is given up.
_TRIES = "ocr_tries"


def steps(catalog: Catalog) -> Iterator[tuple[int, int] | Problem]:
    """Glance at every picture that has not been read, and then read those that may hold text."""
    index, model = catalog.index, catalog.model()
    forms, read = index.counts().forms, index.words([WAS_READ])
    pictures = sum(
        n for form, n in forms.items() if form.origin and form.modality == model.pictures
    )
    if (left := pictures - sum(word.items for word in read.values())) <= 0:
        return
    if not find_spec("rapidocr"):
        remedy = "That needs the 'ocr' extra. Install it with: pip install 'ssmh[ocr]'"
        yield Note("Reading text", f"Pictures that were not searched for text: {left:,}. {remedy}")
        return
    ids, likely = [item.id for item in index.scan() if _is_unread(item)], list[str]()
    for number, batch in enumerate(batches(ids, BATCH)):
        yield number * BATCH - len(likely), len(ids)
        items = list(filter(_is_unread, index.find(batch).values()))
        chosen = {item.id for item in items if _suggests_text(item, catalog.model())}
        _record(catalog, [item for item in items if item.id not in chosen], {OCR: ""})
        likely += sorted(chosen)
    if likely:
        reader = TextReader()
        for done, item_id in enumerate(likely, len(ids) - len(likely)):
            for item in filter(_is_unread, index.find([item_id]).values()):
                yield from _read(catalog, reader, item, (done, len(ids)))


def _is_unread(item: Item) -> bool:
    return bool(item.picture()) and not item.withdrawn and OCR not in item.derived


def _suggests_text(item: Item, model: Model) -> bool:
    if not (item.original and (picture := item.picture())):
        return False
    vector, everyday = picture[1], model.everyday
    if (
        everyday is not None
        and not model.misfit(item.forms())
        and means_text(vector.values, everyday)
    ):
        return True
    return not vector.thumbnail or may_hold_text(vector.thumbnail)


def _read(
    catalog: Catalog, reader: TextReader, item: Item, progress: tuple[int, int]
) -> Iterator[tuple[int, int] | Problem]:
    """Read one picture, and pause after each line."""
    file, lines, trouble = located(item, catalog.settings), [], ""
    if not file or not is_unchanged(file):
        if not is_served(item):  # Otherwise a sync will replace it, or its disk will be back.
            _record(catalog, [item], {OCR: ""})
        return
    yield progress
    if (tries := item.derived.get(_TRIES, 0)) >= MAX_TRIES:
        trouble = f"The process ended {tries} times while reading it. Scale it down."
    else:
        _record(catalog, [item], {_TRIES: tries + 1})
        try:
            with opened(Picture(Path(file.path), item.id)) as content:
                image = decode(content, item.id, side=SIDE, max_pixels=catalog.settings.max_pixels)
            for line in reader.lines(image):
                lines.append(line)
                yield progress
        except SSMHError as error:
            trouble = error.message
        except Exception as error:  # The networks' errors share no class.
            trouble = f"The reader failed ({first_sentence(error)}). Save it again."
    _record(catalog, [item], {OCR: "\n".join(filter(None, lines))})
    if trouble:
        yield Problem(item.id, f"Its text was not read. {trouble}")


def _record(catalog: Catalog, items: Sequence[Item], found: dict[str, Any]) -> None:
    """Store what was found with those of the items that still show the same file."""
    digests = {item.id: _digest(item) for item in items}

    def step(item_id: str, stored: Mapping[str, Item]) -> Changes:
        if not (item := stored.get(item_id)) or item.withdrawn or _digest(item) != digests[item_id]:
            return {}
        derived = {key: value for key, value in item.derived.items() if key != _TRIES}
        return {item_id: replace(item, derived=derived | found)}

    catalog.revise(digests, step)


def _digest(item: Item) -> str | None:
    return item.original and item.original.digest
