"""From a row of cells, or a record's values, to an item."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ssmh.datasets.class_names import ClassNames
from ssmh.datasets.collecting import Entry
from ssmh.datasets.context import ReadContext
from ssmh.datasets.dataset import tidy_labels
from ssmh.datasets.folders.locating import PICTURE_NAME
from ssmh.datasets.tables import content
from ssmh.datasets.tables.cells import (
    as_name,
    captions_in,
    is_blank,
    names_in,
    parse_value,
    split_list,
)
from ssmh.datasets.tables.columns import CONFIDENCE, FILE, ID, METADATA, SPLIT
from ssmh.datasets.tables.content import Values
from ssmh.datasets.tables.roles import RoleChooser
from ssmh.errors import InvalidInput, brief
from ssmh.features import clean_tags
from ssmh.item_json import input_from_json, json_type, tags_from_json
from ssmh.items import IMAGE, TEXT, Input, Item, Picture, Vector, words_input

_PLACEHOLDERS = ("na", "n/a", "#n/a", "nan", "null", "none", "-1", "-", "?")
_WHOLE_FLOAT = re.compile(r"-?[0-9]+\.0")
_NUMBERED = re.compile(rf"(.*{PICTURE_NAME.pattern})#[0-9]+", re.IGNORECASE)  # As Flickr8k's are.
_ZERO = re.compile(r"0+(?:[.,]0*)?(?:e[-+]?[0-9]+)? ?%?|false", re.IGNORECASE)


class RowReader:
    """Turns a table's rows into entries.

    `values` holds the distinct values of each column, which decide how its cells are read.
    """

    def __init__(
        self,
        names: Sequence[str],
        values: Sequence[Values],
        rows: int,
        path: Path,
        context: ReadContext,
    ) -> None:
        self.names, self.source, self.context = names, context.name(path), context
        self.locator = context.locator(path)
        columns = RoleChooser(
            names, values, rows, context.options, self.locator.has, not context.root
        )
        self.roles = roles = columns.choose_roles()
        self._class_names = ClassNames(path.parent, context)
        self._tag_readers = [(at, self._tag_reader(values[at])) for at in roles.tags]
        self._label_readers = [(at, self._label_reader(values[at])) for at in roles.labels]

    def entry(self, cells: Sequence[Any], line: int, where: str, unit: str = "line") -> Entry:
        """Convert one row, in which a blank cell is "" or None.

        Only a column called `metadata` gives metadata here. The caller adds the other columns.
        """
        roles = self.roles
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
            inputs[IMAGE] = self.locator.picture(file, where, (split, *labels))
        if tags or captions:
            inputs[TEXT] = words_input(tags, captions)
        own_id, metadata = _text(single.get(ID, ""), "id"), single.get(METADATA, {})
        metadata = parse_value(metadata) if isinstance(metadata, str) else metadata
        metadata = metadata if isinstance(metadata, dict) else {METADATA: metadata}
        is_negative = CONFIDENCE in single and bool(_ZERO.fullmatch(str(single[CONFIDENCE])))
        return Entry(
            Item(own_id or file, inputs, labels, metadata),
            line,
            split,
            bool(own_id),
            is_negative,
            unit,
        )

    def _labels(self, cells: Sequence[Any]) -> tuple[str, ...]:
        labels = tuple(name for at, read in self._label_readers for name in read(cells[at]))
        if self.roles.classes:
            labels += tuple(self.names[at] for at in self.roles.classes if content.is_on(cells[at]))
        return tidy_labels(labels) if len(labels) > 1 else labels

    def _tag_reader(self, values: Values) -> Callable[[Any], dict[str, float]]:
        cells = [value for value in values if isinstance(value, str)]
        # Three words can be one tag, but seldom in most rows of a table.
        long = [cell for cell in cells if cell.count(" ") > 1]
        if len(long) > max(5, len(cells) / 2) and all(len(split_list(c)) == 1 for c in cells):
            message = f"{brief(long[0])} was read as one tag. Put ';' or ',' between tags."
            self.context.note(self.source, message)
        # "Paris, France" is one tag on its own too, if it is one in "Paris, France;city".
        listed = (cell for cell in cells if ";" in cell and "," in cell and cell[0] != "[")
        whole = {tag.strip() for cell in listed for tag in cell.split(";")}

        def read(cell: Any) -> dict[str, float]:
            if isinstance(cell, str):
                return dict.fromkeys(clean_tags([cell] if cell in whole else split_list(cell)), 1.0)
            return tags_from_json(cell if isinstance(cell, dict) else names_in(cell))

        return read

    def _label_reader(self, values: Values) -> Callable[[Any], tuple[str, ...]]:
        if content.are_bit_lists(values):
            return lambda cell: self._class_names.of_bits(content.bits_in(cell)) if cell else ()
        cells = [value for value in values if isinstance(value, str)]
        # pandas turns class numbers into 3.0 as soon as one row has none.
        floats = [cell for cell in cells if cell.lower() not in _PLACEHOLDERS]
        are_floats = bool(floats) and all(map(_WHOLE_FLOAT.fullmatch, floats))
        for cell in () if are_floats else cells:
            if cell.lower() in _PLACEHOLDERS:  # R writes NA for none, but it is also North America.
                message = f"The label {cell!r} was read as a class. For no label, empty the cell."
                self.context.note(self.source, message)
        # Splitting a class's name by mistake does more harm than splitting a tag, so all cells of a
        # label column use the same separator.
        by_semicolons = any(";" in cell for cell in cells)

        @lru_cache(maxsize=1 << 16)
        def read_text(cell: str) -> tuple[str, ...]:
            if are_floats:
                return (
                    () if cell.lower() in _PLACEHOLDERS else tidy_labels([cell.removesuffix(".0")])
                )
            names = re.split(r"[;\r\n]", cell) if by_semicolons else split_list(cell)
            return tidy_labels(map(self._class_names.of_code, names))

        return lambda cell: (
            read_text(cell) if isinstance(cell, str) else tidy_labels(names_in(cell))
        )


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
