"""Records, whose keys are a table's columns: from JSON, Parquet and archives."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

from ssmh.datasets.collecting import Entry
from ssmh.datasets.context import Reading
from ssmh.datasets.tables.cells import is_blank
from ssmh.datasets.tables.columns import check_named
from ssmh.datasets.tables.content import SAMPLE
from ssmh.datasets.tables.rows import RowReader
from ssmh.errors import SSMHError

Record = Mapping[str, Any]

_MAX_READERS = 1000


class RecordReader:
    """Records need not all have the same keys. Each key is judged by its values in `sample`."""

    def __init__(self, sample: Sequence[Record], path: Path, reading: Reading) -> None:
        self._path, self._reading, self._rows = path, reading, len(sample)
        self._values: dict[str, list[Any]] = {}
        self._readers: dict[tuple[str, ...], RowReader] = {}
        for record in sample:
            for key, value in record.items():
                self._values.setdefault(key, []).extend([value] * _is_filled(value))
        try:
            if sample:
                check_named(list(self._values), reading.name(path), reading.options)
        except SSMHError as error:
            reading.note(reading.name(path), error.message)

    def entry(self, record: Record, line: int, where: str) -> Entry:
        cells = [value if _is_filled(value) else None for value in record.values()]
        reader = self._reader(tuple(record), cells)
        entry = reader.entry(cells, line, where)
        if reader.roles.metadata:
            others = ((reader.names[at], record[reader.names[at]]) for at in reader.roles.metadata)
            kept = {key: value for key, value in others if _is_storable(value)}
            entry.item.metadata = kept | entry.item.metadata
        return entry

    def _reader(self, keys: tuple[str, ...], cells: list[Any]) -> RowReader:
        # A column that was blank so far can be judged only now.
        for key, cell in zip(keys, cells, strict=True):
            if cell is not None and not self._values.get(key):
                self._values[key] = [cell]
                self._readers.clear()
        if keys not in self._readers:
            if len(self._readers) >= _MAX_READERS:
                self._readers.clear()
            values = [self._values.get(key, []) for key in keys]
            self._readers[keys] = RowReader(keys, values, self._rows, self._path, self._reading)
        return self._readers[keys]


def record_entries(
    records: Iterable[tuple[int, Record]], path: Path, reading: Reading, unit: str = "line"
) -> Iterator[Entry]:
    """From numbered records. One that is no item is skipped, and reported by `unit` and number."""
    records, source = iter(records), reading.name(path)
    head = list(islice(records, SAMPLE))
    reader = RecordReader([record for _, record in head], path, reading)
    for number, record in chain(head, records):
        where = f"{source} {unit} {number}"
        try:
            yield reader.entry(record, number, where)._replace(unit=unit)
        except SSMHError as error:
            reading.skip(where, error)


def _is_filled(value: Any) -> bool:
    return hasattr(value, "dtype") or not is_blank(value)


def _is_storable(value: Any) -> bool:
    return value is None or (isinstance(value, str | int | float | list | dict) and value == value)
