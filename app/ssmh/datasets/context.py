"""What the files of one data set share while they are read."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from ssmh.datasets.dataset import Note, Problem
from ssmh.datasets.folders.locating import Locator, PictureIndex
from ssmh.datasets.options import ReadOptions
from ssmh.datasets.streams.packed import Spool
from ssmh.datasets.text.decoding import file_name, readable
from ssmh.errors import SSMHError


@dataclass
class ReadContext:
    """The options, problems and caches that the readers of one data set share."""

    options: ReadOptions
    root: Path | None = None  # The folder that was asked for, if it was not a file.
    spool: Spool = field(default_factory=Spool)
    problems: list[Problem] = field(default_factory=list)
    used: set[Path] = field(default_factory=set)  # Other files that were read along the way.
    _noted: set[str] = field(default_factory=set)
    _locator: dict[Path, Locator] = field(default_factory=dict)  # That of the file being read.
    _indexes: dict[Path, PictureIndex] = field(default_factory=dict)

    def name(self, path: Path) -> str:
        """A file's name for messages: its path below `root`, if there is a root."""
        return readable(os.path.relpath(path, self.root)) if self.root else file_name(path)

    def locator(self, manifest: Path) -> Locator:
        """Return what finds the pictures that this manifest names."""
        if manifest not in self._locator:
            made = Locator(manifest, self.options.image_root, self.note, self._indexes)
            self._locator = {manifest: made}
        return self._locator[manifest]

    def note(self, where: str, message: str, kind: type[Problem] = Note) -> None:
        """Report something once, however many rows or shards have it."""
        if message not in self._noted:
            self._noted.add(message)
            self.problems.append(kind(where, message))

    def skip(self, where: str, cause: SSMHError | str) -> None:
        """Report that a row was skipped, and why."""
        self.problems.append(Problem(where, f"Skipped. {cause}"))
