"""CSV and TSV manifests: from rows of cells to items."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from ssmh.datasets.cells import parse_captions, parse_text, parse_value, split_list, unguard
from ssmh.datasets.collecting import Entry, collect
from ssmh.datasets.columns import CAPTION, COMPANION, FILE, ID, LABELS, METADATA, SPLIT, TAGS
from ssmh.datasets.dataset import Dataset, Problem, tidy_labels
from ssmh.datasets.decoding import file_name, read_text
from ssmh.datasets.jsonl_manifest import read_jsonl
from ssmh.datasets.locating import Locator
from ssmh.datasets.metadata import typed_column
from ssmh.datasets.options import ReadOptions
from ssmh.datasets.splits import split_of
from ssmh.datasets.table import Row, Table, read_table
from ssmh.errors import NotFound, brief
from ssmh.features import clean_tags
from ssmh.items import IMAGE, TEXT, Input, Item, words_input

_TOTAL = re.compile(r"(?:grand )?totals?:?|sum", re.IGNORECASE)
_PLACEHOLDERS = ("na", "n/a", "#n/a", "nan", "null", "none", "-1", "-", "?")
_WHOLE_FLOAT = re.compile(r"-?[0-9]+\.0")


def read_csv(path: Path, options: ReadOptions) -> Dataset:
    source, problems = file_name(path), list[Problem]()
    table = read_table(read_text(path, options.encoding, problems), source, options, problems)
    reader = _Reader(path, table, problems)
    entries = [reader.entry(row) for row in table.rows]
    # A row of units or of totals is no item, and must not decide the type of a column.
    reader.add_metadata(
        [pair for pair in zip(table.rows, entries, strict=True) if pair[1].item.inputs]
    )
    return collect(source, entries, problems)


class _Reader:
    def __init__(self, path: Path, table: Table, problems: list[Problem]) -> None:
        self.source = file_name(path)
        self.table = table
        self.problems = problems
        self.locator = Locator(path.parent, problems)
        self.companions: dict[str, dict[str, Item]] = {}
        self.exported = COMPANION in table.roles
        if self.exported:
            table.names = [unguard(name) for name in table.names]
            table.rows = [Row(line, list(map(unguard, cells))) for line, cells in table.rows]
        self.drop_false_roles()
        if not self.exported:
            self.drop_total_row()
            self.note_unsplit_tags()
            self.note_placeholder_labels()
        self.labels = cache(self.class_reader())
        # "Paris, France" is one tag on its own too, if it is one in "Paris, France;city".
        listed = (
            cell for cell in self.column(TAGS) if ";" in cell and "," in cell and cell[0] != "["
        )
        self.whole_tags = {tag.strip() for cell in listed for tag in cell.split(";")}

    def column(self, role: str) -> list[str]:
        """The distinct values in a role's column."""
        position = self.table.roles.get(role)
        cells = (row.cells[position] for row in self.table.rows) if position is not None else ()
        return [cell for cell in dict.fromkeys(cells) if cell]

    def drop_false_roles(self) -> None:
        """A column called `set` or `metadata` may well be ordinary metadata."""
        roles = self.table.roles
        named_split = SPLIT in roles and self.table.names[roles[SPLIT]].lower() == SPLIT
        if not named_split and not all(map(split_of, self.column(SPLIT))):
            del roles[SPLIT]
        if not all(isinstance(parse_value(cell), dict) for cell in self.column(METADATA)):
            del roles[METADATA]

    def drop_total_row(self) -> None:
        if len(self.table.rows) > 1:
            line, cells = self.table.rows[-1]
            words = [
                cells[at] for role, at in self.table.roles.items() if cells[at] and role != SPLIT
            ]
            if (
                _TOTAL.fullmatch(cells[0])
                and words == cells[:1]
                and self.table.roles.get(FILE) == 0
            ):
                self.table.rows.pop()
                self.problems.append(
                    Problem(f"{self.source} line {line}", "Skipped a row of totals.")
                )

    def note_unsplit_tags(self) -> None:
        """Three words can be one tag, but seldom in most rows of a table."""
        cells = self.column(TAGS)
        long = [cell for cell in cells if cell.count(" ") > 1]
        if len(long) > max(5, len(cells) / 2) and all(len(split_list(c)) == 1 for c in cells):
            message = f"{brief(long[0])} was read as one tag. Put ';' or ',' between tags."
            self.problems.append(Problem(self.source, message))

    def note_placeholder_labels(self) -> None:
        """R writes NA where a cell is empty, but NA is also North America."""
        for cell in self.column(LABELS):
            if cell.lower() in _PLACEHOLDERS:
                message = f"The label {cell!r} was read as a class. For no label, empty the cell."
                self.problems.append(Problem(self.source, message))

    def class_reader(self) -> Callable[[str], tuple[str, ...]]:
        cells = [] if self.exported else self.column(LABELS)
        # pandas turns class numbers into 3.0 as soon as one row has none.
        if cells and all(map(_WHOLE_FLOAT.fullmatch, cells)):
            return lambda cell: tidy_labels([cell.removesuffix(".0")])
        # A class split in two does more harm than a tag, so a column keeps to one separator.
        if any(";" in cell for cell in cells):
            return lambda cell: tidy_labels(re.split(r"[;\r\n]", cell))
        return lambda cell: tuple(self.entries(cell, tidy_labels))

    def tags(self, cell: str) -> Sequence[str]:
        return clean_tags([cell]) if cell in self.whole_tags else self.entries(cell, clean_tags)

    def entries(self, cell: str, tidy: Callable[[Iterable[str]], Sequence[str]]) -> Sequence[str]:
        """An export's JSON lists are exact, and any other list is tidied."""
        entries = split_list(cell)
        return entries if self.exported and cell[:1] == "[" and entries != [cell] else tidy(entries)

    def entry(self, row: Row) -> Entry:
        cells = {role: row.cells[position] for role, position in self.table.roles.items()}
        where = f"{self.source} line {row.line}"
        text = parse_text if self.exported else str
        inputs = self.companion_inputs(cells[COMPANION], where) if cells.get(COMPANION) else {}
        if file := cells.get(FILE, ""):
            inputs[IMAGE] = self.locator.picture(file, where)
        tags, caption = self.tags(cells.get(TAGS, "")), cells.get(CAPTION, "")
        if tags or caption:
            captions = parse_captions(caption, exact=self.exported) if caption else []
            inputs[TEXT] = words_input(dict.fromkeys(tags, 1.0), captions)
        metadata = parse_value(cells[METADATA]) if cells.get(METADATA) else {}
        item = Item(
            text(cells.get(ID, "")) or file, inputs, self.labels(cells.get(LABELS, "")), metadata
        )
        return Entry(item, row.line, cells.get(SPLIT, ""))

    def companion_inputs(self, reference: str, where: str) -> dict[str, Input]:
        """The inputs that an export keeps in a JSONL file beside the table, as `FILE#ID`."""
        name, _, key = map(unquote, reference.rpartition("#"))
        if name not in self.companions:
            path = self.locator.find(name, where)
            found = read_jsonl(path, ReadOptions()) if name and path.is_file() else None
            self.companions[name] = {item.id: item for item in found.items()} if found else {}
        if key not in self.companions[name]:
            raise NotFound(
                "missing_file",
                f"{where} takes its features from {brief(reference, 200)}, which is not there. "
                "Keep both files of an export together, or export again.",
            )
        return dict(self.companions[name][key].inputs)

    def add_metadata(self, pairs: list[tuple[Row, Entry]]) -> None:
        for position, key in self.metadata_keys().items():
            cells = [row.cells[position] for row, _ in pairs]
            if self.exported:
                values: list[Any] = [parse_value(cell) for cell in cells]
            else:
                cells = [unicodedata.normalize("NFC", cell) for cell in cells]
                values = typed_column(key, cells, self.source, self.table.delimiter, self.problems)
            for (_, entry), cell, value in zip(pairs, cells, values, strict=True):
                if cell and (value is not None or self.exported):
                    entry.item.metadata[key] = value

    def metadata_keys(self) -> dict[int, str]:
        names, roles = self.table.names, self.table.roles
        # A caption beside tags is metadata too, which programs written for format 1 rely on.
        kept = CAPTION if TAGS in roles and not self.exported else None
        taken = {position for role, position in roles.items() if role != kept}
        if not names[0] and all(row.cells[0].isdigit() for row in self.table.rows):
            taken.add(0)  # The row numbers that pandas and R write.
        # Capitals that even `file` and `tags` have are the header's style, not part of a name.
        styled = not self.exported and not any(names[at].islower() for at in roles.values())
        keys: dict[int, str] = {}
        seen = {names[position] for position in taken}
        for position, name in enumerate(names):
            if position in taken:
                continue
            key = name.lower() if styled else name
            if name and (name in seen or key in seen):
                key = f"{key}_{position + 1}"
                message = f"A second column is called {brief(name)}. It is kept as {brief(key)}."
                self.problems.append(Problem(self.source, message))
            keys[position] = key or f"column_{position + 1}"
            seen.add(key)
        return keys
