"""Tables whose cells are all text, as in CSV files and workbooks: their types must be inferred."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from ssmh.datasets.collecting import Entry
from ssmh.datasets.context import ReadContext
from ssmh.datasets.dataset import Problem
from ssmh.datasets.tables.columns import CAPTION, FILE, ID, KEY_ROLES, PICTURE_ID, SPLIT
from ssmh.datasets.tables.content import SAMPLE
from ssmh.datasets.tables.delimited import Row, Table, no_header
from ssmh.datasets.tables.metadata import typed_column
from ssmh.datasets.tables.rows import RowReader
from ssmh.errors import InvalidInput, brief

_TOTAL = re.compile(r"(?:grand )?totals?:?|sum", re.IGNORECASE)
_SUM = re.compile(r"[-0-9., ]*")


def table_entries(table: Table, path: Path, source: str, context: ReadContext) -> Iterator[Entry]:
    """Yield an entry for each row.

    The rows are read twice, first to decide each column's role and type, so that only the columns'
    distinct values are held in memory.
    """
    header = table.header
    values, count = _survey(table, source)
    reader = RowReader(header.names, values, count, path, context)
    if not reader.roles.has_inputs and header.roles.keys() & {ID, PICTURE_ID}:
        raise InvalidInput(
            "no_header",
            f"{source} has ids, but no pictures or words were found for them. Name the pictures' "
            "folder with --image-root, and columns with --image-key, --text-key and --label-key.",
        )
    if not reader.roles.has_inputs:
        raise no_header(source, header.last_line, header.delimiter.join(header.names))
    for message in reader.roles.notes:
        context.note(context.name(path), message)
    types: list[tuple[int, str, dict[str, Any] | None]] = []
    names = header.names
    taken = set(range(len(names))).difference(reader.roles.metadata)
    # If even `file` and `tags` have capitals, they are the header's style, and keys lose them.
    lower = not any(names[at].islower() for at in taken)
    if not names[0] and all(map(str.isdigit, values[0])):
        taken.add(0)  # The row numbers that pandas and R write.
    for at, key in metadata_keys(names, taken, source, context, lower=lower).items():
        is_text = at == header.roles.get(CAPTION)
        typed = typed_column(
            key, () if is_text else values[at], source, header.delimiter, context.problems
        )
        types.append((at, key, None if is_text else typed))
    for line, cells in _without_total(table, source, context.problems):
        entry = reader.entry(cells, line, f"{source} line {line}")
        for at, key, known in types:
            if (
                value := (cells[at] or None) if known is None else known.get(cells[at])
            ) is not None:
                entry.item.metadata[key] = value
        yield entry


def _survey(table: Table, source: str) -> tuple[list[dict[str, None]], int]:
    """Return each column's distinct values and a row count. Files, captions and ids are sampled."""
    roles = table.header.roles
    values: list[dict[str, None]] = [{} for _ in table.header.names]
    sampled = {roles.get(role) for role in (FILE, CAPTION, ID)}
    keys = [at for role, at in roles.items() if role in KEY_ROLES] or range(len(values))
    # A row of units or of totals is no item, and must not decide the type of a column.
    rows = (c for _, c in _without_total(table, source, []) if any(map(c.__getitem__, keys)))
    count = 0
    while batch := list(islice(rows, SAMPLE)):
        count += len(batch)
        for at, cells in enumerate(zip(*batch, strict=True)):
            if at not in sampled or len(values[at]) < SAMPLE:
                values[at].update(dict.fromkeys(filter(None, cells)))
        if all(at in sampled and len(each) >= SAMPLE for at, each in enumerate(values)):
            break
    return values, count


def _without_total(table: Table, source: str, problems: list[Problem]) -> Iterator[Row]:
    last, count, roles = None, 0, table.header.roles
    for row in table.rows(problems):
        if last:
            yield last
        last, count = row, count + 1
    if last:
        others = (last.cells[at] for role, at in roles.items() if at and role != SPLIT)
        is_total = _TOTAL.fullmatch(last.cells[0]) and all(map(_SUM.fullmatch, others))
        if count > 1 and is_total and 0 in map(roles.get, (FILE, ID, PICTURE_ID)):
            problems.append(Problem(f"{source} line {last.line}", "Skipped a row of totals."))
        else:
            yield last


def metadata_keys(
    names: Sequence[str], taken: set[int], source: str, context: ReadContext, *, lower: bool = False
) -> dict[int, str]:
    """Return a unique metadata key for each column position that is not `taken`."""
    keys: dict[int, str] = {}
    seen = {names[at] for at in taken}
    for at, name in enumerate(names):
        if at in taken:
            continue
        key = name.lower() if lower else name
        if name and (name in seen or key in seen):
            key = f"{key}_{at + 1}"
            message = f"A second column is called {brief(name)}. It is kept as {brief(key)}."
            context.note(source, message)
        keys[at] = key or f"column_{at + 1}"
        seen.add(key)
    return keys
