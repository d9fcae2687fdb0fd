"""What a sync must do, worked out from two listings: the folder's and the store's."""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Final

from ssmh.datasets.folders.companions import are_one_shot, shot_of
from ssmh.datasets.folders.picture_folder import PictureFile
from ssmh.index.protocol import OriginalRow
from ssmh.library.listing import File

# Places in `OriginalRow`, a plain tuple for speed.
STAMP: Final = 1
DIGEST: Final = 2
SIZE: Final = 3
STATE: Final = 4


@dataclass
class Plan:
    """The ids of a folder's files and items, sorted by what a sync does with them."""

    added: list[str] = field(default_factory=list)
    changed: list[str] = field(default_factory=list)  # Or touched, or no longer missing.
    moved: dict[str, str] = field(default_factory=dict)  # The old id by the new.
    missing: list[str] = field(default_factory=list)  # Visible items whose files are gone.
    gone: list[str] = field(default_factory=list)  # Those, and withdrawn items with no file.
    copies: dict[str, str] = field(default_factory=dict)  # A missing file's id to its copy's.
    deleted: list[str] = field(default_factory=list)  # Deleted items whose files remain.
    unchanged: int = 0
    vacated: set[str] = field(default_factory=set)  # The old ids of `moved`.


def make_plan(
    files: Mapping[str, File],
    known: Mapping[str, OriginalRow],
    unreachable: tuple[str, ...],
    digest_of: Callable[[str], str | None],
) -> Plan:
    """Compare the folder's `files` with the originals that are `known` to the store, both by id.

    Ids that start with one of `unreachable` are not taken for gone.
    """
    plan, stale = Plan(), []
    for item_id, file in files.items():
        row = known.get(item_id)
        if row is None or row[STAMP] != file.stamp or row[STATE] == "missing":
            stale.append(item_id)
        elif row[STATE] == "deleted":
            plan.deleted.append(item_id)
    plan.unchanged = len(files) - len(stale) - len(plan.deleted)
    gone = sorted(each for each in known.keys() - files.keys() if not each.startswith(unreachable))
    leaving = [known[item_id] for item_id in (*gone, *stale) if item_id in known]
    before, now = {(row[0], row[SIZE]) for row in leaving}, {(i, files[i].size) for i in stale}
    # Only a size that two ids share can be that of a move, so no other file is hashed.
    sharing = Counter(size for _, size in before | now)
    sizes = {size for _, size in before if sharing[size] > 1}
    digests = {item_id: digest_of(item_id) for item_id in stale if files[item_id].size in sizes}
    same = {i for i, _ in before & now if i not in digests or digests[i] == known[i][DIGEST]}

    vacated: dict[str, list[str]] = {}
    for row in leaving:
        if row[0] not in same:
            vacated.setdefault(row[DIGEST], []).append(row[0])
    arrived: dict[str, list[str]] = {}
    for item_id, digest in sorted(digests.items()):
        if item_id not in same and digest is not None and digest in vacated:
            arrived.setdefault(digest, []).append(item_id)
    for digest, new_ids in arrived.items():
        # What has just gone is likelier to have moved than what went long ago.
        old_ids = sorted(vacated[digest], key=lambda old: known[old][STATE] != "present")
        plan.moved |= _pairs(new_ids, old_ids)
    taken = set(plan.moved.values())
    others = [item_id for item_id in stale if item_id not in plan.moved and item_id not in same]
    # A raw file that comes back from the trash brings back the JPEG that joined it there.
    others += (item_id for item_id in plan.deleted if _companions(files[item_id]))
    left = [known[old] for old in gone if old not in taken]
    plan.moved |= _successors({item_id: files[item_id] for item_id in others}, left)
    plan.deleted = [item_id for item_id in plan.deleted if item_id not in plan.moved]

    for item_id in stale:
        if item_id not in plan.moved:
            (plan.changed if item_id in known else plan.added).append(item_id)
    plan.vacated = set(plan.moved.values())
    plan.gone = [item_id for item_id in gone if item_id not in plan.vacated]
    plan.missing = [item_id for item_id in plan.gone if known[item_id][STATE] == "present"]
    if plan.missing:
        there = (
            row for item_id, row in known.items() if item_id in files and row[STATE] == "present"
        )
        holders = {row[DIGEST]: row[0] for row in there}
        plan.copies = {old: new for old in plan.missing if (new := holders.get(known[old][DIGEST]))}
        plan.copies |= _joined([known[old] for old in plan.missing], files)
    return plan


def _successors(new: Mapping[str, File], gone: list[OriginalRow]) -> dict[str, str]:
    """Match the files of one shot, as when a JPEG has joined its raw file, or has left it alone."""
    by_shot = {shot_of(row[0]): row for row in sorted(gone, key=lambda r: r[STATE] == "present")}
    pairs = {}
    for item_id, file in new.items() if by_shot else ():
        row = by_shot.get(shot_of(item_id))
        if row and are_one_shot(item_id, row[0]) and (row[STATE] == "present" or _companions(file)):
            pairs[item_id] = by_shot.pop(shot_of(item_id))[0]
    return pairs


def _joined(missing: list[OriginalRow], files: Mapping[str, File]) -> dict[str, str]:
    """Find the photos that raw files or live videos have moved in with, by name and size."""
    wanted = {row[0].rpartition("/")[2]: row for row in missing}
    found = {}
    for item_id, file in files.items():
        for name in wanted.keys() & _companions(file):
            with suppress(OSError):
                if Path(file.path).with_name(name).stat().st_size == wanted[name][SIZE]:
                    found[wanted[name][0]] = item_id
    return found


def _companions(file: File) -> tuple[str, ...]:
    return file.source.companions if isinstance(file.source, PictureFile) else ()


def _pairs(new_ids: list[str], old_ids: list[str]) -> dict[str, str]:
    """Match files of equal content: those that share the longest end of a path first."""
    pairs: dict[str, str] = {}
    free = dict.fromkeys(old_ids)
    for depth in range(max(each.count("/") for each in new_ids) + 1, -1, -1):
        waiting: dict[tuple[str, ...], list[str]] = {}
        for old in reversed(free):
            waiting.setdefault(_ending(old, depth), []).append(old)
        for new in new_ids:
            if new not in pairs and (alike := waiting.get(_ending(new, depth))):
                pairs[new] = alike.pop()
                del free[pairs[new]]
    return pairs


def _ending(item_id: str, depth: int) -> tuple[str, ...]:
    return tuple(item_id.split("/")[::-1][:depth])
