"""Merging the rows of manifests into a data set: default ids, splits, and repeated pictures."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ssmh.datasets.context import ReadContext
from ssmh.datasets.dataset import Dataset, Problem
from ssmh.datasets.splits import PRECEDENCE, split_of
from ssmh.datasets.text.decoding import readable
from ssmh.errors import InvalidInput, brief
from ssmh.features import fold
from ssmh.features.words.spelling import clean_weights
from ssmh.items import IMAGE, TEXT, Item, Picture, Worded, captions_of, tags_of, words_input


class Entry(NamedTuple):
    """What one row of a manifest gives: an item, whose id may still be empty, and its place.

    `split` is spelled as in the file.
    """

    item: Item
    line: int
    split: str = ""
    has_own_id: bool = False
    # The row has a confidence of 0: the picture lacks its labels or, if it has none, its tags.
    is_negative: bool = False
    unit: str = "line"  # What `line` counts.


class Collector:
    """Merges entries into a data set.

    Rows about the same picture are combined. Of rows with the same explicit id, the last is kept.
    """

    def __init__(self, context: ReadContext, *, ids_below: Path | None = None) -> None:
        """With `ids_below`, a picture in that folder gets its relative path as its id."""
        self._context = context
        self._below = f"{str(ids_below).rstrip('/')}/" if ids_below else None
        self._items: dict[str, Item] = {}
        self._ids: dict[Path, str] = {}
        self._splits: dict[str, str] = {}
        self._own_ids: dict[str, tuple[str, int]] = {}  # The file and the line.
        self._more_words: dict[str, list[Worded]] = {}
        self._more_labels: dict[str, list[str]] = {}
        self._excluded_labels: dict[str, set[str]] = {}
        self._excluded_tags: dict[str, set[str]] = {}
        self._spellings: dict[str, str] = {}

    def add(self, source: str, entries: Iterable[Entry], split: str = "") -> None:
        """Add one file's entries, which belong to `split` unless they name their own."""
        stem = source.rpartition(".")[0] or source
        for number, entry in enumerate(entries, 1):
            item = entry.item
            if not item.inputs:
                where = f"{source} {entry.unit} {entry.line}"
                self._context.skip(where, "It has no picture, tags, text or features.")
                continue
            if entry.is_negative:
                item.metadata = {}
            if entry.has_own_id:
                self._replace(entry, source, stem)
            else:
                item.id = self._picture_id(item, stem) or f"{stem}-row-{number}"
            if entry.is_negative:
                self._exclude(item)
            if (kept := self._items.setdefault(item.id, item)) is not item:
                self._merge(kept, item)
            if given := self._split(entry, source) if entry.split else split:
                earlier = self._splits.get(item.id, "")
                self._splits[item.id] = max(given, earlier, key=PRECEDENCE.index)

    def dataset(self, source: str) -> Dataset:
        """Return all that was added. If that is nothing, raise an error that names `source`."""
        problems = self._context.problems
        if not self._items:
            cause = str(problems[-1]) if problems else "Add a line for each item."
            raise InvalidInput("no_items", f"{source} holds no item. {cause}")
        for item in self._items.values():
            self._finish(item)
        dataset = Dataset.from_items(self._items.values())
        dataset.splits = [self._splits.get(item_id, "") for item_id in dataset.ids]
        dataset.problems = problems
        return dataset

    def _picture_id(self, item: Item, stem: str) -> str:
        """Choose an id that is the same for every spelling of a file, and unique to its picture."""
        picture = item.inputs.get(IMAGE)
        if not isinstance(picture, Picture):
            return item.id
        source, name = picture.source, item.id
        if not isinstance(source, Path):
            other = self._items[name].inputs.get(IMAGE) if name in self._items else None
            is_taken = isinstance(other, Picture) and other.source != source
            return f"{picture.digest.hex()[:12] or stem}/{name}" if is_taken else name
        if (known := self._ids.get(source)) is not None:
            return known
        if self._below and str(source).startswith(self._below):
            name = readable(os.path.normpath(str(source)[len(self._below) :]))
        if name in self._items and name not in self._own_ids:
            name = readable(f"{source.parent.name}/{name}")
        self._ids[source] = name
        return name

    def _replace(self, entry: Entry, source: str, stem: str) -> None:
        item, where = entry.item, f"{source} {entry.unit} {entry.line}"
        if item.id in self._own_ids and self._own_ids[item.id][0] != source:
            message = "Ids that an earlier file has too now start with their own file's name."
            self._context.note(where, message)
            item.id = f"{stem}/{item.id}"
        if item.id in self._items:
            earlier = self._own_ids.get(item.id)
            place = f"on {entry.unit} {earlier[1]}" if earlier else "an earlier picture's"
            message = f"The id {brief(item.id)} is also {place}. The later one is kept."
            self._context.problems.append(Problem(where, message))
            self._items[item.id] = item
            for about in (self._splits, self._more_words, self._more_labels, self._excluded_labels):
                about.pop(item.id, None)
            self._excluded_tags.pop(item.id, None)
        self._own_ids[item.id] = (source, entry.line)

    def _exclude(self, item: Item) -> None:
        if item.labels:
            self._excluded_labels.setdefault(item.id, set()).update(item.labels)
        else:
            tags = map(fold, tags_of(item.inputs.get(TEXT)))
            self._excluded_tags.setdefault(item.id, set()).update(tags)

    def _merge(self, kept: Item, item: Item) -> None:
        for modality, given in item.inputs.items():
            if (
                modality == TEXT
                and isinstance(given, Worded)
                and isinstance(kept.inputs.get(TEXT), Worded)
            ):
                self._more_words.setdefault(item.id, []).append(given)
            elif modality != IMAGE or not isinstance(kept.inputs.get(IMAGE), Picture):
                kept.inputs[modality] = given
        if item.labels:
            self._more_labels.setdefault(item.id, []).extend(item.labels)
        kept.metadata.update(item.metadata)

    def _finish(self, item: Item) -> None:
        more, excluded = self._more_words.pop(item.id, []), self._excluded_tags.get(item.id, ())
        if more or excluded:
            texts = [item.inputs[TEXT], *more]
            tags = {tag: weight for each in texts for tag, weight in tags_of(each).items()}
            tags = {tag: w for tag, w in clean_weights(tags).items() if fold(tag) not in excluded}
            captions = dict.fromkeys(caption for each in texts for caption in captions_of(each))
            item.inputs[TEXT] = words_input(tags, list(captions))
            if not (tags or captions) and len(item.inputs) > 1:
                del item.inputs[TEXT]
        labels, excluded = (
            self._more_labels.pop(item.id, []),
            self._excluded_labels.get(item.id, ()),
        )
        if labels or excluded:
            item.labels = tuple({n: None for n in (*item.labels, *labels) if n not in excluded})

    def _split(self, entry: Entry, source: str) -> str:
        if entry.split not in self._spellings:
            if (split := split_of(entry.split)) is None:
                self._context.note(
                    f"{source} {entry.unit} {entry.line}",
                    f"The split {brief(entry.split)} is not train, test or database, "
                    "so its rows count as having none and are trained on.",
                )
            self._spellings[entry.split] = split or ""
        return self._spellings[entry.split]
