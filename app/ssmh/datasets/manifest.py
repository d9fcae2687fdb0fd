"""A file that lists items, what each of its rows gives, and merging those into a data set."""

import os
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import IO, NamedTuple

from ssmh.datasets.containers import Spool
from ssmh.datasets.dataset import PRECEDENCE, Dataset, Note, Problem, ReadOptions, split_of
from ssmh.datasets.decoding import file_name, open_text, readable
from ssmh.datasets.folders.locating import Locator, PictureIndex
from ssmh.errors import InvalidInput, SSMHError, brief
from ssmh.features import fold
from ssmh.features.words.spelling import clean_weights
from ssmh.items import IMAGE, TEXT, Item, Picture, Worded, captions_of, tags_of, words_input


@dataclass
class Manifest:
    """A file that is being read. All but its `path` is shared with its data set's other files."""

    path: Path
    options: ReadOptions
    root: Path | None = None  # The folder that was asked for, if it was not a file.
    spool: Spool = field(default_factory=Spool)
    problems: list[Problem] = field(default_factory=list)
    used: set[Path] = field(default_factory=set)  # Other files that were read along the way.
    _noted: set[str] = field(default_factory=set)
    _indexes: dict[Path, PictureIndex] = field(default_factory=dict)

    @cached_property
    def name(self) -> str:
        """The file's name for messages: its path below `root`, if there is a root."""
        path, root = self.path, self.root
        return readable(os.path.relpath(path, root)) if root else file_name(path)

    @cached_property
    def locator(self) -> Locator:
        """What finds the pictures that the file names."""
        return Locator(self.path, self.options.image_root, self.note, self._indexes)

    def open(self) -> IO[str]:
        """Open the file as text, whatever its encoding."""
        return open_text(self.path, self.options.encoding, self.problems)

    def note(self, where: str, message: str, kind: type[Problem] = Note) -> None:
        """Report something once, however many rows or shards have it."""
        if message not in self._noted:
            self._noted.add(message)
            self.problems.append(kind(where, message))

    def skip(self, where: str, cause: SSMHError | str) -> None:
        """Report that a row was skipped, and why."""
        self.problems.append(Problem(where, f"Skipped. {cause}"))


class Entry(NamedTuple):
    """What one row of a manifest gives: an item, whose id may still be empty, and its place.

    `split` is spelled as in the file.
    """

    item: Item
    place: str  # In the file, such as "line 3".
    split: str = ""
    has_own_id: bool = False
    # The row has a confidence of 0: the picture lacks its labels or, if it has none, its tags.
    is_negative: bool = False


@dataclass(slots=True)
class _Said:
    """The words and labels in several rows about one item."""

    words: list[Worded] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)


class Collector:
    """Merges entries into a data set.

    Rows about the same picture are combined. Of rows with the same explicit id, the last is kept.
    """

    def __init__(self, manifest: Manifest, *, ids_below: Path | None = None) -> None:
        """With `ids_below`, a picture in that folder gets its relative path as its id."""
        self._manifest = manifest
        self._below = f"{str(ids_below).rstrip('/')}/" if ids_below else None
        self._items: dict[str, Item] = {}
        self._ids: dict[Path, str] = {}
        self._splits: dict[str, str] = {}
        self._own_ids: dict[str, tuple[str, str]] = {}  # The file, and the place in it.
        self._added: dict[str, _Said] = defaultdict(_Said)  # By an item's later rows.
        self._denied: dict[str, _Said] = defaultdict(_Said)  # By its negative rows.

    def add(self, source: str, entries: Iterable[Entry], split: str = "") -> None:
        """Add one file's entries, which belong to `split` unless they name their own."""
        stem = source.rpartition(".")[0] or source
        for number, entry in enumerate(entries, 1):
            item = entry.item
            if not item.inputs:
                cause = "It has no picture, tags, text or features."
                self._manifest.skip(f"{source} {entry.place}", cause)
                continue
            if entry.has_own_id:
                self._replace(entry, source, stem)
            else:
                item.id = self._picture_id(item, stem) or f"{stem}-row-{number}"
            if entry.is_negative:
                self._deny(item)
            if (kept := self._items.setdefault(item.id, item)) is not item:
                self._merge(kept, item)
            if given := split_of(entry.split) if entry.split else split:
                earlier = self._splits.get(item.id, "")
                self._splits[item.id] = max(given, earlier, key=PRECEDENCE.index)
            elif given is None:
                self._manifest.note(
                    f"{source} {entry.place}",
                    f"The split {brief(entry.split)} is not train, test or database, "
                    "so its rows count as having none and are trained on.",
                )

    def dataset(self, source: str, layout: str) -> Dataset:
        """Return all that was added. If that is nothing, raise an error that names `source`."""
        problems = self._manifest.problems
        if not self._items:
            cause = str(problems[-1]) if problems else "Add a line for each item."
            raise InvalidInput("no_items", f"{source} holds no item. {cause}")
        for item_id in [*self._added, *(self._denied.keys() - self._added.keys())]:
            self._finish(self._items[item_id])
        dataset = Dataset.from_items(self._items.values())
        splits = [self._splits.get(item_id, "") for item_id in dataset.ids]
        return replace(dataset, splits=splits, problems=problems, layout=layout)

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
        item, where = entry.item, f"{source} {entry.place}"
        if item.id in self._own_ids and self._own_ids[item.id][0] != source:
            message = "Ids that an earlier file has too now start with their own file's name."
            self._manifest.note(where, message)
            item.id = f"{stem}/{item.id}"
        if item.id in self._items:
            earlier = self._own_ids.get(item.id)
            place = f"on {earlier[1]}" if earlier else "an earlier picture's"
            message = f"The id {brief(item.id)} is also {place}. The later one is kept."
            self._manifest.problems.append(Problem(where, message))
            self._items[item.id] = item
            for about in (self._splits, self._added, self._denied):
                about.pop(item.id, None)
        self._own_ids[item.id] = (source, entry.place)

    def _deny(self, item: Item) -> None:
        item.metadata = {}
        if item.labels:
            self._denied[item.id].labels += item.labels
        elif isinstance(words := item.inputs.get(TEXT), Worded):
            self._denied[item.id].words.append(words)

    def _merge(self, kept: Item, item: Item) -> None:
        added = self._added[item.id]
        for modality, given in item.inputs.items():
            earlier = kept.inputs.get(modality)
            if modality == TEXT and isinstance(given, Worded) and isinstance(earlier, Worded):
                added.words.append(given)
            elif modality != IMAGE or not isinstance(earlier, Picture):
                kept.inputs[modality] = given
        added.labels += item.labels
        kept.metadata.update(item.metadata)

    def _finish(self, item: Item) -> None:
        added, denied = self._added.pop(item.id, _Said()), self._denied.get(item.id, _Said())
        lacked = {fold(tag) for each in denied.words for tag in tags_of(each)}
        if added.words or lacked:
            texts = [item.inputs[TEXT], *added.words]
            tags = {tag: weight for each in texts for tag, weight in tags_of(each).items()}
            tags = {tag: w for tag, w in clean_weights(tags).items() if fold(tag) not in lacked}
            captions = dict.fromkeys(caption for each in texts for caption in captions_of(each))
            item.inputs[TEXT] = words_input(tags, list(captions))
            if not (tags or captions) and len(item.inputs) > 1:
                del item.inputs[TEXT]
        labels, lacked = dict.fromkeys((*item.labels, *added.labels)), set(denied.labels)
        item.labels = tuple(name for name in labels if name not in lacked)
