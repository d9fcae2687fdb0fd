"""From a row of cells to an item, and from records, as if their keys were columns."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import chain, islice
from typing import Any

import numpy as np

from ssmh.datasets.class_names import ClassNames
from ssmh.datasets.dataset import tidy_labels
from ssmh.datasets.folders.locating import PICTURE_NAME
from ssmh.datasets.manifest import Entry, Manifest
from ssmh.datasets.tables import columns
from ssmh.datasets.tables.cells import (
    as_name,
    captions_in,
    is_blank,
    names_in,
    parse_value,
    split_list,
)
from ssmh.datasets.tables.columns import CONFIDENCE, FILE, ID, METADATA, SAMPLE, SPLIT, Values
from ssmh.datasets.tables.roles import Roles
from ssmh.errors import InvalidInput, SSMHError, brief
from ssmh.features import clean_tags
from ssmh.item_json import input_from_json, json_type, tags_from_json
from ssmh.items import IMAGE, TEXT, Input, Item, Picture, Vector, words_input

_PLACEHOLDERS = ("na", "n/a", "#n/a", "nan", "null", "none", "-1", "-", "?")
_WHOLE_FLOAT = re.compile(r"-?[0-9]+\.0")
_NUMBERED = re.compile(rf"(.*{PICTURE_NAME.pattern})#[0-9]+", re.IGNORECASE)  # As Flickr8k's are.
_ZERO = re.compile(r"0+(?:[.,]0*)?(?:e[-+]?[0-9]+)? ?%?|false", re.IGNORECASE)

Record = dict[str, Any]
Records = Iterator[tuple[int, Record | Callable[[str], Entry]]]
"""A file's records by number. One that needs no guessing is a function from place to entry."""

# Bounds the work of assigning roles. Later keys are metadata, unless their names give them a role.
_MAX_KEYS = 500
_KNOWN = frozenset(chain(*columns.NAMES.values(), columns.WITHOUT_TAGS))


