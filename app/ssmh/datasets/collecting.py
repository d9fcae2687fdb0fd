"""What all manifests share: default ids, splits, rows with nothing to index, and repeated ids."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ssmh.datasets.dataset import Dataset, Problem
from ssmh.datasets.splits import split_of
from ssmh.errors import InvalidInput, brief
from ssmh.items import Item


class Entry(NamedTuple):
    """An item, whose id may still be empty, with its line and its split as it was spelled."""

    item: Item
    line: int
    split: str = ""


def collect(source: str, entries: Iterable[Entry], problems: list[Problem]) -> Dataset:
    kept: dict[str, Entry] = {}
    splits: dict[str, str | None] = {}
    for number, entry in enumerate(entries, 1):
        item, where = entry.item, f"{source} line {entry.line}"
        if not item.inputs:
            problems.append(Problem(where, "Skipped. It has no picture, tags, text or features."))
            continue
        item.id = item.id or f"{Path(source).stem}-row-{number}"
        if earlier := kept.get(item.id):
            message = (
                f"The id {brief(item.id)} is also on line {earlier.line}. The later one is kept."
            )
            problems.append(Problem(where, message))
        kept[item.id] = entry
        if entry.split not in splits:
            splits[entry.split] = split_of(entry.split)
            if splits[entry.split] is None:
                message = (
                    f"The split {brief(entry.split)} is not train, test or database, "
                    "so its rows count as having none and are trained on."
                )
                problems.append(Problem(where, message))
    if not kept:
        cause = str(problems[-1]) if problems else "Add a line for each item."
        raise InvalidInput("no_items", f"{source} holds no item. {cause}")
    dataset = Dataset.from_items(entry.item for entry in kept.values())
    dataset.splits = [splits[entry.split] or "" for entry in kept.values()]
    dataset.problems = problems
    return dataset
