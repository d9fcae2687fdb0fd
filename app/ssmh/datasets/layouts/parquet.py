"""Parquet files: rows with paths, embedded pictures or vectors, read a batch at a time."""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from ssmh.datasets.containers import check_expansion, reading_as
from ssmh.datasets.manifest import Manifest
from ssmh.datasets.tables.columns import check_named, is_named_like_labels
from ssmh.datasets.tables.rows import Record, Records
from ssmh.errors import InvalidInput, import_extra
from ssmh.items import Picture

SUFFIXES = (".parquet", ".pq")

# These keep a batch's memory small. Rows with pictures vary too much in size to go by the mean.
_BATCH_BYTES, _BATCH_ROWS, _PICTURES_IN_A_BATCH = 16 << 20, 4096, 32
_LEAST_ROW_BYTES = 16  # Equal rows take no room in the file, but do once they are read.
_SHORTEST_VECTOR = 5  # A list of up to four floats is a box, not a feature vector.
_SHORTEST_PICTURE = 64  # Fewer bytes are a digest or an id.


def records(manifest: Manifest, *, checked: bool = True) -> Iterator[tuple[int, Record]]:
    """Yield (row number, record). If `checked`, the columns that flags name must exist.

    Embedded pictures are copied to a temporary file.
    """
    path, source = manifest.path, manifest.name
    parquet = import_extra("pyarrow.parquet", extra="formats", purpose=f"Reading {source}")
    remedy = "It may be damaged, cut off or only a Git LFS pointer: copy or fetch it again."
    with (
        reading_as("Parquet", source, remedy),
        parquet.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as file,
    ):
        about, schema = file.metadata, file.schema_arrow
        size = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
        check_expansion(source, path.stat().st_size, size + _LEAST_ROW_BYTES * about.num_rows)
        if checked:
            check_named(schema.names, source, manifest.options)
        fields = [field for field in schema if not field.name.startswith("__index_level_")]
        readers = {field.name: _reader(field, schema, manifest) for field in fields}
        rows = min(_BATCH_ROWS, 1 + _BATCH_BYTES * about.num_rows // max(1, size))
        if any("binary" in str(field.type) for field in fields):
            rows = min(rows, _PICTURES_IN_A_BATCH)
        number = 0
        for batch in file.iter_batches(rows, use_threads=False):
            columns = [read_column(batch[name]) for name, read_column in readers.items()]
            for cells in zip(*columns, strict=True):
                number, record = number + 1, dict(zip(readers, cells, strict=True))
                if str(record.get("status")).startswith("failed_to_"):
                    manifest.note(source, "Rows that img2dataset failed to fetch were skipped.")
                else:
                    yield number, record


def embeddings(path: Path) -> dict[str, Path]:
    """The files that clip-retrieval writes for `metadata_0.parquet`, such as `img_emb_0.npy`."""
    if not (path.name.startswith("metadata_") and path.suffix.lower() in SUFFIXES):
        return {}
    number, folder = path.stem.removeprefix("metadata_"), path.absolute().parent
    places = (
        (key, place / f"{key}_{number}.npy")
        for key in ("img_emb", "text_emb")
        for place in (folder, folder.parent / key)
    )
    return {key: file for key, file in places if file.is_file()}


def with_clip(manifest: Manifest) -> Records:
    """Yield each row of clip-retrieval's metadata with its image and text embeddings."""
    from ssmh.datasets.arrays.formats import list_arrays

    files = embeddings(manifest.path)
    manifest.used.update(files.values())
    arrays = {key: stored.load() for key, file in files.items() for stored in list_arrays(file)}
    rows = list(records(manifest, checked=False))
    for key, array in arrays.items():
        if len(array) != len(rows) or array.dtype.kind not in "fiu":
            raise InvalidInput(
                "wrong_dimension",
                f"{files[key].name} has {len(array):,} rows of {array.dtype}, but "
                f"{manifest.path.name} needs {len(rows):,} rows of numbers. "
                "Copy both again from the same run.",
            )
    for at, (number, record) in enumerate(rows):
        yield number, record | {key: array[at] for key, array in arrays.items()}


def _reader(field: Any, schema: Any, manifest: Manifest) -> Callable[[Any], list[Any]]:
    from pyarrow import timestamp, types

    kind, names = field.type, _class_names(schema, field.name)
    is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    if is_list and types.is_floating(kind.value_type) and not is_named_like_labels(field.name):
        return _vectors

    def convert(value: Any) -> Any:
        if isinstance(value, dict) and value.keys() == {"bytes", "path"}:  # Hugging Face's picture.
            path = value["path"] or ""
            return manifest.spool.keep(value["bytes"], path) if value["bytes"] else path
        if isinstance(value, bytes):
            with suppress(UnicodeDecodeError):  # Some programs write text as bytes.
                return value.decode()
            return manifest.spool.keep(value, "") if len(value) > _SHORTEST_PICTURE else value.hex()
        if isinstance(value, list | tuple):
            values = list(map(convert, value))
            if not (values and isinstance(values[0], Picture)):
                return values
            if len(values) > 1:
                manifest.note(field.name, "Of the several pictures in a row, the first was read.")
            return values[0]
        if isinstance(value, dict):
            return {key: convert(each) for key, each in value.items()}
        if names and type(value) is int:
            return names[value] if 0 <= value < len(names) else None
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, Decimal):
            return float(value)
        return value.isoformat() if hasattr(value, "isoformat") else str(value)

    def read_column(column: Any) -> list[Any]:
        if types.is_timestamp(kind):  # Python's own have no nanoseconds.
            column = column.cast(timestamp("us", kind.tz), safe=False)
        values = column.to_pylist()
        if names:  # A list, so that a name with a comma in it stays one.
            return [convert(value if isinstance(value, list) else [value]) for value in values]
        is_plain = types.is_string(kind) or types.is_integer(kind)
        return values if is_plain else list(map(convert, values))

    return read_column


def _vectors(column: Any) -> list[Any]:
    """Read a column of float lists as arrays. Short lists, such as boxes, stay lists."""
    values = column.flatten().to_numpy(zero_copy_only=False)
    lengths = column.value_lengths().fill_null(0).to_numpy()
    if lengths.max(initial=0) < _SHORTEST_VECTOR:
        return column.to_pylist()
    parts = np.split(values.astype(np.float32), np.cumsum(lengths)[:-1])
    return [part if len(part) else None for part in parts]


def _class_names(schema: Any, column: str) -> list[str]:
    """Hugging Face keeps the names of a column's class numbers in the schema."""
    with suppress(KeyError, TypeError, ValueError, AttributeError, IndexError):
        feature = json.loads(schema.metadata[b"huggingface"])["info"]["features"][column]
        feature = feature[0] if isinstance(feature, list) else feature.get("feature", feature)
        return [str(name) for name in feature["names"]]
    return []
