"""What was understood of a data set, for `ssmh inspect`."""

import os
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ssmh.datasets.dataset import Column, Dataset, Problem, dense, natural_order, row_blocks
from ssmh.datasets.text.decoding import readable
from ssmh.errors import SSMHError
from ssmh.features import clean_tags, fold
from ssmh.features.pictures.decoding import decode, opened
from ssmh.items import Picture, Tags, Text, Vector, Words, captions_of, tags_of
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
    labels = Counter(label for names in dataset.labels for label in names)
    tags = _count_tags(dataset)
    problems = [
        *dataset.problems,
        *_unusable_vectors(dataset),
        *_unreadable_pictures(dataset, max_pixels, progress),
    ]
    return {
        "layout": dataset.layout,
        "items": len(dataset),
        "modalities": {name: _describe(column) for name, column in dataset.columns.items()},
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
    return {"items": items, "kinds": dict(kinds), "width": _usual_width(column)}


def _usual_width(column: list[Any]) -> int | None:
    widths = Counter(len(given.values) for given in column if isinstance(given, Vector))
    return widths.most_common(1)[0][0] if widths else None


def _lists(dataset: Dataset) -> dict[str, list[Any]]:
    return {name: column for name, column in dataset.columns.items() if isinstance(column, list)}


def _count_tags(dataset: Dataset) -> Counter[str]:
    """The items that carry each tag, under its most frequent spelling."""
    inputs = (given for column in _lists(dataset).values() for given in column)
    spellings = Counter(tag for given in inputs for tag in clean_tags(tags_of(given)))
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


def _unusable_vectors(dataset: Dataset) -> list[Problem]:
    problems = []
    for name, column in _lists(dataset).items():
        width = _usual_width(column)
        for item_id, given in zip(dataset.ids, column, strict=True):
            if not isinstance(given, Vector):
                continue
            if len(given.values) != width:
                message = f"Its {name} features have {len(given.values)} values; most have {width}."
                problems.append(Problem(item_id, message))
            elif not np.isfinite(given.values).all():
                problems.append(Problem(item_id, f"Its {name} features hold NaN or infinity."))
    return problems


def _unreadable_pictures(dataset: Dataset, max_pixels: int, progress: Progress) -> list[Problem]:
    pairs = [
        (item_id, given)
        for column in _lists(dataset).values()
        for item_id, given in zip(dataset.ids, column, strict=True)
        if isinstance(given, Picture)
    ]
    problems = []
    pool = ThreadPoolExecutor(os.cpu_count())
    try:
        faults = pool.map(partial(_fault, max_pixels=max_pixels), (given for _, given in pairs))
        for done, ((item_id, _), fault) in enumerate(zip(pairs, faults, strict=True), 1):
            progress("Checking pictures", done, len(pairs))
            if fault:
                problems.append(Problem(item_id, fault))
    finally:
        pool.shutdown(cancel_futures=True)
    return problems


def _fault(picture: Picture, max_pixels: int) -> str | None:
    try:
        with opened(picture) as file:
            decode(file, picture.name, side=16, max_pixels=max_pixels)
    except SSMHError as error:
        return error.message
    return None
