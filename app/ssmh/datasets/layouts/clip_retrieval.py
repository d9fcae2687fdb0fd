"""clip-retrieval's output: `metadata/metadata_0.parquet` and `img_emb/img_emb_0.npy`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ssmh.datasets.collecting import Entry
from ssmh.datasets.context import ReadContext
from ssmh.datasets.layouts import parquet
from ssmh.datasets.tables.records import Record, record_entries
from ssmh.errors import InvalidInput

NAME = "clip-retrieval"


def recognises(path: Path) -> bool:
    """Accept a `metadata_N.parquet` file that has embeddings of the same number."""
    return parquet.recognises(path) and path.name.startswith("metadata_") and bool(_shards(path))


def read(path: Path, context: ReadContext) -> Iterator[Entry]:
    """Yield each row of the metadata with its image and text embeddings."""
    return record_entries(_records(path, context), path, context, "row")


def _shards(path: Path) -> dict[str, Path]:
    number, folder = path.stem.removeprefix("metadata_"), path.absolute().parent
    places = (
        (key, place / f"{key}_{number}.npy")
        for key in ("img_emb", "text_emb")
        for place in (folder, folder.parent / key)
    )
    return {key: file for key, file in places if file.is_file()}


def _records(path: Path, context: ReadContext) -> Iterator[tuple[int, Record]]:
    from ssmh.datasets.arrays.formats import list_arrays

    shards = _shards(path)
    context.used.update(shards.values())
    arrays: dict[str, Any] = {
        key: stored.load(transposed=False)
        for key, file in shards.items()
        for stored in list_arrays(file)
    }
    rows = list(parquet.records(path, context, checked=False))
    for key, array in arrays.items():
        if len(array) != len(rows) or array.dtype.kind not in "fiu":
            raise InvalidInput(
                "wrong_dimension",
                f"{shards[key].name} has {len(array):,} rows of {array.dtype}, but {path.name} "
                f"needs {len(rows):,} rows of numbers. Copy both again from the same run.",
            )
    for at, (number, record) in enumerate(rows):
        yield number, {**record, **{key: array[at] for key, array in arrays.items()}}