class RowReader:
    """Turns a table's rows into entries.

    `values` holds the distinct values of each column, which decide how its cells are read.
    """

    def __init__(
        self, names: Sequence[str], values: Sequence[Values], rows: int, manifest: Manifest
    ) -> None:
        self.roles = roles = Roles(names, values, rows, manifest.options, manifest)
        self._manifest, self._class_names = manifest, ClassNames(manifest)
        self._tag_readers = [(at, self._tag_reader(values[at])) for at in roles.tags]
        self._label_readers = [(at, self._label_reader(values[at])) for at in roles.labels]

    def entry(self, cells: Sequence[Any], source: str, place: str) -> Entry:
        """Convert one row, in which a blank cell is "" or None.

        Only a column called `metadata` gives metadata here. The caller adds the other columns.
        """
        roles, where = self.roles, f"{source} {place}"
        single = {
            role: cells[at] for role, at in roles.single.items() if cells[at] not in ("", None)
        }
        tags: dict[str, float] = {}
        for at, read_tags in self._tag_readers:
            tags |= read_tags(cells[at])
        captions = [caption for at in roles.captions for caption in captions_in(cells[at])]
        labels = self._labels(cells) if roles.labels or roles.classes else ()
        file, split = _text(single.get(FILE, ""), "file"), _text(single.get(SPLIT, ""), "split")
        if "#" in file and (numbered := _NUMBERED.fullmatch(file)):
            file = numbered[1]
        inputs: dict[str, Input] = {}
        for modality, at in roles.vectors.items():
            if cells[at] is not None:
                inputs[modality] = _vector(cells[at], modality)
        if roles.picture is not None:
            if isinstance(picture := cells[roles.picture], Picture):
                inputs[IMAGE] = Picture(picture.source, f"The picture in {where}", picture.digest)
                file = picture.name or file
            elif isinstance(picture, str):
                file = picture
        if file and IMAGE not in inputs and IMAGE not in roles.vectors:
            inputs[IMAGE] = self._manifest.locator.picture(file, where, (split, *labels))
        if tags or captions:
            inputs[TEXT] = words_input(tags, captions)
        own_id, metadata = _text(single.get(ID, ""), "id"), single.get(METADATA, {})
        metadata = parse_value(metadata) if isinstance(metadata, str) else metadata
        metadata = metadata if isinstance(metadata, dict) else {METADATA: metadata}
        is_negative = CONFIDENCE in single and bool(_ZERO.fullmatch(str(single[CONFIDENCE])))
        item = Item(own_id or file, inputs, labels, metadata)
        return Entry(item, place, split, bool(own_id), is_negative)

    def _labels(self, cells: Sequence[Any]) -> tuple[str, ...]:
        labels = tuple(name for at, read in self._label_readers for name in read(cells[at]))
        if self.roles.classes:
            labels += tuple(
                self.roles.names[at] for at in self.roles.classes if columns.is_on(cells[at])
            )
        return tidy_labels(labels) if len(labels) > 1 else labels

    def _tag_reader(self, values: Values) -> Callable[[Any], dict[str, float]]:
        cells = [value for value in values if isinstance(value, str)]
        # Three words can be one tag, but seldom in most rows of a table.
        long = [cell for cell in cells if cell.count(" ") > 1]
        if len(long) > max(5, len(cells) / 2) and all(len(split_list(c)) == 1 for c in cells):
            message = f"{brief(long[0])} was read as one tag. Put ';' or ',' between tags."
            self._manifest.note(self._manifest.name, message)
        # "Paris, France" is one tag on its own too, if it is one in "Paris, France;city".
        listed = (cell for cell in cells if ";" in cell and "," in cell and cell[0] != "[")
        whole = {tag.strip() for cell in listed for tag in cell.split(";")}

        def read(cell: Any) -> dict[str, float]:
            if isinstance(cell, str):
                return dict.fromkeys(clean_tags([cell] if cell in whole else split_list(cell)), 1.0)
            return tags_from_json(cell if isinstance(cell, dict) else names_in(cell))

        return read

    def _label_reader(self, values: Values) -> Callable[[Any], tuple[str, ...]]:
        if columns.are_bit_lists(values):
            return lambda cell: self._class_names.of_bits(columns.bits_in(cell)) if cell else ()
        cells = [value for value in values if isinstance(value, str)]
        # pandas turns class numbers into 3.0 as soon as one row has none.
        floats = [cell for cell in cells if cell.lower() not in _PLACEHOLDERS]
        are_floats = bool(floats) and all(map(_WHOLE_FLOAT.fullmatch, floats))
        for cell in () if are_floats else cells:
            if cell.lower() in _PLACEHOLDERS:  # R writes NA for none, but it is also North America.
                message = f"The label {cell!r} was read as a class. For no label, empty the cell."
                self._manifest.note(self._manifest.name, message)
        # Splitting a class's name by mistake does more harm than splitting a tag, so all cells of a
        # label column use the same separator.
        by_semicolons = any(";" in cell for cell in cells)

        @lru_cache(maxsize=1 << 16)
        def read_text(cell: str) -> tuple[str, ...]:
            if are_floats:
                is_missing = cell.lower() in _PLACEHOLDERS
                return () if is_missing else tidy_labels([cell.removesuffix(".0")])
            names = re.split(r"[;\r\n]", cell) if by_semicolons else split_list(cell)
            return tidy_labels(map(self._class_names.of_code, names))

        return lambda cell: (
            read_text(cell) if isinstance(cell, str) else tidy_labels(names_in(cell))
        )


