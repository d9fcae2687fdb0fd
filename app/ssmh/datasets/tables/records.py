"""Reading records from JSON, Parquet and archives as if their keys were a table's columns."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path
from typing import Any

from ssmh.datasets.collecting import Entry
from ssmh.datasets.context import ReadContext
from ssmh.datasets.tables.cells import is_blank
from ssmh.datasets.tables.columns import FILE, ID, NAMES, WITHOUT_TAGS, check_named, plain_name
from ssmh.datasets.tables.content import SAMPLE
from ssmh.datasets.tables.rows import RowReader
from ssmh.errors import SSMHError

Record = Mapping[str, Any]

# Bounds the work of assigning roles. Later keys are metadata, unless their names give them a role.
_MAX_KEYS = 500
_KNOWN = frozenset(chain(*NAMES.values(), WITHOUT_TAGS))


class RecordReader:
    """Turns records into entries, though they need not all have the same keys.

    Each key's role is decided by its name and its values in `sample`.
    """

    def __init__(self, sample: Sequence[Record], path: Path, context: ReadContext) -> None:
        self._path, self._context, self._rows = path, context, len(sample)
        self._values: dict[str, list[Any]] = {}
        for record in sample:
            for key, value in record.items():
                self._values.setdefault(key, []).extend([value] * _is_filled(value))
        try:
            if sample:
                check_named(list(self._values), context.name(path), context.options)
        except SSMHError as error:
            context.note(context.name(path), error.message)
        self._judge()

    def entry(self, record: Record, line: int, where: str, unit: str = "line") -> Entry:
        """Convert one record. Keys that have no role become the item's metadata."""
        for key, value in record.items():
            # A key that was absent or blank so far can be judged only now.
            if not self._values.get(key) and _is_filled(value) and self._has_room(key):
                self._values[key] = [value]
                self._judge()
        keys = tuple(filter(self._with_roles.__contains__, record))
        reader, consumed = self._reader(keys)
        cells = [value if _is_filled(value := record[key]) else None for key in keys]
        entry = reader.entry(cells, line, where, unit)
        if len(record) > len(consumed):
            kept = {k: v for k, v in record.items() if k not in consumed and _is_storable(v)}
            entry.item.metadata = kept | entry.item.metadata
        return entry

    def _has_room(self, key: str) -> bool:
        return len(self._values) < _MAX_KEYS or plain_name(key) in _KNOWN

    def _judge(self) -> None:
        """Find the keys that have a role. One record may say `file` and another `path`."""
        keys = list(self._values)
        roles = self._new_reader(keys).roles
        for message in roles.notes:
            self._context.note(self._context.name(self._path), message)
        used = roles.used
        self._with_roles = {k for at, k in enumerate(keys) if at in used or plain_name(k) in _KNOWN}
        self._reader = lru_cache(maxsize=1024)(self._reader_of)

    def _reader_of(self, keys: tuple[str, ...]) -> tuple[RowReader, set[str]]:
        reader = self._new_reader(keys)
        return reader, set(keys).difference(keys[at] for at in reader.roles.metadata)

    def _new_reader(self, keys: Sequence[str]) -> RowReader:
        values = [self._values[key] for key in keys]
        return RowReader(keys, values, self._rows, self._path, self._context)


def record_entries(
    records: Iterable[tuple[int, Record]], path: Path, context: ReadContext, unit: str = "line"
) -> Iterator[Entry]:
    """Yield an entry for each (number, record). A bad one is reported by `unit` and number."""
    records, source = one_for_each_picture(records), context.name(path)
    head = list(islice(records, SAMPLE))
    reader = RecordReader([record for _, record in head], path, context)
    for number, record in chain(head, records):
        where = f"{source} {unit} {number}"
        try:
            yield reader.entry(record, number, where, unit)
        except SSMHError as error:
            context.skip(where, error)


def one_for_each_picture(records: Iterable[tuple[int, Any]]) -> Iterator[tuple[int, Any]]:
    """Repeat a record that lists several pictures, as Hugging Face's `file_names` does."""
    for number, record in records:
        keys = record if isinstance(record, dict) else ()
        key = next((k for k in keys if isinstance(record[k], list) and _names_files(k)), None)
        if key is None or not record[key] or not all(isinstance(n, str) for n in record[key]):
            yield number, record
            continue
        for place, name in enumerate(record[key], 1):
            own = {key: name}
            if place > 1 and not is_blank(record.get(ID)):
                own[ID] = f"{record[ID]}-{place}"
            yield number, record | own


def _names_files(key: str) -> bool:
    return plain_name(key) in NAMES[FILE] or key.endswith("_file_names")


def _is_filled(value: Any) -> bool:
    if type(value) is str:
        return value != ""
    return hasattr(value, "dtype") or not is_blank(value)


def _is_storable(value: Any) -> bool:
    return value is None or (isinstance(value, str | int | float | list | dict) and value == value)
