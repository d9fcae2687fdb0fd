"""Listing a folder's files as people's disks have them: with links, recycle bins and clutter."""

import math
import os
import re
from collections import deque
from collections.abc import Iterator, Sequence
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

from ssmh.datasets.dataset import Note, Problem
from ssmh.datasets.decoding import readable

_CLUTTER = frozenset({"__macosx", "@eadir", "thumbs.db", "desktop.ini"})
_BINS = frozenset(
    {"#recycle", "#snapshot", "@recycle", "@recently-snapshot", "lost+found", "$recycle.bin"}
)
BUNDLE = re.compile(
    r"(?:\.(?:(?:migrated)?(?:photos?|ap)library|lrlibrary|lrdata|lrcat-data|cocatalog)"
    r"|(?<![^/])iphoto library)/",
    re.IGNORECASE,
)
"""The end of the name of a folder that Photos, iPhoto, Aperture, Lightroom or Capture One owns."""
# The way to the photos in one, past its previews. Lightroom has a folder for each account.
_TO_ORIGINALS = re.compile(r"(?:[\da-f]{32}/)?(?:(?:originals|masters)/.*)?", re.I | re.DOTALL)
_REASONS = {
    "bundle": "Photo managers' previews and databases were skipped",
    "bin": "Recycle bins and snapshots were skipped",
    "excluded": "Files and folders were excluded",
    "link": "Links to what is read under its own name were skipped",
    "media": "Videos and raw files need `pip install 'ssmh[media]'`, and were left out",
    "other": "Files that are no pictures were left out",
}


class Folder(NamedTuple):
    """A folder that a walk has reached, and the files directly in it."""

    path: str
    name: str  # Below the root, as text. It is empty, or ends in a slash.
    files: list[os.DirEntry[str]]


def is_hidden(name: str) -> bool:
    """Whether a name is a dot file, an Office lock file, or clutter such as `Thumbs.db`."""
    return name.startswith((".", "~$")) or name.lower() in _CLUTTER


class Walk:
    """Yields each folder below `root` once, and records what it skips. No file is opened.

    A folder that can also be reached through a link is listed under its real name. `exclude` holds
    the user's patterns, and `ignored` folders to pass over in silence.
    """

    def __init__(
        self,
        root: str,
        exclude: Sequence[str] = (),
        ignored: Sequence[str] = (),
        *,
        depth: float = math.inf,
    ) -> None:
        self.root = root
        self.documents: dict[str, Path] = {}  # Possible manifests and arrays, by relative path.
        self.notes: list[str] = []
        self.faults: list[str] = []  # Unlike the notes, these have cost words.
        self._depth = depth
        self.unreachable: dict[str, str] = {}  # The reason, by `Folder.name`.
        self.skipped: dict[str, list[str]] = {reason: [] for reason in _REASONS}
        self._exclude = [pattern.removeprefix("./").rstrip("/") for pattern in exclude]
        self._ignored = set(map(os.path.realpath, ignored))

    def __iter__(self) -> Iterator[Folder]:
        top = os.path.realpath(self.root)
        seen = set(self._ignored - {top})
        waiting = deque([(self.root, top, "")])  # Real folders go in front, and links behind.
        while waiting:
            path, real, name = waiting.popleft()
            if name and (real in seen or f"{top}/".startswith(real.rstrip("/") + "/")):
                self.skipped["link"] += [name] * (real not in self._ignored)
                continue
            seen.add(real)
            try:
                files, folders = self._entries(path, name)
            except OSError as error:
                self.unreachable[name] = error.strerror or str(error)
                continue
            for entry in folders if name.count("/") < self._depth else ():
                inner = f"{name}{readable(entry.name)}/"
                if entry.is_symlink():
                    waiting.append((entry.path, os.path.realpath(entry.path), inner))
                else:
                    waiting.appendleft((entry.path, f"{real}/{entry.name}", inner))
            yield Folder(path, name, files)

    def problems(self, where: str) -> list[Problem]:
        """Report what was skipped or noted so far. `where` is the root's name in messages."""
        found = [
            Problem(name or where, f"Skipped: {why}.") for name, why in self.unreachable.items()
        ]
        found += (Problem(where, fault) for fault in self.faults)
        found += (Note(where, note) for note in self.notes)
        return found + [
            Note(where, f"{_REASONS[reason]}: {len(names):,}, such as {min(names)}.")
            for reason, names in self.skipped.items()
            if names
        ]

    def leaves_out(self, name: str) -> bool:
        """Whether a path below the root is excluded, or lies in a folder that is."""
        parts = name.split("/")
        folders = ("".join(f"{part}/" for part in parts[:depth]) for depth in range(len(parts)))
        return any(map(self._is_excluded, folders, parts))

    def _entries(
        self, path: str, name: str
    ) -> tuple[list[os.DirEntry[str]], list[os.DirEntry[str]]]:
        files, folders = [], []
        with os.scandir(path) as entries:
            for entry in entries:
                if is_hidden(entry.name):
                    continue
                if self._exclude and self._is_excluded(name, readable(entry.name)):
                    self.skipped["excluded"].append(name + readable(entry.name))
                elif entry.is_file(follow_symlinks=False):
                    files.append(entry)
                elif entry.is_symlink() and not os.path.exists(entry.path):  # noqa: PTH110
                    # It may lead to a disk that is not mounted.
                    self.unreachable[f"{name}{readable(entry.name)}/"] = "The link leads nowhere"
                elif not entry.is_dir():
                    files.append(entry)
                elif entry.name.lower() in _BINS:
                    self.skipped["bin"].append(name + readable(entry.name))
                elif self._is_internal(f"{name}{entry.name}/"):
                    self.skipped["bundle"].append(name + readable(entry.name))
                else:
                    folders.append(entry)
        return files, sorted(folders, key=lambda entry: entry.name)

    def _is_internal(self, folder: str) -> bool:
        """Whether a folder in a bundle holds none of its original photos."""
        *bundles, inside = BUNDLE.split(f"{self.root.rpartition('/')[2]}/{folder}")
        is_cache = folder.lower().endswith((".lrdata/", ".lrcat-data/"))
        return is_cache or bool(bundles and not _TO_ORIGINALS.fullmatch(inside))

    def _is_excluded(self, folder: str, name: str) -> bool:
        """A pattern matches a name at any depth, or a path from the root."""
        return any(
            fnmatch(name, each) or fnmatch(folder + name, each) or fnmatch(f"/{folder}{name}", each)
            for each in self._exclude
        )
