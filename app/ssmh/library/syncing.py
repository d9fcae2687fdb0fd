"""Bringing the store in line with a folder.

Each step is one write that leaves every edit in the store, so a sync can be cut short anywhere, and
can run beside any other writer.
"""

import gc
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from ssmh.datasets.folders.companions import are_one_shot
from ssmh.datasets.photos.embedded import capture_time
from ssmh.errors import Conflict, SSMHError, brief
from ssmh.features.pictures.media import digest_of, kind_of
from ssmh.files import explain
from ssmh.items import IMAGE, TAKEN, VIDEO, Item, Original, Picture
from ssmh.library import nesting
from ssmh.library.arrivals import Arrivals
from ssmh.library.listing import (
    READING,
    Library,
    Listing,
    file_time,
    has_same_bytes,
    is_as_listed,
    list_folder,
    read_file,
)
from ssmh.library.plan import DIGEST, STAMP, STATE, make_plan
from ssmh.models import Model
from ssmh.progress import Progress, silent
from ssmh.service.catalog import Catalog, Changes, batches
from ssmh.service.editing import edits
from ssmh.service.editing.deleting import forget_thumbnails
from ssmh.service.files.originals import with_file

BATCH = 500  # The most items in one write, so that other writers wait little.
BATCH_SECONDS = 1.0
"""Files are stored in batches that take about this long, so each is found soon after it is read."""
MOVE_SAMPLE = 20  # The files that are hashed to tell whether a whole folder has moved.