class RecordReader:
    """Turns records into entries, though they need not all have the same keys.

    Each key's role is decided by its name and its values in `sample`.
    """

    def __init__(self, sample: Sequence[Record], manifest: Manifest) -> None:
        self._manifest, self._rows = manifest, len(sample)
        self._values: dict[str, list[Any]] = {}
        for record in sample:
            for key, value in record.items():
                self._values.setdefault(key, []).extend([value] * _is_filled(value))
        try:
            if sample:
                columns.check_named(list(self._values), manifest.name, manifest.options)
        except SSMHError as error:
            manifest.note(manifest.name, error.message)
        self._judge()

    def entry(self, record: Record, place: str) -> Entry:
        """Convert one record. Keys that have no role become the item's metadata."""
        for key, value in record.items():
            # A key that was absent or blank so far can be judged only now.
            if not self._values.get(key) and _is_filled(value) and self._has_room(key):
                self._values[key] = [value]
                self._judge()
        keys = tuple(filter(self._with_roles.__contains__, record))
        reader, consumed = self._reader(keys)
        cells = [value if _is_filled(value := record[key]) else None for key in keys]
        entry = reader.entry(cells, self._manifest.name, place)
        if len(record) > len(consumed):
            kept = {k: v for k, v in record.items() if k not in consumed and _is_storable(v)}
            entry.item.metadata = kept | entry.item.metadata
        return entry

    def _has_room(self, key: str) -> bool:
        return len(self._values) < _MAX_KEYS or columns.plain_name(key) in _KNOWN

    def _judge(self) -> None:
        """Find the keys that have a role. One record may say `file` and another `path`."""
        keys = list(self._values)
        roles = self._reader_of(keys)[0].roles
        for message in roles.notes:
            self._manifest.note(self._manifest.name, message)
        used = roles.used
        self._with_roles = {
            k for at, k in enumerate(keys) if at in used or columns.plain_name(k) in _KNOWN
        }
        self._reader = lru_cache(maxsize=1024)(self._reader_of)

    def _reader_of(self, keys: Sequence[str]) -> tuple[RowReader, set[str]]:
        """A reader for records with these keys, and the keys that do not become metadata."""
        reader = RowReader(keys, [self._values[key] for key in keys], self._rows, self._manifest)
        return reader, set(keys).difference(keys[at] for at in reader.roles.metadata)


def record_entries(records: Records, manifest: Manifest, unit: str = "line") -> Iterator[Entry]:
    """Yield an entry for each record. A bad one is reported by its `unit` and number."""
    records = _one_for_each_picture(records)
    head = list(islice(records, SAMPLE))
    reader = RecordReader([record for _, record in head if isinstance(record, dict)], manifest)
    for number, record in chain(head, records):
        place = f"{unit} {number}"
        try:
            yield reader.entry(record, place) if isinstance(record, dict) else record(place)
        except SSMHError as error:
            manifest.skip(f"{manifest.name} {place}", error)


def _one_for_each_picture(records: Records) -> Records:
    """Repeat a record that lists several pictures, as Hugging Face's `file_names` does."""
    for number, record in records:
        fields = record if isinstance(record, dict) else {}
        key = next((k for k in fields if isinstance(fields[k], list) and _names_files(k)), None)
        if key is None or not fields[key] or not all(isinstance(n, str) for n in fields[key]):
            yield number, record
            continue
        for place, name in enumerate(fields[key], 1):
            own = {key: name}
            if place > 1 and not is_blank(fields.get(ID)):
                own[ID] = f"{fields[ID]}-{place}"
            yield number, fields | own


def _text(value: Any, what: str) -> str:
    if type(value) is str:
        return value
    if isinstance(value, dict) and "path" in value:  # How Hugging Face refers to a picture.
        value = value["path"]
    if not isinstance(name := "" if is_blank(value) else as_name(value), str):
        raise InvalidInput("invalid_input", f"The {what} is {json_type(value)}. Write a string.")
    return name


def _vector(value: Any, modality: str) -> Input:
    if isinstance(value, np.ndarray):
        return Vector(value.astype(np.float32, copy=False))
    return input_from_json({"features": value}, modality)


def _names_files(key: str) -> bool:
    return columns.plain_name(key) in columns.NAMES[FILE] or key.endswith("_file_names")


def _is_filled(value: Any) -> bool:
    if type(value) is str:
        return value != ""
    return hasattr(value, "dtype") or not is_blank(value)


def _is_storable(value: Any) -> bool:
    return value is None or (isinstance(value, str | int | float | list | dict) and value == value)
