"""What was understood of a data set, for `ssmh inspect`."""

import os
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from itertools import chain, repeat
from pathlib import Path
from statistics import mode
from typing import Any

import numpy as np

from ssmh.datasets.dataset import Column, Dataset, Problem, dense, natural_order, row_blocks
from ssmh.datasets.decoding import readable
from ssmh.errors import SSMHError
from ssmh.features import clean_tags, fold
from ssmh.features.pictures.decoding import decode, opened
from ssmh.items import Input, Picture, Tags, Text, Vector, Words, captions_of, tags_of
from ssmh.progress import Progress, silent

TOP_TAGS, EXAMPLES = 20, 3  # As many as fit on a screen.

_KINDS = {Picture: "pictures", Tags: "tags", Text: "text", Words: "text", Vector: "features"}
_TYPES = {
    bool: "boolean",
    int: "number",
    float: "number",
    str: "text",
    list: "list",
    dict: "object",
}


def summarize(dataset: Dataset, *, max_pixels: int, progress: Progress = silent) -> dict[str, Any]:
    """Describe a data set as JSON values. Every picture is decoded, to name those that fail."""
    labels, tags = Counter(chain.from_iterable(dataset.labels)), _count_tags(dataset)
    modalities = {name: _describe(column) for name, column in dataset.columns.items()}
    problems = dataset.problems + list(_unusable_vectors(dataset, modalities))
    problems += _unreadable_pictures(dataset, max_pixels, progress)
    return {
        "layout": dataset.layout,
        "items": len(dataset),
        "modalities": modalities,
        "splits": dict(Counter(filter(None, dataset.splits))),
        "labelled": sum(map(bool, dataset.labels)),
        "labels": {name: labels[name] for name in sorted(labels, key=natural_order)},
        "distinct_tags": len(tags),
        "top_tags": dict(tags.most_common(TOP_TAGS)),
        "metadata": _metadata_types(dataset),
        "examples": _examples(dataset),
        "problems": [asdict(problem) for problem in problems],
    }


def _examples(dataset: Dataset) -> list[dict[str, Any]]:
    """The first item, the last, and some between."""
    rows = np.unique(np.linspace(0, len(dataset) - 1, min(EXAMPLES, len(dataset)), dtype=int))
    chosen, examples = dataset.take(rows), []
    for item, split in zip(chosen.items(), chosen.splits, strict=True):
        inputs = item.inputs.values()
        sources = (given.source for given in inputs if isinstance(given, Picture))
        examples.append(
            {
                "id": item.id,
                "file": next((readable(str(s)) for s in sources if isinstance(s, Path)), None),
                "tags": [tag for given in inputs for tag in tags_of(given)],
                "captions": [caption for given in inputs for caption in captions_of(given)],
                "labels": list(item.labels),
                "split": split,
            }
        )
    return examples


def _describe(column: Column) -> dict[str, Any]:
    if not isinstance(column, list):
        count = sum(int(dense(column[rows]).any(axis=1).sum()) for rows in row_blocks(column))
        return {"items": count, "kinds": {"features": count}, "width": column.shape[1]}
    kinds = Counter(_KINDS[type(given)] for given in column if given is not None)
    items = kinds.total()
    kinds += Counter(tags=sum(isinstance(given, Words) and bool(given.weights) for given in column))
    widths = [len(given.values) for given in column if isinstance(given, Vector)]
    return {"items": items, "kinds": dict(kinds), "width": mode(widths) if widths else None}


def _inputs(dataset: Dataset) -> Iterator[tuple[str, str, Input | None]]:
    """Yield (modality, id, input) for the inputs that are not rows of a matrix."""
    for name, column in dataset.columns.items():
        if isinstance(column, list):
            yield from zip(repeat(name), dataset.ids, column)


def _count_tags(dataset: Dataset) -> Counter[str]:
    """The items that carry each tag, under its most frequent spelling."""
    spellings = Counter(tag for *_, given in _inputs(dataset) for tag in clean_tags(tags_of(given)))
    usual: dict[str, str] = {}
    counts: Counter[str] = Counter()
    for tag, count in spellings.most_common():
        counts[usual.setdefault(fold(tag), tag)] += count
    return counts


def _metadata_types(dataset: Dataset) -> dict[str, str]:
    types: dict[str, set[str]] = {}
    for metadata in dataset.metadata:
        for key, value in metadata.items():
            types.setdefault(key, set()).add(_TYPES.get(type(value), "null"))
    return {key: " or ".join(sorted(types[key])) for key in sorted(types)}


def _unusable_vectors(dataset: Dataset, modalities: dict[str, Any]) -> Iterator[Problem]:
    for name, item_id, given in _inputs(dataset):
        if not isinstance(given, Vector):
            continue
        if (width := len(given.values)) != (usual := modalities[name]["width"]):
            yield Problem(item_id, f"Its {name} features have {width} values; most have {usual}.")
        elif not np.isfinite(given.values).all():
            yield Problem(item_id, f"Its {name} features hold NaN or infinity.")


def _unreadable_pictures(data: Dataset, max_pixels: int, progress: Progress) -> Iterator[Problem]:
    def fault(pair: tuple[str, Picture]) -> Problem | None:
        item_id, picture = pair
        try:
            with opened(picture) as file:
                decode(file, picture.name, side=16, max_pixels=max_pixels)
        except SSMHError as error:
            return Problem(item_id, error.message)
        return None

    pairs = [(id_, given) for _, id_, given in _inputs(data) if isinstance(given, Picture)]
    pool = ThreadPoolExecutor(os.cpu_count())
    try:
        for done, problem in enumerate(pool.map(fault, pairs), 1):
            progress("Checking pictures", done, len(pairs))
            if problem:
                yield problem
    finally:
        pool.shutdown(cancel_futures=True)