@contextmanager
def _without_gc() -> Iterator[None]:
    """Pause the garbage collector, which would slow down a listing and find no garbage."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Sync:
    """One sync of a folder.

    Making it lists the folder and works out the `plan`, and writes nothing. That raises Conflict if
    another folder has some of its ids, unless `may_clash`. Looking for the items of a parent or a
    subfolder reads the whole store, which `is_repeat` spares a `library` that an earlier sync gave.
    """

    @_without_gc()
    def __init__(
        self,
        catalog: Catalog,
        library: Library,
        *,
        may_clash: bool = False,
        is_repeat: bool = False,
    ) -> None:
        self._catalog, library = catalog, library.check(catalog.settings)
        self._digest = cache(self._read_digest)
        self._known = {row[0]: row for row in catalog.index.filed(str(library.folder))}
        own = sum(row[STATE] == "present" for row in self._known.values())
        is_alone = may_clash or (own and (is_repeat or own == catalog.index.size()))
        self.library, self._inner, listing = self._list(library, is_alone=bool(is_alone))
        self._folder = str(self.library.folder)
        self.files, self.problems = listing.files, listing.problems  # With the notes.
        self._undated: set[str] = set()  # The ids whose capture time is only their file's.
        self.failed: dict[str, SSMHError] = {}
        self.waiting: list[str] = []  # Files that changed while they were read.
        self._adopted: set[str] = set()  # Stored without a file, so not as new as that is.
        self._former = self._former_folders(may_clash)
        for folder in self._former:
            self._known |= {row[0]: row for row in catalog.index.filed(folder)}
        # A disk that is not mounted looks like an empty folder.
        self.is_empty = not self.files
        unreachable = ("",) if self.is_empty else listing.unreachable
        self.plan = make_plan(self.files, self._known, unreachable, self._digest_if_readable)

    @property
    def has_work(self) -> bool:
        """Whether `run` would change anything, apart from pruning."""
        plan = self.plan
        others = self._former or self._inner
        return bool(plan.added or plan.changed or plan.moved or plan.missing or others)

    def run(self, progress: Progress = silent, *, prune: bool = False) -> None:
        """Carry out the whole plan. With `prune`, also remove the items whose files are gone."""
        for done, total in self.steps():
            progress("Reading pictures", done, total)
        if prune:
            for batch in batches(self.plan.gone, BATCH):
                self._catalog.rewrite(batch, self._pruned)

    def steps(self, skip: Collection[str] = ()) -> Iterator[tuple[int, int]]:
        """Carry out the plan, and after each write yield the files done and the files in all."""
        plan, vacated = self.plan, self.plan.vacated
        check_takes_pictures(self._catalog.model())
        self._take_over()
        for batch in batches(plan.missing, BATCH):
            copies = [plan.copies[item_id] for item_id in batch if item_id in plan.copies]
            self._catalog.revise(batch, self._hidden, copies)
        fresh = [item_id for item_id in (*plan.changed, *plan.added) if item_id not in skip]
        # Videos take longest, so they hold up no photo.
        fresh.sort(key=lambda item_id: (kind_of(item_id) == VIDEO, -self.files[item_id].touched))
        # An id whose file has moved away and been replaced comes first, so that a retouched copy
        # under that id inherits the edits before the move takes them.
        moves = plan.moved.items()
        stages = (
            [item_id for item_id in fresh if item_id in vacated],
            [new for new, old in moves if new not in skip or not are_one_shot(new, old)],
            [item_id for item_id in fresh if item_id not in vacated],
        )
        done, total = 0, sum(map(len, stages))
        for ids in stages:
            at, size = 0, 2
            while batch := ids[at : at + size]:
                started = time.monotonic()
                self._store(batch)
                at, done = at + len(batch), done + len(batch)
                pace = BATCH_SECONDS / max(time.monotonic() - started, 1e-3)
                size = max(2, min(round(size * min(pace, 2)), BATCH))
                yield done, total

    def follow_moves(self) -> None:
        """Only give renamed files their new ids, without making the folder a synced one."""
        self._take_over()
        for batch in batches(self.plan.moved, BATCH):
            self._store(batch, stamped=False)

    def _list(
        self, library: Library, *, is_alone: bool
    ) -> tuple[Library, dict[str, tuple[str, Original]], Listing]:
        """List the folder, as part of any parent that has its items. Find its subfolders' too."""
        catalog, known, listing = self._catalog, self._known, None
        others = {} if is_alone else nesting.relatives(catalog, library.folder)
        if outer := nesting.as_part(library, others, is_new=not known):
            theirs = {row[0]: row for row in catalog.index.filed(str(outer.folder))}
            listing = list_folder(outer, catalog.settings, theirs)
        if outer and listing and listing.files:
            others = nesting.relatives(catalog, outer.folder) if known else others
            library, known = outer, theirs
        else:
            listing = list_folder(library, catalog.settings, known)
        inner = nesting.inner_ids(library, others, listing.files)
        for new, file in inner.values():
            known.setdefault(new, (new, file.stamp, file.digest, file.size, file.state))
        self._known = nesting.in_part(known, library, listing.files)
        return library, inner, listing

    def _store(self, ids: Sequence[str], *, stamped: bool = True) -> None:
        items = []
        for item_id in ids:
            try:
                items.append(self._read(item_id, stamped))
            except OSError as error:
                self.failed[item_id] = explain(error)
        arrivals = Arrivals(self._catalog, items, self.plan)

        def work(model: Model) -> None:
            whole = {k: v for k, v in arrivals.prepare(model).items() if is_whole(k)}
            reread = {self.plan.moved.get(k, k): v for k, v in whole.items() if self._is_reread(k)}
            arrivals.store(whole, model, partial(self._rebased, reread))

        @cache
        def is_whole(item_id: str) -> bool:
            return is_as_listed(self.files[item_id])

        self._catalog.with_model(work)
        self.failed |= arrivals.failed
        for item_id in ids:
            if not is_whole(item_id):
                self.failed.pop(item_id, None)
                self.waiting.append(item_id)

    def _read(self, item_id: str, stamped: bool) -> Item:
        file, digest = self.files[item_id], self._digest(item_id)
        # A picture that was synced before stays so.
        stamp = file.stamp if stamped else self._known[self.plan.moved[item_id]][STAMP]
        item = read_file(item_id, file, self.library, self.problems, self._catalog.settings)
        if TAKEN not in item.metadata:
            picture = item.inputs.get(IMAGE) if isinstance(file.source, Item) else None
            if not (taken := isinstance(picture, Picture) and capture_time(picture)):
                self._undated.add(item_id)
            if taken or item_id not in self._adopted:
                item.metadata = item.metadata | {TAKEN: taken or file_time(file)}
        return with_file(item, Original(file.path, digest, file.size, self._folder, stamp))

    def _is_reread(self, item_id: str) -> bool:
        """Whether a stored item's source may now say something else, though nobody changed it."""
        row = self._known.get(self.plan.moved.get(item_id, item_id))
        return bool(row and (item_id in self._undated or not row[STAMP].endswith(READING)))

    def _rebased(self, fresh: Mapping[str, Item], item: Item) -> Item:
        """Keep edits from a merge, in which a source that says something else would win.

        A file's time is no correction, and neither is what a later release reads in the same file.
        """
        new, base = fresh.get(item.id), item.unedited
        if not (new and new.inputs and base and item.original):
            return item
        metadata = dict(base.metadata)
        if item.metadata.get(TAKEN) != metadata.get(TAKEN):
            metadata[TAKEN] = new.metadata[TAKEN]
        is_older = not item.original.stamp.endswith(READING)
        keeps_labels = is_older and item.id == new.id and item.labels != base.labels
        labels = new.labels if keeps_labels else base.labels
        return replace(item, unedited=base._replace(labels=labels, metadata=metadata))

    def _hidden(self, item_id: str, stored: Mapping[str, Item]) -> Changes:
        """Withdraw an item whose file is missing. An unedited copy inherits the edits."""
        item = stored.get(item_id)
        if not (item and item.original and self._is_as_planned(item)) or item.withdrawn:
            return {}
        hidden = replace(item, original=item.original._replace(state="missing"))
        # A move to another disk is a copy, and only later a removal.
        copy = stored.get(self.plan.copies.get(item_id, ""))
        if copy and copy.inputs and edits.is_edited(item) and not edits.is_edited(copy):
            return {item_id: hidden, copy.id: edits.merge(item, copy)}
        return {item_id: hidden}

    def _pruned(self, stored: Mapping[str, Item], model: Model) -> Changes:
        removed = [item for item in stored.values() if item.withdrawn and self._is_as_planned(item)]
        forget_thumbnails(self._catalog, removed)
        return {item.id: None for item in removed}

    def _is_as_planned(self, item: Item) -> bool:
        """Whether the item is as the plan saw it. Another sync may have found its file since."""
        file = item.original
        return bool(
            file and (file.folder, file.stamp) == (self._folder, self._known[item.id][STAMP])
        )

    def _former_folders(self, may_clash: bool) -> list[str]:
        """List the paths that this folder has moved from. Any other with its ids is a clash."""
        others: dict[str, dict[str, Original]] = {}
        unknown = sorted(self.files.keys() - self._known.keys() - self._inner.keys())
        for batch in batches(unknown, BATCH):
            for item in self._catalog.index.find(batch).values():
                if not (file := item.original):
                    self._adopted.add(item.id)
                elif file.folder and file.path != self.files[item.id].path:
                    others.setdefault(file.folder, {})[item.id] = file
        former = []
        for folder, files in others.items():
            sample = list(files.items())[:MOVE_SAMPLE]
            moved = sum(
                not Path(file.path).exists() and self._digest_if_readable(item_id) == file.digest
                for item_id, file in sample
            )
            if 2 * moved >= len(sample):
                former.append(folder)
            elif not may_clash:
                raise Conflict(
                    "id_clash",
                    f"{len(files):,} ids, such as {brief(sample[0][0])}, belong to the pictures of "
                    f"{folder}. Nothing was changed. Give this folder's ids a start of their own "
                    f"with --prefix, as in --prefix {brief(self.library.folder.name + '/')}. "
                    "If this folder replaces that one, rename that one first.",
                )
        return former

    def _take_over(self) -> None:
        """Point the items of the former folders and of the subfolders at this one."""
        for folder in self._former:
            for batch in batches((row[0] for row in self._catalog.index.filed(folder)), BATCH):
                self._catalog.revise(batch, self._repointed)
        for batch in batches(self._inner, BATCH):
            new_ids = (self._inner[old][0] for old in batch)
            self._catalog.revise(batch, partial(nesting.renamed, self._inner), new_ids)

    def _repointed(self, item_id: str, stored: Mapping[str, Item]) -> Changes:
        item = stored.get(item_id)
        if not (item and (file := item.original) and file.folder in self._former):
            return {}
        path = file.path.replace(file.folder, self._folder, 1)
        return {item_id: replace(item, original=file._replace(path=path, folder=self._folder))}

    def _read_digest(self, item_id: str) -> str:
        if (row := self._known.get(item_id)) and has_same_bytes(self.files[item_id], row[STAMP]):
            return row[DIGEST]
        path = Path(self.files[item_id].path)
        return digest_of(path) if path.is_file() else ""  # Reading a pipe might never end.

    def _digest_if_readable(self, item_id: str) -> str | None:
        with suppress(OSError):
            return self._digest(item_id)
        return None


def check_takes_pictures(model: Model) -> None:
    """Refuse a model that cannot extract features from pictures."""
    if not any(featurizer.origin for featurizer in model.featurizers.values()):
        raise Conflict(
            "incompatible_model",
            f"Model {model.version} was trained on ready-made features, so it cannot read photos. "
            "Give them a collection of their own, with --model-store and --data-dir.",
        )
